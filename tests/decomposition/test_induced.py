"""ERSP through the estimators, the tests and a file."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from mne_fcncp import ERSP, FCNCP, NCP, JointNCP, read_fcncp
from mne_fcncp.datasets import simulate_epochs
from mne_fcncp.evaluation import compare_conditions, select_rank

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
MEASURE = ERSP([4, 6, 9, 12, 16, 20, 24], times=np.arange(-4, 16) / 20, missing="mask")


@pytest.fixture(scope="module")
def sites():
    """An increase at 6 Hz and a decrease at 20 Hz, on two caps."""
    caps = ["biosemi16", "biosemi32", "biosemi16"]
    simulation = simulate_epochs(
        3, 2, 0, 4, n_trials=24, sfreq=80, montage=caps, induced=True, random_state=0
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


def test_fcncp_shares_both(two):
    model = FCNCP(2, 2, measure=MEASURE, n_init=1, max_iter=30, random_state=0).fit(two)
    for own in model.components_.values():
        factors = own.factors["frequency"], MEASURE.freqs, own.factors["subject"]
        assert signs_by_frequency(*factors) == {6: 1, 20: -1}


def test_in_a_pipeline_and_a_choice_of_rank(sites):
    steps = MEASURE, NCP(2, n_init=1, random_state=0), LinearRegression()
    pipeline = make_pipeline(*steps).fit(sites["site_1"], np.arange(4))
    features = pipeline[:-1].transform(sites["site_3"])
    assert sorted(np.sign(features.mean(axis=0))) == [-1, 1]
    subjects = sites["site_1"] + sites["site_3"]
    assert select_rank(subjects, [1, 2, 3], measure=MEASURE, random_state=0).rank == 2


def test_equal_counts_are_scored_on_the_tensor(joint, two):
    result = compare_conditions(joint, two, ["left", "right"])
    assert "Scores are those of the tensor" in result.method
    loadings = joint.loadings_["site_1"].to_numpy()
    assert_allclose(result.scores[:4].values.reshape(8, 2), loadings, rtol=0.1)


def test_unequal_counts_are_scored_on_held_out_trials(two):
    def fewer(epochs):
        return epochs.copy().drop(np.flatnonzero(epochs.events[:, 2] == 1)[12:])

    unequal = {name: list(map(fewer, subjects)) for name, subjects in two.items()}
    model = JointNCP(2, measure=MEASURE, random_state=0).fit(unequal)
    result = compare_conditions(model, unequal, ["left", "right"])
    assert "held-out trials" in result.method
    means = result.table[["mean_left", "mean_right"]].to_numpy()
    assert np.sign(np.sort(means, axis=0)).tolist() == [[-1, -1], [1, 1]]
    own = NCP(2, measure=MEASURE, n_init=1, random_state=0).fit(unequal["site_2"])
    with pytest.warns(RuntimeWarning, match="No p-value can fall below"):
        result = compare_conditions(own, unequal["site_2"], ["left", "right"])
    assert "held-out trials" in result.method
    assert result.table["p_value"].notna().all()
