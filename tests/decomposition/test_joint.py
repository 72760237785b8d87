import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from mne_fcncp import ITPC, JointNCP, Power, TrialPower, read_fcncp
from mne_fcncp.datasets import add_response, simulate_epochs, simulate_tensors
from mne_fcncp.evaluation import compare_conditions
from mne_fcncp.federation.joint.coordinator import JointCoordinator
from mne_fcncp.federation.joint.local_run import make_sites
from mne_fcncp.federation.joint.messages import Appraise
from mne_fcncp.federation.joint.settings import JointSettings
from mne_fcncp.federation.joint.site import JointSite
from mne_fcncp.messaging.codec import pack, unpack
from mne_fcncp.messaging.protocol import ProtocolError

AXES = {"freqs": np.arange(4.0, 33, 2), "times": np.arange(-0.1, 0.9, 0.04)}
MEASURE = ITPC(**AXES, debias=True, missing="mask")
SMALL = {"n_trials": 20, "sfreq": 100, "snr": 1.5}


def simulate(*arguments, montage="biosemi16", **options):
    return simulate_epochs(*arguments, montage=montage, **SMALL | options)


def nearest(model, frequency):
    return int((model.summary()["peak_frequency"] - frequency).abs().idxmin())


@pytest.fixture(scope="module")
def study():
    """6 Hz at all sites, 20 Hz at the first and the last, 12 Hz at the last."""
    caps = ["biosemi32", "biosemi32", "biosemi16"]
    pair = [["site_1", "site_3"]]
    return simulate(3, 1, [0, 0, 1], 4, shared_by=pair, montage=caps, random_state=0)


@pytest.fixture(scope="module")
def model(study):
    return JointNCP(measure=MEASURE, random_state=0).fit(study.sites)


def test_responses_of_all_some_and_one_come_back_as_such(study, model):
    assert model.n_components_ == 3
    order = [nearest(model, hz) for hz in (6, 20, 12)]
    assert (model.presence_.dtypes == "bool").all()
    assert model.presence_.columns.tolist() == list(study.sites)
    assert_array_equal(model.presence_.loc[order], [[1, 1, 1], [1, 0, 1], [0, 0, 1]])
    table = model.summary().loc[order]
    assert table["kind"].tolist() == ["shared by all", "shared by some", "private"]
    assert table["warnings"].tolist() == [""] * 3
    assert_allclose(table["peak_time"], [0.2, 0.45, 0.65], atol=0.05)
    assert model.rank_evidence_["n_reproducible"].max() > 3  # twins counted once
    assert model.n_exchanges_ <= 1500


def test_the_map_of_a_small_caps_private_response_is_no_other_sites_noise(model):
    assert model.summary().loc[nearest(model, 12), "peak_channel"] == "C3"


def test_a_site_has_its_own_channels_and_a_loading_per_subject_and_condition(
    study, model
):
    truth, own = study.truth["site_3"], model.components_["site_3"]
    assert own.coords["channel"].tolist() == study.sites["site_3"][0].ch_names
    planted = truth["channel"][:, 0] / np.linalg.norm(truth["channel"][:, 0])
    assert planted @ own.factors["channel"][:, nearest(model, 6)] > 0.95
    features = model.transform(study.sites["site_3"])
    loadings = model.loadings_["site_3"].unstack("condition")
    assert_allclose(features, loadings, atol=1e-8)
    assert model.get_feature_names_out()[:2].tolist() == ["joint0_left", "joint0_right"]


@pytest.mark.slow
def test_a_new_lab_tests_presence_with_the_saved_model_alone(model, tmp_path):
    model.save(tmp_path / "a-fcncp.h5")
    read = read_fcncp(tmp_path / "a-fcncp.h5")
    pd.testing.assert_frame_equal(read.summary(), model.summary())
    pd.testing.assert_frame_equal(read.presence_, model.presence_)
    lab = simulate(1, 2, 0, 3, montage="GSN-HydroCel-65_1.0", random_state=5)
    subjects = lab.sites["site_1"]
    present = read.find_presence(subjects)["present"]
    assert [present[nearest(model, hz)] for hz in (6, 20, 12)] == [True, True, False]
    assert_array_equal(read.transform(subjects), model.transform(subjects))


def test_a_map_that_a_cap_cannot_see_is_not_measurable(model):
    subjects = simulate(1, 2, 0, 3, random_state=5).sites["site_1"]
    frontal = [epochs.pick(["Fp1", "Fp2", "Fz"]) for epochs in subjects]
    row = model.find_presence(frontal).loc[nearest(model, 20)]  # it lies at Oz
    assert row["result"] == "not measurable here"
    assert np.isnan(row["strength"])


def test_noise_gives_no_component_and_the_empty_model_works(tmp_path):
    sites = simulate(2, 0, 0, 3, random_state=1).sites
    with mne.utils.catch_logging("warning") as log:
        model = JointNCP(measure=MEASURE, random_state=0).fit(sites)
    assert "give n_components a number" in log.getvalue()
    assert model.presence_.shape == (0, 2)
    assert model.summary().empty
    assert model.transform(sites["site_1"]).shape == (3, 0)
    assert model.find_presence(sites["site_1"]).empty
    model.save(tmp_path / "a-fcncp.h5")
    assert read_fcncp(tmp_path / "a-fcncp.h5").n_components_ == 0


def test_at_a_given_rank_noise_is_present_nowhere():
    sites = simulate(2, 0, 0, 3, random_state=1).sites
    model = JointNCP(3, measure=MEASURE, tol=1e-6, random_state=0).fit(sites)
    assert not model.presence_.any(axis=None)
    assert model.summary()["warnings"].str.contains("does not reproduce").all()


def test_one_subjects_response_and_a_peak_at_the_edge_are_flagged():
    sites = simulate(2, 1, 0, 3, random_state=2).sites
    sites["site_1"][0] = add_response(sites["site_1"][0], 32, 0.5, np.full(16, 2e-5))
    model = JointNCP(2, measure=MEASURE, random_state=0).fit(sites)
    flags = model.summary()["warnings"]
    assert flags[nearest(model, 6)] == ""
    assert "one subject carries it" in flags[nearest(model, 32)]
    assert "edge of the frequency axis" in flags[nearest(model, 32)]


@pytest.mark.slow
def test_ready_tensors_are_counted_but_presence_is_not_guessed(study):
    tensors = {name: MEASURE.fit_transform(one) for name, one in study.sites.items()}
    model = JointNCP(random_state=0).fit(tensors)
    assert model.n_components_ == 3
    assert model.presence_.isna().all(axis=None)
    assert set(model.by_site_["result"]) == {"not tested: no single trials"}
    with pytest.raises(ValueError, match="needs a model of phase coherence"):
        model.find_presence(tensors["site_1"])


def test_plain_arrays_and_sites_by_label_work_in_a_pipeline():
    sites = simulate_tensors(2, 3, 0, 6, noise=0.05, random_state=0).sites
    arrays = [tensor.to_numpy()[:, 0, :8].astype("f4") for tensor in sites.values()]
    X, labels = np.concatenate(arrays), np.repeat(["a", "b"], 6)
    pipeline = make_pipeline(
        JointNCP(2, tol=1e-6, random_state=0), LogisticRegression()
    )
    pipeline.fit(X, [0, 1] * 6, jointncp__sites=labels)
    alike = JointNCP(2, tol=1e-6, random_state=0).fit(arrays)
    assert list(alike.shared_) == [1, 2, 3]
    assert_allclose(pipeline[0].transform(X), alike.transform(arrays), atol=1e-12)
    assert pipeline.predict(X).shape == (12,)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Power, TrialPower])
def test_power_is_decomposed_without_a_test_of_presence(kind):
    sites = simulate(2, 1, 0, 2, n_trials=4, random_state=0).sites
    model = JointNCP(2, measure=kind(**AXES), tol=1e-5, random_state=0).fit(sites)
    assert model.presence_.isna().all(axis=None)
    assert_allclose(
        model.project(sites["site_1"]).to_numpy().reshape(-1, 2),
        model.loadings_["site_1"],
    )


def test_caps_with_nothing_in_common_are_refused_with_a_way_forward(make_epochs):
    sites = {"a": [make_epochs()], "b": [make_epochs(1, names=["E1", "E2"])]}
    with pytest.raises(
        ValueError, match=r"'b' has no channel in common.*montage.*FCNCP"
    ):
        JointNCP(1).fit(sites)


def test_auto_says_what_it_lacks(make_epochs):
    sites = {seed: [make_epochs(seed, n_trials=4)] for seed in range(2)}
    with pytest.raises(ValueError, match="four trials"):
        JointNCP().fit(sites)


@pytest.mark.slow
def test_a_run_that_is_stored_and_resumed_at_every_step_ends_the_same():
    subjects = simulate(2, 1, 0, 2, n_trials=10, random_state=0).sites
    options = {"tol": 0.1, "random_state": 0}
    expected = JointNCP(measure=MEASURE, **options).fit(subjects)
    settings, sites = JointSettings(**options), make_sites(subjects, MEASURE, None)[1]
    leader = JointCoordinator(settings, list(subjects))

    def resumed(new, old):
        new.set_state(unpack(pack(old.get_state())))
        return new

    while requests := leader.requests():
        leader.advance({site.name: site.handle(requests[site.name]) for site in sites})
        if isinstance(request := requests[sites[0].name], Appraise):
            with pytest.raises(ProtocolError, match="not due"):  # it is answered once
                sites[0].handle(request)
        leader = resumed(JointCoordinator(settings, list(subjects)), leader)
        sites = [resumed(JointSite(s.name, s.tensor, s.folds), s) for s in sites]
    model = JointNCP()._adopt(settings, None, leader, sites)
    assert model.n_components_ == 1
    assert_array_equal(model.shared_["channel"], expected.shared_["channel"])
    pd.testing.assert_frame_equal(model.by_site_, expected.by_site_)


@pytest.mark.slow
def test_a_rehearsal_over_sockets_gives_the_same_model():
    sites = simulate(2, 1, 0, 2, n_trials=10, random_state=0).sites
    model, other = (
        JointNCP(measure=MEASURE, tol=1e-3, transport=way, random_state=0).fit(sites)
        for way in ("in_process", "socket")
    )
    assert model.n_components_ == 1
    for mode, profiles in model.shared_.items():
        assert_allclose(other.shared_[mode], profiles, atol=1e-6)
    pd.testing.assert_frame_equal(other.by_site_, model.by_site_, atol=1e-6)


def test_a_site_may_be_one_epochs_object_or_a_generator():
    first, second = simulate(2, 1, 0, 2, n_trials=10, random_state=0).sites.values()
    sites = {"a": first[0], "b": (epochs for epochs in second)}
    model = JointNCP(1, measure=MEASURE, tol=1e-3, random_state=0).fit(sites)
    assert [len(rows) for rows in model.loadings_.values()] == [2, 4]
    assert model.presence_.loc[0, "b"]


def test_a_response_is_not_called_private_if_a_site_cannot_see_it():
    sites = simulate(3, 2, 0, 2, n_trials=12, random_state=0).sites
    sites["site_3"] = [epochs.pick(["Fp1", "Fz", "Cz"]) for epochs in sites["site_3"]]
    model = JointNCP(2, measure=MEASURE, tol=1e-4, random_state=0).fit(sites)
    kinds = model.summary()["kind"]
    assert kinds[nearest(model, 6)] == "shared by all"
    assert kinds[nearest(model, 20)] == "not tested at every site"


@pytest.mark.slow
def test_what_one_subject_carries_is_set_aside_and_not_tested():
    sites = simulate(2, 1, 0, 4, n_trials=32, random_state=2).sites
    rng, odd = np.random.default_rng(0), sites["site_1"][0]
    odd.get_data(copy=False)[:, :6] += 1e-4 * rng.standard_normal(len(odd.times))
    model = JointNCP(measure=MEASURE, tol=1e-5, random_state=0).fit(sites)
    assert model.summary()["peak_frequency"].tolist() == [6]
    assert model.summary()["found"].tolist() == [1]
    assert set(model.set_aside_["reason"]) == {"one subject carries it"}
    assert model.transform(sites["site_1"]).shape == (4, 2)
    assert len(compare_conditions(model, sites).table) == 1


@pytest.mark.filterwarnings("ignore:.*(flat|edges):RuntimeWarning")
def test_real_components_depend_on_neither_the_seed_nor_the_trials_order(data_path):
    subjects = [mne.read_epochs(f) for f in sorted(data_path.glob("uci*/*/*/*.fif"))]
    rng = np.random.default_rng(0)
    reordered = [epochs[rng.permutation(len(epochs))] for epochs in subjects]
    first, second = (
        JointNCP(random_state=seed).fit([own[k::3] for k in range(3)])
        for seed, own in enumerate([subjects, reordered])
    )
    assert first.n_components_ == second.n_components_ == 2
    cosines = [np.vecdot(p.T, second.shared_[m].T) for m, p in first.shared_.items()]
    assert np.prod(cosines, axis=0).min() > 0.95
    assert first.set_aside_["peak_channel"].tolist() == ["C1"]  # a faulty electrode
