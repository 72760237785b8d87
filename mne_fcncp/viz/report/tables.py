"""A model's results as tables, for the report and for CSV files."""

from __future__ import annotations

from typing import Any

import pandas as pd

from mne_fcncp.viz.labels import held_components, is_coupled, is_joint, record_of
from mne_fcncp.viz.report.cautions import cautions, map_agreement


def csv_tables(model: Any) -> dict[str, pd.DataFrame]:
    """Return, by the name of its file, every table that ``model`` has data for."""
    loadings = {site.site: site.to_data_frame() for site in held_components(model)}
    tables = {
        "components.csv": model.summary(),
        "component-warnings.csv": cautions(model),
    }
    if (record := record_of(model)) is None:
        return tables | {"loadings.csv": loadings[None]}
    tables |= {"shared.csv": _shared(model), "study-sites.csv": record.sites}
    tables["components-by-site.csv"] = by_site(model)
    parts: dict[str, tuple[str, dict[Any, Any]]] = {
        "loadings.csv": ("site", loadings),
        "test-results.csv": ("test", {n: t.table for n, t in record.tests.items()}),
        "test-results-by-site.csv": (
            "test",
            {name: test.by_site for name, test in record.tests.items()},
        ),
    }
    if is_coupled(model):
        maps = {site: _tidy(own, "loading") for site, own in record.maps.items()}
        parts["site-maps.csv"] = ("site", maps)
    else:
        own = {site: _tidy(own, "strength") for site, own in model.loadings_.items()}
        parts["subject-strengths.csv"] = ("site", own)
        if model.rank_evidence_ is not None:
            tables["rank-evidence.csv"] = model.rank_evidence_
            tables["set-aside.csv"] = model.set_aside_
    for name, (key, frames) in parts.items():
        if known := {k: frame for k, frame in frames.items() if frame is not None}:
            tables[name] = _stacked(known, key)
    return tables


def by_site(model: Any) -> pd.DataFrame:
    """Return what is known of each common component at each site."""
    if is_joint(model):
        return model.by_site_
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


def _shared(model: Any) -> pd.DataFrame:
    profiles = [
        (component, mode, label, loading)
        for mode, shared in model.shared_.items()
        for component, profile in enumerate(shared.T)
        for label, loading in zip(model.coords_[mode].tolist(), profile, strict=True)
    ]
    columns = ["component", "mode", "label", "loading"]
    return pd.DataFrame(profiles, columns=columns, dtype=object)


def _tidy(wide: pd.DataFrame, name: str) -> pd.DataFrame:
    """Turn a column per component into a row per component."""
    return wide.melt(var_name="component", value_name=name, ignore_index=False)


def _stacked(frames: dict[Any, pd.DataFrame], key: str) -> pd.DataFrame:
    """Put tables below one another, with their keys in a first column."""
    flat = {k: f.reset_index(drop=not any(f.index.names)) for k, f in frames.items()}
    rows = [
        row for k, f in flat.items() for row in f.assign(**{key: k}).to_dict("records")
    ]
    columns = dict.fromkeys([key, *(name for f in flat.values() for name in f.columns)])
    return pd.DataFrame(rows, columns=list(columns), dtype=object)
