"""Checks of what users give to the denoiser."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import mne
import numpy as np

from mne_fcncp.artifacts.spectrogram import MAINS, default_freqs, is_near

_CHOICES = {
    "method": ("cp", "tucker", "parafac2", "randomized_cp"),
    "spectrogram": ("wavelet", "stft"),
    "projection": ("oblique", "orthogonal"),
}
MOST_COMPONENTS = 64
_LOWEST_FREQ = 0.1  # Hz; the wavelet is then 24 s long


def check_choice(name: str, value: Any) -> None:
    """Refuse a ``value`` that the parameter ``name`` does not offer."""
    if not isinstance(value, str) or value not in _CHOICES[name]:
        raise ValueError(f"{name} is {value!r}. Use one of {_CHOICES[name]}.")


def check_parameters(parameters: dict[str, Any], seed: Any) -> None:
    """Refuse parameters that no recording would suit."""
    for name in _CHOICES:
        check_choice(name, parameters[name])
    rank, max_iter, tol = (parameters[k] for k in ("n_components", "max_iter", "tol"))
    valid = {
        "n_components": (
            rank == "core_consistency"
            if isinstance(rank, str)
            else _is_whole(rank) and 2 <= rank <= MOST_COMPONENTS,
            f"a whole number from 2 to {MOST_COMPONENTS}, or 'core_consistency'",
        ),
        "max_iter": (_is_whole(max_iter) and max_iter >= 1, "a whole number above 0"),
        "tol": (isinstance(tol, Real) and float(tol) >= 0, "a number of 0 or more"),
        "random_state": (
            _is_whole(seed) and seed >= 0,
            "None, a whole number of 0 or more, or a NumPy random generator",
        ),
    }
    for name, (is_valid, remedy) in valid.items():
        if not is_valid:
            raise ValueError(f"{name} is {parameters[name]!r}. Use {remedy}.")


def check_freqs(freqs: Any, info: mne.Info) -> np.ndarray:
    """Return the frequencies to analyse, ascending."""
    if freqs is None:
        return default_freqs(info["sfreq"], info["highpass"], info["lowpass"])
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
    return values


def check_lines(line_freq: Any, info: mne.Info, freqs: np.ndarray) -> list[float]:
    """Return the mains frequencies to look for, among the fitted ``freqs``."""
    nyquist = info["sfreq"] / 2
    if line_freq is None:
        lines = [info["line_freq"]] if info["line_freq"] else MAINS
        lines = [line for line in lines if line < nyquist and line <= info["lowpass"]]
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


def check_components(name: str, components: Any, n_components: int) -> list[int]:
    """Return one or several components' numbers as a list without repeats."""
    given = (
        np.atleast_1d(components) if isinstance(components, np.ndarray) else components
    )
    numbers = list(given) if isinstance(given, Iterable) else [given]
    if not all(_is_whole(r) and 0 <= r < n_components for r in numbers):
        raise ValueError(
            f"{name} is {components!r}. Use a list of components' numbers, from 0 to "
            f"{n_components - 1}."
        )
    return list(dict.fromkeys(map(int, numbers)))


def check_threshold(threshold: Any, meaning: str) -> None:
    """Refuse a threshold outside (0, 1], such as the z-score that MNE's ICA takes."""
    if not (isinstance(threshold, Real) and 0 < float(threshold) <= 1):
        raise ValueError(
            f"threshold is {threshold!r}. It is {meaning}: use a number above 0 and "
            "up to 1."
        )


def _is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)
