"""Phase consistency and power of one recording, a block of channels at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from mne_fcncp.tensors.averages import could_be_itc
from mne_fcncp.tensors.axes import Axes, locate
from mne_fcncp.tensors.phasors import PhasorSums
from mne_fcncp.tensors.recordings import Needs, Recording, is_constant
from mne_fcncp.tensors.wavelets import WaveletBank, shared_bank
from mne_fcncp.tensors.workers import map_blocks

_BLOCK_CHANNELS = 32  # at most, so that threads have blocks to share


@dataclass(frozen=True)
class Estimator:
    """A measure on fixed axes; power is on the scale MNE gives it at ``sfreq``."""

    needs: Needs
    axes: Axes
    sfreq: float | None
    n_threads: int

    def __call__(self, recording: Recording, channels: np.ndarray) -> np.ndarray:
        """Return (channel, frequency, time), after a trial mode if one is needed."""
        if recording.freqs is not None:
            values = [self._from_tfr(recording, channel) for channel in channels]
            stacked = np.stack(values, axis=-3)
            if self.needs.phase and recording.n_averaged:
                return self._from_itc(stacked, recording.n_averaged)
            return stacked
        sfreq = recording.info["sfreq"]
        times = self.axes.times - recording.times[0]
        bank = shared_bank(sfreq, self.axes.freqs, self.axes.n_cycles, times)
        if self.needs.phase:
            compute = partial(self._itpc, PhasorSums(bank, recording.n_trials))
        else:
            compute = partial(self._power, bank)
        blocks = map_blocks(
            lambda block: compute(recording, channels[block]),
            len(channels),
            max(1, min(bank.block_size // recording.n_trials, _BLOCK_CHANNELS)),
            self.n_threads,
        )
        return np.concatenate(blocks, axis=-3)

    def _itpc(
        self, phasors: PhasorSums, recording: Recording, channels: np.ndarray
    ) -> np.ndarray:
        runs = segments(phasors.bank, recording, channels)
        real, imaginary, counts = reduce(np.add, (phasors(run) for _, run in runs))
        values = self._consistency(real**2 + imaginary**2, counts)
        return values.clip(0, 1).transpose(2, 0, 1)

    def _power(
        self, bank: WaveletBank, recording: Recording, channels: np.ndarray
    ) -> np.ndarray:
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
            return out.transpose(3, 2, 0, 1)
        return (out / np.maximum(counts, 1))[..., 0].transpose(2, 0, 1)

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

    def _from_tfr(self, recording: Recording, channel: int) -> np.ndarray:
        assert recording.freqs is not None
        freqs = locate(self.axes.freqs, recording.freqs, "freqs")
        times = locate(self.axes.times, recording.times, "times")
        values = recording.data[:, channel][..., freqs[:, None], times][
            recording.trials
        ]
        _require_finite(values[None], recording, np.array([channel]))
        if np.iscomplexobj(values):
            values = values.astype(complex, copy=False)  # T^2 underflows in float32
            moduli = np.abs(values)
            if self.needs.phase:
                sums = (values / np.where(moduli > 0, moduli, 1)).sum(axis=0)
                tapers = self._consistency(np.abs(sums) ** 2, (moduli > 0).sum(axis=0))
                return tapers.mean(axis=0).clip(0, 1)
            power = _combine_tapers(moduli**2, recording.taper_weights, freqs)
        elif values.min() < 0:
            raise ValueError(
                f"the TFR has negative values in {recording.info.ch_names[channel]!r}, "
                "as after baseline correction or a logarithm, and the model is "
                "non-negative. Give the TFR as computed, without apply_baseline."
            )
        else:
            power = values.mean(axis=1, dtype=float)
        if self.needs.per_trial:
            return power
        return power.sum(axis=0) / max(power.any(axis=(1, 2)).sum(), 1)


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
