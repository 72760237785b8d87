import pickle

import mne
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mne_fcncp import FCNCP, ITPC, NCP, Power, TrialPower

QUICK = {"n_init": 1, "tol": 1e-4, "random_state": 0}


def test_features_are_the_maps_of_the_shared_components(study):
    model = FCNCP(4, 2, random_state=0).fit(study.sites)
    maps = np.random.default_rng(0).random((3, 2, 2, 8))
    tensor = study.sites["site_1"][:3].copy(
        data=np.einsum("srkc,fr,tr->skcft", maps, *model.shared_.values())
    )
    np.testing.assert_allclose(model.transform(tensor), maps.reshape(3, -1))
    table = model.set_output(transform="pandas").transform(tensor[:, :, ::-1])
    channel = tensor.channel.values[5]
    np.testing.assert_allclose(
        table[f"shared1_condition_1_{channel}"], maps[:, 1, 0, 5]
    )
    assert clone(model).fit_transform(study.sites).shape == (16, 32)
    with pytest.warns(RuntimeWarning, match="lack 1 entries.*NaN"):
        assert model.transform(tensor[:, :, 1:]).isna().sum(axis=None).sum() == 3 * 4
    with pytest.raises(NotFittedError):
        FCNCP().get_feature_names_out()


def test_a_subjects_features_do_not_depend_on_the_others(fitted, recordings):
    first, second = recordings.sites["site_2"][:2]
    second = second.copy()
    second.info["bads"] = ["Cz"]
    together = pickle.loads(pickle.dumps(fitted)).transform([first, second])
    np.testing.assert_allclose(together[:1], fitted.transform([first]))
    names = fitted.get_feature_names_out()
    np.testing.assert_array_equal(
        np.isnan(together[1]), [n.endswith("_Cz") for n in names]
    )
    components = fitted.components_["site_2"]
    expected = components.factors["subject"] * components.weights
    np.testing.assert_allclose(components.project([first]), expected[:1], rtol=1e-3)


@pytest.fixture(scope="module")
def groups():
    """Subjects at two sites; the group decides whether C3 or C4 responds."""
    rng = np.random.default_rng(0)
    info = mne.create_info(["C3", "Cz", "C4", "Pz"], 100.0, "eeg")
    times = np.arange(100) / 100
    burst = np.cos(2 * np.pi * 12 * times) * np.exp(-(((times - 0.5) / 0.1) ** 2))
    labels, subjects = np.arange(12) % 2, []
    for label in labels:
        data = rng.normal(size=(16, 4, 100))
        data[:, 2 * label] += 2 * burst
        subjects.append(mne.EpochsArray(1e-6 * data, info))
    return subjects, labels, np.repeat(["a", "b"], 6)


AXES = {"freqs": [8, 12, 16, 20], "n_cycles": 3, "times": [0.35, 0.45, 0.55, 0.65]}


@pytest.mark.slow
def test_grid_search_over_subjects(groups):
    subjects, labels, sites = groups
    model = FCNCP(2, 1, measure=ITPC(**AXES, debias=False), **QUICK)
    search = GridSearchCV(
        make_pipeline(model, StandardScaler(), LogisticRegression()),
        {"fcncp__n_shared": [1, 2], "fcncp__measure__debias": [True]},
        cv=3,
        error_score="raise",
    )
    assert search.fit(subjects, labels, fcncp__sites=sites).best_score_ == 1


@pytest.mark.parametrize("form", ["steps", "measure", "federated"])
def test_cross_validation_over_trials(groups, form):
    subjects, labels, _ = groups
    trials, y = mne.concatenate_epochs(subjects[:4]), np.repeat(labels[:4], 16)
    power, params = TrialPower(**AXES), None
    if form == "federated":
        steps = [FCNCP(2, 2, measure=power, **QUICK)]
        params = {"fcncp__sites": np.arange(64) // 2 % 2}
    else:
        steps = (
            [power, NCP(2, **QUICK)]
            if form == "steps"
            else [NCP(2, measure=power, **QUICK)]
        )
    pipeline = make_pipeline(*steps, StandardScaler(), LogisticRegression())
    scores = cross_val_score(
        pipeline, trials, y, cv=2, params=params, error_score="raise"
    )
    assert scores.mean() > 0.9


@pytest.mark.parametrize("federated", [False, True])
def test_mixed_channel_types_keep_their_fitted_scalings(federated):
    rng = np.random.default_rng(0)
    info = mne.create_info(4, 100.0, ["eeg", "eeg", "mag", "mag"])
    units = np.array([1e-5, 1e-5, 1e-13, 1e-13])[:, None]
    subjects = [
        mne.EpochsArray(
            units * rng.uniform(1, 3, (4, 1)) * rng.normal(size=(5, 4, 100)), info
        )
        for _ in range(4)
    ]
    if federated:
        model = FCNCP(1, 1, measure=Power(**AXES), **QUICK).fit(
            [subjects[:2], subjects[2:]]
        )
    else:
        model = NCP(1, measure=Power(**AXES), **QUICK).fit(subjects)
    together = model.transform(subjects)
    np.testing.assert_allclose(model.transform(subjects[:1]), together[:1])
    assert together.max() < 100 * together.min()
