"""A fitted model as one self-contained `mne.Report`, with its results first."""

from __future__ import annotations

from collections.abc import Iterator
from html import escape
from typing import TYPE_CHECKING, Any

import mne

from mne_fcncp.viz.labels import (
    site_title,
)
from mne_fcncp.viz.markup import (
    PROSE,
    bullets,
    facts_html,
    paragraph,
    parameters,
    summary_html,
    titled,
)
from mne_fcncp.viz.report.cautions import of_data
from mne_fcncp.viz.report.effects import comparison_html, withheld_html
from mne_fcncp.viz.report.electrodes import electrodes_html
from mne_fcncp.viz.report.findings import findings, verdict
from mne_fcncp.viz.report.pages import Pages, figures_html
from mne_fcncp.viz.report.printing import print_figure
from mne_fcncp.viz.report.references import references
from mne_fcncp.viz.report.results import Section, averages_html, groups_html
from mne_fcncp.viz.report.views import View, view_of

if TYPE_CHECKING:
    from mne_fcncp.viz.labels import Model


def model_html(model: Model) -> str:
    """Describe an estimator for a notebook: its fit, or else its parameters."""
    name = type(model).__name__
    if "components_" not in vars(model):
        return titled(f"{name} (not fitted)", facts_html(parameters(model)))
    return titled(name, facts_html(view_of(model).outcome()) + summary_html(model))


def make_report(view: View, title: str | None = None) -> mne.Report:
    """Gather a model's results, methods and diagnostics in a report."""
    pages = [(p, print_figure(p.plot, ["png"])["png"]) for p in view.pages()]
    return assemble_report(view, pages, title)


def assemble_report(view: View, pages: Pages, title: str | None = None) -> mne.Report:
    """Return the report of a model, whose figures are ``pages``."""
    model, record = view.model, view.record
    study = f"{record.study}: " if record and record.study else ""
    title = title or f"{study}{type(model).__name__} report"
    report = mne.Report(title=title, verbose=False)
    for name, tag, html in _sections(view, pages):
        report.add_html(html, name, tags=(tag,))
    return report


def _sections(view: View, pages: Pages) -> Iterator[Section]:
    yield "Summary", "results", _summary(view) + _warnings(view)
    yield "Participants", "data", groups_html(view.averages) + view.participants()
    if view.averages:
        yield "Grand averages", "results", averages_html(view.averages, pages)
    yield from view.sections(pages)
    for name, test in view.tests.items():
        sentences = findings(test, view.peaks(test))
        html = comparison_html(test, sentences, figures_html(pages, "test", name))
        yield f"Test: {name}", "results", html
    yield from view.site_sections(pages)
    if kept := view.withheld():
        yield "What was withheld", "data", withheld_html(kept)
    if electrodes := electrodes_html(view.caps(), figures_html(pages, "caps")):
        yield "Electrodes", "data", electrodes
    yield "Methods", "methods", _methods(view.model, view.methods_text())
    fit = facts_html(view.outcome()) + figures_html(pages, "diagnostics")
    yield "Diagnostics", "diagnostics", fit


def _summary(view: View) -> str:
    html = paragraph(f"{view.headline()}.", "fs-5")
    for name, test in view.tests.items():
        found = escape(verdict(test, view.peaks(test)))
        html += f"<p {PROSE}><strong>{escape(name)}:</strong> {found}</p>"
    notes = []
    if view.record and len(view.model.components_) == 1:
        notes.append(
            f"This is the report of {site_title(*view.model.components_)}. It shows "
            "the consortium's results, and then the site's own. It holds values of "
            "single subjects, so treat it as personal data."
        )
    if view.withheld():
        notes.append('Some results stayed at the sites: see "What was withheld".')
    return html + "".join(map(paragraph, notes))


def _warnings(view: View) -> str:
    model = view.model
    items = [
        f"<strong>{view.noun} {n}: {escape(warning)}.</strong> {escape(explanation)}"
        for n, warning, explanation in view.cautions().to_numpy()
    ]
    items[:0] = [escape(text.replace("`", "")) for text in of_data(model, view.record)]
    if not model.converged_:
        advice = "Raise max_iter or tol, or use fewer components."
        items.insert(0, f"<strong>The fit did not converge.</strong> {advice}")
    if not items:
        return ""
    return (
        f'<div class="alert alert-warning" role="note" {PROSE}><h6>Warnings</h6>'
        f'<ul class="mb-0"><li>{"</li><li>".join(items)}</li></ul></div>'
    )


def _methods(model: Any, text: str) -> str:
    settings = parameters(model) | {"random_state": repr(model.seed_)}
    # Across machines, these parameters do not describe the run.
    for name in ("measure", "transport", "n_jobs", "verbose"):
        settings.pop(name, None)
    if model.measure_ is not None:
        settings["measure"] = type(model.measure_).__name__
        for name, value in model.measure_.get_params().items():
            settings[f"measure.{name}"] = _setting(value)
    return (
        "".join(map(paragraph, text.split("\n")))
        + f"<h6>References</h6>{bullets(references(text), 'small')}"
        + f"<details><summary>All settings</summary>{facts_html(settings)}</details>"
    )


def _setting(value: Any) -> str:
    if isinstance(value, list) and all(isinstance(item, float) for item in value):
        return f"[{', '.join(f'{item:g}' for item in value)}]"
    return repr(value)
