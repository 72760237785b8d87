"""A fitted model as one self-contained `mne.Report`, with its results first."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import mne
import pandas as pd

from mne_fcncp.viz.labels import (
    NO_COMPONENT,
    count,
    is_coupled,
    is_joint,
    kind_text,
    listed,
    record_of,
    sample_text,
    shared_count,
    site_title,
    was_run,
)
from mne_fcncp.viz.markup import (
    facts_html,
    figure_text,
    outcome,
    p_text,
    parameters,
    table_html,
    tensor_shape,
)
from mne_fcncp.viz.report.cautions import UNSTABLE, cautions, filter_cuts, own_warnings
from mne_fcncp.viz.report.electrodes import electrodes_html
from mne_fcncp.viz.report.methods import methods_text, references
from mne_fcncp.viz.report.pages import Page, plan_pages
from mne_fcncp.viz.report.printing import png_width, print_figure
from mne_fcncp.viz.report.subjects import subjects_html
from mne_fcncp.viz.report.tables import by_site

if TYPE_CHECKING:
    from mne_fcncp.decomposition import Components, Record
    from mne_fcncp.viz.labels import Model

_PIXELS_PER_INCH = 125
_PROSE = 'style="max-width: 52em; overflow-wrap: anywhere"'
_SMALL_CELL = (
    "A small cell is a set of subjects, such as a group at one site, that is smaller "
    "than min_cell in that site's policy."
)
Pages = Sequence[tuple[Page, bytes]]  # each with its PNG file
_Section = tuple[str, str, str]  # its title, tag and HTML

_SET_ASIDE = (
    "These stay in the fit, to take up their variance. They are not counted, shown or "
    "tested:"
)


def make_report(model: Model, *, title: str | None = None) -> mne.Report:
    """Gather a model's results, warnings, methods and diagnostics in a report.

    Parameters
    ----------
    model : FCNCP | JointNCP | NCP
        A fitted model.
    title : str | None
        The report's title. By default it names the study and the method.

    Returns
    -------
    report : mne.Report
        The report. Its ``save`` writes one self-contained HTML file.
    """
    pages = [(p, print_figure(p.plot, ["png"])["png"]) for p in plan_pages(model)]
    return assemble_report(model, pages, title)


def assemble_report(model: Model, pages: Pages, title: str | None = None) -> mne.Report:
    """Return the report of ``model``, whose figures are ``pages``."""
    record = record_of(model)
    study = f"{record.study}: " if record and record.study else ""
    title = title or f"{study}{type(model).__name__} report"
    report = mne.Report(title=title, verbose=False)
    for name, tag, html in _sections(model, record, pages):
        report.add_html(html, name, tags=(tag,))
    return report


def _sections(model: Any, record: Record | None, pages: Pages) -> Iterator[_Section]:
    yield "Summary", "results", _summary(model, record) + _warnings(model)
    if record is None:
        own = model.components_
        facts = {"Tensor": tensor_shape(own), "Trials": _trials(own)}
        yield "Data", "data", facts_html({"Measure": own.measure} | facts)
        yield "Components", "results", _own(own) + _figures(pages, "own")
    else:
        yield "Sites", "data", _sites(model, record)
        yield from (_joint if is_joint(model) else _shared)(model, pages)
        for name, test in record.tests.items():
            yield (
                f"Test: {name}",
                "results",
                _test(test) + _figures(pages, "test", name),
            )
        for site, own in model.components_.items():
            if figures := _figures(pages, "own", site):
                table = _own(own) if is_coupled(model) else ""
                yield f"Components of {site}", "results", table + figures
        if subjects := subjects_html(record):
            yield "Subjects and files", "data", subjects
        if withheld := _withheld(record):
            note = _SMALL_CELL * any("small cell" in text for text in withheld)
            yield "What was withheld", "data", _items(withheld) + _note(note)
    if electrodes := electrodes_html(model, _figures(pages, "caps")):
        yield "Electrodes", "data", electrodes
    yield "Methods", "methods", _methods(model)
    fit = facts_html(outcome(model)) + _figures(pages, "diagnostics")
    yield "Diagnostics", "diagnostics", fit


def _summary(model: Any, record: Record | None) -> str:
    if record is None:
        found = count(len(model.components_), "component")
        return _paragraph(f"NCP decomposed one tensor into {found}.", "fs-5")
    data = count(len(record.sites), "site")
    if record.n_subjects is not None:
        data = f"{count(record.n_subjects, 'subject')} at {data}"
    else:
        data = f"the data of {data}"
    if is_joint(model):
        verb = "found" if model.n_components == "auto" else "fitted"
        text = f"JointNCP {verb} {count(model.n_components_, 'component')} in {data}"
        kinds = model.summary()["kind"].value_counts(sort=False)
        if not kinds.index.astype(str).str.startswith("not tested").all():
            text += ": " + listed(
                [f"{n} {kind_text(kind)}" for kind, n in kinds.items()]
            )
    else:
        verb = "found" if isinstance(model.n_shared, str) else "fitted"
        shared = f"shared components ({shared_count(model)})"
        if len(counts := set(model.n_shared_.values())) == 1:
            shared = count(max(counts), "shared component")
        text = f"FCNCP {verb} {shared} in {data}"
    notes = [_verdict(name, test.table) for name, test in record.tests.items()]
    if len(model.components_) == 1:
        notes.append(
            f"This is the report of {site_title(*model.components_)}. It shows the "
            "consortium's results, and then the site's own. It holds values of single "
            "subjects, so treat it as personal data."
        )
    if _withheld(record):
        notes.append('Some results stayed at the sites: see "What was withheld".')
    return _paragraph(f"{text}.", "fs-5") + "".join(map(_paragraph, notes))


def _verdict(name: str, table: pd.DataFrame) -> str:
    tested = table["p_corrected"].dropna()
    if tested.empty:
        return f'The test "{name}" could not be made for any component.'
    found = [f"component {n} ({p_text(p, 'p')})" for n, p in tested.items() if p < 0.05]
    effects = f"an effect in {listed(found)}" if found else "no effect at p < 0.05"
    return (
        f'The test "{name}"{sample_text(table)} found {effects}, corrected for '
        f"{count(len(table), 'component')}."
    )


def _warnings(model: Any) -> str:
    what = "Shared component" if is_coupled(model) else "Component"
    items = [
        f"<strong>{what} {n}: {escape(warning)}.</strong> {escape(explanation)}"
        for n, warning, explanation in cautions(model).to_numpy()
    ]
    items += [
        f"<strong>{escape(site)}:</strong> {cuts}" for site, cuts in filter_cuts(model)
    ]
    if not model.converged_:
        advice = "Raise max_iter or tol, or use fewer components."
        items.insert(0, f"<strong>The fit did not converge.</strong> {advice}")
    if not items:
        return ""
    return (
        f'<div class="alert alert-warning" role="note" {_PROSE}><h6>Warnings</h6>'
        f'<ul class="mb-0"><li>{"</li><li>".join(items)}</li></ul></div>'
    )


def _sites(model: Any, record: Record) -> str:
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


def _span(own: Components) -> str | None:
    if own.n_trials is None or not (known := own.n_trials[own.n_trials > 0]).size:
        return None
    return " to ".join(dict.fromkeys(map(str, (known.min(), known.max()))))


def _trials(own: Components) -> str | None:
    if own.n_trials is None:
        return None
    return f"{_span(own)} per subject and condition, {own.n_trials.sum()} in all"


def _joint(model: Any, pages: Pages) -> Iterator[_Section]:
    apart = ""
    if len(model.set_aside_):
        apart = _paragraph(_SET_ASIDE) + table_html(
            model.set_aside_.set_index("reason")
        )
    if not model.n_components_:
        advice = (
            "Check that time zero is the stimulus, and that the frequencies and times "
            "cover the response. To look at weaker ones, give n_components a number."
        )
        yield "Components", "results", _paragraph(f"{NO_COMPONENT} {advice}") + apart
        return
    table = model.summary().rename(columns={"n_sites": "Present at (sites)"})
    # A partner that is unlike the component is no evidence for it.
    unlike = table.pop("warnings").str.contains(UNSTABLE) & (table["p_value"] < 0.05)
    table["p_value"] = table["p_value"].mask(unlike)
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
    if table["congruence"].notna().any():
        note += (
            " Found is the share of the searches that found it in a part of the data, "
            "and confirmed it in the rest. Congruence, from 0 to 1, is its likeness to "
            "their versions of it, and p is their corrected test."
        )
    html = _figures(pages, "common") + table_html(table) + _note(note)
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
        "not tested: no single trials": "The test needs phase coherence, and single "
        "trials at every site.",
    }
    note = " ".join(
        text for key, text in meanings.items() if key in set(found["result"])
    )
    table = wide.rename(index=site_title)
    yield "Presence by site", "results", table_html(table) + _note(note)


def _shared(model: Any, pages: Pages) -> Iterator[_Section]:
    if not any(model.n_shared_.values()):
        text = "The sites share no component."
        if isinstance(model.n_shared, str):
            text += (
                " FCNCP shares only what every site has found alone. Try a lower rank "
                "or, for weak responses and small sites, JointNCP."
            )
        yield "Shared components", "results", _paragraph(text)
        return
    peaks = {
        f"peak_{mode}": pd.Series(model.coords_[mode][profiles.argmax(axis=0)])
        for mode, profiles in model.shared_.items()
        if mode in ("channel", "frequency", "time")
    }
    table = pd.DataFrame(peaks | {"p_value": pd.Series(model.p_values_)})
    note = "p is the chance of so good a match among profiles shifted at random."
    html = _figures(pages, "common") + table_html(table.rename_axis("component"))
    yield (
        "Shared components",
        "results",
        html + _note(note if table["p_value"].notna().any() else ""),
    )

    table = by_site(model).drop(columns="one_subject").dropna(how="all")
    meanings = {
        "agreement": "Agreement is the weakest correlation, over the coupled modes, of "
        "a site's own profiles with the other sites', before coupling.",
        "map_correlation": "Map correlation is the mean correlation of its scalp map "
        "with the other sites', on the electrodes that they have in common.",
        "restart_stability": "Stability is the mean congruence, from 0 to 1, with the "
        "site's other fits.",
    }
    note = " ".join(text for key, text in meanings.items() if table[key].notna().any())
    yield "Agreement by site", "results", table_html(table) + _note(note)


def _test(test: Any) -> str:
    def interval(table: pd.DataFrame, prefix: str = "") -> pd.Series:
        ends = table.reindex(columns=[f"{prefix}ci_low", f"{prefix}ci_high"]).dropna()
        return pd.Series(
            [" to ".join(map(figure_text, pair)) for pair in ends.to_numpy(float)],
            ends.index,
        )

    def tidy(table: pd.DataFrame) -> pd.DataFrame:
        table = table.copy()
        for prefix in ("", "random_"):
            if f"{prefix}ci_low" in table:
                table[f"{prefix}ci_low"] = interval(table, prefix)
                table = table.drop(columns=f"{prefix}ci_high")
        return table.rename(columns=lambda name: name.replace("ci_low", "interval"))

    if not was_run(test.table):
        see = ': see "What was withheld"' * bool(test.withheld)
        return _paragraph(f"The test was not run{see}.") + _items(test.notes)
    table = tidy(test.table)
    mixed = ["q", "i_squared", "p_heterogeneity", "random_estimate", "random_interval"]
    between = table.reindex(columns=mixed).dropna(how="all")
    html = _paragraph(test.method)
    # To leave room for the p-values, sizes that all rows share are said once, and the
    # kinds only with the components.
    sizes = table.filter(["n_subjects", "n_sites"])
    said = list(sizes) if len(sizes.drop_duplicates()) == 1 else []
    if said and (sample := sample_text(table)):
        html += _paragraph(f"Tested: {sample.strip(' ()')}.")
    hidden = [*mixed, *said, "kind", "standard_error"]
    html += table_html(table.drop(columns=hidden, errors="ignore"))
    if not between.empty:
        html += "<h6>Differences between sites</h6>" + table_html(between)
    if test.by_site is not None and test.by_site["n_subjects"].notna().any():
        sites = table_html(tidy(test.by_site))
        html += f'<details class="mb-3"><summary>Each site</summary>{sites}</details>'
    return html + _items([*test.notes, *test.withheld])


def _own(own: Components) -> str:
    warnings = [text or None for text in own_warnings(own)]
    return table_html(own.summary().assign(warnings=warnings)) + _note(
        "Weight is a component's norm, and strength is that over the tensor's norm."
    )


def _withheld(record: Record) -> list[str]:
    """Say what was withheld: each thing once, with the tests that it concerns."""
    tests: dict[str, list[str]] = {}
    for name, test in record.tests.items():
        for text in test.withheld:
            tests.setdefault(text, []).append(f'"{name}"')
    return [
        *dict.fromkeys(record.withheld),
        *(
            f"In the test{'s' * (len(names) > 1)} {listed(names)}: {text}"
            for text, names in sorted(tests.items(), key=lambda item: len(item[1]))
        ),
    ]


def _methods(model: Any) -> str:
    settings = parameters(model) | {"random_state": repr(model.seed_)}
    # Across machines, these parameters do not describe the run.
    for name in ("measure", "transport", "n_jobs", "verbose"):
        settings.pop(name, None)
    if model.measure_ is not None:
        settings["measure"] = type(model.measure_).__name__
        for name, value in model.measure_.get_params().items():
            settings[f"measure.{name}"] = _setting(value)
    text = methods_text(model)
    return (
        "".join(map(_paragraph, text.split("\n")))
        + f"<h6>References</h6>{_items(references(text), 'small')}"
        + f"<details><summary>All settings</summary>{facts_html(settings)}</details>"
    )


def _setting(value: Any) -> str:
    if isinstance(value, list) and all(isinstance(item, float) for item in value):
        return f"[{', '.join(f'{item:g}' for item in value)}]"
    return repr(value)


def _paragraph(text: str, classes: str = "") -> str:
    return text and f'<p class="{classes}" {_PROSE}>{escape(text)}</p>'


def _note(text: str) -> str:
    return _paragraph(text, "figure-caption")


def _items(texts: Iterable[str], classes: str = "") -> str:
    items = "".join(f"<li>{escape(text)}</li>" for text in texts)
    return items and f'<ul class="{classes}" {_PROSE}>{items}</ul>'


def _figures(pages: Pages, topic: str, of: str | None = None) -> str:
    """Return a topic's figures; the pages of one figure have one caption."""
    images: dict[str, str] = {}
    for page, png in pages:
        if (page.topic, page.of) == (topic, of):
            images[page.caption] = images.get(page.caption, "") + (
                f'<img class="img-fluid d-block" alt="Figure: {page.name}" '
                f'width="{round(_PIXELS_PER_INCH * png_width(png))}" '
                f'src="data:image/png;base64,{base64.b64encode(png).decode()}">'
            )
    return "".join(
        f'<figure class="mb-4">{html}<figcaption class="figure-caption" {_PROSE}>'
        f"{escape(caption)}</figcaption></figure>"
        for caption, html in images.items()
    )
