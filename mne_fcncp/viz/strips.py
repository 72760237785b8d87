"""Rows of panels: a course at some channels, and the scalp map of a window in it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import xarray as xr

from mne_fcncp.viz.focus import Focus
from mne_fcncp.viz.grid import Slot, make_grid
from mne_fcncp.viz.panels import draw_map, scalp_slot
from mne_fcncp.viz.style import (
    COLORS,
    DIVERGING,
    GREY,
    SEQUENTIAL,
    finish,
    literal,
    paper_style,
)
from mne_fcncp.viz.topography import plot_topography

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COURSE = Slot(1.4, 0.5, 0.38)
_BAR, _LAST_BAR = Slot(0.07, -0.04, 0, right=0.2), Slot(0.07, -0.08, 0, right=0.42)


@dataclass(frozen=True)
class Strip:
    """A course for each side of the focus, and the scalp map of its window.

    ``values`` are by cell, channel (of one type), any frequency, and time; ERPs have
    ``errors`` too. Scales hold for all cells, and lie around zero if ``signed``.
    A window's mean is fainter than its peak, so the scalp map has a scale of its own.
    """

    values: xr.DataArray
    info: mne.Info
    focus: Focus
    label: str
    signed: bool
    errors: xr.DataArray | None = None
    title: str = ""

    @cached_property
    def _courses(self) -> list[xr.DataArray]:
        return [_weighted(self.values, side) for side in self.focus.sides()]

    @cached_property
    def _scalp(self) -> xr.DataArray:
        return self.focus.mean(self.values)

    def slots(self) -> list[Slot]:
        """Return the room for each panel."""
        return [*[_COURSE] * len(self._courses), _BAR, scalp_slot(self.info), _LAST_BAR]

    def draw(self, cell: int, axes: Sequence[Axes], with_bars: bool) -> None:
        """Draw one cell."""
        *panels, first, head, last = axes
        image = self._draw_scalp(cell, head, *self._limits([self._scalp]))
        bars = {first: None, last: image}
        for side, course, ax in zip(
            self.focus.sides(), self._courses, panels, strict=True
        ):
            ax.set_title(self.title + literal(", ".join(side), 24), y=1, pad=4)
            if self.errors is None:
                bars[first] = self._draw_map(course[cell], ax)
            else:
                self._draw_erp(course, _weighted(self.errors, side), cell, ax)
        for ax, drawn in bars.items():
            if drawn and with_bars:
                label = self.label * (ax is last)
                ax.figure.colorbar(drawn, cax=ax, label=label)
                ax.yaxis.set_offset_position("left")  # clear of the panel's title
                ax.locator_params(axis="y", nbins=4, steps=[1, 2, 5, 10])
            else:
                ax.set_axis_off()

    @property
    def _colours(self) -> str:
        return DIVERGING if self.signed else SEQUENTIAL

    def _limits(self, shown: Sequence[xr.DataArray]) -> tuple[float, float]:
        values = np.concatenate([own.to_numpy().ravel() for own in shown])
        low, high = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
        if self.signed or not low < high:
            high = float(np.nan_to_num(max(-low, high))) or 1
            return -high, high
        return min(low, 0), high

    def _draw_scalp(self, cell: int, ax: Axes, low: float, high: float) -> Any:
        known = np.flatnonzero(self._scalp[cell].notnull())
        if not known.size:
            return ax.set_axis_off()
        image = plot_topography(
            self._scalp[cell, known],
            mne.pick_info(self.info, known, verbose=False),
            ax,
            signed=self.errors is not None,  # only fields cancel in a pair of sensors
            vmin=low,
            vmax=high,
            marked=list(self.focus.weights),
        )
        ax.set_title("\n".join(self.focus.spans()), y=1, pad=2, size=7)
        if image is None:
            ax.set(ylim=(low, high), ylabel=self.label)
        elif self.errors is None:
            image.set_cmap(self._colours)
        return image

    def _draw_map(self, course: xr.DataArray, ax: Axes) -> Any:
        from matplotlib.patches import Rectangle

        freqs, times = (course[mode].to_numpy() for mode in ("frequency", "time"))
        vmin, vmax = self._limits(self._courses)
        mesh = draw_map(
            ax, freqs, times, course.values, cmap=self._colours, vmin=vmin, vmax=vmax
        )
        rows, columns = map(np.flatnonzero, self.focus.inside(course).values())
        if rows.size and columns.size:  # around the points that are averaged
            corners = mesh.get_coordinates()
            first, last = (
                corners[rows[0], columns[0]],
                corners[rows[-1] + 1, columns[-1] + 1],
            )
            ax.add_artist(Rectangle(first, *(last - first), fill=False, linewidth=0.7))
        if course.isnull().all():
            ax.text(0.5, 0.5, "No data", ha="center", transform=ax.transAxes)
        return mesh

    def _draw_erp(
        self, course: xr.DataArray, error: xr.DataArray, cell: int, ax: Axes
    ) -> None:
        times, lows, highs = course["time"], course - error, course + error
        ax.axvspan(*self.focus.window["time"], color="0.93", linewidth=0)
        ax.axhline(0, color=GREY, linewidth=0.4)
        ax.plot(times, course.T, color="0.7", linewidth=0.4)
        band: dict[str, Any] = {
            "color": COLORS[0],
            "alpha": 0.3,
            "linewidth": 0,
            "zorder": 2,
        }
        ax.fill_between(times, lows[cell], highs[cell], **band)
        ax.plot(times, course[cell], color=COLORS[0], linewidth=0.7)
        ax.update_datalim([(times[0], lows.min()), (times[0], highs.max())])
        ax.autoscale_view()
        ax.locator_params(nbins=5, steps=[1, 2, 5, 10])
        ax.set(xlim=times[[0, -1]].values, xlabel="Time (s)")
        ax.set_ylabel(f"ERP ({self.label})")


def _weighted(values: xr.DataArray, side: Mapping[str, float]) -> xr.DataArray:
    total: Any = sum(w * values.sel(channel=c, drop=True) for c, w in side.items())
    return total / sum(side.values())


Row = tuple[str, int, list[Strip]]  # a heading, a cell, and its strips


def plot_rows(
    rows: Sequence[Row],
    picks: Sequence[int] | None = None,
    *,
    title: str | None = None,
    axes: Any = None,
    show: bool,
) -> Figure:
    """Draw rows of strips. A scale has its bar in the first row that uses it."""
    rows = rows if picks is None else [rows[n] for n in picks]
    each = [[slot for strip in own for slot in strip.slots()] for *_, own in rows]
    slots = max(each, key=lambda own: (len(own), sum(slot.left for slot in own)))
    headings = [heading for heading, *_ in rows]
    with paper_style():
        figure, grid = make_grid(
            headings, slots, axes, title=title, n_title_lines=2, has_bar=False
        )
        before = None
        for (_, cell, strips), row in zip(rows, grid, strict=True):
            free = list(row)
            for strip in strips:
                own = [free.pop(0) for _ in strip.slots()]
                strip.draw(cell, own, with_bars=strips is not before)
            for ax in free:
                ax.set_axis_off()
            before = strips
    return finish(figure, show)
