"""Phase consistency and power of one recording, a block of channels at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from mne_fcncp.tensors.averages import could_be_itc
from mne_fcncp.tensors.axes import Axes, locate
from mne_fcncp.tensors.groups import Grid, GroupSums, members_of
from mne_fcncp.tensors.phasors import PhasorSums
from mne_fcncp.tensors.recordings import Needs, Recording, is_constant
from mne_fcncp.tensors.wavelets import WaveletBank, shared_bank
from mne_fcncp.tensors.workers import map_blocks

_BLOCK_CHANNELS = 32  # at most, so that threads have blocks to share


class Estimate(NamedTuple):
    """A measure, (channel, frequency, time), after a trial mode if one is needed.

    With a grid, ``sums`` is (group, part, channel, frequency, time) on it, and
    ``counts``, (group, channel), are the trials that have a signal.
    """

    values: np.ndarray
    sums: np.ndarray | None = None
    counts: np.ndarray | None = None


@dataclass(frozen=True)
class Estimator:
    """A measure on fixed axes; power is on the scale MNE gives it at ``sfreq``.

    With a ``grid``, it also sums groups of trials there.
    """

    needs: Needs
    axes: Axes
    sfreq: float | None
    n_threads: int
    grid: Grid | None = None

    def __call__(self, recording: Recording, channels: np.ndarray) -> Estimate:
        """Measure these channels of a recording."""
        compute: Callable[[Recording, np.ndarray], Estimate] = self._from_tfr
        step = 1
        if recording.freqs is None:
            times = self.axes.times - recording.times[0]
            axes = self.axes.freqs, self.axes.n_cycles, times
            bank = shared_bank(recording.info["sfreq"], *axes)
            compute = partial(self._power, bank)
            if self.needs.phase:
                compute = partial(self._itpc, PhasorSums(bank, recording.n_trials))
            step = max(1, min(bank.block_size // recording.n_trials, _BLOCK_CHANNELS))
        blocks = map_blocks(
            lambda block: compute(recording, channels[block]),
            len(channels),
            step,
            self.n_threads,
        )
        values, sums, counts = zip(*blocks, strict=True)
        if self.grid is None:
            return Estimate(np.concatenate(values, axis=-3))
        return Estimate(np.vstack(values), np.concatenate(sums, 2), np.hstack(counts))

    def _itpc(
        self, phasors: PhasorSums, recording: Recording, channels: np.ndarray
    ) -> Estimate:
        members, totals, sums, counts = members_of(recording.n_trials), [], [], []
        for trials, segment in segments(phasors.bank, recording, channels):
            groups = None
            if self.grid is not None:
                groups = GroupSums(self.grid, members[trials], 2, len(segment))
                sums.append(groups.sums)
                counts.append(segment.any(axis=-1) @ members[trials])
            totals.append(phasors(segment, groups))
        real, imaginary, n_trials = reduce(np.add, totals)
        values = self._consistency(real**2 + imaginary**2, n_trials)
        return _estimate(values.clip(0, 1).transpose(2, 0, 1), sums, counts)

    def _power(
        self, bank: WaveletBank, recording: Recording, channels: np.ndarray
    ) -> Estimate:
        per_trial = self.needs.per_trial
        n_kept = recording.n_trials if per_trial else 1
        out = np.zeros((len(bank.freqs), bank.n_times, len(channels), n_kept))
        counts = np.zeros((len(channels), 1))
        for trials, segment in segments(bank, recording, channels):
            counts += segment.any(axis=-1).sum(axis=1, keepdims=True)
            for tile in bank.tiles(segment.reshape(-1, bank.n_samples)):
                power = tile.power()
                power = power.reshape(*power.shape[:2], *segment.shape[:2])
                if per_trial:
                    out[tile.freqs, tile.times, :, trials] = power
                else:
                    out[tile.freqs, tile.times] += power.sum(axis=-1, keepdims=True)
        # MNE's wavelets have unit energy per sample, so power grows with the rate.
        out *= (self.sfreq or bank.sfreq) / bank.sfreq
        if per_trial:
            return Estimate(out.transpose(3, 2, 0, 1))
        return Estimate((out / np.maximum(counts, 1))[..., 0].transpose(2, 0, 1))

    def _consistency(self, squared_sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Turn squared sums of unit phasors into ITPC, or its debiased square."""
        if self.needs.debias:
            values, scale = squared_sums - counts, counts * (counts - 1)
        else:
            values, scale = np.sqrt(squared_sums), counts
        return np.divide(values, scale, out=np.zeros_like(values), where=counts > 1)

    def _from_itc(self, itc: np.ndarray, n_trials: int) -> np.ndarray:
        if not could_be_itc(itc.max()):
            raise ValueError(
                f"the AverageTFR peaks at {itc.max():.3g}, so it does not hold ITC. "
                "Give the ITC from compute_tfr(..., return_itc=True), or use Power."
            )
        if self.needs.debias:
            itc = self._consistency((n_trials * itc) ** 2, np.array(n_trials))
        return itc.clip(0, 1)

    def _from_tfr(self, recording: Recording, channels: np.ndarray) -> Estimate:
        """Measure a single channel."""
        assert recording.freqs is not None
        freqs = locate(self.axes.freqs, recording.freqs, "freqs")
        times = locate(self.axes.times, recording.times, "times")
        values = recording.data[:, channels[0]][..., freqs[:, None], times]
        values = values[recording.trials]
        _require_finite(values[None], recording, channels)
        if np.iscomplexobj(values):
            values = values.astype(complex, copy=False)  # T^2 underflows in float32
            if self.needs.phase:
                return self._from_coefficients(values)
            power = _combine_tapers(abs(values) ** 2, recording.taper_weights, freqs)
        elif values.min() < 0:
            raise ValueError(
                "the TFR has negative values in "
                f"{recording.info.ch_names[channels[0]]!r}, as after baseline "
                "correction or a logarithm, and the model is non-negative. Give the "
                "TFR as computed, without apply_baseline."
            )
        else:
            power = values.mean(axis=1, dtype=float)
        if self.needs.per_trial:
            return Estimate(power[:, None])
        mean = power.sum(axis=0, keepdims=True) / max(power.any(axis=(1, 2)).sum(), 1)
        if self.needs.phase:
            return Estimate(self._from_itc(mean, recording.n_trials))
        return Estimate(mean)

    def _from_coefficients(self, values: np.ndarray) -> Estimate:
        """Return the phase consistency of (trial, taper, frequency, time) values."""
        moduli = np.abs(values)
        phasors = values / np.where(moduli > 0, moduli, 1)
        tapers = self._consistency(abs(phasors.sum(0)) ** 2, (moduli > 0).sum(axis=0))
        mean = tapers.mean(axis=0, keepdims=True).clip(0, 1)
        if self.grid is None:
            return Estimate(mean)
        members = members_of(len(values))
        first = np.moveaxis(phasors[:, 0, ..., None], 0, -1)  # it stands for all tapers
        groups = GroupSums(self.grid, members, 2, 1)
        groups.store(
            slice(None), np.arange(first.shape[1]), np.stack([first.real, first.imag])
        )
        return _estimate(mean, [groups.sums], [first.any(axis=(0, 1)) @ members])


def _estimate(
    values: np.ndarray, sums: list[np.ndarray], counts: list[np.ndarray]
) -> Estimate:
    """Join any `GroupSums` of runs of trials, and their (channel, group) counts."""
    if not sums:
        return Estimate(values)
    by_group = np.ascontiguousarray(reduce(np.add, sums).transpose(4, 0, 3, 1, 2))
    return Estimate(values, by_group, reduce(np.add, counts).T)


def _combine_tapers(
    power: np.ndarray, weights: np.ndarray | None, freqs: np.ndarray
) -> np.ndarray:
    """Average (trial, taper, frequency, time) over tapers, with MNE's weights."""
    if weights is None:
        return power.mean(axis=1)
    shares = np.abs(weights[:, freqs]) ** 2
    if len(shares) > 1:
        shares = 2 * shares / shares.sum(axis=0)
    return np.einsum("ekft,kf->eft", power, shares)


def _require_finite(
    values: np.ndarray, recording: Recording, channels: np.ndarray
) -> None:
    finite = np.isfinite(values).reshape(len(channels), -1).all(axis=1)
    if not finite.all():
        raise ValueError(
            f"channel {recording.info.ch_names[channels[~finite][0]]!r} holds NaN or "
            "infinite values. Drop those trials, or add it to info['bads']."
        )


def segments(
    bank: WaveletBank, recording: Recording, channels: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield runs of trials as (channel, trial, sample), constant ones as zeros."""
    n_runs = -(-recording.n_trials // bank.block_size)
    step = -(-recording.n_trials // n_runs)
    for first in range(0, recording.n_trials, step):
        run = slice(first, first + step)
        signals = recording.data[recording.trials[run], channels[:, None]]
        segment = bank.segment(signals)
        _require_finite(segment, recording, channels)
        segment[is_constant(signals)] = 0
        yield run, segment
