import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_fcncp import ITPC, Power, TrialPower
from mne_fcncp.tensors.erp import common_times, on_times
from mne_fcncp.tensors.settings import RecordingSettings
from mne_fcncp.tensors.sites import measure_sites

NAMES = ["Fz", "Cz", "Pz", "Oz", "C3"]
AXES = {"freqs": [10], "n_cycles": 2, "times": [0.2]}


def subject(seed, sfreq=100, tmin=-0.2):
    data = 1e-6 * np.random.default_rng(seed).normal(size=(6, len(NAMES), sfreq))
    events = np.c_[1000 * np.arange(6), np.zeros(6, int), [1, 2] * 3]
    info = mne.create_info(NAMES, sfreq, "eeg")
    return mne.EpochsArray(data, info, events, tmin, {"a": 1, "b": 2})


def measured(measure, subjects):
    return measure_sites(measure, {"site": subjects})[1]["site"]


def test_the_erp_is_mnes_average_after_the_same_reference():
    subjects = [subject(0), subject(1, tmin=-0.3)["a"], subject(2)]
    subjects[2].info["bads"] = ["Pz"]
    found = measured(Power(**AXES, reference="average", missing="mask"), subjects)
    assert_array_equal(found.erp.isnull().all("time"), found.tensor[..., 0, 0].isnull())
    for erps, epochs in zip(found.erp, subjects, strict=True):
        for name in epochs.event_id:
            evoked = epochs[name].set_eeg_reference().average().crop(-0.2, 0.69)
            evoked.drop_channels(evoked.info["bads"])
            own = erps.sel(condition=name, channel=evoked.ch_names)
            assert_allclose(own, evoked.data, atol=1e-18)
            assert_allclose(own["time"], evoked.times)


def test_the_erp_follows_the_tensor():
    whole = measured(ITPC(**AXES), [subject(0), subject(1)])
    labels = {"condition": ["b", "c"], "channel": ["Oz", "T7", "Fz"]}
    found = whole.rearranged(lambda tensor: tensor.reindex(labels))
    assert found.erp.equals(whole.erp.reindex(labels))
    assert found.settings.n_channels == 3


def test_only_epochs_by_condition_have_an_erp():
    assert measured(TrialPower(**AXES), [subject(0)]).erp is None
    tfr = subject(0).compute_tfr("morlet", [10], n_cycles=2)
    assert measured(Power(**AXES), [tfr, subject(1)]).erp is None


def test_unlike_rates_are_put_on_the_slowest_and_stated():
    subjects = [subject(0, 250).filter(None, 40), subject(1)]
    found = measured(ITPC(**AXES, reference=["Fz", "Oz"]), subjects)
    assert_allclose(found.erp["time"], subjects[1].times)
    expected = RecordingSettings((100, 250), 0, 40, "not average", "Fz, Oz", 5, 0)
    assert found.settings == expected


@pytest.mark.parametrize(
    ("references", "expected"),
    [
        (["average", "average"], "average"),
        ([["Cz"], ["Cz"]], "Cz"),
        ([["Cz"], ["Fz"]], "not average"),
        (["average", ["Cz"]], "partly average"),
    ],
)
def test_the_signals_tell_the_recorded_reference(references, expected):
    subjects = [subject(n).set_eeg_reference(r) for n, r in enumerate(references)]
    found = measured(ITPC(**AXES, picks=["Oz"]), subjects)
    assert found.settings.recorded_reference == expected


def test_axes_that_differ_by_rounding_keep_every_sample():
    times = np.arange(-120, 600) / 600.614990234375
    rounded = times * (1 + 1e-7)
    assert_allclose(common_times([times, rounded]), times, rtol=1e-6)
    assert_array_equal(common_times([times, rounded]), common_times([rounded, times]))
    values = np.random.default_rng(0).normal(size=(2, len(times)))
    assert_array_equal(on_times(values, times, rounded[5:]), values[:, 5:])


@pytest.mark.parametrize(("sfreq", "offset"), [(500, 0), (256, 0), (100, 0.004)])
def test_resampling_keeps_slow_waves_and_does_not_alias(sfreq, offset):
    times, new = np.arange(2 * sfreq) / sfreq + offset, np.arange(1, 199) / 100
    slow, fast = (np.sin(2 * np.pi * freq * times) for freq in (11, 56))
    values = np.array([slow + fast * (sfreq > 100), np.full_like(slow, np.nan)])
    found = on_times(values, times, new)
    assert_allclose(found[0, 25:-25], np.sin(2 * np.pi * 11 * new[25:-25]), atol=1e-3)
    assert np.isnan(found[1]).all()
