"""Scores that tell blinks and mains interference from other components."""

import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

import mne
import numpy as np
from mne.utils import logger
from scipy import signal

from mne_fcncp.artifacts.recordings import Recording, combine, find_spans, locate
from mne_fcncp.artifacts.spectrogram import MAINS, is_near
from mne_fcncp.artifacts.subspace import Subspaces
from mne_fcncp.inputs.channels import channel_groups, quoted
from mne_fcncp.inputs.filters import pass_band
from mne_fcncp.inputs.placement import head_positions
from mne_fcncp.inputs.subjects import preloaded
from mne_fcncp.solvers.model import Matrix

_BLINK_BAND = (1.0, 10.0)  # Hz, as in MNE
# Blinks are pulses of one sign. Ongoing activity is about as often up as down.
_BLINK_SKEWNESS = 1.0
# They are also strongest at the front, unlike an evoked response that reaches it.
_FRONTAL = 0.5
_FRONT_SHARE = 0.1  # of the sensors of each type
_LINE_HALF_WIDTH = 1.0  # Hz


def check_threshold(threshold: Any, meaning: str) -> None:
    """Refuse a threshold outside (0, 1], such as the z-score that MNE's ICA takes."""
    if not (isinstance(threshold, Real) and 0 < float(threshold) <= 1):
        raise ValueError(
            f"threshold is {threshold!r}. It is {meaning}: use a number above 0 and "
            "up to 1."
        )


def check_lines(line_freq: Any, info: mne.Info, freqs: np.ndarray) -> list[float]:
    """Return the mains frequencies to look for, among the fitted ``freqs``."""
    nyquist = info["sfreq"] / 2
    if line_freq is None:
        lines = [info["line_freq"]] if info["line_freq"] else MAINS
        lowpass = pass_band(info)[1]
        lines = [line for line in lines if line < nyquist and line <= lowpass]
    elif isinstance(line_freq, Real) and 0 < float(line_freq) < nyquist:
        lines = [float(line_freq)]
    else:
        raise ValueError(
            f"line_freq is {line_freq!r}. Use None, or a frequency above 0 and below "
            f"{nyquist:g} Hz (Nyquist)."
        )
    if lines and not is_near(freqs, lines).any():
        wanted = " or ".join(f"{line:g}" for line in lines)
        raise ValueError(
            f"No component can be line noise at {wanted} Hz: none of the fitted "
            f"frequencies, {freqs[0]:g} to {freqs[-1]:g} Hz, is near. Fit again with "
            "it among freqs."
        )
    return list(lines)


def find_eog(
    inst: Recording,
    picks: np.ndarray,
    subspaces: Subspaces,
    ch_name: str | Sequence[str] | None,
    threshold: float,
) -> tuple[list[int], np.ndarray]:
    """Return the best component for each EOG channel with its twins, and all scores.

    A runner-up with another pattern is more often brain activity than a second
    ocular source, so it is not taken.
    """
    references = _eye_channels(inst.info, picks, ch_name)
    logger.info(
        f"Looking for blinks in {quoted([inst.ch_names[i] for i in references])}"
    )
    patterns, filters = subspaces.sources()
    correlations, skewness = _blink_scores(preloaded(inst), picks, filters, references)
    strengths, on_scalp = np.abs(correlations), np.isin(references, picks)
    scores = correlations[strengths.argmax(axis=0), np.arange(len(filters))]
    if ch_name is None:
        peaks = _relative_sizes(patterns, inst.info, picks)[:, references].T >= _FRONTAL
        strengths[on_scalp] *= peaks[on_scalp]
    pulses = np.abs(skewness) >= _BLINK_SKEWNESS
    scalp = strengths[on_scalp].max(axis=0, initial=0) * pulses  # they count as one
    strengths = np.vstack([strengths[~on_scalp], scalp])
    found = subspaces.twins[strengths.argmax(axis=1)] & (strengths >= threshold)
    return _ranked(found.any(axis=0), np.abs(scores), "ocular"), scores


def find_line(
    inst: Recording,
    picks: np.ndarray,
    subspaces: Subspaces,
    peak_freqs: np.ndarray,
    lines: Sequence[float],
    threshold: float,
) -> tuple[list[int], np.ndarray]:
    """Return the components that peak at one of ``lines``, and all scores."""
    scores = np.zeros(len(peak_freqs))
    if lines:
        shares = _line_scores(preloaded(inst), picks, subspaces.sources()[1], lines)
        scores = (shares * is_near(peak_freqs, lines)).max(axis=0)
    return _ranked(scores >= threshold, scores, "line noise"), scores


def _eye_channels(
    info: mne.Info, picks: np.ndarray, ch_name: str | Sequence[str] | None
) -> np.ndarray:
    """Return the named channels, or else the good EOG channels and the frontal ones.

    An electrode beside the eye can show blinks far less clearly than Fpz does.
    """
    if ch_name is not None:
        names = [ch_name] if isinstance(ch_name, str) else list(ch_name)
        if not names:
            raise ValueError("ch_name is empty. Name a channel, or use None.")
        return locate(info, names, "Give ch_name an EOG or frontal channel.")
    eog = mne.pick_types(info, eog=True, ref_meg=False, exclude="bads")
    channels = np.union1d(eog, _frontal_channels(info, picks)).astype(int)
    if not len(channels):
        raise ValueError(
            "The recording has no EOG channel, no channel named Fp or AF, and no "
            "sensor positions. Name a channel near the eyes with ch_name, or use "
            "set_montage()."
        )
    return channels


def _frontal_channels(info: mne.Info, picks: np.ndarray) -> np.ndarray:
    """Return the ``picks`` nearest the eyes, by name or else by position."""
    for prefix in ("fp", "af"):
        pattern = re.compile(rf"(eeg[ _-]*)?{prefix}[z\d]", re.IGNORECASE)
        if named := [pick for pick in picks if pattern.match(info.ch_names[pick])]:
            return np.array(named)
    placed, positions = (part[picks] for part in head_positions(info))
    types, front = np.array(info.get_channel_types(picks)), []
    for kind in np.unique(types[placed]):
        members = placed & (types == kind)
        line = np.quantile(positions[members, 1], 1 - _FRONT_SHARE, method="lower")
        front += picks[members & (positions[:, 1] >= line)].tolist()
    return np.array(front, dtype=int)


def _relative_sizes(patterns: Matrix, info: mne.Info, picks: np.ndarray) -> Matrix:
    """Return the patterns' sizes at every channel, relative to their type's peak."""
    sizes = np.zeros((len(patterns), info["nchan"]))
    sizes[:, picks] = np.abs(patterns)
    for members in channel_groups(info).values():
        largest = sizes[:, members].max(axis=1, keepdims=True)
        sizes[:, members] /= np.where(largest > 0, largest, 1)
    return sizes


def _blink_scores(
    inst: Recording, picks: np.ndarray, filters: Matrix, references: np.ndarray
) -> tuple[Matrix, np.ndarray]:
    """Return the sources' correlations with each reference, and their skewness."""
    channels = np.union1d(picks, references)
    weights = np.vstack(
        [filters @ (picks[:, None] == channels), references[:, None] == channels]
    )
    sfreq = inst.info["sfreq"]
    band = (_BLINK_BAND[0], min(_BLINK_BAND[1], 0.4 * sfreq))
    sections = signal.butter(2, band, "bandpass", fs=sfreq, output="sos")
    products, cubes, n = np.zeros((len(weights),) * 2), np.zeros(len(weights)), 0
    for span in find_spans(inst):
        rows, padding = combine(inst, channels, weights, span), int(sfreq)
        for row in rows:
            row[:] = signal.sosfiltfilt(
                sections,
                row - row[0],
                padtype="even",
                padlen=min(padding, len(row) - 1),
            )
        products += rows @ rows.T
        cubes += np.einsum("rt,rt,rt->r", rows, rows, rows)
        n += len(span)
    norms = np.sqrt(products.diagonal())
    if not norms[len(filters) :].any():
        raise ValueError(
            f"Channel {inst.ch_names[references[0]]!r} is constant outside the bad "
            "segments, so it shows no blinks. Name another with ch_name."
        )
    norms = np.where(norms > 0, norms, np.inf)
    correlations = (products / np.outer(norms, norms))[len(filters) :, : len(filters)]
    return correlations, (np.sqrt(n) * cubes / norms**3)[: len(filters)]


def _line_scores(
    inst: Recording, picks: np.ndarray, filters: Matrix, lines: Sequence[float]
) -> Matrix:
    """Return the share of each source's power that is a peak at each of ``lines``.

    The peak is what exceeds the neighbouring frequencies, so muscle does not count.
    """
    sfreq = inst.info["sfreq"]
    peaks, total = np.zeros((len(lines), len(filters))), np.zeros(len(filters))
    for span in find_spans(inst):
        length = min(len(span), int(2 * sfreq))
        width = max(_LINE_HALF_WIDTH, 2 * sfreq / length)  # a Hann window's main lobe
        if width > min(lines) / 4:  # too short to tell a line from its surroundings
            continue
        for r, source in enumerate(combine(inst, picks, filters, span)):
            freqs, density = signal.welch(source, sfreq, nperseg=length)
            power = density * len(span) / length
            total[r] += power[freqs > 1].sum()
            for row, line in enumerate(lines):
                distance = np.abs(freqs - line) / width
                floor = np.median(power[(distance > 1) & (distance <= 4)])
                peaks[row, r] += np.sum(power[distance <= 1] - floor)
    return np.maximum(peaks, 0) / np.where(total > 0, total, np.inf)


def _ranked(found: np.ndarray, scores: np.ndarray, what: str) -> list[int]:
    """Return the components that are ``found``, highest score first."""
    components = [int(r) for r in np.argsort(-scores, kind="stable") if found[r]]
    logger.info(f"Components that are {what}: {components or 'none'}")
    return components
