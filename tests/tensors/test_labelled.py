import json

import mne
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from mne_fcncp.tensors import ITPC, tensor_info


@pytest.fixture
def epochs(make_epochs):
    return make_epochs().set_montage("biosemi32")


def test_info_follows_the_channels(epochs):
    tensor = ITPC([10], times=[0]).fit_transform(epochs)
    changed = (2 * tensor.sel(channel=["Oz", "Cz"])).mean("subject")
    info = tensor_info(changed)
    assert info.ch_names == ["Oz", "Cz"]
    assert_array_equal(info["chs"][0]["loc"], epochs.info["chs"][3]["loc"])
    assert tensor_info(tensor.isel(channel=2)).ch_names == ["Pz"]
    assert tensor_info(xr.concat([tensor, tensor], "subject")) is not None
    assert len(repr(tensor)) < 2000


def test_a_tensor_without_a_description_has_no_info(epochs):
    tensor = ITPC([10], times=[0]).fit_transform(epochs)
    assert tensor_info(tensor.values) is None
    assert tensor_info(tensor.mean("channel")) is None
    assert tensor_info(tensor.assign_coords(channel=list("abcd"))) is None


def test_personal_details_stay_behind(epochs):
    positions = epochs.get_montage().get_positions()
    positions |= {"hsp": np.full((5, 3), 0.0123456)}
    epochs.set_montage(mne.channels.make_dig_montage(**positions))
    epochs.info["subject_info"] = {"last_name": "SECRET"}
    epochs.info["experimenter"] = epochs.info["description"] = "SECRET"
    epochs.info.set_meas_date(1e9)
    measure = ITPC([10], times=[0])
    for info in (tensor_info(measure.fit_transform(epochs)), measure.info_):
        text = json.dumps(info.to_json_dict())
        assert "SECRET" not in text
        assert "0.0123456" not in text
        assert info["meas_date"] is None
