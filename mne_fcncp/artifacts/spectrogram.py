"""The channel x frequency x time coefficients of a recording, block by block."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import mne
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mne_fcncp.artifacts.recordings import CHUNK, Recording, Span, read_finite
from mne_fcncp.inputs.filters import pass_band, warn_of_filters
from mne_fcncp.tensors.wavelets import half_widths, morlet_transform

FRAME_STEP = 0.125  # seconds; a blink spans a few frames
MAINS = (50.0, 60.0)
_LOWEST = 1.5
_HIGHEST = 40.0
_N_FREQS = 12
_LOWEST_FREQ = 0.1  # Hz; the wavelet is then 24 s long


def default_freqs(sfreq: float, highpass: float, lowpass: float) -> np.ndarray:
    """Return frequencies on a log scale within the passband, and those of the mains."""
    top = min(lowpass, 0.45 * sfreq)
    if top > _HIGHEST > 2 * highpass:
        top = _HIGHEST
    bottom = min(max(_LOWEST, highpass), top / 2)
    mains = [f for f in MAINS if top < f < sfreq / 2 and f <= lowpass]
    return np.array([*np.geomspace(bottom, top, _N_FREQS), *mains])


def check_freqs(freqs: Any, info: mne.Info) -> np.ndarray:
    """Return the frequencies to analyse, ascending."""
    if freqs is None:
        return default_freqs(info["sfreq"], *pass_band(info))
    nyquist = info["sfreq"] / 2
    try:
        values = np.unique(np.array(freqs, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if len(values) < 2 or not ((values >= _LOWEST_FREQ) & (values < nyquist)).all():
        raise ValueError(
            f"freqs is {freqs!r}. Use None, or two or more frequencies from "
            f"{_LOWEST_FREQ} Hz to below {nyquist:g} Hz (Nyquist)."
        )
    warn_of_filters(values, [("The recording", info)])
    return values


def is_near(freqs: np.ndarray, lines: Sequence[float]) -> np.ndarray:
    """Tell which ``freqs`` respond to each line, (n_lines, n_freqs)."""
    return np.abs(freqs / np.array(lines)[:, None] - 1) < 0.19


@dataclass
class Spectrogram:
    """Frames, one every `FRAME_STEP`, in the spans of a recording.

    Each span is mirrored at its ends, so offsets and drifts make no edge effect.
    """

    inst: Recording
    picks: np.ndarray
    spans: Sequence[Span]
    freqs: np.ndarray
    kind: str

    def __post_init__(self) -> None:
        self.sfreq = float(self.inst.info["sfreq"])
        step = max(1, round(FRAME_STEP * self.sfreq))
        frames = [np.arange(s.start + step // 2, s.stop, step) for s in self.spans]
        self.samples = np.concatenate(frames)
        self.span_of = np.repeat(np.arange(len(frames)), [len(f) for f in frames])
        self.n_cycles = np.maximum(np.sqrt(1.5 * self.freqs), 1.5)
        if self.kind == "stft":
            self.margin = int(0.75 * self.sfreq / self.freqs[0])
        else:
            self.margin = int(half_widths(self.sfreq, self.freqs, self.n_cycles).max())

    @property
    def times(self) -> np.ndarray:
        """The frames' seconds from the first sample; epochs are laid end to end."""
        before = np.array([(span.epoch or 0) * len(span) for span in self.spans])
        return (self.samples + before[self.span_of]) / self.sfreq

    def blocks(self, frames: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield slices of the ascending ``frames``, each with its coefficients."""
        length = max(min(CHUNK // len(self.picks), int(60 * self.sfreq)), self.margin)
        cuts = np.flatnonzero(
            np.diff(self.span_of[frames]) | np.diff(self.samples[frames] // length)
        )
        edges = [0, *(cuts + 1), len(frames)]
        for first, stop in pairwise(edges):
            yield slice(first, stop), self._transform(frames[first:stop])

    def _transform(self, frames: np.ndarray) -> np.ndarray:
        span, samples = self.spans[self.span_of[frames[0]]], self.samples[frames]
        start, stop = samples[0] - self.margin, samples[-1] + self.margin + 1
        inside = Span(max(start, span.start), min(stop, span.stop), span.epoch)
        data = read_finite(self.inst, self.picks, inside)
        padding = ((0, 0), (inside.start - start, stop - inside.stop))
        data = np.pad(data - data[:, :1], padding, mode="reflect")
        if self.kind == "stft":
            return self._fourier(data, samples - samples[0])
        times = (samples - start) / self.sfreq
        return morlet_transform(data, self.sfreq, self.freqs, self.n_cycles, times)

    def _fourier(self, data: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Transform Hann windows, each less its mean, at the wanted frequencies."""
        lags = np.arange(-self.margin, self.margin + 1) / self.sfreq
        waves = np.exp(-2j * np.pi * np.outer(lags, self.freqs))
        window = np.hanning(len(lags) + 2)[1:-1]
        kernel = window[:, None] * (waves - window @ waves / window.sum())
        kernel *= np.sqrt(2) / np.linalg.norm(kernel, axis=0)  # as MNE's wavelets
        parts = kernel.view(float)
        windows = sliding_window_view(data, len(lags), axis=1)
        return np.stack([(w[starts] @ parts).view(complex).T for w in windows])
