"""The report's sections on the data, the averages and the components."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mne_fcncp.tensors.loadings import USE_ERSP
from mne_fcncp.viz.labels import (
    NO_COMPONENT,
    count,
    kind_text,
    listed,
    measure_name,
    number,
    site_title,
)
from mne_fcncp.viz.markup import (
    facts_html,
    footnote,
    p_text,
    paragraph,
    table_html,
    tensor_shape,
)
from mne_fcncp.viz.report.cautions import own_warnings
from mne_fcncp.viz.report.pages import Pages, figures_html
from mne_fcncp.viz.report.tables import agreement_by_site

if TYPE_CHECKING:
    from mne_fcncp.decomposition import Components, Record
    from mne_fcncp.decomposition.averages import Averages

Section = tuple[str, str, str]  # its title, tag and HTML
_LAG = (
    "The lag is how much later a site's evoked response comes than that of the other "
    "sites, with its 95% interval."
)
_SET_ASIDE = (
    "What is listed here stays in the fit, to take up its variance. It is not counted, "
    "plotted or tested."
)


def data_html(own: Components) -> str:
    """Describe the tensor of a single site."""
    facts = {"Measure": own.measure, "Tensor": tensor_shape(own), "Trials": None}
    if own.n_trials is not None:
        total = own.n_trials.sum()
        facts["Trials"] = f"{_span(own)} per subject and condition, {total} in all"
    return facts_html(facts)


def sites_html(model: Any, record: Record) -> str:
    """Return the table of the sites."""
    table = record.sites.dropna(axis="columns", how="all").astype(object)
    if "cap" in table:
        table = table.drop(columns="channels", errors="ignore")
    table = table.where(table.notna(), "not known here")
    spans = {site: _span(own) for site, own in model.components_.items()}
    if any(spans.values()):
        table["Trials per subject and condition"] = pd.Series(spans)
    totals = {"subjects": record.n_subjects, "trials": record.n_trials}
    rows = [*table.to_dict("records")] or [{}] * len(table)
    names = list(map(site_title, table.index))
    if known := {name: n for name, n in totals.items() if n is not None}:
        rows, names = [*rows, known], [*names, "All sites"]
    return table_html(pd.DataFrame(rows, pd.Index(names, name="site"), dtype=object))


def checks_html(checks: pd.DataFrame) -> str:
    """Return the sites' settings and lags, as far as they are known."""
    rows = {site_title(site): _checks_row(row) for site, row in checks.iterrows()}
    table = pd.DataFrame(
        list(rows.values()), pd.Index(list(rows), name="site"), dtype=object
    )
    if table.isna().all(axis=None):
        return ""
    note = _LAG * bool(checks["lag"].notna().any())
    return f"<h6>Are the sites comparable?</h6>{table_html(table)}{footnote(note)}"


def _checks_row(row: pd.Series) -> dict[str, Any]:
    lag = filters = None
    if pd.notna(row["lag"]):
        lag = number(round(1000 * row["lag"]))
        margin = row["lag_margin"]
        lag += f" ± {1000 * margin:.0f}" if np.isfinite(margin) else ", uncertain"
    if pd.notna(row["highpass"]):
        cutoffs = {"high-pass": row["highpass"], "low-pass": row["lowpass"]}
        used = [f"{name} {f:g} Hz" for name, f in cutoffs.items() if 0 < f < np.inf]
        filters = ", ".join(used) or "none"
    return {
        "Sampling rate (Hz)": row["sfreq"],
        "filters": filters,
        "reference": row["reference"],
        "Channels common to all": row["common_channels"],
        "Delay corrected (ms)": 1000 * row["delay"] or None,
        "Lag (ms)": lag,
        "note": "withheld" if row["withheld"] else None,
    }


def _span(own: Components) -> str | None:
    if own.n_trials is None or not (known := own.n_trials[own.n_trials > 0]).size:
        return None
    return " to ".join(dict.fromkeys(map(str, (known.min(), known.max()))))


def groups_html(averages: Averages | None) -> str:
    """Say how large the groups were, if the averages have any."""
    if averages is None or not averages.cells["group"].any():
        return ""
    sizes = averages.cells.groupby("group", sort=False)["n_subjects"].max()
    groups = [f"{name} ({count(n, 'subject')})" for name, n in sizes.items() if name]
    return paragraph(f"The groups in the averages were {listed(groups)}.")


def averages_html(averages: Averages, pages: Pages) -> str:
    """Return the grand averages, and on how many subjects they rest."""
    notes = list(averages.notes)
    counts = averages.counts.where(averages.counts > 0)
    if n_fewer := counts.lt(averages.cells["n_subjects"], axis="index").any().sum():
        notes.append(
            f"Of the {counts.shape[1]} electrodes, {n_fewer} rest on fewer than all "
            f"subjects, down to {counts.min(axis=None):.0f}."
        )
    html = figures_html(pages, "averages") or paragraph("None could be given.")
    html += "".join(map(paragraph, notes))
    if regions := figures_html(pages, "regions"):
        state = " open" * (regions.count("<img ") == 1)
        html += f"<details{state}><summary>In each region</summary>{regions}</details>"
    return html


def joint_sections(model: Any, pages: Pages) -> Iterator[Section]:
    """Yield the components of a `JointNCP`, and where they are present."""
    apart = ""
    if len(model.set_aside_):
        listing = table_html(model.set_aside_.set_index("reason"))
        apart = f"<h6>Set aside</h6>{listing}{footnote(_SET_ASIDE)}"
        reasons = " ".join(model.set_aside_["reason"])
        if measure_name(model) == "Power" and "one subject" in reasons:
            apart += paragraph(USE_ERSP)
    if not model.n_components_:
        advice = (
            "Check that time zero is the stimulus, and that the frequencies and times "
            "cover the response. To look at weaker ones, give n_components a number."
        )
        yield "Components", "results", paragraph(f"{NO_COMPONENT} {advice}") + apart
        return
    table = model.summary().drop(columns="warnings")  # which stand at the top
    table = table.rename(columns={"n_sites": "Present at (sites)"})
    table["kind"] = table["kind"].map(kind_text)
    note = "Explained is a component's share of the data's sum of squares."
    untold = model.by_site_[model.by_site_["result"] == "known to the site only"]
    if n_silent := len(untold.index.unique("site")):
        table["kind"] = table["kind"].replace("^not tested.*", "not known", regex=True)
        n_told = len(model.presence_.columns) - n_silent
        present = [f"{n} of {n_told}" for n in table["Present at (sites)"]]
        table["Present at (sites)"] = present if n_told else "not known"
        note = (
            f"Presence is not known for {count(n_silent, 'site')} that gave no "
            f"summaries. {note}"
        )
    if table["found"].notna().any():
        note += (
            " Found is the share of the searches that found it in a part of the data, "
            "and confirmed it in the rest. Congruence, from 0 to 1, is its likeness to "
            "their versions of it, and p is their corrected test."
        )
    elif table["congruence"].notna().any():  # a model of release 0.1
        note += (
            " Congruence, from 0 to 1, is its likeness to a component of half of the "
            "data, and p is that component's test on the other half."
        )
    html = figures_html(pages, "common") + table_html(table) + footnote(note)
    yield "Components", "results", html + apart

    found = model.by_site_
    cells = [
        result if pd.isna(p) or ":" in result else f"{result} ({p_text(p, 'p')})"
        for result, p in zip(found["result"], found["p_value"], strict=True)
    ]
    wide = pd.Series(cells, found.index).unstack("component")
    wide = wide.reindex(model.presence_.columns).add_prefix("Component ")
    meanings = {
        "present": "Present: the site's own held-out trials confirm the component. "
        "The p-values are corrected over all sites and components.",
        "not found": "Not found is no proof of absence: a small site may lack the "
        "power.",
        "not measurable here": "Not measurable here: the site's channels miss most of "
        "the scalp map.",
        "known to the site only": "Known to the site only: it made the test, and "
        "did not send the result.",
        "not tested: no single trials": "The test needs ITPC or ERSP, and single "
        "trials at every site.",
    }
    note = " ".join(
        text for key, text in meanings.items() if key in set(found["result"])
    )
    table = wide.rename(index=site_title)
    yield "Presence by site", "results", table_html(table) + footnote(note)


def shared_sections(model: Any, pages: Pages) -> Iterator[Section]:
    """Yield the shared components of an `FCNCP`, and the sites' agreement."""
    if not any(model.n_shared_.values()):
        text = "The sites share no component."
        if isinstance(model.n_shared, str):
            text += (
                " FCNCP shares only what every site has found alone. Try a lower rank "
                "or, for weak responses and small sites, JointNCP."
            )
        yield "Shared components", "results", paragraph(text)
        return
    peaks = {
        f"peak_{mode}": pd.Series(model.coords_[mode][profiles.argmax(axis=0)])
        for mode, profiles in model.shared_.items()
        if mode in ("channel", "frequency", "time")
    }
    table = pd.DataFrame(peaks | {"p_value": pd.Series(model.p_values_)})
    note = "p is the chance of so good a match among profiles shifted at random."
    html = figures_html(pages, "common") + table_html(table.rename_axis("component"))
    yield (
        "Shared components",
        "results",
        html + footnote(note if table["p_value"].notna().any() else ""),
    )

    table = agreement_by_site(model).drop(columns="one_subject").dropna(how="all")
    meanings = {
        "agreement": "Agreement is the weakest correlation, over the coupled modes, of "
        "a site's own profiles with the other sites', before coupling.",
        "map_correlation": "Map correlation is the mean correlation of its scalp map "
        "with the other sites', on the electrodes that they have in common.",
        "restart_stability": "Stability is the mean congruence, from 0 to 1, with the "
        "site's other fits.",
    }
    note = " ".join(text for key, text in meanings.items() if table[key].notna().any())
    yield "Agreement by site", "results", table_html(table) + footnote(note)


def own_html(own: Components) -> str:
    """Return the table of one site's components."""
    table = own.summary().assign(warnings=[text or None for text in own_warnings(own)])
    if own.site is None:  # with no other site, nothing is shared or private
        table = table.drop(columns="kind")
    return table_html(table) + footnote(
        "Weight is a component's norm, and relative weight is that over the tensor's."
    )
