"""Figures of grand averages, and of the maps of a test."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import xarray as xr
from mne.defaults import DEFAULTS

from mne_fcncp.inputs.channels import channel_groups, find_channels, quoted
from mne_fcncp.tensors.labelled import is_change, tensor_info
from mne_fcncp.viz.focus import Focus
from mne_fcncp.viz.labels import effect_name, effect_unit
from mne_fcncp.viz.markup import p_text
from mne_fcncp.viz.strips import Row, Strip, plot_rows
from mne_fcncp.viz.style import (
    plot_note,
)
from mne_fcncp.viz.topography import type_title

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mne_fcncp.decomposition.averages import Averages
    from mne_fcncp.decomposition.comparison import Comparison

_NOT_WHERE = "The test shows whether there is an effect, and not where."
_DRIFT = 0.5  # s; what lasts longer is drawn, but does not count as an ERP's peak


def average_rows(averages: Averages, focus: Focus | None = None) -> list[Row]:
    """Return the rows of every channel type and cell, at their peaks or a ``focus``.

    A focus with a window is a region, and has no ERP. One without names a channel.
    """
    if averages.cells.empty:
        return []
    maps, unit = averages._maps.sortby(["frequency", "time"]), averages.unit
    if unit == "power":  # or its fall with frequency would hide all else
        means = maps[0].where(maps[0] > 0)
        unit, maps = "dB", maps.copy()
        maps[1], maps[0] = 10 / np.log(10) * maps[1] / means, 10 * np.log10(means)
    label = averages.measure + f" ({unit})" * bool(unit)
    signed = is_change(averages.measure)
    rows = []
    for kind, title, info in _types(maps, averages._info):
        means, errors = maps.sel(channel=info.ch_names)
        chosen = focus and _on_channels(focus, info.ch_names)
        if (focus and not chosen) or means.isnull().all():
            continue
        if chosen and chosen.window:
            blocks = [[Strip(means, info, chosen, label, signed)]]
        else:
            sizes = (
                {"Decrease: ": -means, "Increase: ": means} if signed else {"": means}
            )
            strips = [
                Strip(
                    means, info, _peak(size, errors, chosen), label, signed, title=name
                )
                for name, size in sizes.items()
            ]
            erps = _erp_strips(averages, kind, info, chosen, both_signs=signed)
            blocks = [erps, strips] if signed else [erps + strips]
        counts = averages.counts[info.ch_names]
        fewest = counts.where(counts > 0).min(axis="columns")
        rows += [
            (f"{title}{cell} (n = {_span(fewest[cell], n)})", index, strips)
            for strips in filter(None, blocks)
            for index, (cell, n) in enumerate(averages.cells["n_subjects"].items())
            if means[index].notnull().any()
        ]
    return rows


def _span(fewest: float, n: int) -> str:
    return f"{fewest:.0f} to {n}" if fewest < n else str(n)


def _erp_strips(
    averages: Averages,
    kind: str,
    info: mne.Info,
    chosen: Focus | None,
    both_signs: bool,
) -> list[Strip]:
    if averages._erps is None:
        return []
    factor, unit = (
        DEFAULTS["scalings"].get(kind, 1),
        DEFAULTS["units"].get(kind, "a.u."),
    )
    means, errors = factor * averages._erps.sel(channel=info.ch_names)
    width = int((means["time"] < means["time"][0] + _DRIFT).sum())
    waves = means - means.rolling(time=width, min_periods=1, center=True).mean()
    # A wave stands out from zero and from the drift: a trough beside a peak does not.
    sizes: dict[str, Any] = {
        "Negative: ": -np.maximum(means, waves),
        "Positive: ": np.minimum(means, waves),
    }
    if not both_signs:
        spread = errors.fillna(0)
        larger = max(sizes.values(), key=lambda s: (s - spread).mean("cell").max())
        sizes = {"": larger}
    return [
        Strip(
            means,
            info,
            _peak(size, errors, chosen),
            unit,
            True,
            errors.fillna(0),
            title=name,
        )
        for name, size in sizes.items()
        if means.notnull().any()
    ]


def _types(
    values: xr.DataArray, info: mne.Info | None
) -> Iterator[tuple[str, str, mne.Info]]:
    """Yield each channel type, the start of its headings, and its sensors."""
    if info is None:
        names = list(map(str, values["channel"].values))
        info = mne.create_info(names, 1.0, "eeg", verbose=False)
    groups = channel_groups(info)
    for kind, indices in groups.items():
        title = f"{type_title(kind)}: " * (len(groups) > 1)
        yield kind, title, mne.pick_info(info, indices, verbose=False)


def _on_channels(focus: Focus, names: Sequence[str]) -> Focus | None:
    """Return the focus as these channels spell it, if they have all of it."""
    found = find_channels(focus.weights, names)
    weights = dict(zip(np.array(names)[found], focus.weights.values(), strict=True))
    return Focus(weights, focus.window) if found.min() >= 0 else None


def _peak(size: xr.DataArray, errors: xr.DataArray, chosen: Focus | None) -> Focus:
    """Find the peak of all cells together, so that the choice favours none.

    Less its standard error, one subject's artifact is nothing.
    """
    strength = size - errors.fillna(0)
    if chosen:
        strength = strength.sel(channel=list(chosen.weights))
    n_cells = strength.count("cell")
    return Focus.of_peak(strength.mean("cell").where(n_cells == n_cells.max()))


def plot_averages(averages: Averages, channel: str | None, show: bool) -> Figure:
    """Draw a row for each cell, at its peak or at ``channel``."""
    names = averages._maps.dropna("channel", how="all")["channel"].values
    if channel is not None and find_channels([channel], names)[0] < 0:
        raise ValueError(f"channel is {channel!r}. Name one of {quoted(names)}.")
    focus = None if channel is None else Focus({channel: 1}, {})
    if not (rows := average_rows(averages, focus)):
        return plot_note("Every average was withheld.", None, show)
    return plot_rows(rows, show=show)


def plot_test_maps(test: Comparison, axes: Any, show: bool) -> Figure:
    """Draw t where it is strongest, and the estimate in the same place."""
    if test.maps is None or test.maps["t"].isnull().all():
        return plot_note("The test was not run, so it has no maps.", axes, show)
    maps = test.maps.sortby(["frequency", "time"]).expand_dims("cell")
    label = effect_unit(test)
    rows = []
    for _, title, info in _types(maps["t"], tensor_info(test.maps["t"])):
        own = maps.sel(channel=info.ch_names)
        if own["t"].notnull().any():
            focus = Focus.of_t(own["t"][0])
            strips = [
                Strip(own["t"], info, focus, "t", True, title="t: "),
                Strip(own["estimate"], info, focus, label, True, title="Estimate: "),
            ]
            rows.append(
                (
                    f"{title}{effect_name(test)}, described where t is strongest",
                    0,
                    strips,
                )
            )
    p_value = test.table["p_corrected"].iloc[0]
    outcome = "No p-value" if np.isnan(p_value) else p_text(p_value, "Whole map: p")
    return plot_rows(rows, title=f"{outcome}. {_NOT_WHERE}", axes=axes, show=show)
