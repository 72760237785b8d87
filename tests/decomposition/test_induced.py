"""ERSP through the estimators, the tests and a file."""

import re

import numpy as np
import pytest
from mne.utils import catch_logging
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from mne_fcncp import ERSP, FCNCP, NCP, JointNCP, Power, read_fcncp
from mne_fcncp.datasets import simulate_epochs
from mne_fcncp.evaluation import compare_conditions, select_rank
from mne_fcncp.tensors import site_tensors
from mne_fcncp.viz.report import fits, methods
from mne_fcncp.viz.report.references import references

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
MEASURE = ERSP([4, 6, 9, 12, 16, 20, 24], times=np.arange(-4, 16) / 20, missing="mask")


@pytest.fixture(scope="module")
def sites():
    """An increase at 6 Hz and a decrease at 20 Hz, on two caps."""
    caps = ["biosemi16", "biosemi32", "biosemi16"]
    simulation = simulate_epochs(
        3,
        2,
        0,
        4,
        n_trials=24,
        sfreq=80,
        montage=caps,
        induced=[9, -12],
        random_state=0,
    )
    simulation.sites["site_1"][0].info["bads"] = ["Fz"]
    return simulation.sites


@pytest.fixture(scope="module")
def two(sites):
    return {name: sites[name] for name in ("site_1", "site_2")}


@pytest.fixture(scope="module")
def joint(two):
    return JointNCP(measure=MEASURE, random_state=0).fit(two)


def signs_by_frequency(profiles, freqs, loadings):
    peaks = np.asarray(freqs)[profiles.argmax(axis=0)]
    return dict(zip(peaks, np.sign(np.asarray(loadings).mean(axis=0)), strict=True))


def test_auto_finds_both_signs_on_different_caps(joint):
    for loadings in joint.loadings_.values():
        found = signs_by_frequency(joint.shared_["frequency"], MEASURE.freqs, loadings)
        assert found == {6: 1, 20: -1}
    assert joint.presence_.all(axis=None)


def test_a_saved_model_finds_them_at_a_new_site(joint, sites, tmp_path):
    joint.save(tmp_path / "a-fcncp.h5")
    model = read_fcncp(tmp_path / "a-fcncp.h5")
    assert model.measure_.baseline == joint.measure_.baseline == (-0.261, -0.16)
    assert model.components_["site_1"].signed
    table = model.find_presence(sites["site_3"])
    assert table["present"].all()
    assert sorted(np.sign(table["strength"])) == [-1, 1]
    assert_allclose(model.transform(sites["site_3"]), joint.transform(sites["site_3"]))


def upside_down(subjects):
    """Return power whose every change in dB has the other sign."""
    tfrs = [
        e.compute_tfr("morlet", np.array(MEASURE.freqs), n_cycles=3) for e in subjects
    ]
    for tfr in tfrs:
        tfr.data = 1 / tfr.data
    return tfrs


@pytest.mark.slow
def test_the_other_sign_is_no_replication(joint, sites):
    table = joint.find_presence(upside_down(sites["site_3"]))
    assert list(table["result"]) == ["found with the other sign"] * 2
    assert not table["present"].any()
    assert not joint.summary()["warnings"].str.contains("sign|cancel").any()
    unlike = {"a": sites["site_3"], "b": upside_down(sites["site_3"])}
    measure = clone(MEASURE).set_params(n_cycles=np.array(MEASURE.freqs) / 2)
    model = JointNCP(measure=measure, random_state=0).fit(unlike)
    assert model.n_components_ == 2
    assert model.summary()["warnings"].str.contains("sites differ in sign").all()


def test_one_subjects_artifact_does_not_turn_a_decrease_round(joint, two):
    tensors = site_tensors(MEASURE, two)[1]
    tensors["site_2"][0] *= -3
    table = JointNCP(2, random_state=0).fit(tensors).summary()
    found = dict(zip(table["peak_frequency"], table["direction"], strict=True))
    assert found == {6: "increase", 20: "decrease"}


def test_a_bad_channel_beside_channels_that_one_site_alone_has(joint, two):
    """Masking a channel that holds no response hardly changes the site's own maps."""
    gappy = {site: [epochs.copy() for epochs in own] for site, own in two.items()}
    gappy["site_2"][1].info["bads"] = ["T7", "AF3"]  # the other cap has only the first
    model = JointNCP(measure=MEASURE, random_state=0).fit(gappy)
    maps = [one.components_["site_2"].factors["channel"] for one in (joint, model)]
    assert maps[1].shape == (32, 2)
    assert ((maps[0].T @ maps[1]).max(axis=0) > 0.99).all()


def test_log_power_is_decomposed_with_a_warning(two):
    measure = clone(MEASURE).set_params(baseline=None)
    with catch_logging("warning") as log:
        NCP(1, measure=measure, n_init=1, max_iter=3).fit(two["site_2"])
    assert "Log power has an offset" in log.getvalue()


def test_fcncp_shares_both(two):
    model = FCNCP(2, 2, measure=MEASURE, n_init=1, max_iter=30, random_state=0).fit(two)
    for own in model.components_.values():
        factors = own.factors["frequency"], MEASURE.freqs, own.factors["subject"]
        assert signs_by_frequency(*factors) == {6: 1, 20: -1}


@pytest.mark.slow
def test_in_a_pipeline_and_a_choice_of_rank(sites):
    steps = MEASURE, NCP(2, n_init=1, random_state=0), LinearRegression()
    pipeline = make_pipeline(*steps).fit(sites["site_1"], np.arange(4))
    features = pipeline[:-1].transform(sites["site_3"])
    assert sorted(np.sign(features.mean(axis=0))) == [-1, 1]
    subjects = sites["site_1"] + sites["site_3"]
    assert select_rank(subjects, [1, 2, 3], measure=MEASURE, random_state=0).rank == 2


def test_equal_counts_are_scored_on_the_tensor(joint, two):
    result = compare_conditions(joint, two, ["left", "right"])
    assert "Scores are of the measure over all trials" in result.method
    assert "(dB, " in result.plot(show=False).axes[0].get_xlabel()
    loadings = joint.loadings_["site_1"].to_numpy()
    assert_allclose(result.scores[:4].values.reshape(8, 2), loadings, rtol=0.1)


@pytest.mark.slow
def test_unequal_counts_are_scored_on_held_out_trials(two):
    def fewer(epochs):
        return epochs.copy().drop(np.flatnonzero(epochs.events[:, 2] == 1)[12:])

    unequal = {name: list(map(fewer, subjects)) for name, subjects in two.items()}
    model = JointNCP(2, measure=MEASURE, random_state=0).fit(unequal)
    result = compare_conditions(model, unequal, ["left", "right"])
    assert "held-out trials" in result.method
    means = result.table[["mean_left", "mean_right"]].to_numpy()
    assert np.sign(np.sort(means, axis=0)).tolist() == [[-1, -1], [1, 1]]
    own = NCP(1, measure=MEASURE, n_init=1, random_state=0).fit(unequal["site_2"])
    with pytest.warns(RuntimeWarning, match="No p-value can fall below"):
        result = compare_conditions(own, unequal["site_2"], ["left", "right"])
    assert "held-out trials" in result.method
    assert result.table["p_value"].notna().all()


def test_summaries_and_figures_name_the_direction(joint):
    table = joint.summary()
    assert dict(zip(table["peak_frequency"], table["direction"], strict=True)) == {
        6: "increase",
        20: "decrease",
    }
    own = joint.components_["site_2"]
    assert_allclose(
        own.summary()["change"], joint.loadings_["site_2"].mean(), rtol=0.05
    )
    fall = int(table["peak_frequency"].argmax())
    figure = joint.plot(fall, show=False)
    scalp, _, strengths, scale = figure.axes
    assert scalp.texts[0].get_text().endswith("; decrease")
    red, _, blue, _ = scalp.images[0].cmap(1.0)
    assert blue > red
    assert scale.get_ylim() == (-1, 1)
    assert strengths.get_xlabel() == "Strength (ERSP, dB)"
    assert strengths.get_xlim()[0] < joint.loadings_["site_2"][fall].mean() < 0
    scalp, *others = own.plot(fall, show=False).axes
    assert re.search(r"decrease of \d\.\d dB", scalp.texts[0].get_text())
    assert others[1].get_ylim()[0] < own.factors["subject"][:, fall].min() < 0


def test_the_methods_say_how_it_was_computed(joint):
    text = methods.methods_text(joint, None, fits.of_joint(joint), {})
    assert "the dB were taken before averaging" in text
    assert "16 components, half of them increases and half decreases" in text
    assert "Only the loadings" in text
    assert "background" not in text
    assert "from -0.261 s to -0.16 s" in text.replace("\N{MINUS SIGN}", "-")
    assert any("Makeig" in source for source in references(text))


@pytest.mark.parametrize("model", [NCP(1, n_init=1), JointNCP(1)])
@pytest.mark.parametrize("gain", [1, 10])
def test_power_that_one_subject_dominates_points_to_ersp(make_epochs, model, gain):
    subjects = [make_epochs(seed) for seed in range(6)]
    subjects[0].apply_function(lambda data: gain * data)
    model = clone(model).set_params(measure=Power([8, 12], times=[0, 0.2, 0.4]))
    X = subjects if isinstance(model, NCP) else {"a": subjects[:3], "b": subjects[3:]}
    with catch_logging() as log:
        model.set_params(random_state=0).fit(X)
    assert ("use the measure ERSP" in log.getvalue()) == (gain > 1)
