"""Forest plots: each site's effect beside the pooled one."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from mne_fcncp.viz.labels import effect_name, effect_unit, levels_of, was_run
from mne_fcncp.viz.markup import p_text
from mne_fcncp.viz.style import (
    COLORS,
    GREY,
    check_axes,
    distinct_names,
    finish,
    literal,
    paper_style,
    plot_note,
    text_width,
)

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from mne_fcncp.decomposition.comparison import Comparison

_MOST_COLUMNS = 3
# In inches.
_PANEL_WIDTH, _ROW_HEIGHT, _GAP = 1.8, 0.2, 0.25
_HEADING, _ABOVE, _BELOW = 0.22, 0.45, 0.55


def plot_forest(result: Comparison, axes: Any, show: bool) -> Figure:
    """Draw a panel for each component or region that has an estimate."""
    table = result.table
    drawn = table.index[table["estimate"].notna()] if "estimate" in table else []
    if not len(drawn):
        note = f"No {result._of} was tested."
        if was_run(table):
            note = "This test has no single estimate: compare two conditions or groups."
            if len(levels_of(result)) < 3:
                note = "A permutation test has no interval to draw: see its table."
        return plot_note(note, axes, show)
    with paper_style():
        n_columns = 1
        if axes is None:
            axes, n_columns = _make_axes(result, len(drawn))
        axes = check_axes(
            axes, (len(drawn),), f"one for each {result._of} with an estimate"
        )
        for number, (ax, component) in enumerate(zip(axes, drawn, strict=True)):
            _draw(ax, result, component)
            ax.tick_params(labelleft=number % n_columns == 0)
    return finish(axes[0].figure, show)


def _make_axes(result: Comparison, n_panels: int) -> tuple[list[Axes], int]:
    """Return panels in rows under the test's name, and how many a row has."""
    import matplotlib.pyplot as plt

    n_rows = math.ceil(n_panels / _MOST_COLUMNS)
    n_columns, labels = math.ceil(n_panels / n_rows), _labels(result)
    left, panel = text_width(labels) + 0.15, _ROW_HEIGHT * (len(labels) + 0.8)
    width = left + n_columns * (_PANEL_WIDTH + _GAP)
    height = _HEADING + n_rows * (_ABOVE + panel + _BELOW)
    figure = plt.figure(figsize=(width, height))
    name = literal(result.name, 10 + 25 * n_columns)
    figure.suptitle(name, x=0.1 / width, y=1 - 0.08 / height, ha="left", weight="bold")
    axes = []
    for row, column in (divmod(number, n_columns) for number in range(n_panels)):
        x = left + column * (_PANEL_WIDTH + _GAP)
        y = (n_rows - 1 - row) * (_ABOVE + panel + _BELOW) + _BELOW
        axes.append(
            figure.add_axes(
                (x / width, y / height, _PANEL_WIDTH / width, panel / height)
            )
        )
    return axes, n_columns


def _labels(result: Comparison) -> list[str]:
    if result.by_site is None:
        return ["All subjects"]
    sizes = result.by_site["n_subjects"].groupby("site", sort=False).max().fillna(0)
    names = distinct_names(list(sizes.index), 20)
    sites = [
        name + f" (n = {n})" * bool(n) for name, n in zip(names, sizes, strict=True)
    ]
    has_random = bool(result.table["random_estimate"].notna().any())
    n_in = result.table["n_sites"].max() or len(sites)
    pooled = "All sites" if n_in == len(sites) else f"{n_in} of {len(sites)} sites"
    return [*sites, pooled, *["Random effects"] * has_random]


def _effect_name(result: Comparison) -> str:
    return f"{effect_name(result)}\n({effect_unit(result)}, 95% CI)"


def _draw(ax: Axes, result: Comparison, component: Any) -> None:
    row, labels, n_sites = result.table.loc[component], _labels(result), 0
    if result.by_site is not None:
        sites = result.by_site.xs(component, level=0)
        _draw_sites(ax, sites)
        n_sites = len(sites)
    places = np.arange(len(labels)) + 0.4 * (np.arange(len(labels)) >= n_sites)
    for y, prefix, fill in zip(
        places[n_sites:], ("", "random_"), (COLORS[1], "white"), strict=False
    ):
        low, mid, high = (row[prefix + k] for k in ("ci_low", "estimate", "ci_high"))
        if np.isnan(mid):
            _write(ax, y, "too few sites")
        elif np.isnan(low):
            ax.plot(mid, y, "D", color=COLORS[1], markersize=4)
        else:
            corners = [low, mid, high, mid], y + np.array([0, 0.3, 0, -0.3])
            ax.fill(
                *corners, facecolor=fill, edgecolor=COLORS[1], linewidth=0.9, zorder=3
            )
    ax.axvline(0, color=GREY, linewidth=0.6, linestyle="--", zorder=1)
    ax.set_yticks(places, labels)
    ax.set(ylim=(places[-1] + 0.7, -0.7), xlabel=_effect_name(result))
    ax.locator_params(axis="x", nbins=4)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    facts = ["no p-value"]
    if not np.isnan(p := row["p_corrected"]):
        facts = [p_text(p, "corrected p" if len(result.table) > 1 else "p")]
    if not np.isnan(share := row.get("i_squared", np.nan)):
        facts.append(f"I\N{SUPERSCRIPT TWO} = {share:.0%}")
    name = literal(component, 30) if result.regions else f"Component {component}"
    ax.set_title(f"{name}\n{', '.join(facts)}")


def _draw_sites(ax: Axes, sites: pd.DataFrame) -> None:
    """Draw squares whose areas go with the sites' precision."""
    precision = (sites["standard_error"].min() / sites["standard_error"]) ** 2
    places = np.arange(len(sites))
    ax.hlines(places, sites["ci_low"], sites["ci_high"], COLORS[0], linewidth=1)
    ax.scatter(
        sites["estimate"], places, 6 + 34 * precision, COLORS[0], marker="s", zorder=3
    )
    for y in np.flatnonzero(sites["estimate"].isna()):
        _write(ax, y, sites["status"].iloc[y])


def _write(ax: Axes, y: Any, text: str) -> None:
    ax.text(
        0.5,
        y,
        text,
        transform=ax.get_yaxis_transform(),
        ha="center",
        va="center",
        color=GREY,
        fontsize=7,
        bbox={"facecolor": "white", "edgecolor": "none", "pad": 1},
    )
