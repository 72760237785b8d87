"""One frequency axis and one time axis that are valid for every subject."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mne_fcncp.inputs.filters import pass_band
from mne_fcncp.inputs.subjects import blame
from mne_fcncp.progress import warn
from mne_fcncp.tensors.modes import describe_axis, same_axis, tolerance
from mne_fcncp.tensors.recordings import Outline
from mne_fcncp.tensors.wavelets import half_widths

LOWEST, HIGHEST = 4, 40  # default frequencies, in Hz
_MAX_TIMES = 200  # on the default time axis
_EDGE = 2  # deviations of a wavelet between the default times and the epochs' ends
_STEPS = [mantissa * 10.0**power for power in range(-4, 4) for mantissa in (1, 2, 5)]


@dataclass(frozen=True)
class Axes:
    """Frequencies in Hz, each one's cycles, and times in seconds."""

    freqs: np.ndarray
    n_cycles: np.ndarray
    times: np.ndarray

    @property
    def deviation(self) -> float:
        """The standard deviation of the longest wavelet's envelope, in seconds."""
        return float(np.max(self.n_cycles / (2 * np.pi * self.freqs)))


def resolve_axes(
    freqs: Any,
    n_cycles: Any,
    times: Any,
    outlines: Sequence[Outline],
    longest: float = np.inf,
    edge: float | None = None,
) -> Axes:
    """Fill in what the user left as ``None``, and check the result for everyone.

    Default wavelets have a deviation of at most ``longest`` seconds. With ``edge``,
    default times keep so many deviations from the data's ends, even from a TFR's.
    """
    freqs, times = _axis(freqs, "freqs", "Hz"), _axis(times, "times", "seconds")
    tfrs = [one for one in outlines if one.freqs is not None]
    signals = [one for one in outlines if one.freqs is None]
    if tfrs:
        freqs = _tfr_axis(tfrs, "freqs") if freqs is None else freqs
    duration = min((one.times[-1] - one.times[0] for one in signals), default=np.inf)
    duration = min(duration, 10 * longest)
    if freqs is None:
        freqs = _default_freqs(signals, duration, n_cycles)
    if freqs[0] <= 0:
        raise ValueError(
            f"{outlines[0].subject.where}: there is no wavelet at {freqs[0]:g} Hz. "
            f"Use freqs above 0 Hz, such as range({LOWEST}, 31)."
        )
    guessed = n_cycles is None
    if guessed:
        fitting = np.floor(100 * _most_cycles(freqs, duration)) / 100
        n_cycles = np.maximum(np.minimum(np.minimum(freqs / 2, 7), fitting), 1)
    n_cycles = _cycles(n_cycles, freqs)
    for one in signals:
        with blame(one.subject):
            _check_wavelets(freqs, n_cycles, one)
    sigmas = n_cycles / (2 * np.pi * freqs)
    if times is None and tfrs:
        times = _inner_times(_tfr_axis(tfrs, "times"), (edge or 0) * sigmas.max())
    elif times is None:
        times = _default_times(signals, sigmas, edge or _EDGE)
    axes = Axes(freqs, n_cycles, times)
    check_axes(axes, outlines)
    if guessed and tfrs and signals:
        warn(
            f"{signals[0].subject.where} gets the default wavelets, which may not be "
            f"those of the TFR of {tfrs[0].subject.name}, and a difference would look "
            "like an effect. Pass the `n_cycles` that the TFR was computed with."
        )
    return axes


def check_axes(axes: Axes, outlines: Sequence[Outline]) -> None:
    """Refuse any subject that cannot be put on ``axes``."""
    for one in outlines:
        with blame(one.subject):
            if one.freqs is None:
                _check_wavelets(axes.freqs, axes.n_cycles, one)
                _check_window(axes.times, one)
            else:
                locate(axes.freqs, one.freqs, "freqs")
                locate(axes.times, one.times, "times")


def locate(wanted: np.ndarray, axis: np.ndarray, name: str) -> np.ndarray:
    """Find ``wanted`` on a TFR's ``axis``, allowing for rounding."""
    order = np.argsort(axis)
    ordered = axis[order]
    nearest = order[np.searchsorted((ordered[1:] + ordered[:-1]) / 2, wanted)]
    absent = np.abs(axis[nearest] - wanted) > tolerance(axis)
    if absent.any():
        raise ValueError(
            f"the TFR has {name} {describe_axis(axis, name)}, which lack "
            f"{wanted[absent][0]:g} of the wanted {describe_axis(wanted, name)}. "
            f"Compute the TFR on that axis, or choose `{name}` among its own."
        )
    return nearest


def round_step(most: float) -> float:
    """Return the largest of 1, 2 or 5 times a power of ten, up to ``most``."""
    return max((step for step in _STEPS if step <= most), default=_STEPS[0])


def _numbers(values: Any, name: str) -> np.ndarray:
    try:
        numbers = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if numbers.ndim > 1 or not numbers.size or not np.isfinite(numbers).all():
        raise ValueError(
            f"{name} must be a number or a flat list of finite numbers, got {values!r}."
        )
    return numbers


def _axis(values: Any, name: str, unit: str) -> np.ndarray | None:
    if values is None:
        return None
    axis = _numbers(values, name)
    if (np.diff(axis) <= 0).any():
        raise ValueError(
            f"{name} must increase, in {unit}; got {describe_axis(axis, name)}. "
            "Sort them and remove repeats."
        )
    if isinstance(values, tuple) and len(axis) == 2:  # as MNE writes a window
        warn(
            f"{name}={values} means these two points, not all between them. For those, "
            f"use numpy.linspace({axis[0]:g}, {axis[1]:g}, n); for just two, a list."
        )
    return axis


def _cycles(values: Any, freqs: np.ndarray) -> np.ndarray:
    n_cycles = _numbers(values, "n_cycles")
    if len(n_cycles) not in (1, len(freqs)) or (n_cycles <= 0).any():
        raise ValueError(
            f"n_cycles must be one positive number, or one for each of the freqs "
            f"{describe_axis(freqs, 'freqs')}; got {values!r}."
        )
    return np.broadcast_to(n_cycles, freqs.shape).copy()


def _tfr_axis(tfrs: Sequence[Outline], name: str) -> np.ndarray:
    first = getattr(tfrs[0], name)
    for one in tfrs[1:]:
        if not same_axis(first, getattr(one, name)):
            raise ValueError(
                f"{one.subject.where}: the TFR has {name} "
                f"{describe_axis(getattr(one, name), name)}, but that of "
                f"{tfrs[0].subject.name} has {describe_axis(first, name)}. Compute "
                f"them alike, or pass the `{name}` that all have."
            )
    # Unlike the first subject's axis, this does not depend on the subjects' order.
    return np.unique(np.median([getattr(one, name) for one in tfrs], axis=0))


def _most_cycles(freqs: Any, duration: float) -> Any:
    """Return the cycles of a wavelet whose ten deviations span ``duration``."""
    return 2 * np.pi * freqs * duration / 10


def _default_freqs(
    signals: Sequence[Outline], duration: float, n_cycles: Any
) -> np.ndarray:
    def ceiling(one: Outline) -> float:
        return min(pass_band(one.info)[1], one.info["sfreq"] / 3)

    cycles = 1.5 if n_cycles is None else _numbers(n_cycles, "n_cycles").max()
    highpass = max(pass_band(one.info)[0] for one in signals)
    fitting = cycles / _most_cycles(1, max(duration, 1e-9))
    lowest = math.ceil(round(max(LOWEST, highpass, fitting), 4))
    narrowest = min(signals, key=ceiling)
    highest = min(ceiling(narrowest), HIGHEST if lowest < HIGHEST else 2 * lowest)
    if highest < lowest:
        raise ValueError(
            f"{narrowest.subject.where}: no default frequencies suit these data. "
            f"Filters and epochs of {duration:.3g} s allow none below {lowest} Hz, "
            f"and filter and sampling rate none above {highest:.3g} Hz. Pass `freqs`."
        )
    return np.arange(lowest, math.floor(round(highest, 4)) + 1.0)


def _inner_times(times: np.ndarray, margin: float) -> np.ndarray:
    """Leave out a TFR's edges. One that starts at 0 s or later has been cropped."""
    margin = min(margin, np.ptp(times) / 3)
    first, last = times[0] + margin * (times[0] < 0), times[-1] - margin
    inner = times[(times >= first) & (times <= last)]
    return inner if len(inner) else times


def _default_times(
    signals: Sequence[Outline], sigmas: np.ndarray, edge: float
) -> np.ndarray:
    """Cover the common window, less the edges, in round steps through time zero."""
    latest = max(signals, key=lambda one: one.times[0])
    earliest = min(signals, key=lambda one: one.times[-1])
    start, stop = latest.times[0], earliest.times[-1]
    if stop <= start:
        raise ValueError(
            f"{latest.subject.where}: the epochs start at {start:g} s, but those of "
            f"{earliest.subject.name} end at {stop:g} s. Cut epochs that overlap."
        )
    margin = edge * min(sigmas.max(), (stop - start) / 8)
    start, stop = start + margin, stop - margin
    fine = min(sigmas.min(), (stop - start) / 10)
    step = max(
        round_step(fine),
        min(step for step in _STEPS if (stop - start) / step < _MAX_TIMES),
    )
    ticks = np.arange(math.ceil(start / step), math.floor(stop / step) + 1)
    times = np.round(ticks * step, 9)
    if latest.times[0] <= 0.5 / latest.info["sfreq"] and times[0] > 0:
        warn(
            f"{latest.subject.where}: the epochs start at {latest.times[0]:g} s, and "
            "the default times leave out their edges, so they start at "
            f"{times[0]:g} s and miss any earlier response. To keep it, cut epochs "
            f"from {-np.ceil(10 * edge * sigmas.max()) / 10:g} s or earlier; or "
            "give `times` from 0 s, where the wavelets then reach beyond the data."
        )
    return times


def _check_wavelets(freqs: np.ndarray, n_cycles: np.ndarray, one: Outline) -> None:
    sfreq = one.info["sfreq"]
    if freqs[-1] > sfreq / 2:
        raise ValueError(
            f"{freqs[-1]:g} Hz is above the Nyquist frequency of data sampled at "
            f"{sfreq:g} Hz. Use freqs up to {sfreq / 2:g} Hz."
        )
    too_long = 2 * half_widths(sfreq, freqs, n_cycles) + 1 > len(one.times)
    if too_long.any():
        freq, cycles = freqs[too_long][0], n_cycles[too_long][0]
        duration = max(len(one.times) - 1, 1) / sfreq
        most = _most_cycles(freq, duration)
        scale = 10 ** (1 - math.floor(math.log10(most)))  # two digits, rounded down
        lowest = math.ceil(n_cycles[too_long].max() / _most_cycles(1, duration))
        raise ValueError(
            f"the {freq:g} Hz wavelet ({cycles:g} cycles) is longer than the "
            f"{round(duration, 3)} s epochs. Use n_cycles <= "
            f"{math.floor(most * scale) / scale:g} at {freq:g} Hz, start at "
            f"{lowest} Hz, or cut longer epochs."
        )


def _check_window(times: np.ndarray, one: Outline) -> None:
    slack = 0.501 / one.info["sfreq"]  # MNE rounds tmin and tmax to samples
    if times[0] < one.times[0] - slack or times[-1] > one.times[-1] + slack:
        raise ValueError(
            f"times run from {times[0]:g} to {times[-1]:g} s, but the epochs only "
            f"from {one.times[0]:g} to {one.times[-1]:g} s. Choose times within "
            "them, in seconds, or cut longer epochs."
        )
