import re
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest

from mne_fcncp import FCNCP, ITPC, NCP, Power
from mne_fcncp.datasets import simulate_epochs
from mne_fcncp.viz.report.methods import methods_paragraph

NAME = '<blink id="x">Tromsø</blink> & $\\a$'


class Page(HTMLParser):
    """The tags, visible text and loaded resources of some HTML."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.sources = [], "", []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        wanted = "href" if tag == "link" else "src"
        self.sources += [value for key, value in attrs if key == wanted]

    def handle_data(self, data):
        if self.lasttag not in ("script", "style"):
            self.text += f"{data}|"


@pytest.fixture(scope="module")
def epochs():
    return simulate_epochs(2, 1, 0, 2, n_trials=6, montage="biosemi16", random_state=0)


@pytest.fixture(scope="module")
def named_model(epochs):
    """A model in which a site and a condition have an awkward name."""
    first, second = ([e.copy() for e in site] for site in epochs.sites.values())
    for subject in first:
        subject.event_id = {NAME: 1, "right": 2}
    measure = ITPC([5, 6, 8], n_cycles=[2, 2, 3], times=[0, 0.2, 0.4], debias=True)
    model = FCNCP(1, 1, measure=measure, rho=0.5, n_init=2, n_resamples=3, tol=1e-4)
    return model.set_params(random_state=7).fit({NAME: first, "b": second})


def test_report_is_complete_self_contained_and_escaped(named_model, tmp_path):
    report = named_model.report(title=f"Study {NAME}")
    assert isinstance(report, mne.Report) and not plt.get_fignums()
    report.save(tmp_path / "report.html", open_browser=False)
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert "blink" not in page.tags
    for wanted in (
        f"|Study {NAME}|",
        "|Data|",
        "|6 per subject and condition, 24 in all|",
        "|Convergence|",
        "|Shared components|",
        f"|Agreement at {NAME}|",
        f"|Components of {NAME}|",
        "|Components of b|",
        "|Stability|",
        methods_paragraph(named_model),
    ):
        assert wanted in page.text
    assert all(source.startswith("data:") for source in page.sources)
    assert page.tags.count("img") == 1 + 6  # MNE's logo


def test_notebook_html_has_the_summary_and_is_escaped(named_model):
    components = named_model.components_[NAME]
    row = components.summary().iloc[0]
    for described in (named_model, components):
        page = Page(described._repr_html_())
        assert "blink" not in page.tags and f"|{NAME}|" in page.text
        assert f"|shared|{row.peak_channel}|{row.peak_frequency:g}|" in page.text


def test_an_unfitted_estimator_shows_its_parameters():
    page = Page(FCNCP({NAME: 4}, rho=0.25)._repr_html_())
    assert "not fitted" in page.text and "|rho|0.25|" in page.text
    assert "blink" not in page.tags


def test_methods_give_the_settings_used(named_model):
    text = methods_paragraph(named_model)
    for wanted in (
        "pairwise phase consistency",
        "3 frequencies (5 to 8 Hz) and 3 times (0 to 0.4 s)",
        "2 to 3 cycles",
        "best of 2 random starts",
        "1 component at each site",
        "fixed beforehand at 1",
        "rho = 0.5",
        f"converged after {named_model.n_rounds_} round",
        f"{named_model.relative_error_['b']:.3f} at b",
        "3 bootstrap samples",
        "seed was 7",
    ):
        assert wanted in text
    assert not re.search("L1|missing|principal|shifted", text)


def test_methods_follow_other_settings(epochs, study, rough_fit):
    measure = Power([6, 8], n_cycles=2, times=[0, 0.2], missing="mask")
    model = NCP("pca", measure=measure, sparsity={"channel": 0.01})
    text = methods_paragraph(rough_fit(model, epochs.sites["site_1"]))
    for wanted in ("Power", "of 2 cycles", "missing", "95%", "0.01 on channel"):
        assert wanted in text
    assert not re.search("FCNCP|shared|stability|phase", text)

    model = FCNCP(3, "auto", coupling="exact", max_iter=1, tol=0, random_state=0)
    with pytest.warns(match="did not converge"):
        text = methods_paragraph(model.fit(study.sites))
    assert "p < 0.05" in text and "stopped after 1 round, before" in text
    assert not re.search("rho|Morlet", text)


def test_the_seed_reported_repeats_an_unseeded_fit():
    tensor = np.random.default_rng(0).random((4, 5, 6))
    model = NCP(2, n_init=1, tol=1e-2).fit(tensor)
    seed = int(re.search(r"seed was (\d+)", methods_paragraph(model))[1])
    again = NCP(2, n_init=1, tol=1e-2, random_state=seed).fit(tensor)
    assert again.relative_error_ == model.relative_error_
