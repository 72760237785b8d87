"""Sums of unit phasors, or of dB, over trials: the inner loops of ITPC and ERSP.

A rough transform does most of the work: in single precision, on signals decimated to
the wavelets' band. Its error changes a phase or a logarithm by error / modulus, so the
few coefficients with a small modulus are computed again exactly.
"""

from collections import defaultdict

import numpy as np
from scipy import fft

from mne_fcncp.tensors.groups import GroupSums
from mne_fcncp.tensors.wavelets import Tile, WaveletBank, shared_bank

_ITPC_ERROR = 2e-6  # what the rough transform of one trial may add to the ITPC
_DB = 10 / np.log(10)  # so the same error adds 2 * _DB * _ITPC_ERROR = 2e-5 dB
# For a signal of unit RMS: the rounding error of a single-precision coefficient, and
# the squared modulus at which even a double-precision one has no phase.
_ROUNDING = 5e-7
_NO_PHASE = 1e-26
_EXACT_SAMPLES = 2**18  # gathered at once for weak coefficients
_BANDWIDTH = 5.7  # deviations at which a wavelet's spectrum has fallen to 1e-7
_CUT_OFF = np.exp(-12.5)  # a wavelet's envelope where it ends, at five deviations


class PhasorSums:
    """Sums phasors for an ITPC of ``n_trials`` at the points of ``bank``."""

    n_parts = 2

    def __init__(self, bank: WaveletBank, n_trials: int) -> None:
        self.bank = self.rough_bank = bank
        highest = np.max(bank.freqs * (1 + _BANDWIDTH / bank.n_cycles))
        # Decimating past the times' own spacing would only multiply the kernels.
        spacing = np.ptp(bank.centres) / max(bank.n_times - 1, 1) or np.inf
        self.decim = max(1, int(min(bank.sfreq / 2 / highest, spacing)))
        self.lead = -int(bank.centres[0]) % self.decim  # keeps the first time's sample
        errors = np.full(len(bank.freqs), _ROUNDING)
        if self.decim > 1:
            sfreq = bank.sfreq / self.decim
            times = (bank.centres + bank.shifts + self.lead) / bank.sfreq
            ends = (bank.halves + 0.5) / bank.sfreq
            self.rough_bank = shared_bank(sfreq, bank.freqs, bank.n_cycles, times, ends)
            # The coarser grid blurs the step at which a wavelet is cut off.
            widths = sfreq * bank.n_cycles / (2 * np.pi * bank.freqs)
            errors += _CUT_OFF * np.sqrt(2 / (np.sqrt(np.pi) * widths))
        self.weak = (errors / (_ITPC_ERROR * n_trials)) ** 2

    def __call__(self, segment: np.ndarray, groups: GroupSums | None) -> np.ndarray:
        """Sum over the trials of a (channel, trial, sample) segment, using it up.

        Returns (3, frequency, time, channel): the sums' real parts, their imaginary
        parts, and the number of trials that have a phase. ``groups`` gets the phasors
        too.
        """
        rms = np.sqrt(np.vecdot(segment, segment) / segment.shape[-1])
        live = rms > 0
        segment *= 1 / np.where(live, rms, 1)[..., None]
        signals = segment.reshape(live.size, -1)
        out = np.empty(
            (self.n_parts + 1, len(self.bank.freqs), self.bank.n_times, len(live))
        )
        out[-1] = live.sum(axis=1)
        dead = np.flatnonzero(~live)
        postponed: dict[tuple[int, int], list[np.ndarray]] = defaultdict(list)
        weak = None
        for tile in self.rough_bank.tiles(self._decimated(signals), np.float32):
            power = tile.power()
            if dead.size:
                power[..., dead] = np.inf
            if (weak := self._find_weak(tile, power)) is None:
                break
            if weak.size:
                power[:, weak[0], weak[1]] = np.inf
                weak[0] = tile.times[weak[0]]
                postponed[tile.freqs.start, tile.freqs.stop].append(weak)
            self._store(out, groups, tile, power, live)
        # All at once: many small steps would keep threads waiting for each other.
        for freqs, pairs in postponed.items():
            self._add_exact(out, groups, signals, slice(*freqs), np.hstack(pairs))
        if weak is not None:
            return out
        # Too much is faint beside the signals' RMS, as with a large offset.
        unfinished = next(b for b in self.rough_bank.bands if b.stop >= tile.freqs.stop)
        for tile in self.bank.tiles(signals, n_freqs=unfinished.stop):
            power = self._bounded(tile.power())
            power[..., dead] = np.inf
            counted = np.isfinite(power).reshape(*power.shape[:2], *live.shape)
            out[-1][tile.freqs, tile.times] = counted.sum(axis=-1)
            self._store(out, groups, tile, power, live)
        return out

    def _decimated(self, signals: np.ndarray) -> np.ndarray:
        """Return the segment for the rough bank, without what no wavelet passes."""
        if self.decim == 1:
            return signals
        stop = self.lead + signals.shape[1]
        n_kept = fft.next_fast_len(-(-stop // self.decim), real=True)
        padded = np.zeros((len(signals), n_kept * self.decim), np.float32)
        padded[:, self.lead : stop] = signals
        kept = fft.irfft(fft.rfft(padded, norm="forward"), n_kept, norm="forward")
        return self.rough_bank.segment(kept, np.float32)

    def _find_weak(self, tile: Tile, power: np.ndarray) -> np.ndarray | None:
        """Return the times and signals, (2, n), at which a coefficient is weak.

        Returns ``None`` if there are too many to compute again one by one.
        """
        lowest = power.min(axis=0) if len(power) > 1 else power[0]
        found = np.flatnonzero(lowest < self.weak[tile.freqs].max())
        # The share of a tile that can be gathered anew for the price of an exact FFT.
        length = 2 * self.bank.halves[tile.freqs].max() + 1
        affordable = 5 * len(power) * self.bank.n_samples / self.bank.n_times / length
        if found.size > 5 + min(affordable, 0.3) * lowest.size:
            return None
        return np.array(np.divmod(found, lowest.shape[1]))

    def _add_exact(
        self,
        out: np.ndarray,
        groups: GroupSums | None,
        signals: np.ndarray,
        freqs: slice,
        pairs: np.ndarray,
    ) -> None:
        """Add the terms at ``pairs`` of a time and a signal, in double precision."""
        n_trials = len(signals) // out.shape[-1]
        sums = out.reshape(*out.shape[:2], -1)[:, freqs]
        step = max(1, _EXACT_SAMPLES // (2 * self.bank.halves[freqs].max() + 1))
        for first in range(0, pairs.shape[1], step):
            times, rows = pairs[:, first : first + step]
            parts = self.bank.recompute(signals, freqs, times, rows)
            power = self._bounded(np.square(parts).sum(axis=0))
            uncounted = -1.0 * np.isinf(power)
            terms = np.concatenate([self._terms(parts, power), uncounted[None]])
            if groups is not None:
                groups.add(freqs, times, rows // n_trials, rows % n_trials, terms[:-1])
            # The trials of one time and channel are neighbours in the pairs.
            cells = times * out.shape[-1] + rows // n_trials
            firsts = np.flatnonzero(np.diff(cells, prepend=-1))
            sums[..., cells[firsts]] += np.add.reduceat(terms, firsts, axis=-1)

    def _bounded(self, power: np.ndarray) -> np.ndarray:
        """Make exact ``power`` infinite where its trial does not count."""
        return np.where(power < _NO_PHASE, np.inf, power)

    def _terms(self, parts: np.ndarray, power: np.ndarray) -> np.ndarray:
        return parts / np.sqrt(power)

    def _store(
        self,
        out: np.ndarray,
        groups: GroupSums | None,
        tile: Tile,
        power: np.ndarray,
        live: np.ndarray,
    ) -> None:
        """Write a tile's sums to ``out``, using both up; where infinite, it adds 0."""
        scales = power.reshape(*power.shape[:2], *live.shape)
        np.divide(1, np.sqrt(scales, out=scales), out=scales)
        parts = tile.parts.reshape(2, *scales.shape)
        if groups is not None:
            groups.store(tile.freqs, tile.times, parts, scales)
        if not parts.flags.c_contiguous:
            sums = np.einsum("pftce,ftce->pftc", parts, scales)
        elif (n_trials := live.shape[1]) < 100:  # too short for a dot product each
            parts *= scales
            sums = parts.reshape(-1, n_trials) @ np.ones(n_trials, parts.dtype)
        else:
            sums = np.vecdot(parts, scales)
        out[:2, tile.freqs, tile.times] = sums.reshape(parts.shape[:-1])


class LogPowerSums(PhasorSums):
    """Sums the trials' power in dB instead. Groups get it relative to a trial's RMS."""

    n_parts = 1

    def __init__(self, bank: WaveletBank, n_trials: int) -> None:
        super().__init__(bank, n_trials)
        self.weak *= self.decim  # as the power, by `_decimated`

    def __call__(self, segment: np.ndarray, groups: GroupSums | None) -> np.ndarray:
        """Return (2, frequency, time, channel): the sums, and the trials in them."""
        squares = np.vecdot(segment, segment) / segment.shape[-1]
        out = super().__call__(segment, groups)
        out[0] += _DB * np.log(np.where(squares > 0, squares, 1)).sum(axis=1)
        return out

    def _decimated(self, signals: np.ndarray) -> np.ndarray:
        """Make up for the wavelets' unit energy, by which power falls with the rate."""
        kept = super()._decimated(signals)
        return kept if self.decim == 1 else kept * self.decim**0.5

    def _bounded(self, power: np.ndarray) -> np.ndarray:
        return np.maximum(power, _NO_PHASE)

    def _terms(self, parts: np.ndarray, power: np.ndarray) -> np.ndarray:
        return _DB * np.log(power)[None]

    def _store(
        self,
        out: np.ndarray,
        groups: GroupSums | None,
        tile: Tile,
        power: np.ndarray,
        live: np.ndarray,
    ) -> None:
        np.copyto(power, 1, where=power == np.inf)
        decibels = np.log(power, out=power).reshape(*power.shape[:2], *live.shape)
        decibels *= float(_DB)
        if groups is not None:
            groups.store(tile.freqs, tile.times, decibels[None])
        sums = decibels.reshape(-1, live.shape[1]) @ np.ones(live.shape[1], power.dtype)
        out[0][tile.freqs, tile.times] = sums.reshape(decibels.shape[:-1])
