"""The baseline of the ERSP, which is clear of the stimulus and of the epochs' edge.

Distances are in deviations of the longest wavelet.
"""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from mne.utils import logger

from mne_fcncp.progress import warn
from mne_fcncp.tensors.axes import Axes, round_step
from mne_fcncp.tensors.recordings import Outline

Window = tuple[float | None, float | None]  # in seconds

# Wavelets see zeros beyond the epochs. In unfiltered EEG, that step adds up to 0.4 dB
# at 2 deviations from the edge, 0.09 dB at 2.5, and 0.02 dB at 3.
EDGE, _TOLERATED_EDGE = 3.0, 2.5
_STIMULUS = 2.0  # beyond which a wavelet has 0.2% of its energy
_SHORTEST = 1.0  # a baseline that is shorter is as noisy as a single point
_LEAST_ROOM = 0.15  # s before the stimulus; wavelets that fit in less would miss alpha
_ROUNDING = 1e-3  # s


def check_baseline(baseline: Any) -> Window | None:
    """Return the parameter as a pair of times, each of which may be open."""
    if baseline is None:
        return None
    if isinstance(baseline, tuple | list | np.ndarray) and len(baseline) == 2:
        given = [end for end in baseline if end is not None]
        if all(isinstance(end, Real) and math.isfinite(end) for end in given) and (
            given == sorted(given)
        ):
            start, stop = (None if end is None else float(end) for end in baseline)
            return start, stop
    raise ValueError(
        "baseline must be (start, stop) in seconds, such as (-0.5, -0.2) or (None, 0), "
        f"or None for log power; got {baseline!r}."
    )


def longest_deviation(window: Window | None, outlines: Sequence[Outline]) -> float:
    """Return that of a wavelet, in s, which leaves room for a baseline to be chosen."""
    if window is None or any(one.freqs is not None for one in outlines):
        return np.inf
    latest = max(outlines, key=lambda one: one.times[0])
    room = -latest.times[0]
    if window[1] != 0 or not _is_open(window[0], latest) or room < _LEAST_ROOM:
        return np.inf
    return (room - 3 * _ROUNDING) / (EDGE + _SHORTEST + _STIMULUS)


def resolve_baseline(window: Window, axes: Axes, outlines: Sequence[Outline]) -> Window:
    """Replace an open start, and a stop at the stimulus, by the times that are clean.

    Other times are kept, with a warning if they are not clean.
    """
    latest = max(outlines, key=lambda one: one.times[0])
    first, last = _clean(axes, latest)
    start = first if _is_open(window[0], latest) else window[0]
    stop = last if window[1] == 0 else window[1]
    assert start is not None
    problem, end = f"baseline={window}", axes.times[-1] if stop is None else stop
    if start > end or (start == first and first > 0 and stop is not None):
        raise ValueError(
            f"{latest.subject.where}: the data start at {latest.times[0]:.3g} s, and "
            f"{problem} has no time that is clear of their edge and of the stimulus. "
            f"{_advice(axes, latest)}"
        )
    require_baseline((start, stop), axes, outlines)
    if stop is not None and stop > last + _ROUNDING:
        reach = f"the wavelets reach {-last:g} s ahead, so {problem}"
        _warn(f"{reach} holds part of the response. {_advice(axes, latest)}")
    elif end - start < _SHORTEST * axes.deviation - _ROUNDING:
        short = f"the baseline from {start:g} to {end:g} s is too short"
        _warn(f"{short} to average out noise. {_advice(axes, latest)}")
    if (start, stop) != window:
        logger.info(
            f"The baseline is {start:g} to {end:g} s, to keep wavelets of "
            f"{axes.n_cycles[0]:g} cycles at {axes.freqs[0]:g} Hz and up from the "
            f"data's edge{' and the stimulus' * (stop == last)}."
        )
    return start, stop


def require_baseline(window: Window, axes: Axes, outlines: Sequence[Outline]) -> None:
    """Refuse subjects that lack a resolved baseline, and warn if it is at the edge."""
    start, stop = _ends(window, axes)
    for one in outlines:
        if one.freqs is None:
            has = one.times[0] <= start and stop <= one.times[-1]
        else:
            has = len(baseline_times(window, axes, one.times)) > 0
        if not has:
            raise ValueError(
                f"{one.subject.where}: the baseline from {start:g} to {stop:g} s is "
                f"not in the data, which run from {one.times[0]:.3g} to "
                f"{one.times[-1]:.3g} s. {_advice(axes, one)}"
            )
    if near := _near_edge(start, stop, axes, outlines):
        _warn(
            f"{near.subject.where}: the baseline from {start:g} to {stop:g} s is so "
            "near the epochs' edge that power will seem to change at all times. "
            f"{_advice(axes, near)}"
        )


def warn_of_edges(axes: Axes, outlines: Sequence[Outline]) -> None:
    """Warn if the wavelets at some times reach beyond a subject's epochs."""
    if near := _near_edge(axes.times[0], axes.times[-1], axes, outlines):
        last = math.floor(100 * (near.times[-1] - EDGE * axes.deviation)) / 100
        _warn(
            f"{near.subject.where}: times from {axes.times[0]:g} to {axes.times[-1]:g} "
            "s come so near the epochs' edge that power will seem to change there. Use "
            f"times from {_clean(axes, near)[0]:g} to {last:g} s, or cut longer epochs."
        )


def baseline_times(
    window: Window, axes: Axes, available: np.ndarray | None = None
) -> np.ndarray:
    """Return the times to average: those of ``axes``, if they cover the baseline.

    Otherwise they are those ``available`` in a TFR, or else at round steps.
    """
    start, stop = _ends(window, axes)

    def within(times: np.ndarray) -> np.ndarray:
        return times[(times >= start - 1e-9) & (times <= stop + 1e-9)]

    own = within(axes.times)
    if len(own) and np.diff([start, *own, stop]).max() <= axes.deviation:
        return own
    if available is not None:
        return within(available)
    step = round_step(axes.deviation / 2)
    ticks = np.arange(math.floor(start / step), math.ceil(stop / step) + 1)
    even = within(np.round(ticks * step, 9))
    return even if len(even) else np.array([(start + stop) / 2])


def _ends(window: Window, axes: Axes) -> tuple[float, float]:
    start, stop = window
    assert start is not None
    return start, float(axes.times[-1]) if stop is None else stop


def _is_open(start: float | None, one: Outline) -> bool:
    """Tell whether ``start`` stands for the beginning of the epochs, as None does."""
    at_edge = start is not None and abs(start - one.times[0]) * one.info["sfreq"] <= 1
    return start is None or (at_edge and one.freqs is None)


def _clean(axes: Axes, one: Outline) -> tuple[float, float]:
    """Return the first and last times that would do, rounded inwards to the ms."""
    first, last = one.times[0] + EDGE * axes.deviation, -_STIMULUS * axes.deviation
    return math.ceil(1000 * first) / 1000, math.floor(1000 * last) / 1000


def _near_edge(
    start: float, stop: float, axes: Axes, outlines: Sequence[Outline]
) -> Outline | None:
    """Return epochs whose edge is near. A TFR may have been cropped, and have none."""
    margin = _TOLERATED_EDGE * axes.deviation
    for one in outlines:
        if (
            one.freqs is None
            and min(start - one.times[0], one.times[-1] - stop) < margin
        ):
            return one
    return None


def _advice(axes: Axes, one: Outline) -> str:
    first, last = _clean(axes, one)
    if last - first >= _SHORTEST * axes.deviation - _ROUNDING:
        return f"Use baseline=({first:g}, {last:g})."
    needed = (EDGE + _SHORTEST + _STIMULUS) * axes.deviation + 3 * _ROUNDING
    ways = [f"Cut epochs from {-math.ceil(20 * needed) / 20:g} s or earlier"]
    if one.freqs is not None:
        ways.append("pass the `n_cycles` that the TFR was computed with")
        if (start := math.ceil(1000 * one.times[0]) / 1000) < last:
            ways.append(f"if its edge was cropped, use baseline=({start:g}, {last:g})")
    elif -one.times[0] >= _LEAST_ROOM:
        ways.append("leave out `freqs`, `n_cycles` and `baseline`, to have them fitted")
    ways.append("or use baseline=(None, None) for the change from the epochs' mean")
    return "; ".join(ways) + "."


def _warn(message: str) -> None:
    warn(message[0].upper() + message[1:])
