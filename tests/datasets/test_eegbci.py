import numpy as np
import pytest

from mne_fcncp.datasets import load_eegbci


def test_epochs_are_ready_to_use(data_path):
    (epochs,) = load_eegbci([1], path=str(data_path))
    assert (len(epochs["left"]), len(epochs["right"])) == (23, 22)
    assert (epochs.tmin, epochs.tmax, epochs.info["sfreq"]) == (-1.0, 3.5, 160.0)
    positions = epochs.get_montage().get_positions()["ch_pos"]
    assert len(positions) == 64
    assert positions["C3"][0] < 0 < positions["C4"][0]
    assert np.abs(epochs.get_data().mean(axis=1)).max() < 1e-15
    assert epochs.get_data().std(axis=1).min() > 0


@pytest.mark.parametrize("subjects", [0, [1, 110], "1", [], 1.5])
def test_unknown_subjects_are_refused(subjects, tmp_path):
    with pytest.raises(ValueError, match="from 1 to 109"):
        load_eegbci(subjects, tmp_path)
