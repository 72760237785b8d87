"""The fast ITPC against MNE's, wherever its shortcuts could show."""

import mne
import numpy as np
import pytest
from mne.time_frequency import tfr_array_morlet
from numpy.testing import assert_allclose

from mne_fcncp.datasets import load_eegbci
from mne_fcncp.tensors import ITPC


def difference_from_mne(data, sfreq, freqs, n_cycles, decim):
    epochs = mne.EpochsArray(data, mne.create_info(data.shape[1], sfreq, "eeg"))
    measure = ITPC(freqs, n_cycles=n_cycles, times=epochs.times[::decim])
    expected = tfr_array_morlet(data, sfreq, freqs, n_cycles, decim=decim, output="itc")
    return np.abs(measure.fit_transform(epochs).values[0, 0] - expected).max()


@pytest.mark.parametrize("subject", range(1, 11))
def test_itpc_equals_mne_on_the_real_recordings(data_path, subject):
    (epochs,) = load_eegbci(subject, data_path)
    epochs.crop(-0.6, 1.2).pick(range(subject % 4, 64, 4))
    freqs = np.arange(3.0, 31.0)
    measure = ITPC(freqs, n_cycles=freqs / 2, times=epochs.times)
    tensor = measure.fit_transform(epochs)
    for condition in ("left", "right"):
        data = epochs[condition].get_data()
        expected = tfr_array_morlet(data, 160.0, freqs, freqs / 2, output="itc")
        assert_allclose(tensor.sel(condition=condition)[0], expected, atol=1e-5, rtol=0)
    # Low frequencies alone are computed from decimated signals.
    assert difference_from_mne(data, 160.0, freqs[:8], freqs[:8] / 2, 1) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    "background", ["white", "drift", "offset", "line", "spikes", "low-passed"]
)
@pytest.mark.parametrize(
    ("shape", "sfreq", "freqs", "n_cycles", "decim"),
    [
        ((120, 1, 512), 512.0, np.arange(15.0, 76, 4), np.arange(15, 76, 4) / 5, 4),
        ((3, 3, 1500), 1000.0, np.arange(6.0, 31, 3), 3.0, 7),
        ((12, 1, 3000), 500.0, np.geomspace(2, 30, 5), 7.0, 1),
        ((600, 1, 1200), 250.0, np.array([2.0, 9.0]), 3.0, 25),
    ],
    ids=["paper", "few trials", "dense", "many trials"],
)
def test_itpc_equals_mne_on_any_background(
    background, shape, sfreq, freqs, n_cycles, decim
):
    rng = np.random.default_rng(0)
    data = rng.standard_normal(shape)
    if background == "drift":
        data = data.cumsum(axis=-1)
    elif background == "offset":
        data += 1e4
    elif background == "line":
        phases = rng.uniform(0, 2 * np.pi, (*shape[:2], 1))
        data += 30 * np.sin(2 * np.pi * 60 * np.arange(shape[2]) / sfreq + phases)
    elif background == "spikes":
        data[np.arange(shape[0]), :, rng.integers(shape[2], size=shape[0])] += 300
    elif background == "low-passed":
        data = mne.filter.filter_data(data, sfreq, None, 20, method="iir")
    assert difference_from_mne(data, sfreq, freqs, n_cycles, decim) < 1e-5


@pytest.mark.parametrize("sfreq", [100.0, 500.0])
def test_a_trial_that_ends_in_zeros_counts_only_where_it_has_a_phase(
    make_epochs, sfreq
):
    epochs = make_epochs(sfreq=sfreq, event_id={"cue": 1})
    epochs.get_data(copy=False)[0, :, epochs.times > 0.2] = 0
    measure = ITPC([20, 25], n_cycles=3, times=[-0.3, 0.8])
    found = measure.fit_transform(epochs)
    assert_allclose(found[..., 1], measure.transform(epochs[1:])[..., 1], atol=1e-5)
    assert not np.allclose(found[..., 0], measure.transform(epochs[1:])[..., 0])
