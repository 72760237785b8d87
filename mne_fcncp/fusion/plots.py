"""Figures of the fusion models."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from mne.defaults import DEFAULTS

from mne_fcncp.fusion.active_set import Array
from mne_fcncp.inputs.channels import channel_groups
from mne_fcncp.viz.grid import make_axes, make_two_grids
from mne_fcncp.viz.style import GREY, finish, line_style, literal, paper_style
from mne_fcncp.viz.topography import plot_topography, type_title

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MODEL_TITLES = {
    "sparse_pca": "Sparse PCA",
    "archetypal": "Archetypal analysis",
    "directional": "Directional archetypal analysis",
}


def plot_generator(
    generator: xr.DataArray,
    mixing: xr.DataArray,
    maps: Array,
    info: mne.Info,
    *,
    one_mixing: bool,
    axes: Any,
    show: bool,
) -> Figure:
    """Draw the generator and the mixing per condition, and the maps below them."""
    modalities = mixing["modality"].values.tolist()
    rows = {"Generator": generator.values}
    if one_mixing:
        rows["Mixing"] = mixing.values[0]
    else:
        for modality, courses in zip(modalities, mixing.values, strict=True):
            rows[f"Mixing,\n{type_title(modality)}"] = courses
    n_components, n_conditions, _ = generator.shape
    shapes = (len(rows), n_conditions), (len(modalities), n_components)
    with paper_style():
        curves, heads = make_two_grids(*shapes, axes)
        for row, (label, values) in zip(curves, rows.items(), strict=True):
            row[0].set_ylabel(label)
            limits = min(values.min(), 0.0), values.max()
            margin = 0.06 * (limits[1] - limits[0]) or 1.0
            for ax, courses in zip(row, values.swapaxes(0, 1), strict=True):
                _draw_curves(ax, generator["time"].values, courses)
                ax.set_ylim(limits[0] - margin, limits[1] + margin)
                ax.tick_params(labelleft=ax is row[0], labelbottom=ax in curves[-1])
        for top, bottom, condition in zip(
            curves[0], curves[-1], generator["condition"].values, strict=True
        ):
            top.set_title(literal(condition, 24))
            bottom.set_xlabel("Time (s)")
        groups = channel_groups(info)
        for row, modality in zip(heads, modalities, strict=True):
            channels = groups[modality][np.isfinite(maps[groups[modality], 0])]
            unit = DEFAULTS["units"].get(modality, "a.u.")
            values = maps[channels] * DEFAULTS["scalings"].get(modality, 1.0)
            picked = mne.pick_info(info, channels, verbose="error")
            _draw_maps(row, values, picked, unit, signed=True)
            row[0].set_ylabel(type_title(modality))
        for component, ax in enumerate(heads[0]):
            _name_component(ax, component)
    return finish(curves[0, 0].figure, show)


def plot_orders(
    best: pd.DataFrame, model: str, formulation: str, axes: Axes | None, show: bool
) -> Figure:
    """Draw held-out loss against the order, marking the order that was chosen."""
    kind = "validation" if best["test_loss"].isna().all() else "test"
    with paper_style():
        (ax,) = make_axes(axes, (1, 1), (4.6, 3.0), "one panel")
        orders = best["n_components"].to_numpy()
        losses = best[f"{kind}_loss"].to_numpy()
        style = line_style(len(ax.get_legend_handles_labels()[0]))
        label = f"{_MODEL_TITLES[model]}, {formulation.replace('_', ' ')}"
        ax.plot(orders, losses, marker="o", markersize=3, label=label, **style)
        chosen = best["validation_loss"].argmin()
        ax.scatter(
            orders[chosen],
            losses[chosen],
            s=70,
            facecolor="none",
            edgecolor=style["color"],
        )
        ax.set_xlabel("Number of components (ringed: chosen)")
        ax.set_ylabel(f"{kind.capitalize()} loss (share of energy)")
        ax.locator_params(axis="x", integer=True)
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1))
    return finish(ax.figure, show)


def plot_matrix_tensor(
    factors: dict[str, xr.DataArray],
    weights: pd.DataFrame,
    infos: dict[str, mne.Info],
    *,
    axes: Any,
    show: bool,
) -> Figure:
    """Draw the time courses and spectra, and each data set's maps below them."""
    rows = [
        (side, modality, channels)
        for side, info in infos.items()
        for modality, channels in channel_groups(info).items()
    ]
    n_components = factors["time"].shape[1]
    with paper_style():
        curves, heads = make_two_grids((1, 2), (len(rows), n_components), axes)
        for ax, mode, unit, label in zip(
            curves[0],
            ("time", "frequency"),
            ("s", "Hz"),
            ("Shared\ntime course", "Spectrum\n(tensor)"),
            strict=True,
        ):
            _draw_curves(ax, factors[mode][mode].values, factors[mode].values.T)
            ax.set(xlabel=f"{mode.capitalize()} ({unit})", ylabel=label)
        for row, (side, modality, channels) in zip(heads, rows, strict=True):
            _draw_maps(
                row,
                factors[f"{side}_channel"].values[channels] * weights[side].to_numpy(),
                mne.pick_info(infos[side], channels, verbose="error"),
                "a.u.",
                signed=False,
            )
            row[0].set_ylabel(f"{type_title(modality)}\n({side})")
        for component, ax in enumerate(heads[0]):
            _name_component(ax, component)
    return finish(curves[0, 0].figure, show)


def _draw_curves(ax: Axes, positions: Array, curves: Array) -> None:
    ax.axhline(0, color=GREY, linewidth=0.4)
    marker = "o" if len(positions) == 1 else None
    for component, curve in enumerate(curves):
        ax.plot(positions, curve, linewidth=1.0, marker=marker, **line_style(component))
    ax.margins(x=0)


def _name_component(ax: Axes, component: int) -> None:
    """Title a column of maps, over a sample of the component's line as its legend."""
    ax.set_title(f"Component {component}", pad=9)
    ax.annotate(
        "",
        (0.2, 1.06),
        (0.8, 1.06),
        xycoords="axes fraction",
        arrowprops={"arrowstyle": "-", "linewidth": 1.8, **line_style(component)},
    )


def _draw_maps(
    row: Any, maps: Array, info: mne.Info, unit: str, *, signed: bool
) -> None:
    """Draw one modality's maps, (n_channels, n_components), each on its own scale."""
    from matplotlib.cm import ScalarMappable

    for ax, values in zip(row, maps.T, strict=True):
        if (image := plot_topography(values, info, ax, signed=signed)) is not None:
            peak = image.get_clim()[1] if values.any() else 0.0
            caption = f"Peak {float(f'{peak:.2g}'):g} {unit}\n{ax.get_xlabel()}"
            ax.set_xlabel(caption.strip(), size=7, labelpad=2)
    if image is not None:
        diverges = image.get_clim()[0] < 0
        scale = ScalarMappable(cmap=image.get_cmap())
        scale.set_clim(-1 if diverges else 0, 1)
        row[-1].figure.colorbar(
            scale,
            cax=row[-1].inset_axes((1.08, 0.1, 0.07, 0.8)),
            ticks=[-1, 0, 1] if diverges else [0, 1],
            label="RMS / peak" if signed and not diverges else "Value / peak",
        )
        return
    vmax = float(np.abs(maps).max()) or 1.0
    for ax in row:
        ax.set_ylim(-vmax if signed else 0, vmax)
        ax.tick_params(labelleft=ax is row[0])
    row[-1].yaxis.set_label_position("right" if len(row) > 1 else "left")
    row[-1].set_ylabel(unit)
