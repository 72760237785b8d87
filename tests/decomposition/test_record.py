import numpy as np
import pandas as pd

from mne_fcncp import read_fcncp


def test_a_fit_records_its_sites_and_survives_saving(fitted, recordings, tmp_path):
    fitted.save(tmp_path / "model-fcncp.h5")
    record = read_fcncp(tmp_path / "model-fcncp.h5").record_
    for site, subjects in recordings.sites.items():
        row = record.sites.loc[site]
        assert row["subjects"] == len(subjects)
        assert row["trials"] == sum(map(len, subjects))
        assert record.infos[site].ch_names == subjects[0].ch_names
        maps = fitted.components_[site].factors["channel"][:, :2]
        np.testing.assert_array_equal(record.maps[site], maps)
    assert record.n_subjects == sum(map(len, recordings.sites.values()))
    assert (record.transport, record.masked) == ("in_process", False)
    assert "mne" in record.versions
    pd.testing.assert_frame_equal(record.components, fitted.record_.components)
