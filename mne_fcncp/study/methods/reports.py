"""From a site's model to its report, and from all reports to a model's record."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mne_fcncp.decomposition import FCNCP, Components, JointNCP
from mne_fcncp.decomposition.fcncp_results import agreement_table
from mne_fcncp.decomposition.record import Record, describe_cap
from mne_fcncp.federation.joint.caps import Cap
from mne_fcncp.federation.summaries.messages import (
    CheckedReport,
    Counted,
    Cover,
    Share,
    SiteReport,
)
from mne_fcncp.study.methods.stages import StudySite
from mne_fcncp.tensors.labelled import tensor_info
from mne_fcncp.tensors.site_checks import checks_table
from mne_fcncp.viz.labels import listed

_STABILITY = ["restart_stability", "resample_stability"]
_PRESENCE = ["p_value", "coverage", "strength", "standard_error"]
# Subjects with this share of a component's energy are all that its figures describe.
_NEARLY_ALL = 0.99
_NO_TOTALS = (
    "The study's numbers of subjects and trials are withheld: beside a test's, they "
    "would count a small cell, or a site that gave no summaries."
)


def site_report(
    model: FCNCP | JointNCP,
    tensor: xr.DataArray,
    counts: Mapping[Counted, int],
    min_cell: int,
) -> SiteReport:
    """Return what a site tells of itself: nothing of under ``min_cell`` subjects."""
    ((site, own),) = model.components_.items()
    record = model._record_of([site])
    table = record.components.droplevel("site")
    common = {
        mode: _common(tensor, mode, min_cell) for mode in ("channel", "condition")
    }
    few = _carried_by_few(own, min_cell)
    cap, maps, peaks = None, None, [None] * own.n_shared
    if (channels := common["channel"]).any():
        names = own.coords["channel"][channels].tolist()
        cap = Cap.of(names, tensor_info(tensor.sel(channel=names)))
        maps = own.factors["channel"][channels, : own.n_shared].T * ~few[:, None]
        maps = maps.astype(np.float64)
        peaks = [cap.names[row.argmax()] if row.any() else None for row in maps]
    figures, presence = table[_STABILITY], None
    if isinstance(model, JointNCP):  # whose maps are the common ones
        tested = model.by_site_[model.by_site_.index.get_level_values("site") == site]
        tested = tested.droplevel("site")
        figures = figures.join(tested[_PRESENCE])
        figures.loc[few, ["strength", "standard_error"]] = np.nan
        presence, maps = tested["result"].tolist(), None
    conditions = own.coords.get("condition", np.empty(0))[common["condition"]]
    return SiteReport.model_validate(
        {
            "subjects": counts.get("subjects"),
            "trials": counts.get("trials"),
            "conditions": conditions.tolist(),
            "cap": cap,
            "maps": maps,
            "peak_channels": peaks,
            "one_subject": _entries(table["one_subject"]),
            "presence": presence,
            "figures": {name: _entries(column) for name, column in figures.items()},
            "few": np.flatnonzero(few).tolist(),
            "rare": [mode for mode, kept in common.items() if not kept.all()],
        }
    )


def _common(tensor: xr.DataArray, mode: str, min_cell: int) -> np.ndarray:
    """Tell which entries of ``mode`` enough subjects have: of single trials, all."""
    if mode not in tensor.dims:
        return np.empty(0, bool)
    samples, has = str(tensor.dims[0]), tensor.isel(frequency=0, time=0).notnull()
    counts = has.any([d for d in has.dims if d not in (samples, mode)]).sum(samples)
    return counts.to_numpy() >= (len(tensor) if samples == "trial" else min_cell)


def _carried_by_few(own: Components, min_cell: int) -> np.ndarray:
    """Tell which shared components are those of fewer than ``min_cell`` subjects."""
    if "subject" not in own.factors or min_cell < 2:
        return np.zeros(own.n_shared, bool)
    energies = np.sort(own.factors["subject"][:, : own.n_shared] ** 2, axis=0)
    return energies[1 - min_cell :].sum(axis=0) >= _NEARLY_ALL * energies.sum(axis=0)


def _entries(column: pd.Series) -> list[Any]:
    return [None if pd.isna(value) else value for value in column.tolist()]


def adopt(model: FCNCP | JointNCP, results: Share | None) -> Record:
    """Add the consortium's ``results`` to a model, and return its new record.

    What the model knows of its own sites stays as it is.
    """
    sites = list(results.reports) if results else model._site_names()
    record = model._record_of(sites)
    if results is None:
        return record
    record.n_subjects = results.totals.get("subjects")
    record.n_trials = results.totals.get("trials")
    for site, report in results.reports.items():
        record.withheld += _withheld(site, report, results.cover)
        if report is not None and site not in model.components_:
            _enter(record, site, report)
            if isinstance(model, JointNCP):
                _fill(model.by_site_, site, report)
        elif report is not None and report.subjects:  # single trials do not tell
            record.sites.loc[site, "subjects"] = report.subjects
    if not results.totals:
        record._add_up()
        record.withheld += [_NO_TOTALS] * bool(results.cover.counts)
    if isinstance(model, FCNCP) and model.components_:
        known = results.agreement | model.agreement_.to_dict("list")
        model.agreement_ = agreement_table({s: known[s] for s in sites if s in known})
        model.p_values_ = np.array(results.p_values, float)
    return record


def told_checks(
    model: FCNCP | JointNCP, share: Share | None, site: StudySite | None
) -> pd.DataFrame:
    """Return the rows that sites told, and a site's own even if it did not."""
    told = share.reports if share else {}
    rows = {
        name: report.check.row()
        for name, report in told.items()
        if isinstance(report, CheckedReport)
    }
    if site and site.check and site.fit.name not in rows:
        rows[site.fit.name] = site.check()
    names = list(model.record_.sites.index)
    return checks_table(names, rows, told.keys() - rows.keys())


def _enter(record: Record, site: str, report: SiteReport) -> None:
    cap = report.cap
    row = {
        "subjects": report.subjects,
        "trials": report.trials,
        "conditions": ", ".join(report.conditions) or None,
        "channels": cap and len(cap.names),
        "cap": cap and describe_cap(cap.types),
    }
    for column, value in row.items():
        record.sites.loc[site, column] = value
    _fill(record.components, site, report)
    if cap is not None and report.maps is not None:
        maps = pd.DataFrame(report.maps.T, cap.names, copy=True)
        maps.iloc[:, report.few] = np.nan
        record.maps[site] = maps.rename_axis(index="channel", columns="component")
        if (info := cap.info()) is not None:
            record.infos[site] = info


def _fill(table: pd.DataFrame, site: str, report: SiteReport) -> None:
    """Copy into the rows of ``site`` each column that its report has too."""
    told: dict[Any, Any] = {
        "peak_channel": report.peak_channels,
        "one_subject": report.one_subject,
        "result": report.presence,
    }
    rows = table.index.get_level_values("site") == site
    for name, values in (told | report.figures).items():
        if name in table and values is not None:
            table.loc[rows, name] = pd.array(values, table[name].dtype)


def _withheld(site: str, report: SiteReport | None, cover: Cover) -> list[str]:
    if report is None:
        return [f"Site {site!r} gave no summaries under its name, by its policy."]
    sentences = [
        f"Site {site!r} left out the {mode}s that too few of its subjects have."
        for mode in report.rare
    ]
    kept = ["counts", "effects"] * (site in cover.counts)
    kept += ["strengths"] * (site in cover.strengths and report.presence is not None)
    if kept:
        sentences.append(
            f"Site {site!r} withheld its {listed(kept)}, since with the totals they "
            "would give away those of a site that gave no summaries."
        )
    if report.subjects is None and site not in cover.counts:
        sentences.append(
            f"Site {site!r} withheld its numbers of subjects and trials, so there are "
            "no totals of them: beside a test's, they would count the few subjects "
            "who are not in it."
        )
    has_strengths = "strength" in report.figures
    if report.presence and not has_strengths and site not in cover.strengths:
        sentences.append(
            f"Site {site!r} withheld its strengths: less the averages, they would be "
            "those of the few subjects whom the averages leave out."
        )
    if report.few and (has_strengths or report.presence is None):
        what = "scalp map" if report.presence is None else "strength"
        sentences.append(
            f"Site {site!r} withheld its {what} of component"
            f"{'s' * (len(report.few) > 1)} {', '.join(map(str, report.few))}, which "
            "too few of its subjects carry."
        )
    return sentences
