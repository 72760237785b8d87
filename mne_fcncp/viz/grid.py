"""Grids of axes: a user's, or those of a new figure.

Large grids are placed in inches. Matplotlib's layout engines take many seconds over
the 200 axes of a high-rank model, and these panels' needs are known beforehand.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mne_fcncp.tensors.loadings import DECREASE, INCREASE
from mne_fcncp.viz.style import DIVERGING, check_axes, literal, peak_colours, text_width

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PANEL_HEIGHT = 0.95
_HEADING = 0.28
_TITLE_LINE = 0.15
_FIGURE_TITLE = 0.3
_COLORBAR = 0.7
_KEY = 0.25
_MARGIN = 0.08
_GAP = 0.1
_NARROWEST = 3.4
_WIDEST_ROW = 11.0
_WRAPPED_ROW = 8.5
_MOST_LINES = 16


@dataclass(frozen=True)
class Slot:
    """The room, in inches, for a panel and for the labels around it."""

    width: float
    left: float
    below: float
    right: float = 0.0


def make_axes(
    axes: Any, shape: tuple[int, int], size: tuple[float, float], what: str, **gaps: Any
) -> Any:
    """Return a user's few ``axes``, or those of a new figure, in a flat array."""
    import matplotlib.pyplot as plt

    if axes is None:
        _, axes = plt.subplots(
            *shape, figsize=size, layout="constrained", gridspec_kw=gaps
        )
    return check_axes(axes, (math.prod(shape),), what)


def make_grid(
    headings: Sequence[str],
    slots: Sequence[Slot],
    axes: Axes | Iterable[Any] | None,
    *,
    title: str | None,
    n_title_lines: int,
    key: Mapping[str, Mapping[str, Any]] | None = None,
    has_bar: bool = True,
) -> tuple[Figure, Any]:
    """Return a figure, and its axes with a row per heading and a column per slot.

    A row too wide for a page wraps, and rows too many for a page continue beside
    the first. A user's ``axes`` are left where they are, and only given headings.
    ``key`` gives a new figure a legend: by its name, each mark's style.
    ``has_bar`` leaves room for `add_colorbar`.
    """
    import matplotlib.pyplot as plt
    from matplotlib.lines import Line2D

    above = _TITLE_LINE * n_title_lines
    if axes is not None:
        what = "a row per component and a column per panel"
        grid = check_axes(axes, (len(headings), len(slots)), what)
        for heading, ax in zip(headings, grid[:, 0], strict=True):
            _write_heading(ax, heading, left=0, above=above)
        return grid[0, 0].figure, grid

    places = _wrap(slots)
    n_lines = places[-1][1] + 1
    line_height = above + PANEL_HEIGHT + max(slot.below for slot in slots)
    row_height = _HEADING + n_lines * line_height
    widest = max(
        _NARROWEST, text_width(map(_heading, headings), 9.3)
    )  # bold type is wider
    row_width = 2 * _GAP + max(_extent(slots), widest)
    n_blocks = min(len(headings), math.ceil(len(headings) * n_lines / _MOST_LINES))
    n_rows = math.ceil(len(headings) / n_blocks)
    top = _MARGIN + (_FIGURE_TITLE if title else 0)
    bar = _COLORBAR * has_bar
    width = 2 * _MARGIN + math.ceil(len(headings) / n_rows) * row_width + bar
    if n_blocks == 1:  # a long heading may run above the colour bar
        width = 2 * (_MARGIN + _GAP) + max(_extent(slots) + bar, widest)
    height = top + n_rows * row_height + _MARGIN + _KEY * bool(key)

    figure = plt.figure(figsize=(width, height), layout="none")
    if title:
        figure.suptitle(literal(title, int(14 * width)), y=1 - _MARGIN / height)
    if key:
        marks = [Line2D([], [], **style) for style in key.values()]
        figure.legend(marks, list(key), loc="lower center", ncols=4, handletextpad=0.1)
    grid = np.empty((len(headings), len(slots)), dtype=object)
    for index, heading in enumerate(headings):
        block, row = divmod(index, n_rows)
        for column, ((x, line), slot) in enumerate(zip(places, slots, strict=True)):
            left = _MARGIN + block * row_width + x
            down = top + row * row_height + _HEADING + line * line_height + above
            grid[index, column] = _add_axes(figure, left, down, slot.width)
        _write_heading(grid[index, 0], heading, left=slots[0].left, above=above)
    return figure, grid


def make_two_grids(
    curves: tuple[int, int], maps: tuple[int, int], axes: Any
) -> tuple[Any, Any]:
    """Return a grid of axes for curves and, below it, one for maps."""
    import matplotlib.pyplot as plt

    if axes is not None:
        if not isinstance(axes, Sequence) or len(axes) != 2:
            raise ValueError(
                f"axes must be a pair: Axes of shape {curves} for the curves, and of "
                f"shape {maps} for the maps. Got {axes!r}."
            )
        return check_axes(axes[0], curves, "curves"), check_axes(axes[1], maps, "maps")
    left, right, top, gap, bottom = 0.85, 0.75, 0.3, 0.75, 0.45
    width = left + right + max(1.5 * curves[1], 1.05 * maps[1], 4.8)
    upper, lower = 1.05 * curves[0], 1.25 * maps[0]
    height = top + upper + gap + lower + bottom
    figure = plt.figure(figsize=(width, height), layout="none")

    def grid(shape: tuple[int, int], floor: float, tall: float, **spacing: Any) -> Any:
        return figure.add_gridspec(
            *shape,
            left=left / width,
            right=1 - right / width,
            bottom=floor / height,
            top=(floor + tall) / height,
            **spacing,
        ).subplots(squeeze=False)

    shares_y = curves[0] > 1
    return (
        grid(curves, bottom + lower + gap, upper, wspace=0.1 if shares_y else 0.4),
        grid(maps, bottom, lower, wspace=0.1, hspace=0.3),
    )


def add_colorbar(
    figure: Figure, beside: Axes, slots: Sequence[Slot], directions: Collection[str]
) -> None:
    """Give a figure from `make_grid` the scale of all its maps, if it has any.

    ``directions`` are those of the maps, if they are of changes.
    """
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import QuadMesh

    if not any(
        ax.images or any(isinstance(drawn, QuadMesh) for drawn in ax.collections)
        for ax in figure.axes
    ):
        return
    width, height = figure.get_size_inches()
    down = (1 - beside.get_position(original=True).y1) * height
    left = 2 * (_MARGIN + _GAP) + _extent(slots)
    if any(width * ax.get_position(original=True).x1 > left for ax in figure.axes):
        left = width - _COLORBAR  # the rows continue in further blocks
    ax = _add_axes(figure, left, down, 0.09)
    diverging = bool({DECREASE, INCREASE} & set(directions))
    grey = next((d for d in directions if d not in (DECREASE, INCREASE)), None)
    scale = ScalarMappable(cmap=DIVERGING if diverging else peak_colours(grey))
    ticks = [-1, 0, 1] if diverging else [0, 0.5, 1]
    scale.set_clim(ticks[0], 1)
    label = "Relative to peak" + (f"\n(grey: {grey})" if grey else "")
    figure.colorbar(scale, cax=ax, ticks=ticks, label=label)
    if diverging and grey:  # beside the upper half, whose ticks it shares
        scale = ScalarMappable(cmap=peak_colours(grey))
        figure.colorbar(scale, cax=ax.inset_axes((-1, 0.5, 1, 0.5)), ticks=[])


def _extent(slots: Sequence[Slot]) -> float:
    """Return the width that a row's panels take."""
    places = zip(_wrap(slots), slots, strict=True)
    return max(x + slot.width + slot.right for (x, _), slot in places)


def _wrap(slots: Sequence[Slot]) -> list[tuple[float, int]]:
    """Return each panel's left edge, and the line of its row that it is on."""
    places = []
    x, line = 0.0, 0
    too_wide = sum(s.left + s.width + s.right + _GAP for s in slots) > _WIDEST_ROW
    for slot in slots:
        if too_wide and x and x + slot.left + slot.width > _WRAPPED_ROW:
            x, line = slots[0].left + slots[0].width + _GAP, line + 1
        places.append((x + slot.left, line))
        x += slot.left + slot.width + slot.right + _GAP
    return places


def _add_axes(figure: Figure, left: float, down: float, width: float) -> Axes:
    """Add a panel whose top left corner is ``left`` and ``down`` from the figure's."""
    across, tall = figure.get_size_inches()
    bottom = tall - down - PANEL_HEIGHT
    return figure.add_axes(
        (left / across, bottom / tall, width / across, PANEL_HEIGHT / tall)
    )


def _heading(text: str) -> str:
    return literal(text, 90)


def _write_heading(ax: Axes, heading: str, *, left: float, above: float) -> None:
    ax.annotate(
        _heading(heading),
        (0, 1),
        xycoords="axes fraction",
        xytext=(-72 * left, 72 * above + 6),
        textcoords="offset points",
        weight="bold",
        annotation_clip=False,
    )
