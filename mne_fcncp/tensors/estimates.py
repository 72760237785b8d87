"""Phase consistency, power and dB of one recording, a block of channels at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mne_fcncp.tensors.averages import could_be_itc
from mne_fcncp.tensors.axes import Axes, locate
from mne_fcncp.tensors.baseline import Window, baseline_times
from mne_fcncp.tensors.groups import Grid, GroupSums, members_of
from mne_fcncp.tensors.phasors import LogPowerSums, PhasorSums
from mne_fcncp.tensors.recordings import Needs, Recording, is_constant
from mne_fcncp.tensors.wavelets import WaveletBank, shared_bank
from mne_fcncp.tensors.workers import map_blocks

_BLOCK_CHANNELS = 32  # at most, so that threads have blocks to share
# A signal has dropped out if so many probes, this many seconds apart, are equal.
_DROPOUT_PROBES, _DROPOUT_STEP = 10, 0.02


class Estimate(NamedTuple):
    """A measure, (channel, frequency, time), after a trial mode if one is needed.

    With a grid, ``sums`` is (group, part, channel, frequency, time) on it, and
    ``counts``, (group, channel), are the trials that have a signal. ``baseline``,
    (channel, frequency, 1), is the mean there, which ``values`` still include.
    """

    values: np.ndarray
    sums: np.ndarray | None = None
    counts: np.ndarray | None = None
    baseline: np.ndarray | None = None


@dataclass(frozen=True)
class Estimator:
    """A measure on fixed axes; power is on the scale MNE gives it at ``sfreq``.

    With a ``grid``, it also sums groups of trials there, less their own ``baseline``.
    """

    needs: Needs
    axes: Axes
    sfreq: float | None
    n_threads: int
    grid: Grid | None = None
    baseline: Window | None = None

    def __call__(self, recording: Recording, channels: np.ndarray) -> Estimate:
        """Measure these channels of a recording."""
        if self.baseline is not None and not recording.corrected:
            return self._with_baseline(self.baseline, recording, channels)
        compute: Callable[[Recording, np.ndarray], Estimate] = self._from_tfr
        step = 1
        if recording.freqs is None:
            times = self.axes.times - recording.times[0]
            axes = self.axes.freqs, self.axes.n_cycles, times
            bank = shared_bank(recording.info["sfreq"], *axes)
            compute = partial(self._power, bank)
            if self.needs.phase:
                compute = partial(self._itpc, PhasorSums(bank, recording.n_trials))
            elif self.needs.decibels:
                compute = partial(self._db, LogPowerSums(bank, recording.n_trials))
            step = max(1, min(bank.block_size // recording.n_trials, _BLOCK_CHANNELS))
        blocks = map_blocks(
            lambda block: compute(recording, channels[block]),
            len(channels),
            step,
            self.n_threads,
        )
        values, sums, counts, _ = zip(*blocks, strict=True)
        if self.grid is None:
            return Estimate(np.concatenate(values, axis=-3))
        return Estimate(np.vstack(values), np.concatenate(sums, 2), np.hstack(counts))

    def _with_baseline(
        self, window: Window, recording: Recording, channels: np.ndarray
    ) -> Estimate:
        """Measure at the baseline's times too, and keep only their mean."""
        available = None if recording.freqs is None else recording.times
        before = baseline_times(window, self.axes, available)
        times, grid = np.union1d(self.axes.times, before), self.grid
        wanted, in_baseline = np.isin(times, self.axes.times), np.isin(times, before)
        if grid is not None:
            on_grid = np.isin(times, self.axes.times[grid.times])
            grid = replace(grid, times=on_grid | in_baseline)
        axes = replace(self.axes, times=times)
        wider = replace(self, axes=axes, grid=grid, baseline=None)
        values, sums, counts, _ = wider(recording, channels)
        if grid is not None and sums is not None:
            own = sums[..., in_baseline[grid.times]].mean(axis=-1, keepdims=True)
            sums = sums[..., on_grid[grid.times]] - own
        level = values[..., in_baseline].mean(axis=-1, keepdims=True)
        return Estimate(values[..., wanted], sums, counts, level)

    def _summed(
        self, terms: PhasorSums, recording: Recording, channels: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
        """Return the sums over all trials, and what `_estimate` takes of the groups."""
        members, totals, sums, counts = members_of(recording.n_trials), [], [], []
        runs = segments(terms.bank, recording, channels, self.needs.decibels)
        for trials, segment in runs:
            groups = None
            if self.grid is not None:
                own = members[trials]
                groups = GroupSums(self.grid, own, terms.n_parts, len(segment))
                sums.append(groups.sums)
                counts.append(segment.any(axis=-1) @ own)
            totals.append(terms(segment, groups))
        return reduce(np.add, totals).transpose(0, 3, 1, 2), sums, counts

    def _itpc(
        self, phasors: PhasorSums, recording: Recording, channels: np.ndarray
    ) -> Estimate:
        (real, imaginary, n_trials), *groups = self._summed(
            phasors, recording, channels
        )
        values = self._consistency(real**2 + imaginary**2, n_trials)
        return _estimate(values.clip(0, 1), *groups)

    def _db(
        self, logs: LogPowerSums, recording: Recording, channels: np.ndarray
    ) -> Estimate:
        (total, n_trials), *groups = self._summed(logs, recording, channels)
        _require_trials(n_trials[:, 0, 0], recording, channels)
        rate = 10 * np.log10((self.sfreq or logs.bank.sfreq) / logs.bank.sfreq)
        return _estimate(total / n_trials + rate, *groups)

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
                "Give the ITC from compute_tfr(..., return_itc=True), or use ERSP."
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
        elif recording.corrected:
            return Estimate(10 * values[0].astype(float))
        elif values.min() < 0:
            raise ValueError(
                "the TFR has negative values in "
                f"{recording.info.ch_names[channels[0]]!r}, as after baseline "
                "correction or a logarithm. Give the TFR as computed, without "
                "apply_baseline. The measure ERSP corrects it, and also takes an "
                'AverageTFR after apply_baseline(..., mode="logratio").'
            )
        else:
            power = values.mean(axis=1, dtype=float)
        if self.needs.per_trial:
            return Estimate(power[:, None])
        if self.needs.decibels:
            live = np.asarray(power.all(axis=(1, 2)))
            _require_trials(live.sum(keepdims=True), recording, channels)
            return self._from_power(power, live)
        mean = power.sum(axis=0, keepdims=True) / max(power.any(axis=(1, 2)).sum(), 1)
        if self.needs.phase:
            return Estimate(self._from_itc(mean, recording.n_trials))
        return Estimate(mean)

    def _from_power(self, power: np.ndarray, live: np.ndarray) -> Estimate:
        """Return the mean dB of the ``live`` trials of (trial, frequency, time)."""
        decibels = 10 * np.log10(np.where(live[:, None, None], power, 1))
        mean = decibels.sum(axis=0, keepdims=True) / live.sum()
        if self.grid is None:
            return Estimate(mean)
        # Small numbers keep their precision in the sums, and the baseline cancels this.
        centred = decibels - decibels.mean(axis=-1, keepdims=True)
        return self._grouped(mean, centred[None], live)

    def _from_coefficients(self, values: np.ndarray) -> Estimate:
        """Return the phase consistency of (trial, taper, frequency, time) values."""
        moduli = np.abs(values)
        phasors = values / np.where(moduli > 0, moduli, 1)
        tapers = self._consistency(abs(phasors.sum(0)) ** 2, (moduli > 0).sum(axis=0))
        mean = tapers.mean(axis=0, keepdims=True).clip(0, 1)
        if self.grid is None:
            return Estimate(mean)
        first = phasors[:, 0]  # it stands for all tapers
        parts = np.stack([first.real, first.imag])
        return self._grouped(mean, parts, first.any(axis=(1, 2)))

    def _grouped(
        self, mean: np.ndarray, parts: np.ndarray, live: np.ndarray
    ) -> Estimate:
        """Add the groups' sums of one channel's (part, trial, frequency, time)."""
        assert self.grid is not None
        members = members_of(len(live))
        groups = GroupSums(self.grid, members, len(parts), 1)
        by_trial = np.moveaxis(parts[..., None], 1, -1)
        groups.store(slice(None), np.arange(parts.shape[-1]), by_trial)
        return _estimate(mean, [groups.sums], [live[None] @ members])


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


def _require_trials(
    counts: np.ndarray, recording: Recording, channels: np.ndarray
) -> None:
    if not counts.all():
        raise ValueError(
            f"channel {recording.info.ch_names[channels[counts.argmin()]]!r} is flat "
            "for a while in every trial of a condition, and no power has no logarithm. "
            "Add it to info['bads'], or choose `times` away from that stretch."
        )


def _drops_out(signals: np.ndarray, sfreq: float) -> np.ndarray:
    """Tell which signals are flat for a while, as where a file is padded with zeros."""
    probes = signals[..., :: max(1, round(_DROPOUT_STEP * sfreq))]
    same = probes[..., 1:] == probes[..., :-1]
    found = same.sum(axis=-1) >= _DROPOUT_PROBES - 1
    if found.any():
        runs = sliding_window_view(same[found], _DROPOUT_PROBES - 1, axis=-1)
        found[found] = runs.all(axis=-1).any(axis=-1)
    return found


def segments(
    bank: WaveletBank, recording: Recording, channels: np.ndarray, gapless: bool = False
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield runs of trials as (channel, trial, sample), constant ones as zeros.

    With ``gapless``, so are those that drop out, where their dB would have no bound.
    """
    n_runs = -(-recording.n_trials // bank.block_size)
    step = -(-recording.n_trials // n_runs)
    for first in range(0, recording.n_trials, step):
        run = slice(first, first + step)
        signals = recording.data[recording.trials[run], channels[:, None]]
        segment = bank.segment(signals)
        _require_finite(segment, recording, channels)
        segment[is_constant(signals)] = 0
        if gapless:
            covered = signals[..., max(bank.start, 0) : bank.start + bank.n_samples]
            segment[_drops_out(covered, bank.sfreq)] = 0
        yield run, segment
