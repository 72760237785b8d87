import gzip
import re
from copy import copy
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from sklearn.base import clone

from mne_fcncp import FCNCP, ITPC, NCP, JointNCP, Power, read_fcncp
from mne_fcncp.datasets import simulate_epochs
from mne_fcncp.evaluation import compare_conditions
from mne_fcncp.federation.joint import rules
from mne_fcncp.viz import view_of, write_outputs
from mne_fcncp.viz.report import document
from mne_fcncp.viz.report.pages import PAGE_NAME
from mne_fcncp.viz.report.references import references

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


@pytest.mark.slow
def test_report_is_complete_self_contained_and_escaped(named_model, tmp_path):
    report = named_model.report(title=f"Study {NAME}")
    assert isinstance(report, mne.Report) and not plt.get_fignums()
    report.save(tmp_path / "report.html", open_browser=False)
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert "blink" not in page.tags
    for wanted in (
        f"|Study {NAME}|",
        f"|{NAME}|2|24|",
        "|All sites|4|48|",
        "|Shared components|",
        "|Agreement by site|",
        f"|Components of {NAME}|",
        "|Components of b|",
        "|Electrodes|",
        "|Diagnostics|",
        *methods_text(named_model).split("\n"),
    ):
        assert wanted in page.text
    assert all(source.startswith("data:") for source in page.sources)
    assert page.tags.count("img") == 1 + 7  # MNE's logo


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
    text = methods_text(named_model)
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
    text = methods_text(rough_fit(model, epochs.sites["site_1"]))
    for wanted in ("Power", "of 2 cycles", "missing", "95%", "0.01 on channel"):
        assert wanted in text
    assert not re.search("FCNCP|shared|stability|phase", text)

    model = FCNCP(3, "auto", coupling="exact", max_iter=1, tol=0, random_state=0)
    with pytest.warns(match="did not converge"):
        text = methods_text(model.fit(study.sites))
    assert "p < 0.05" in text and "stopped after 1 round, before" in text
    assert not re.search("rho|Morlet", text)


def test_the_seed_reported_repeats_an_unseeded_fit():
    tensor = np.random.default_rng(0).random((4, 5, 6))
    model = NCP(2, n_init=1, tol=1e-2).fit(tensor)
    seed = int(re.search(r"seed was (\d+)", methods_text(model))[1])
    again = NCP(2, n_init=1, tol=1e-2, random_state=seed).fit(tensor)
    assert again.relative_error_ == model.relative_error_


def methods_text(model):
    return view_of(model).methods_text()


def text_of(model, **options):
    """The report's text. Figures are planned and captioned, but not drawn."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(document, "print_figure", lambda *_: {"png": b""})
        return Page("".join(model.report(**options).html)).text


def test_a_joint_report_has_results_first_and_diagnostics_last(joint_models):
    text = text_of(joint_models["all"])
    wanted = [
        "found 3 components in 9 subjects at 3 sites",
        "|<b>$a$|3|120|left, right|16 EEG|20|",
        "|All sites|9|360|",
        "scalp map, time-frequency map and strength by site",
        "|not measurable here|",
        "two sites or more had",
        "doi:10.1016/j.neuroimage.2010.01.073",
        "|Relative error|",
    ]
    places = [text.index(words) for words in wanted]
    assert places == sorted(places)
    assert "withheld" not in text and "Bonawitz" not in text


def test_captions_promise_only_what_a_party_holds(joint_models, partial_models):
    text = text_of(joint_models["coordinator"])
    assert "No site's strength is known" in text and "single subjects" not in text
    assert "|0|not known|not known|" in text and "|not tested" not in text
    assert "scalp map" not in text_of(partial_models["coordinator"])
    text = text_of(joint_models["site"])
    assert (
        "This is the report of Oslo" in text
        and "by subject and condition at Oslo" in text
    )


def test_a_coordinator_shows_the_maps_that_sites_gave(
    model, partial_models, assert_tidy
):
    coordinator, given = copy(partial_models["coordinator"]), model.record_
    coordinator._record_ = replace(
        coordinator.record_,
        maps={"site_2": given.maps["site_2"][[0]]},
        infos={"site_2": given.infos["site_2"]},
        withheld=["<i>site_1</i> kept its maps."],
    )
    figure = coordinator.plot_shared()
    assert_tidy(figure)
    assert [ax.get_title() for ax in figure.axes if ax.images] == ["site_2"]
    text = text_of(coordinator)
    assert (
        "at the sites whose maps" in text and "|<i>site_1</i> kept its maps.|" in text
    )


@pytest.mark.parametrize(
    ("transport", "masked", "wanted"),
    [
        ("in_process", False, "together on one computer"),
        ("rehearsal", True, "a process per site"),
        ("socket", True, "TLS"),
        ("flower", False, "Flower"),
    ],
)
def test_methods_give_the_transport_and_versions_of_the_fit(
    joint_models, transport, masked, wanted
):
    model = copy(joint_models["coordinator"])
    model._record_ = replace(
        model.record_, transport=transport, masked=masked, versions={"mne": "1.2.3"}
    )
    text = methods_text(model)
    assert wanted in text and "used MNE-Python 1.2.3" in text
    assert any("Bonawitz" in source for source in references(text)) == masked
    assert f"(p < {rules.LEVEL})" in text and "sign flips" in text


def test_a_joint_model_of_noise_says_that_it_has_no_component(make_epochs, tmp_path):
    sites = {k: [make_epochs(3 * k + n) for n in range(3)] for k in range(2)}
    measure = ITPC([6, 10, 14], times=[0, 0.2, 0.4], debias=True)
    model = JointNCP(measure=measure, random_state=0).fit(sites)
    report = Page(write_outputs(model, tmp_path).read_text("utf-8")).text
    assert "found 0 components" in report and "sign flips" not in report
    assert sorted(path.name for path in tmp_path.glob("figures/*.png")) == [
        "caps.png",
        "rank.png",
    ]
    assert "|Components|0|" in Page(model._repr_html_()).text
    for figure in (
        model.plot(),
        model.plot_convergence(),
        model.components_["0"].plot(),
    ):
        assert "response was confirmed" in figure.axes[0].texts[0].get_text()


def test_ready_tensors_are_not_said_to_be_tested(study, rough_fit):
    text = text_of(rough_fit(JointNCP(2), study.sites))
    assert "|not tested: no single trials|" in text and "did not converge" in text
    assert "fixed beforehand at 2" in text and "sign flips" not in text


def released(name, folder):
    stored = Path(__file__).parents[1] / "released" / "models" / f"{name}.h5.gz"
    (folder / "old.h5").write_bytes(gzip.decompress(stored.read_bytes()))
    return read_fcncp(folder / "old.h5")


def test_a_released_joint_model_has_a_report_and_knows_its_tests(tmp_path):
    model, other = released("joint-v2", tmp_path), released("joint-v2", tmp_path)
    test = model.record_.tests["sides"]
    text = text_of(other, tests={"again": test})
    assert "|Test: sides|" in text and "|Test: again|" in text
    assert "the other half confirmed" in text and "searches" not in text
    other.shared_["time"] = other.shared_["time"][::-1]
    with pytest.raises(ValueError, match="another model"):
        other.report(tests={"again": test})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No p-value can fall")
@pytest.mark.parametrize("estimator", [NCP(2), FCNCP(3, 2), JointNCP(2)], ids=repr)
def test_every_estimator_reports_its_own_tests_and_no_others(
    estimator, study, rough_fit, tmp_path
):
    one = study.sites["site_1"]
    X = one if isinstance(estimator, NCP) else study.sites
    model = rough_fit(clone(estimator), X)
    assert model.n_components_ == 2 == model.project(one).sizes["component"]
    assert model.project(one)["subject"].equals(one["subject"])
    assert len(model.plot().axes) > len(model.plot(1).axes) > 1
    test = compare_conditions(model, X, refit=False, n_permutations=99)
    model.save(tmp_path / "model.h5")
    loaded = read_fcncp(tmp_path / "model.h5")
    text = text_of(loaded, tests={NAME: test})
    assert f"|Test: {NAME}|" in text and f"|{NAME}:| " in text
    assert f'Test "{NAME}"' in text.split("|Methods|")[-1]
    assert "|Test: " not in text_of(loaded)

    with pytest.warns(match="did not converge"):
        model.set_params(random_state=1).fit(X)
    with pytest.raises(ValueError, match=r"tests\['a'\] is a test of another model"):
        model.report(tests={"a": test})
    unmarked = replace(test, _mark=None, table=test.table[:1])
    with pytest.raises(ValueError, match="another model"):
        loaded.report(tests={"a": unmarked})
    for wrong in (test, [test], {"a": test.table}):
        with pytest.raises(TypeError, match="compare_conditions"):
            loaded.report(tests=wrong)


@pytest.mark.filterwarnings("ignore:No p-value can fall")
def test_a_test_of_one_sites_components_is_said_to_be(model, study):
    own, X = model.components_["site_2"], study.sites["site_2"]
    test = compare_conditions(own, X, refit=False, n_permutations=99)
    assert "of site 'site_2' alone" in text_of(model, tests={"a": test})


def test_strength_is_never_the_name_shown_for_a_relative_weight(model):
    table = model.summary()
    assert table["relative_weight"].equals(table["strength"])
    for text in (text_of(model), Page(model._repr_html_()).text):
        assert "|Relative weight|" in text and "strength" not in text.lower()


@pytest.mark.parametrize("name", ["fcncp", "ncp"])
def test_a_model_of_the_first_release_gives_a_report(name, tmp_path):
    text = text_of(released(f"{name}-v1", tmp_path))
    assert "loadings by channel" in text and "scalp map" not in text  # no montage
    assert "This text was written by" in text


def test_presence_is_counted_among_the_sites_that_told(joint_models):
    text = text_of(joint_models["site"])
    assert "|0|not known|1 of 1|" in text and "not known for 2 sites" in text


def test_what_several_tests_withhold_is_said_once(joint_models):
    model = copy(joint_models["all"])
    result = compare_conditions(model, joint_models["data"], ["left", "right"])
    withheld = {"a": ["Both.", "A small cell."], "b": ["Both."]}
    tests = {name: replace(result, withheld=own) for name, own in withheld.items()}
    model._record_ = replace(model.record_, tests=tests)
    text = text_of(model).split("|What was withheld|")[-1]
    assert '|In the test "a": A small cell.|In the tests "a" and "b": Both.|' in text
    assert text.count("Both.") == 1 and "smaller than min_cell" in text


def test_tests_are_reported_with_their_tables_and_forest_plots(joint_models):
    model = copy(joint_models["all"])
    result = compare_conditions(model, joint_models["data"], ["left", "right"])
    planted = result.table.assign(p_corrected=[0.5, 0.004, np.nan])
    tests = {NAME: replace(result, table=planted, withheld=["Kept."]), "again": result}
    model._record_ = replace(model.record_, tests=tests)
    text = text_of(model)
    summary = text.split(f"|{NAME}:| ")[1].split("|")[0]
    assert re.fullmatch(
        r"In component 1 \(peak at .*, left was .* corrected p = 0.004, .*\)\. There "
        r"was no significant effect in the other component .* could not be tested\.",
        summary,
    )
    low, high = result.table.loc[0, ["ci_low", "ci_high"]]
    assert f"|{low:#.3g} to {high:#.3g}|".replace("-", "\N{MINUS SIGN}") in text
    section = text.split(f"|Test: {NAME}|")[-1].split("|Test: again|")[0]
    assert "|Kept.|" in section and "|Kind|" not in section  # it hid the last p
    assert f'|In the test "{NAME}": Kept.|' in text.split("|What was withheld|")[-1]
    assert methods_text(model).count("Holm's") == 1
    cited = re.findall(r"[A-Z][\w .]+, \d{4}(?=\))", methods_text(model))
    assert len(references(methods_text(model))) == len(set(cited)) >= 7
    assert methods_text(model).count("a score per component") == 1
    forests = [page.name for page in view_of(model).pages() if page.topic == "test"]
    assert forests[1] == "test2-again_forest" and PAGE_NAME.fullmatch(forests[0])
    table = view_of(model).tables()["test-results.csv"].set_index(["test", "component"])
    assert table["estimate"]["again", 0] == result.table["estimate"][0]


def test_a_test_that_lacks_a_site_is_not_given_as_that_of_all(joint_models):
    model = copy(joint_models["all"])
    result = compare_conditions(model, joint_models["data"], ["left", "right"])
    table = result.table.assign(n_subjects=[6, 5, 0], n_sites=[2, 2, 0])
    fewer = replace(result, table=table)
    model._record_ = replace(model.record_, tests={"Side": fewer})
    sample = '"Side" (5 to 6 subjects at 2 sites)'
    assert ", 5 subjects at 2 sites)." in text_of(model)
    assert f"Test {sample}: " in methods_text(model)
    rows = [
        label.get_text() for label in fewer.plot(show=False).axes[0].get_yticklabels()
    ]
    assert "2 of 3 sites" in rows and "All sites" not in rows


def test_methods_do_not_hide_that_fcncp_sends_each_sites_profiles(partial_models):
    model = copy(partial_models["coordinator"])
    model._record_ = replace(model.record_, transport="socket", masked=True)
    assert "received each site's profiles in frequency and time" in methods_text(model)
    assert "every sum" not in methods_text(model)
