"""The Morlet transform at chosen times only, by matrix products or FFTs.

The wavelets are those of `mne.time_frequency.morlet` with ``zero_mean=True``, and may
be centred between samples. Signals count as zero beyond their ends, as in MNE.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy import fft

from ..memory import require_memory

_TILE = 2**16  # coefficients computed at once; they stay in a core's own cache
_GATHER = 2**19  # samples copied at once into overlapping windows
_BLOCK = 2**19  # samples of signal worked on at once
_KEPT_KERNELS = 2**23  # kernel entries kept for the next block of signals
_BAND_WASTE = 1.25  # zero-padding allowed so that wavelets can share a product
# Measured cost of a point of a double-precision FFT, and of the work that surrounds a
# product, in multiply-adds of a double-precision product.
_FFT_COST = 450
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
    """Wavelets placed at ``times``, in seconds from the signals' first sample."""

    def __init__(
        self, sfreq: float, freqs: np.ndarray, n_cycles: np.ndarray, times: np.ndarray
    ) -> None:
        self.sfreq, self.freqs, self.n_cycles = sfreq, freqs, n_cycles
        self.n_times = len(times)
        self.halves = half_widths(sfreq, freqs, n_cycles)
        positions = times * sfreq
        nearest = np.floor(positions + 0.5 + 1e-7).astype(int)
        self.start = int(nearest.min() - self.halves.max())
        self.n_samples = int(nearest.max() + self.halves.max()) + 1 - self.start
        self.centres = nearest - self.start
        # Times at the same fraction of a sample use the same kernel.
        shifts = self._shift_of = np.round(positions - nearest, 6)
        order = np.argsort(shifts, kind="stable")
        distinct, firsts = np.unique(shifts[order], return_index=True)
        self.shifts = dict(zip(distinct, np.split(order, firsts[1:]), strict=True))
        self.bands = list(_similar_runs(self.halves))
        self._keep = len(distinct) * 4 * self.halves.sum() <= _KEPT_KERNELS
        self._kernels: dict[tuple[int, float, type], np.ndarray] = {}

    @property
    def block_size(self) -> int:
        """The number of signals to transform at once."""
        widest = max(band.stop - band.start for band in self.bands)
        return max(1, min(_BLOCK // self.n_samples, max(256, _TILE // widest)))

    def segment(self, signals: np.ndarray) -> np.ndarray:
        """Return the stretch of ``signals`` that the wavelets cover, zero-padded."""
        inside = signals[..., max(self.start, 0) : self.start + self.n_samples]
        segment = np.zeros((*signals.shape[:-1], self.n_samples))
        first = max(-self.start, 0)
        segment[..., first : first + inside.shape[-1]] = inside
        return segment

    def tiles(self, segment: np.ndarray, dtype: type = np.float64) -> Iterator[Tile]:
        """Transform ``segment``, shape (n_signals, n_samples), a tile at a time.

        Products run in ``dtype``; FFTs are always in double precision.
        """
        cast = segment.astype(dtype, copy=False)
        spectra = None
        for band in self.bands:
            windows = self._windows(cast, band)
            for shift, times in self.shifts.items():
                kernel = self._kernel(band, shift, dtype)
                if self._products_are_cheaper(kernel, len(times)):
                    yield from self._by_products(windows, kernel, band, times)
                    continue
                if spectra is None:
                    spectra = fft.fft(segment, fft.next_fast_len(self.n_samples))
                yield from self._by_fft(spectra, band, shift, times)

    def recompute(
        self, segment: np.ndarray, tile: Tile, times: np.ndarray, signals: np.ndarray
    ) -> np.ndarray:
        """Return ``tile.parts[:, :, times, signals]`` in double precision."""
        kernel = self._kernel(tile.freqs, self._shift_of[tile.times[0]], np.float64)
        starts = self.centres[tile.times[times]] - kernel.shape[1] // 2
        windows = self._windows(segment, tile.freqs)[starts, signals]
        return (kernel @ windows.T).reshape(2, -1, len(signals))

    def _windows(self, segment: np.ndarray, band: slice) -> np.ndarray:
        """View ``segment`` as (first sample, signal, sample within the wavelet)."""
        length = 2 * int(self.halves[band].max()) + 1
        return sliding_window_view(segment, length, axis=1).swapaxes(0, 1)

    def _kernel(self, band: slice, shift: float, dtype: type) -> np.ndarray:
        """Return time-reversed wavelets as rows: real parts, then imaginary parts."""
        key = (band.start, shift, dtype)
        if key in self._kernels:
            return self._kernels[key]
        freqs, halves = self.freqs[band, None], self.halves[band, None]
        sigmas = self.n_cycles[band, None] / (2.0 * np.pi * freqs)
        offsets = np.arange(-halves.max(), halves.max() + 1)
        lags = (shift - offsets) / self.sfreq
        envelope = np.exp(-0.5 * (lags / sigmas) ** 2) * (np.abs(offsets) <= halves)
        angles = 2.0 * np.pi * freqs * lags
        mean = np.exp(-2.0 * (np.pi * freqs * sigmas) ** 2)
        parts = np.stack([np.cos(angles) - mean, np.sin(angles)]) * envelope
        parts /= np.sqrt(0.5 * np.square(parts).sum(axis=(0, 2), keepdims=True))
        kernel = parts.reshape(-1, len(offsets)).astype(dtype, copy=False)
        if self._keep:
            self._kernels[key] = kernel
        return kernel

    def _products_are_cheaper(self, kernel: np.ndarray, n_times: int) -> bool:
        n_rows, length = kernel.shape
        products = n_times * length * (n_rows + _WINDOW_COST) * kernel.itemsize / 8
        return products <= n_rows / 2 * self.n_samples * _FFT_COST

    def _by_products(
        self, windows: np.ndarray, kernel: np.ndarray, band: slice, times: np.ndarray
    ) -> Iterator[Tile]:
        _, n_signals, length = windows.shape
        n_freqs = len(kernel) // 2
        step = max(1, min(_TILE // n_freqs, _GATHER // length) // n_signals)
        for first in range(0, len(times), step):
            batch = times[first : first + step]
            starts = self.centres[batch] - length // 2
            # One window is a view that BLAS reads in place; several need a copy.
            rows = windows[starts[0] if step == 1 else starts].reshape(-1, length)
            parts = (kernel @ rows.T).reshape(2, n_freqs, len(batch), n_signals)
            yield Tile(band, batch, parts)

    def _by_fft(
        self, spectra: np.ndarray, band: slice, shift: float, times: np.ndarray
    ) -> Iterator[Tile]:
        real, imaginary = np.split(self._kernel(band, shift, np.float64), 2)
        ends = self.centres[times] + real.shape[1] // 2
        for index, reversed_ in enumerate(real + 1j * imaginary, band.start):
            response = fft.fft(reversed_[::-1], spectra.shape[1])
            chosen = fft.ifft(spectra * response, overwrite_x=True).T[ends]
            parts = np.stack([chosen.real, chosen.imag])[:, None]
            yield Tile(slice(index, index + 1), times, parts)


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
