import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import pearsonr

from mne_fcncp.artifacts import correlation, power_change, recordings, relative_rmse


@pytest.mark.parametrize("kind", ["raw", "epochs", "evoked"])
def test_measures_match_their_definitions(monkeypatch, kind):
    monkeypatch.setattr(recordings, "CHUNK", 200)
    a, noise = np.random.default_rng(0).standard_normal((2, 3, 400))
    a += 1e6  # an offset, as DC amplifiers record
    b, info = a + noise, mne.create_info(["a", "b", "c"], 100, "eeg")
    make = {
        "raw": mne.io.RawArray,
        "epochs": lambda x, i: mne.EpochsArray(np.array(np.split(x, 4, axis=1)), i),
        "evoked": mne.EvokedArray,
    }[kind]
    pair = make(a, info), make(b, info).reorder_channels(["c", "a", "b"])
    assert_allclose(relative_rmse(*pair), np.linalg.norm(noise) / np.linalg.norm(a))
    assert_allclose(correlation(*pair), pearsonr(a, b, axis=1).statistic)
    assert_allclose(power_change(*pair), 100 * (b.var(axis=1) / a.var(axis=1) - 1))
    assert list(power_change(*pair, picks=["b"]).index) == ["b"]


def test_each_channel_type_counts_alike():
    info = mne.create_info(2, 100, ["eeg", "mag"])
    data = np.ones((2, 10)) * [[1e-5], [1e-13]]
    pair = mne.EvokedArray(data, info), mne.EvokedArray(data * [[1], [1.5]], info)
    assert relative_rmse(*pair) == pytest.approx(0.25)


def test_what_is_bad_in_either_recording_is_left_out(case):
    first, second = case.raw, case.raw.copy()
    first["Cz", 160:320] = second["Cz", 800:960] = second["Pz"] = np.nan
    first.set_annotations(mne.Annotations(1, 1, "bad"))
    second.set_annotations(mne.Annotations(5, 1, "bad")).info["bads"] = ["Pz"]
    assert relative_rmse(first, second) == 0
    assert "Pz" not in correlation(first, second)


def test_a_constant_channel_has_no_correlation(case):
    case.clean["Cz"] = 0.1
    for measure in (correlation, power_change):
        values = measure(case.clean, case.raw)
        assert list(values.index[values.isna()]) == ["Cz"]


def test_recordings_that_do_not_match_are_refused(case):
    with pytest.raises(ValueError, match=r"4800 samples.*161 samples"):
        correlation(case.clean, case.raw.copy().crop(0, 1))
    with pytest.raises(ValueError, match="no channel 'Cz'"):
        power_change(case.clean, case.raw.copy().drop_channels("Cz"))
    with pytest.raises(TypeError, match="cleaned is of type ndarray"):
        relative_rmse(case.clean, case.raw.get_data())
    with pytest.raises(ValueError, match="zero in all eeg"):
        relative_rmse(case.clean.apply_function(lambda x: 0 * x), case.raw)
