"""Figures for choosing the rank."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from mne_fcncp.viz.grid import make_axes
from mne_fcncp.viz.labels import by_halves
from mne_fcncp.viz.style import COLORS, GREY, finish, literal, paper_style, plot_note

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from mne_fcncp.decomposition import JointNCP

# By panel: its label, and each curve's column and name.
_PANELS: dict[str, dict[str, str | None]] = {
    "Relative error": {"relative_error": "Fitted", "held_out_error": "Held out"},
    "Mean congruence": {"restart_similarity": "Restarts", "split_half": "Split halves"},
    "Reliable components": {"n_reliable": None},
    "Core consistency (%)": {"core_consistency": None},
}


def plot_sweep(table: pd.DataFrame, rank: int, *, axes: Any, show: bool) -> Figure:
    """Plot the table of a rank sweep, and mark ``rank``."""
    from matplotlib.ticker import MaxNLocator

    with paper_style():
        what = "errors, similarities, count and consistency"
        grid = make_axes(axes, (2, 2), (6.4, 4.4), what)
        if axes is None:
            grid[0].figure.suptitle(f"Recommended rank: {rank} (dashed)")
        most = max(table["n_reliable"].max(), 1)
        limits = [_error_span(table), (0, 1), (0, most), (0, 100)]
        for ax, (label, curves), span in zip(
            grid, _PANELS.items(), limits, strict=True
        ):
            for (column, name), color, marker in zip(
                curves.items(), COLORS, "os", strict=False
            ):
                _plot_within(ax, table[column], span, name, color, marker)
            ax.axvline(rank, color=GREY, linestyle="--", linewidth=0.8, zorder=0)
            ax.set(xlabel="Rank", ylabel=label)
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
            if len(curves) > 1:
                ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderpad=0)
        grid[2].yaxis.set_major_locator(MaxNLocator(integer=True))
    return finish(grid[0].figure, show)


def _error_span(table: pd.DataFrame) -> tuple[float, float]:
    """Return a range that holds the fitted errors and the best held-out one."""
    errors = [*table["relative_error"], table["held_out_error"].min()]
    low, high = np.nanmin(errors), np.nanmax(errors)
    return low, high + 0.5 * max(high - low, 0.01)


def _plot_within(
    ax: Axes,
    values: pd.Series,
    span: tuple[float, float],
    name: str | None,
    color: str,
    marker: str,
) -> None:
    """Draw a curve; points beyond ``span`` become arrowheads at its edge.

    Too high a rank can send a criterion off by orders of magnitude, which would
    flatten the part of the curve that matters.
    """
    low, high = span
    ranks, shown = values.index.to_numpy(), values.clip(low, high).to_numpy()
    inside = values.between(low, high).tolist()
    style: dict[str, Any] = {"color": color, "markersize": 3.5}
    ax.plot(ranks, shown, marker=marker, markevery=inside, label=name, **style)
    for beyond, arrow in ((values > high, "^"), (values < low, "v")):
        if beyond.any():
            ax.plot(ranks[beyond], shown[beyond], arrow, mfc="white", ms=5, color=color)
    margin = 0.05 * (high - low)
    ax.set_ylim(low - margin, high + margin)


def plot_variance(
    curves: Mapping[str | None, np.ndarray], level: float, *, axes: Any, show: bool
) -> Figure:
    """Plot each site's cumulative share of variance, and where it reaches ``level``."""
    from matplotlib.ticker import MaxNLocator

    with paper_style():
        (ax,) = make_axes(axes, (1, 1), (3.8, 2.8), "all sites share it")
        lines, names = [], []
        for (site, curve), color, dashes in zip(
            curves.items(), cycle(COLORS), cycle(["-", "--", "-."]), strict=False
        ):
            rank = int(np.searchsorted(curve, level)) + 1
            counts = np.arange(1, len(curve) + 1)
            style = {"color": color, "linestyle": dashes, "markersize": 4}
            lines += ax.plot(
                counts, 100 * curve, marker="o", markevery=[rank - 1], **style
            )
            names.append(
                f"Rank {rank}" if site is None else f"{literal(site)}: rank {rank}"
            )
        ax.axhline(100 * level, color=GREY, linestyle=":", linewidth=0.8, zorder=0)
        ax.set(
            xlabel="Principal components of the frequency unfolding",
            ylabel="Cumulative variance (%)",
            ylim=(0, 103),
        )
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.legend(lines, names, loc="lower right", title=f"At {level:.0%} (dotted)")
    return finish(ax.figure, show)


def plot_evidence(model: JointNCP, *, axes: Any, show: bool) -> Figure:
    """Plot, step by step, the confirmed components and the responses among them."""
    evidence, n_components = model.rank_evidence_, model.n_components_
    if evidence is None:
        note = f"The rank was fixed at {n_components}. Only 'auto' compares ranks."
        return plot_note(note, axes, show)
    with paper_style():
        (ax,) = make_axes(axes, (1, 1), (4.6, 2.5), "both counts share it")
        evidence = evidence.sort_index(ascending=by_halves(model))
        steps, names = np.arange(len(evidence)), list(map(str, evidence.index))
        if by_halves(model):
            ax.set_xlabel("Rank")
        else:
            stages = ["Searches", *(f"Fit {step}" for step in steps[1:])]
            names = [f"{s}\nrank {n}" for s, n in zip(stages, names, strict=True)]
        for column, label, shift, color in (
            ("n_reproducible", "Confirmed components", -0.18, "0.75"),
            ("n_responses", "Distinct responses", 0.18, COLORS[0]),
        ):
            bars = ax.bar(steps + shift, evidence[column], 0.36, color=color)
            bars.set_label(label)
            ax.bar_label(bars, size=7, padding=1)
        label = f"Reported: {n_components}"
        if n_aside := len(model.set_aside_):
            label += f" ({n_aside} set aside)"
        ax.axhline(n_components, color="black", linestyle=":", lw=0.8, label=label)
        most = max(evidence["n_reproducible"].max(), n_components, 1)
        ax.set_xticks(steps, names)
        ax.set(xlim=(-0.7, len(steps) - 0.3), ylim=(0, 1.12 * most), ylabel="Count")
        ax.locator_params(axis="y", integer=True, nbins=6)
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderpad=0)
    return finish(ax.figure, show)
