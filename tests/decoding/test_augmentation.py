import numpy as np
import pytest
from mne.decoding import Vectorizer
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

from mne_fcncp.decoding import (
    EMDAugmentedClassifier,
    TensorCNNClassifier,
    empirical_modes,
    recombine_modes,
)


class Recorder(ClassifierMixin, BaseEstimator):
    def fit(self, X, y):
        self.X_, self.y_ = X, y
        return self

    def predict(self, X):
        self.asked_ = X
        return self.y_[: len(X)]


def nearest():
    return make_pipeline(Vectorizer(), KNeighborsClassifier(1))


def test_a_trials_own_modes_give_it_back(epochs):
    data = epochs.get_data()[:4]
    data[0, 0], data[1, 1] = 0, np.linspace(0, 1e-5, 200)  # no modes to find
    modes = empirical_modes(data, 3)
    own = np.repeat(np.arange(4)[:, None], 4, axis=1)
    assert_allclose(recombine_modes(modes, own), data, rtol=0, atol=1e-19)
    assert (modes[2:].std(axis=3) > 0).all()


@pytest.mark.parametrize("unit", [1.0, 1e-13])
def test_modes_are_the_planted_oscillations_in_any_unit(unit):
    times = np.arange(500) / 250
    tones = np.sin(2 * np.pi * np.outer([30, 5], times))
    modes = empirical_modes(unit * tones.sum(axis=0)[None, None], 2)[0, :2, 0]
    assert_allclose(modes[:, 100:-100] / unit, tones[:, 100:-100], atol=0.1)


def test_remembered_modes_cannot_be_changed_from_outside(epochs):
    first = empirical_modes(epochs[:2], 2)
    expected = first.copy()
    first[:] = 0
    assert_array_equal(empirical_modes(epochs[:2], 2), expected)
    assert empirical_modes(epochs[:2], 1).shape == (2, 2, 6, 200)


def test_artificial_trials_mix_one_class_and_reach_only_fit(epochs):
    X, y = epochs.get_data()[:12], np.array([0] * 4 + [1] * 8)
    model = EMDAugmentedClassifier(Recorder(), ratio=1.5, n_modes=2, random_state=0)
    seen, donors = model.fit(X, y).estimator_, model.donors_
    assert_array_equal(np.bincount(seen.y_), [10, 20])
    assert (y[donors] == seen.y_[12:, None]).all()
    assert np.mean(np.ptp(donors, axis=1) > 0) > 0.8
    modes = empirical_modes(X, 2)
    assert_array_equal(seen.X_[:12], X)
    assert_allclose(seen.X_[12:], [modes[row, [0, 1, 2]].sum(axis=0) for row in donors])
    model.predict(X[:3])
    assert_array_equal(seen.asked_, X[:3])
    assert not hasattr(model, "transform")
    assert not hasattr(model, "predict_proba")


@pytest.mark.slow
def test_shuffled_labels_give_chance_where_leaking_would_not(epochs):
    X, rng = epochs.get_data(), np.random.default_rng(0)
    cnn = TensorCNNClassifier([10, 14, 22], sfreq=100, n_steps=40)
    memory, network = (
        EMDAugmentedClassifier(inner, random_state=0) for inner in (nearest(), cnn)
    )
    shuffles = [rng.permutation(epochs.events[:, 2]) for _ in range(4)]
    for model in (memory, network):
        scores = [cross_val_score(model, X, y, cv=3) for y in shuffles]
        assert abs(np.mean(scores) - 0.5) < 0.1  # three standard errors of 240 trials
    assert cross_val_score(network, X, epochs.events[:, 2], cv=3).mean() > 0.8
    leaky = EMDAugmentedClassifier(Recorder(), random_state=0).fit(X, shuffles[0])
    seen = leaky.estimator_
    assert cross_val_score(nearest(), seen.X_, seen.y_, cv=3).mean() > 0.8


def test_a_search_inside_the_augmentation_warns(epochs):
    search = GridSearchCV(nearest(), {"kneighborsclassifier__n_neighbors": [1]}, cv=2)
    with pytest.warns(RuntimeWarning, match="leak"):
        EMDAugmentedClassifier(search).fit(epochs.get_data()[:8], [0, 1] * 4)


def test_misuse_is_refused(epochs, tmp_path):
    X, y = epochs.get_data()[:8], [0, 1] * 4
    with pytest.raises(TypeError, match="Pass a classifier"):
        EMDAugmentedClassifier(Vectorizer()).fit(X, y)
    with pytest.raises(MemoryError, match="Lower the ratio"):
        EMDAugmentedClassifier(nearest(), ratio=1e12).fit(X, y)
    with pytest.raises(TypeError, match="Cannot save a Pipeline"):
        EMDAugmentedClassifier(nearest()).fit(X, y).save(tmp_path / "a.h5")
    assert not list(tmp_path.iterdir())
    with pytest.raises(ValueError, match="from 0 to 7"):
        recombine_modes(empirical_modes(X), [[0, 1, 2, 3, 8]])
