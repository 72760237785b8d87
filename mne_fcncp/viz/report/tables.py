"""A model's results as tables, for the report and for CSV files."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from mne_fcncp.viz.report.cautions import map_agreement


def stacked(key: str, frames: Mapping[Any, pd.DataFrame | None]) -> pd.DataFrame | None:
    """Put any tables below one another, with their keys in a first column."""
    flat = {
        k: f.reset_index(drop=not any(f.index.names))
        for k, f in frames.items()
        if f is not None
    }
    rows = [
        row for k, f in flat.items() for row in f.assign(**{key: k}).to_dict("records")
    ]
    first = [name for f in frames.values() if f is not None for name in f.index.names]
    others = [name for f in flat.values() for name in f.columns]
    columns = dict.fromkeys([key, *filter(None, first), *others])
    return pd.DataFrame(rows, columns=list(columns), dtype=object) if flat else None


def agreement_by_site(model: Any) -> pd.DataFrame:
    """Return what an `FCNCP` knows of each shared component at each site."""
    table = model.record_.components
    agreements = {
        "agreement": model.agreement_,
        "map_correlation": map_agreement(model.record_),
    }
    for place, (name, wide) in enumerate(agreements.items()):
        values = [wide.get(site, {}).get(component) for component, site in table.index]
        table = table.copy()
        table.insert(place, name, pd.Series(values, table.index, dtype=float))
    return table


def average_counts(averages: Any) -> pd.DataFrame:
    """Return the number of subjects behind each cell and electrode."""
    counts = averages.counts.rename_axis(index="cell", columns="channel").stack()
    labels = averages.cells[["condition", "group"]].rename_axis("cell")
    return labels.join(counts.rename("n_subjects"))


def common_profiles(model: Any) -> pd.DataFrame:
    """Return the common profiles, a row per loading."""
    profiles = [
        (component, mode, label, loading)
        for mode, shared in model.shared_.items()
        for component, profile in enumerate(shared.T)
        for label, loading in zip(model.coords_[mode].tolist(), profile, strict=True)
    ]
    columns = ["component", "mode", "label", "loading"]
    return pd.DataFrame(profiles, columns=columns, dtype=object)


def tidy(wide: pd.DataFrame, name: str) -> pd.DataFrame:
    """Turn a column per component into a row per component."""
    return wide.melt(var_name="component", value_name=name, ignore_index=False)
