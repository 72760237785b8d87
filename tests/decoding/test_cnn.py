import numpy as np
import pytest
from mne.time_frequency import tfr_array_morlet
from numpy.testing import assert_allclose

from mne_fcncp.decoding import TensorCNNClassifier
from mne_fcncp.decoding.cnn import _frame_power


def test_frames_hold_mnes_morlet_power(epochs):
    data = epochs.get_data()[:3]
    data -= data.mean(axis=2, keepdims=True)
    freqs, samples = np.array([10.0, 20.0]), np.arange(40, 160, 10).reshape(3, 4)
    power = tfr_array_morlet(data, 100.0, freqs, 5.0, zero_mean=True, output="power")
    found = _frame_power(data, 100.0, freqs, np.array([5.0, 5.0]), samples / 100)
    assert_allclose(found, power[..., samples].mean(axis=-1), rtol=1e-8)


@pytest.mark.slow
def test_it_learns_imagery_with_its_defaults(epochs):
    model = TensorCNNClassifier(random_state=0).fit(epochs[:40])
    assert model.score(epochs[40:]) >= 0.85
    assert model.freqs_[0] == 7  # the epochs' high-pass


@pytest.mark.slow
def test_it_tells_three_classes_by_the_time_and_frequency_of_a_burst():
    rng, times = np.random.default_rng(0), np.arange(200) / 100
    y = np.arange(90) % 3
    freq, centre = np.array([(10, 0.6), (10, 1.4), (25, 0.6)])[y].T[..., None]
    wave = np.sin(2 * np.pi * (freq * times + rng.random((90, 1))))
    X = rng.standard_normal((90, 2, 200))
    X[:, 0] += 2 * wave * np.exp(-(((times - centre) / 0.25) ** 2))
    model = TensorCNNClassifier([10, 15, 25], sfreq=100, n_filters=8, random_state=0)
    assert model.fit(X[:60], y[:60]).score(X[60:], y[60:]) >= 0.9


def test_unsuitable_axes_are_refused(epochs):
    for options, X, message in [
        ({}, epochs.get_data(), "Set sfreq"),
        ({"sfreq": 250}, epochs, "sampled at 100 Hz"),
        ({"freqs": [60]}, epochs, "Nyquist"),
        ({"freqs": [2], "n_cycles": 7}, epochs, "longer than"),
        ({"dropout": 1}, epochs, "dropout is 1. Use"),
    ]:
        with pytest.raises(ValueError, match=message):
            TensorCNNClassifier(**options).fit(X, epochs.events[:, 2])
    model = TensorCNNClassifier([10], n_steps=1).fit(epochs)
    with pytest.raises(ValueError, match=r"from 0\.5 s.*Crop"):
        model.predict(epochs.shift_time(0.5))
