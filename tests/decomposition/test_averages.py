import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from mne_fcncp import NCP, read_fcncp
from mne_fcncp.decomposition.averages import Averages
from mne_fcncp.decomposition.comparison import Comparison
from mne_fcncp.tensors import tensor_info
from mne_fcncp.tensors.labelled import with_info

CELLS = ["a/b", "a b", "<b>é左"]
NAMES = ["Fz", "C3", "Cz", "C4", "Pz"]


@pytest.fixture(scope="module")
def averages():
    rng = np.random.default_rng(0)
    info = mne.create_info(NAMES, 500.0, "eeg").set_montage("easycap-M1")
    axes = {"statistic": ["mean", "standard_error"], "cell": CELLS, "channel": NAMES}
    grid = {"frequency": [4.0, 8.0], "time": [0, 0.1, 0.2]}
    maps = xr.DataArray(rng.random((2, 3, 5, 2, 3)), axes | grid)
    times = {"time": np.arange(20) / 128 - 0.05}
    erps = xr.DataArray(1e-6 * rng.random((2, 3, 5, 20)), axes | times)
    maps[:, 0, 1] = erps[:, 0, 1] = np.nan
    return Averages(
        _maps=maps,
        _erps=erps,
        _info=info,
        cells=pd.DataFrame({"condition": CELLS, "group": "", "n_subjects": 7}, CELLS),
        counts=pd.DataFrame(7, CELLS, NAMES),
        measure="ERSP",
        unit="dB",
    )


def test_mne_opens_the_files_of_every_cell(averages, tmp_path):
    files = averages.save(tmp_path / "new")
    assert sorted(files) == sorted((tmp_path / "new").iterdir())
    assert len(files) == 4 * len(CELLS)
    for index, cell in enumerate(CELLS):
        erp, erp_error, tfr, tfr_error = files[4 * index : 4 * index + 4]
        present = [name for name in NAMES if (index, name) != (0, "C3")]
        for row, file in enumerate([erp, erp_error]):
            (evoked,) = mne.read_evokeds(file, verbose=False)
            assert evoked.comment == cell.replace("左", "&#24038;")  # FIF is Latin-1
            assert (evoked.nave, evoked.ch_names) == (7, present)
            assert_allclose(evoked.times, averages._erps["time"], atol=1e-6)
            assert_allclose(evoked.data, averages._erps[row, index].loc[present], 1e-6)
        for row, file in enumerate([tfr, tfr_error]):
            read = mne.time_frequency.read_tfrs(file, verbose=False)
            assert (read.comment, read.nave, read.ch_names) == (cell, 7, present)
            assert_allclose(read.data, averages._maps[row, index].loc[present])
    with pytest.raises(FileExistsError, match="overwrite=True"):
        averages.save(tmp_path / "new")


def test_averages_and_maps_survive_a_model_file(averages, tmp_path):
    t = with_info(averages._maps[0, 1].reset_coords(drop=True), averages._info)
    maps = xr.Dataset({"estimate": 2 * t, "t": t})
    model = NCP(1, random_state=0).fit(np.ones((2, 2, 2)))
    model.held_ = [averages, Comparison(pd.DataFrame(), None, "", maps=maps)]
    model.save(tmp_path / "model.h5")
    again, test = read_fcncp(tmp_path / "model.h5").held_
    xr.testing.assert_identical(test.maps, maps)
    assert tensor_info(test.maps["t"]).ch_names == NAMES
    assert repr(again) == repr(averages)
    assert_allclose(again.evoked["a/b"].data, averages.evoked["a/b"].data)
