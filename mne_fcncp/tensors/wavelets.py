"""The Morlet transform at chosen times only, by matrix products or FFTs.

The wavelets are those of `mne.time_frequency.morlet` with ``zero_mean=True``, and may
be centred between samples. Signals count as zero beyond their ends, as in MNE.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy import fft

from mne_fcncp.memory import require_memory

_TILE = 2**18  # coefficients computed at once; they stay in the cache
_GATHER = 2**20  # samples copied at once into overlapping windows
_BLOCK = 2**19  # samples of signal worked on at once
_KEPT_KERNELS = 2**24  # kernel entries kept for the next block of signals
_SHARED_KERNELS = 2**20  # entries of a bank that is kept for the next recording
_IN_PLACE = 128  # signals from which a product per time beats gathering the windows
_BAND_WASTE = 1.25  # zero-padding allowed so that wavelets can share a product
# Measured cost of a point of an FFT, and of fetching a sample for a product, in
# multiply-adds of a product.
_FFT_COST = 400
_WINDOW_COST = 25


def half_widths(sfreq: float, freqs: np.ndarray, n_cycles: np.ndarray) -> np.ndarray:
    """Return each wavelet's samples on one side of its centre (five deviations)."""
    sigmas = n_cycles / (2.0 * np.pi * freqs)
    return np.ceil(5.0 * sigmas / (1.0 / sfreq)).astype(int) - 1


@dataclass
class Tile:
    """Coefficients at some frequencies and times, for all signals of a block."""

    freqs: slice
    times: np.ndarray
    parts: np.ndarray  # (2, n_freqs, n_times, n_signals): real and imaginary

    def power(self) -> np.ndarray:
        """Return the squared moduli, shape (n_freqs, n_times, n_signals)."""
        power = np.square(self.parts[0])
        power += np.square(self.parts[1])
        return power


class WaveletBank:
    """Wavelets placed at ``times``, in seconds from the signals' first sample.

    They end at the last sample within five deviations, or else exactly ``ends``
    seconds from their centres, a sample that straddles the end counting in part.
    """

    def __init__(
        self,
        sfreq: float,
        freqs: np.ndarray,
        n_cycles: np.ndarray,
        times: np.ndarray,
        ends: np.ndarray | None = None,
    ) -> None:
        self.sfreq, self.freqs, self.n_cycles = sfreq, freqs, n_cycles
        self.n_times = len(times)
        self.halves = half_widths(sfreq, freqs, n_cycles)
        self._ends = ends
        if ends is not None:
            self.halves = np.ceil(ends * sfreq).astype(int)
        positions = times * sfreq
        nearest = np.floor(positions + 0.5 + 1e-7).astype(int)
        self.start = int(nearest.min() - self.halves.max())
        self.n_samples = int(nearest.max() + self.halves.max()) + 1 - self.start
        self.centres = nearest - self.start
        # Times at the same fraction of a sample use the same kernel.
        shifts = self.shifts = np.round(positions - nearest, 6)
        order = np.argsort(shifts, kind="stable")
        distinct, firsts = np.unique(shifts[order], return_index=True)
        self._groups = dict(zip(distinct, np.split(order, firsts[1:]), strict=True))
        self.bands = list(_similar_runs(self.halves))
        self._room = _KEPT_KERNELS
        self.kernel_size = len(distinct) * 2 * int((2 * self.halves + 1).sum())
        self._kernels: dict[tuple[int, int, float, type], np.ndarray] = {}

    @property
    def block_size(self) -> int:
        """The number of signals to transform at once."""
        widest = max(band.stop - band.start for band in self.bands)
        return max(1, min(_BLOCK // self.n_samples, max(256, _TILE // widest)))

    def segment(self, signals: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        """Return the stretch of ``signals`` that the wavelets cover, zero-padded."""
        inside = signals[..., max(self.start, 0) : self.start + self.n_samples]
        segment: np.ndarray = np.zeros((*signals.shape[:-1], self.n_samples), dtype)
        first = max(-self.start, 0)
        segment[..., first : first + inside.shape[-1]] = inside
        return segment

    def tiles(
        self, segment: np.ndarray, dtype: type = np.float64, n_freqs: int | None = None
    ) -> Iterator[Tile]:
        """Transform ``segment``, (n_signals, n_samples), last frequencies first.

        Tiles are of ``dtype``, and each is valid until the next is asked for. With
        ``n_freqs``, bands beyond that many frequencies are skipped.
        """
        samples: np.ndarray | None = None
        spectra: np.ndarray | None = None
        for band in reversed(self.bands):
            if n_freqs is not None and band.start >= n_freqs:
                continue
            length = 2 * int(self.halves[band].max()) + 1
            fetching = _WINDOW_COST * (1 + 8 / len(segment)) / (band.stop - band.start)
            direct = []
            for shift, times in self._groups.items():
                if len(times) * length * (2 + fetching) <= _FFT_COST * self.n_samples:
                    direct.append(times)
                    continue
                if spectra is None:
                    spectra = self._spectra(segment.astype(dtype, copy=False))
                yield from self._by_fft(spectra, band, shift, times)
            if direct:
                if samples is None:
                    samples = np.ascontiguousarray(segment.T, dtype)
                yield from self._by_products(samples, band, np.concatenate(direct))

    def recompute(
        self, segment: np.ndarray, freqs: slice, times: np.ndarray, signals: np.ndarray
    ) -> np.ndarray:
        """Return (2, n_freqs, n_pairs) parts at pairs of a time and a signal.

        Pairs that come in the order of `tiles` share their products.
        """
        half = self.halves[freqs].max()
        windows = sliding_window_view(segment, 2 * half + 1, axis=1)
        windows = windows[signals, self.centres[times] - half]
        parts = np.empty((2, freqs.stop - freqs.start, len(times)))
        for run, kernel in self._kernels_at(freqs, times, np.float64):
            parts[..., run] = kernel @ windows[run].T
        return parts

    def _kernels_at(
        self, band: slice, times: np.ndarray, dtype: type
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield the runs of ``times`` that have one kernel, and that kernel."""
        shifts = self.shifts[times]
        edges = [0, *np.flatnonzero(np.diff(shifts)) + 1, len(times)]
        for first, stop in pairwise(edges):
            yield slice(first, stop), self._kernel(band, shifts[first], dtype)

    def _kernel(self, band: slice, shift: float, dtype: type) -> np.ndarray:
        """Return time-reversed wavelets as (2, n_freqs, length): real, imaginary."""
        key = (band.start, band.stop, shift, dtype)
        if key in self._kernels:
            return self._kernels[key]
        freqs, halves = self.freqs[band, None], self.halves[band, None]
        sigmas = self.n_cycles[band, None] / (2.0 * np.pi * freqs)
        offsets = np.arange(-halves.max(), halves.max() + 1)
        lags = (shift - offsets) / self.sfreq
        envelope = np.exp(-0.5 * (lags / sigmas) ** 2)
        if self._ends is None:
            envelope *= np.abs(offsets) <= halves
        else:
            envelope *= ((self._ends[band, None] - abs(lags)) * self.sfreq + 0.5).clip(
                0, 1
            )
        angles = 2.0 * np.pi * freqs * lags
        mean = np.exp(-2.0 * (np.pi * freqs * sigmas) ** 2)
        parts = np.stack([np.cos(angles) - mean, np.sin(angles)]) * envelope
        parts /= np.sqrt(0.5 * np.square(parts).sum(axis=(0, 2), keepdims=True))
        kernel = parts.astype(dtype, copy=False)
        if kernel.size <= self._room:  # two threads may both get here, and agree
            self._room -= kernel.size
            self._kernels[key] = kernel
        return kernel

    def _by_products(
        self, samples: np.ndarray, band: slice, times: np.ndarray
    ) -> Iterator[Tile]:
        n_freqs, n_signals = band.stop - band.start, samples.shape[1]
        half = int(self.halves[band].max())
        lags, in_place = np.arange(-half, half + 1)[:, None], n_signals >= _IN_PLACE
        step = (
            _TILE // n_freqs
            if in_place
            else min(_TILE // n_freqs, _GATHER // len(lags))
        )
        step = max(1, step // n_signals)
        for first in range(0, len(times), step):
            batch = times[first : first + step]
            centres = self.centres[batch]
            parts = np.empty((2 * n_freqs, len(batch), n_signals), samples.dtype)
            for run, kernel in self._kernels_at(band, batch, samples.dtype.type):
                kernel = kernel.reshape(len(parts), -1)
                if in_place:
                    for n, centre in enumerate(centres[run].tolist(), run.start):
                        window = samples[centre - half : centre + half + 1]
                        np.matmul(kernel, window, out=parts[:, n])
                else:
                    windows = samples.take(centres[run] + lags, axis=0)
                    product = kernel @ windows.reshape(len(lags), -1)
                    parts[:, run] = product.reshape(len(parts), -1, n_signals)
            yield Tile(band, batch, parts.reshape(2, n_freqs, len(batch), n_signals))

    def _spectra(self, segment: np.ndarray) -> np.ndarray:
        # The FFT is circular, so the zeros at one end can serve for both.
        filled = np.asarray(segment.any(axis=0))
        spare = min(filled.argmax(), filled[::-1].argmax())
        n_fft = max(self.n_samples - spare, 2 * self.halves.max() + 1)
        return fft.fft(segment, fft.next_fast_len(int(n_fft), real=True))

    def _by_fft(
        self, spectra: np.ndarray, band: slice, shift: float, times: np.ndarray
    ) -> Iterator[Tile]:
        n_signals, n_fft = spectra.shape
        dtype = spectra.real.dtype.type
        real, imaginary = self._kernel(band, shift, dtype)
        responses = fft.fft((real + 1j * imaginary)[:, ::-1], n_fft)
        ends = (self.centres[times] + real.shape[1] // 2) % n_fft
        step = max(1, _TILE // 4 // n_fft)
        parts = np.empty((2, 1, n_signals, len(times)), dtype)
        for index, response in enumerate(responses, band.start):
            for first in range(0, n_signals, step):
                rows = slice(first, first + step)
                filtered = fft.ifft(spectra[rows] * response, overwrite_x=True)
                chosen = filtered.take(ends, axis=1)
                parts[0, 0, rows], parts[1, 0, rows] = chosen.real, chosen.imag
            yield Tile(slice(index, index + 1), times, parts.swapaxes(2, 3))


def shared_bank(sfreq: float, *axes: np.ndarray) -> WaveletBank:
    """Return ``WaveletBank(sfreq, *axes)``, if small the one that was made before."""
    bank = _remembered(sfreq, *(np.asarray(axis, float).tobytes() for axis in axes))
    # A large bank is remembered without kernels, since nobody gets to use it.
    return bank if bank.kernel_size <= _SHARED_KERNELS else WaveletBank(sfreq, *axes)


@lru_cache(maxsize=6)
def _remembered(sfreq: float, *axes: bytes) -> WaveletBank:
    return WaveletBank(sfreq, *map(np.frombuffer, axes))


def _similar_runs(halves: np.ndarray) -> Iterator[slice]:
    """Split the wavelets into runs that lose little by being padded to one length."""
    first = 0
    for stop in range(1, len(halves)):
        run = halves[first : stop + 1] + 1
        if run.max() > _BAND_WASTE * run.mean():
            yield slice(first, stop)
            first = stop
    yield slice(first, len(halves))


def morlet_transform(
    data: ArrayLike,
    sfreq: float,
    freqs: ArrayLike,
    n_cycles: ArrayLike,
    times: ArrayLike,
) -> np.ndarray:
    """Compute complex Morlet coefficients at chosen times.

    At sample times they equal those of `mne.time_frequency.tfr_array_morlet`.

    Parameters
    ----------
    data : array, shape (..., n_samples)
        Real signals.
    sfreq : float
        Their sampling rate, in Hz.
    freqs : array, shape (n_freqs,)
        Frequencies, in Hz.
    n_cycles : float | array, shape (n_freqs,)
        Cycles in each wavelet.
    times : array, shape (n_times,)
        Seconds from the first sample. They may lie between samples.

    Returns
    -------
    coefficients : ndarray of complex, shape (..., n_freqs, n_times)
        The transform, in the unit of ``data``.
    """
    data = np.asarray(data)
    freqs, times = np.array(freqs, float, ndmin=1), np.array(times, float, ndmin=1)
    n_cycles = np.broadcast_to(np.asarray(n_cycles, float), freqs.shape)
    if not ((freqs > 0) & (freqs <= sfreq / 2) & (n_cycles > 0)).all():
        raise ValueError(
            f"freqs must lie above 0 and up to {sfreq / 2:g} Hz (Nyquist), and "
            f"n_cycles above 0; got freqs={freqs} and n_cycles={n_cycles}."
        )
    if not ((times * sfreq > -1) & (times * sfreq < data.shape[-1])).all():
        raise ValueError(
            f"times must lie within the data, 0 to {(data.shape[-1] - 1) / sfreq:g} s "
            f"from the first sample; got {times.min():g} to {times.max():g} s."
        )
    n_signals = int(np.prod(data.shape[:-1]))
    require_memory(
        16 * n_signals * freqs.size * times.size,
        f"The transform of {n_signals} signals at {freqs.size} frequencies and "
        f"{times.size} times",
        "Use fewer times, frequencies or channels.",
    )
    out = np.empty((n_signals, freqs.size, times.size), complex)
    signals = data.reshape(n_signals, data.shape[-1])
    # A stretch of a long recording at a time, so that blocks hold many signals.
    longest = 2 * half_widths(sfreq, freqs, n_cycles).max() + 1
    stretches = times * sfreq // max(2**14, 8 * longest)
    for stretch in np.unique(stretches):
        chosen = np.flatnonzero(stretches == stretch)
        bank = WaveletBank(sfreq, freqs, n_cycles, times[chosen])
        for first in range(0, n_signals, bank.block_size):
            block = slice(first, first + bank.block_size)
            for tile in bank.tiles(bank.segment(signals[block])):
                real, imaginary = tile.parts.transpose(0, 3, 1, 2)
                out[block, tile.freqs, chosen[tile.times]] = real + 1j * imaginary
    return out.reshape(*data.shape[:-1], freqs.size, times.size)
