"""Figures of the fit itself: convergence, agreement between sites and stability."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mne_fcncp.solvers.matching import standardize
from mne_fcncp.viz.grid import make_axes
from mne_fcncp.viz.labels import count, mode_title, site_title
from mne_fcncp.viz.style import (
    COLORS,
    DASHES,
    DIVERGING,
    GREY,
    finish,
    line_style,
    literal,
    paper_style,
    plot_note,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from mne_fcncp.decomposition import FCNCP, Components
    from mne_fcncp.viz.labels import Model

STABILITIES = {"restart_stability": "Other starts", "resample_stability": "Resamples"}


def plot_convergence(model: Model, *, axes: Any = None, show: bool = True) -> Figure:
    """Plot the relative error, and its change against the stopping rule."""
    history = model.history_
    if isinstance(history, dict):
        errors, objective = history["relative_error"], history["objective"]
        step, what = "round", "relative error, its change and the objective"
    else:
        errors, objective = {"": history}, None
        step, what = "sweep", "relative error and its change"
    n_steps = max(map(len, errors.values()), default=0)
    if n_steps == 0 or (objective is None and not model.n_components_):
        note = "Only the coordinator's model has the history of the rounds."
        if objective is None:
            note = "There is no fit to show, as no response was confirmed."
        return plot_note(note, axes, show)
    steps = np.arange(1, n_steps + 1)
    has_legend = 1 < len(errors) <= len(COLORS) * len(DASHES)
    marker = "." if n_steps < 20 else ""
    with paper_style():
        n_axes = 2 if objective is None else 3
        height = 2.3 + 0.17 * math.ceil(len(errors) / 4) * has_legend
        row = make_axes(axes, (1, n_axes), (2.5 * n_axes, height), what, wspace=0.08)
        figure = row[0].figure
        lines = _draw_errors(row[0], row[1], errors, marker)
        if model.converged_:
            _draw_standstill(row[1], errors, model.tol)
        _draw_tolerance(row[1], model.tol)
        if objective is not None:
            row[2].plot(steps, objective, color="black", marker=marker)
            row[2].set_ylabel("Objective")
            row[2].ticklabel_format(axis="y", useOffset=False)
        for ax in row:
            ax.set(xlabel=step.capitalize(), xlim=(0, n_steps + 1))
            ax.locator_params(axis="x", integer=True, nbins=5)
        if has_legend:
            names = [literal(site_title(site), 24) for site in errors]
            if axes is None:
                figure.legend(lines, names, loc="outside lower center", ncols=4)
            else:
                row[0].legend(lines, names)
        if axes is None:
            outcome = "Converged" if model.converged_ else "Stopped, not converged,"
            figure.suptitle(f"{outcome} after {count(n_steps, step)}")
    return finish(figure, show)


def _draw_errors(
    level: Axes, change: Axes, errors: Mapping[str, np.ndarray], marker: str
) -> list[Any]:
    lines = []
    for index, values in enumerate(errors.values()):
        style: dict[str, Any] = line_style(index) | {"marker": marker}
        steps, changes = np.arange(1, len(values) + 1), np.abs(np.diff(values))
        lines += level.plot(steps, values, **style)
        moved = changes > 0  # a step that was taken back has no place on a log scale
        change.plot(steps[1:][moved], changes[moved], linewidth=0.8, **style)
    level.set_ylabel("Relative error")
    level.ticklabel_format(axis="y", useOffset=False)
    return lines


def _draw_standstill(ax: Axes, errors: Mapping[str, np.ndarray], tol: float) -> None:
    """End below ``tol`` each curve whose last step changed nothing at all."""
    lines: list[Any] = list(ax.lines)
    for line, values in zip(lines, errors.values(), strict=True):
        if tol and len(values) > 1 and values[-1] == values[-2]:
            end = len(values), min([tol, *line.get_ydata()]) / 10
            line.set_data(*map(np.append, line.get_data(), end))
            ax.annotate("no change ", end, ha="right", va="top", color=GREY, size=7)


def _draw_tolerance(ax: Axes, tol: float) -> None:
    drawn = np.concatenate([*(line.get_ydata() for line in ax.lines), [tol or 1e-8]])
    ax.set_ylim(drawn.min() / 10, drawn.max() * 10)
    ax.set(yscale="log", ylabel="Change in relative error")
    # Plain text, since Matplotlib takes a fifth of a second to typeset exponents.
    ax.yaxis.set_major_formatter(
        lambda value, _: f"1e{math.log10(value):.0f}".replace("-", "\N{MINUS SIGN}")
    )
    ax.minorticks_off()
    if tol > 0:
        ax.axhline(tol, color=GREY, linewidth=0.6, linestyle="--")
        place = ax.get_yaxis_transform()
        ax.text(0.02, tol / 1.3, "tol", color=GREY, va="top", transform=place)


def plot_correlations(
    model: FCNCP,
    sites: Sequence[str] | None = None,
    *,
    axes: Any = None,
    show: bool = True,
) -> Figure:
    """Plot the correlations between the sites' profiles before coupling."""
    candidates = model.candidates_
    if not candidates:
        note = "Only the coordinator's model has every site's profiles."
        return plot_note(note, axes, show)
    names = list(candidates) if sites is None else list(map(str, np.ravel(sites)))
    if len(set(names) & set(candidates)) < max(2, len(names)):
        raise ValueError(
            f"sites is {sites!r}. Name two or more different sites of "
            f"{list(candidates)}."
        )
    modes = list(model.shared_)
    side = min(2.5 + 0.35 * (len(names) - 2), 6)
    with paper_style():
        size = (side * len(modes) + 0.7, side + 0.1)
        row = make_axes(
            axes, (1, len(modes)), size, "one per coupled mode", wspace=0.08
        )
        figure = row[0].figure
        for mode, ax in zip(modes, row, strict=True):
            profiles = {site: standardize(candidates[site][mode].T) for site in names}
            image = _draw_correlations(ax, profiles)
            ax.set_title(literal(mode_title(mode)))
        if axes is None:
            ticks = [-1, -0.5, 0, 0.5, 1]
            figure.colorbar(image, ax=row, ticks=ticks, label="Correlation", shrink=0.8)
    return finish(figure, show)


def _draw_correlations(ax: Axes, profiles: Mapping[str, np.ndarray]) -> Any:
    """Draw each site against those after it: a triangle of blocks."""
    names = list(profiles)
    blocks = [
        [
            profiles[row] @ profiles[column].T * (1 if j >= i else np.nan)
            for j, column in enumerate(names[1:])
        ]
        for i, row in enumerate(names[:-1])
    ]
    image = ax.imshow(
        np.block(blocks),
        cmap=DIVERGING,
        vmin=-1,
        vmax=1,
        aspect="auto",
        interpolation="nearest",
    )
    for axis, sites, rule in (
        (ax.yaxis, names[:-1], ax.axhline),
        (ax.xaxis, names[1:], ax.axvline),
    ):
        ranks = np.array([len(profiles[site]) for site in sites])
        if len(sites) == 1:
            axis.set_label_text(f"Candidate at {literal(site_title(sites[0]), 22)}")
            axis.set_ticks(range(0, ranks[0], math.ceil(ranks[0] / 10)))
            continue
        ends = ranks.cumsum() - 0.5
        axis.set_ticks(ends - ranks / 2, [literal(site, 16) for site in sites])
        crowded = len(sites) * max(len(site) + 2 for site in sites) > 32
        axis.set_tick_params(
            length=0, labelrotation=90 * (crowded and axis is ax.xaxis)
        )
        for end in ends[:-1]:
            rule(end, color="white", linewidth=1.5)
    ax.spines[:].set_visible(len(names) == 2)
    return image


def plot_stability(sites: Sequence[Components]) -> Figure:
    """Plot each site's congruences with other starts and with resampled subjects."""
    import matplotlib.pyplot as plt

    n_columns = 1 if max(map(len, sites)) > 20 else min(len(sites), 2)
    n_rows = math.ceil(len(sites) / n_columns)
    with paper_style():
        figure = plt.figure(figsize=(7, 0.3 + 1.8 * n_rows), layout="constrained")
        lines: dict[str, Any] = {}
        for index, components in enumerate(sites):
            ax = figure.add_subplot(n_rows, n_columns, index + 1)
            table = components.summary()
            measured = table[list(STABILITIES)].dropna(axis="columns", how="all")
            for n, column in enumerate(measured):
                places = table.index + 0.2 * (n - (measured.shape[1] - 1) / 2)
                (lines[STABILITIES[column]],) = ax.plot(
                    places, table[column], "os"[n], color=COLORS[n], markersize=4
                )
            if components.n_shared:
                lines["Shared"] = ax.axvspan(
                    -0.5, components.n_shared - 0.5, color="0.92", linewidth=0
                )
            ax.set(xlim=(-0.5, len(table) - 0.5), ylim=(0, 1.05))
            ax.set(xlabel="Component", ylabel="Congruence")
            ax.set_xticks(range(0, len(table), math.ceil(len(table) / 20)))
            ax.set_title(literal(site_title(components.site or "")))
        figure.legend(lines.values(), lines, loc="outside lower center", ncols=3)
    return figure
