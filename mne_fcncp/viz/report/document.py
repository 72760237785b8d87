"""A fitted model as one self-contained `mne.Report`."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import mne
import pandas as pd

from mne_fcncp.viz.labels import held_components, is_coupled, is_joint
from mne_fcncp.viz.markup import (
    facts_html,
    outcome,
    parameters,
    table_html,
    tensor_shape,
)
from mne_fcncp.viz.report.methods import methods_paragraph
from mne_fcncp.viz.report.pages import Page, render_pages
from mne_fcncp.viz.topography import channel_groups, type_title

if TYPE_CHECKING:
    from mne_fcncp.decomposition import FCNCP, NCP, Components

_PIXELS_PER_INCH = 130
_CAPTIONS = {
    "joint": "Each map is relative to its own peak. Strength is what a component adds "
    "at its peak.",
    "rank": "The components that were confirmed in the half of the data that was not "
    "fitted, and the distinct responses among them.",
    "convergence": "The relative error is the norm of the residual over that of the "
    "tensor. The fit stops once it changes by less than tol.",
    "shared": "The global profiles of each shared component, and its pattern at each "
    "site. Each map is relative to its own peak.",
    "correlations": "Correlations between the profiles that the sites found alone. A "
    "shared component matches in every coupled mode. Candidates are numbered as "
    "before coupling, not as the final components.",
    "components": "Each map is relative to its own peak. Each mode's loadings have "
    "unit norm.",
    "stability": "Mean congruence of each component with its partner in fits from "
    "other random starts, and in fits to resampled subjects where these were made. "
    "At 1 a component always comes back; one far below should not be interpreted.",
}
_REFERENCE = (
    "Cai Y, Liu H, Wang X, Li H, Wang Z, Yang C, Cong F. FCNCP: A coupled nonnegative "
    "CANDECOMP/PARAFAC decomposition based on federated learning."
)


def make_report(model: FCNCP | NCP, *, title: str | None = None) -> mne.Report:
    """Gather data, convergence, components, stability and methods in a report.

    Parameters
    ----------
    model : FCNCP | NCP
        A fitted model.
    title : str | None
        The report's title.

    Returns
    -------
    report : mne.Report
        The report. Its ``save`` writes one self-contained HTML file.
    """
    return assemble_report(model, list(render_pages(model, ["png"])), title)


def assemble_report(
    model: FCNCP | NCP, pages: Sequence[Page], title: str | None = None
) -> mne.Report:
    """Return the report of ``model``, whose figures are ``pages``."""
    sites = held_components(model)
    elsewhere = "Each site's components stay in that site's own report."
    if is_joint(model):
        report = mne.Report(title=title or "JointNCP report", verbose=False)
        components = table_html(model.summary()) + _figures(pages, "joint")
        fit = _figures(pages, "rank") + _figures(pages, "convergence")
        report.add_html(facts_html(outcome(model)) + _data(sites, elsewhere), "Data")
        report.add_html(components, "Components")
        report.add_html(fit, "Fit")
        return report
    sections = [
        ("Data", "data", facts_html(outcome(model)) + _data(sites, elsewhere)),
        (
            "Convergence",
            "convergence",
            _figures(pages, "convergence")
            or _paragraph("The history of the rounds is in the coordinator's report."),
        ),
    ]
    if is_coupled(model):
        figures = _figures(pages, "shared") + _figures(pages, "correlations")
        sections.append(("Shared components", "components", _shared(model) + figures))
    for index, site in enumerate(sites):
        name = "Components" if site.site is None else f"Components of {site.site}"
        html = table_html(site.summary()) + _paragraph(
            "Weight is a component's norm, and strength is that over the tensor's norm."
        )
        sections.append(
            (name, "components", html + _figures(pages, "components", index))
        )
    unmeasured = "Stability was not measured. Fit with n_init > 1 or n_resamples > 0."
    stability = _figures(pages, "stability")
    sections += [
        (
            "Stability",
            "stability",
            stability or _paragraph(unmeasured if sites else elsewhere),
        ),
        ("Methods", "methods", _methods(model)),
    ]
    report = mne.Report(title=title or f"{type(model).__name__} report", verbose=False)
    for name, tag, html in sections:
        report.add_html(html, name, tags=(tag,))
    return report


def _data(sites: Sequence[Components], otherwise: str) -> str:
    html = ""
    for site in sites:
        channels = trials = None
        if site.info is not None:
            groups = channel_groups(site.info).items()
            channels = ", ".join(f"{len(i)} {type_title(kind)}" for kind, i in groups)
        if (
            site.n_trials is not None
            and (known := site.n_trials[site.n_trials > 0]).size
        ):
            span = " to ".join(dict.fromkeys(map(str, (known.min(), known.max()))))
            trials = f"{span} per subject and condition, {known.sum()} in all"
        facts = {"Channels": channels, "Trials": trials}
        if site.site is not None:
            html += f"<h6>{escape(site.site)}</h6>"
            facts = {"Tensor": tensor_shape(site)} | facts
        html += facts_html(facts)
    return html or _paragraph(otherwise)


def _shared(model: Any) -> str:
    if not any(model.n_shared_.values()):
        return _paragraph("The sites share no component.")
    peaks = {
        f"peak_{mode}": pd.Series(model.coords_[mode][profiles.argmax(axis=0)])
        for mode, profiles in model.shared_.items()
        if mode in ("channel", "frequency", "time")
    }
    agreement = {
        f"Agreement at {site}": values.map("{:.2f}".format)
        for site, values in model.agreement_.items()
    }
    table = pd.DataFrame(peaks | {"p_value": pd.Series(model.p_values_)} | agreement)
    return table_html(table.rename_axis("component")) + _paragraph(
        "Agreement is the weakest correlation, over the coupled modes, of a site's own "
        "profiles with the other sites', before coupling. Where it is given, p is the "
        "chance of so good a match among profiles shifted at random."
    )


def _methods(model: Any) -> str:
    settings = parameters(model) | {"random_state": repr(model.seed_)}
    del settings["measure"]
    if model.measure_ is not None:
        settings["measure"] = type(model.measure_).__name__
        for name, value in model.measure_.get_params().items():
            settings[f"measure.{name}"] = _setting(value)
    return (
        _paragraph(methods_paragraph(model))
        + _paragraph(_REFERENCE) * is_coupled(model)
        + f"<details><summary>All settings</summary>{facts_html(settings)}</details>"
    )


def _setting(value: Any) -> str:
    if isinstance(value, list) and all(isinstance(item, float) for item in value):
        return f"[{', '.join(f'{item:g}' for item in value)}]"
    return repr(value)


def _paragraph(text: str) -> str:
    return f'<p style="max-width: 50em">{escape(text)}</p>'


def _figures(pages: Sequence[Page], topic: str, site: int | None = None) -> str:
    images = "".join(
        f'<img class="img-fluid d-block" alt="Figure: {page.name}" '
        f'width="{round(_PIXELS_PER_INCH * page.width)}" '
        f'src="data:image/png;base64,{base64.b64encode(page.files["png"]).decode()}">'
        for page in pages
        if (page.topic, page.site) == (topic, site)
    )
    caption = f'<figcaption class="figure-caption">{_CAPTIONS[topic]}</figcaption>'
    return images and f'<figure class="my-4">{images}{caption}</figure>'
