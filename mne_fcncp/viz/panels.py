"""How each mode of a component is drawn."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from mne_fcncp.inputs.channels import channel_groups
from mne_fcncp.tensors.modes import Mode, is_text
from mne_fcncp.viz.grid import PANEL_HEIGHT, Slot
from mne_fcncp.viz.labels import axis_label, is_geometric, mode_name
from mne_fcncp.viz.style import COLORS, GREY, SEQUENTIAL, literal
from mne_fcncp.viz.topography import (
    plot_channel_bars,
    plot_topography,
    type_title,
    why_no_map,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CHARACTER = 0.062  # inches, in a tick label
_MOST_ROWS = 7  # of named horizontal bars
_MOST_BARS = 40
_LONGEST_NAME = 16
_DISCRETE = ("subject", "trial", "condition", "channel")


@dataclass(frozen=True)
class Panel:
    """A column of a figure: its room, and what draws a given component in it."""

    slot: Slot
    draw: Callable[[Axes, int], None]
    title: str = ""
    directions: Sequence[str] | None = None  # by component, if not the figure's


def mode_panels(
    factors: Mapping[Mode, np.ndarray],
    coords: Mapping[Mode, np.ndarray],
    info: mne.Info | None = None,
) -> list[Panel]:
    """Return panels for all modes: space, then time and frequency, then the rest."""
    rest = dict(factors)
    panels = []
    if "channel" in rest:
        panels += _channel_panels(rest.pop("channel"), coords["channel"], info)
    if all(
        mode in rest and len(coords[mode]) > 1 and not is_text(coords[mode])
        for mode in ("frequency", "time")
    ):
        profiles = {mode: rest.pop(mode) for mode in ("frequency", "time")}
        draw = partial(_draw_time_frequency, profiles, coords)
        panels.append(Panel(Slot(1.75, 0.45, 0.38), draw))
    return panels + [_profile_panel(mode, rest[mode], coords[mode]) for mode in rest]


def _channel_panels(
    factor: np.ndarray, names: np.ndarray, info: mne.Info | None
) -> list[Panel]:
    if info is None:
        return [_profile_panel("channel", factor, names)]
    groups = channel_groups(info)
    panels = []
    for kind, indices in groups.items():
        sensors = mne.pick_info(info, indices, verbose=False)
        draw = partial(_draw_topography, factor, indices, sensors)
        title = type_title(kind) if len(groups) > 1 else ""
        panels.append(Panel(scalp_slot(sensors), draw, title))
    return panels


def scalp_slot(sensors: mne.Info) -> Slot:
    """Return the room for a map of one type of sensors, or for the bars instead."""
    if why_no_map(sensors):
        return Slot(1.25, 0.45, 0.4 + _room(sensors.ch_names, 10))
    return Slot(PANEL_HEIGHT + 0.1, 0.05, 0.2)


def _draw_topography(
    factor: np.ndarray, indices: np.ndarray, info: mne.Info, ax: Axes, component: int
) -> None:
    loadings = factor[:, component]  # all types share a scale, so they compare
    image = plot_topography(loadings[indices], info, ax, vmax=float(loadings.max()))
    if image is None:
        _label_loadings(ax)


def _draw_time_frequency(
    profiles: Mapping[str, np.ndarray],
    coords: Mapping[Mode, np.ndarray],
    ax: Axes,
    component: int,
) -> None:
    coupled = [mode for mode, factor in profiles.items() if component < factor.shape[1]]
    if len(coupled) < 2:  # the modes' shared counts differ
        mode = (coupled or ["time"])[0]
        _profile_panel(mode, profiles[mode], coords[mode]).draw(ax, component)
        return
    (freqs, spectrum), (times, course) = (
        _in_order(coords[mode], profiles[mode][:, component])
        for mode in ("frequency", "time")
    )
    values = np.outer(spectrum, course)
    values /= values.max() or 1
    draw_map(ax, freqs, times, values, cmap=SEQUENTIAL, vmin=0, vmax=1)


def draw_map(
    ax: Axes, freqs: np.ndarray, times: np.ndarray, values: np.ndarray, **colours: Any
) -> Any:
    """Draw values by rising frequency and time, and return the mesh."""
    geometric = is_geometric(freqs)
    borders = np.exp(_edges(np.log(freqs))) if geometric else _edges(freqs)
    mesh = ax.pcolormesh(_edges(times), borders, values, rasterized=True, **colours)
    if geometric:
        ax.set_yscale("log")
        ticks = _round_frequencies(*ax.get_ylim())
        ax.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
        ax.minorticks_off()
    else:
        ax.locator_params(axis="y", nbins=4, steps=[1, 2, 5, 10])
    if times[0] < 0 < times[-1]:
        ax.axvline(0, color=GREY, linewidth=0.6, linestyle=(0, (3, 2)))
    ax.locator_params(axis="x", nbins=5)
    ax.set(xlabel="Time (s)", ylabel="Frequency (Hz)")
    ax.spines[:].set_visible(True)
    return mesh


def _profile_panel(mode: Mode, factor: np.ndarray, axis: np.ndarray) -> Panel:
    """Return the panel for a mode on its own, by the kind and length of its axis."""
    draw: Callable[[Mode, np.ndarray, np.ndarray, Axes], None]
    if not (is_text(axis) or mode in _DISCRETE or len(axis) == 1):
        slot, draw = Slot(1.4, 0.5, 0.38), _draw_curve
    elif mode == "condition" and len(axis) <= _MOST_ROWS:
        slot, draw = Slot(0.7, 0.27 + _room(axis), 0.38), _draw_rows
    elif mode == "channel" and is_text(axis):
        slot, draw = Slot(1.25, 0.5, 0.3 + _room(axis, 10)), _draw_channels
    else:
        below = 0.28 + _room(_short_names(axis)) if _upright_names(axis) else 0.38
        slot, draw = Slot(1.3, 0.5, below), _draw_entries

    def draw_component(ax: Axes, component: int) -> None:
        if component < factor.shape[1]:
            draw(mode, axis, factor[:, component], ax)
            return
        ax.set_axis_off()
        note = f"Not shared in\n{literal(mode_name(mode), 20)}"
        ax.text(0.5, 0.5, note, ha="center", color=GREY, transform=ax.transAxes)

    return Panel(slot, draw_component)


def _draw_curve(mode: Mode, axis: np.ndarray, values: np.ndarray, ax: Axes) -> None:
    ax.plot(*_in_order(axis, values), color=COLORS[0])
    ax.margins(x=0)
    ax.locator_params(axis="x", nbins=4, integer=axis.dtype.kind in "iu")
    ax.set_xlabel(literal(axis_label(mode, axis), 22))
    _label_loadings(ax)


def _draw_rows(mode: Mode, axis: np.ndarray, values: np.ndarray, ax: Axes) -> None:
    rows = np.arange(len(axis))
    ax.barh(rows, values, height=0.65, color=COLORS[0])
    ax.set_yticks(rows, [literal(name, _LONGEST_NAME) for name in axis])
    ax.set_xticks([0, 0.5, 1], ["0", "0.5", "1"])
    ax.set(xlim=(0, 1), ylim=(len(axis) - 0.25, -0.75), xlabel="Loading")
    ax.set_ylabel(axis_label(mode, axis))


def _draw_channels(mode: Mode, axis: np.ndarray, values: np.ndarray, ax: Axes) -> None:
    plot_channel_bars(values, axis.tolist(), ax, note=axis_label(mode, axis))
    _label_loadings(ax)


def _draw_entries(mode: Mode, axis: np.ndarray, values: np.ndarray, ax: Axes) -> None:
    places = np.arange(len(axis))
    if len(axis) <= _MOST_BARS:
        ax.bar(places, values, width=0.7, color=COLORS[0])
    else:
        ax.plot(places, values, ".", color=COLORS[0], markersize=2, markeredgewidth=0)
    ticks = _named_places(axis)
    names = [literal(name, _LONGEST_NAME) for name in _short_names(axis)[ticks]]
    ax.set_xticks(ticks, names, rotation=90 if _upright_names(axis) else 0)
    ax.set_xlim(min(-0.75, -0.02 * len(axis)), max(len(axis) - 0.25, 1.02 * places[-1]))
    ax.set_xlabel(literal(axis_label(mode, axis), 22))
    _label_loadings(ax)


def _label_loadings(ax: Axes) -> None:
    low, high = min(ax.dataLim.y0, 0), max(ax.dataLim.y1, 0)
    ax.set_ylim(1.06 * low, 1.06 * high if high > low else 1)
    if low < 0:
        ax.axhline(0, color="black", linewidth=0.6)
    ax.locator_params(axis="y", nbins=3, steps=[1, 2, 5, 10])
    ax.set_ylabel("Loading")


def _short_names(axis: np.ndarray) -> np.ndarray:
    """Return the labels without an ending that all have, such as a file's "-epo"."""
    names = [f"{x:g}" if isinstance(x, float) else str(x) for x in axis.tolist()]
    while is_text(axis) and len(names) > 1:
        cuts = [max(map(name.rfind, "-_")) for name in names]
        if min(cuts) < 1 or len({n[c:] for n, c in zip(names, cuts, strict=True)}) > 1:
            break
        names = [name[:cut] for name, cut in zip(names, cuts, strict=True)]
    return np.array(names)


def _upright_names(axis: np.ndarray) -> bool:
    """Tell whether the labels are names, too long to stand side by side."""
    longest = max(map(len, _short_names(axis)))
    return longest > 4 and len(axis) * (longest + 1) > 20


def _named_places(axis: np.ndarray) -> np.ndarray:
    """Return as many evenly spaced entries as have room for a label."""
    longest = max(map(len, _short_names(axis)))
    room = 10 if _upright_names(axis) else max(1, 20 // (longest + 1))
    steps = (m * 10**power for power in range(10) for m in (1, 2, 5))
    return np.arange(0, len(axis), next(s for s in steps if s * room >= len(axis)))


def _room(names: np.ndarray | list[str], most: int = _LONGEST_NAME) -> float:
    return _CHARACTER * min(most, max(len(str(name)) for name in names))


def _in_order(axis: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(axis, kind="stable")
    return axis[order].astype(float), values[order]


def _edges(centres: np.ndarray) -> np.ndarray:
    """Return the borders of cells around sorted ``centres``."""
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    outer = [2 * centres[0] - centres[1], *centres, 2 * centres[-1] - centres[-2]]
    return np.convolve(outer, [0.5, 0.5], "valid")


def _round_frequencies(low: float, high: float) -> np.ndarray:
    """Return the ticks of a logarithmic axis, as densely as it has room for."""
    for leading in ([1, 2, 3, 5], [1, 2, 5], [1, 3], [1]):
        ticks = np.outer(10.0 ** np.arange(-4, 5), leading).ravel()
        ticks = ticks[(low <= ticks) & (ticks <= high)]
        if len(ticks) <= 5:
            break
    return ticks
