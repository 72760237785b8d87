from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from mne_fcncp import NCP, Power, read_fcncp
from mne_fcncp.fusion import CoupledGenerator
from mne_fcncp.hdf5 import write_file
from mne_fcncp.packing import VERSION, _upgrade, register

TABLES = {
    "presence": pd.DataFrame(
        {"oslo": [True, False], "a/b": pd.array([True, None], "boolean")}
    ).rename_axis(index="component", columns="site"),
    "mixed": pd.DataFrame(
        {
            "count": pd.array([2**60 + 1, None], "Int64"),
            "p": np.array([1 / 3, np.nan], np.float32),
            "text": ["1", None],
            "any": pd.array([1, "1"], object),
            "level": pd.Categorical(["low", None], ["low", "high"], ordered=True),
            "day": pd.to_datetime(["2020-01-02 03:04", None]),
        }
    ),
    "levels": pd.DataFrame(
        np.eye(2), pd.MultiIndex.from_product([["a"], [0, 1]], names=["site", None])
    ).set_axis(["twice", "twice"], axis="columns"),
    "no rows": pd.DataFrame({"oslo": np.empty(0, bool)}),
    "no columns": pd.DataFrame(index=["a", "b"]),
}


@register
@dataclass(frozen=True)
class Held:
    tables: list


class Subclass(NCP):
    def __init__(self, n_components=1, extra=1, random_state=None):
        super().__init__(n_components, random_state=random_state)
        self.extra = extra


@pytest.fixture
def model():
    rng = np.random.default_rng(0)
    return Subclass(random_state=rng).fit(rng.random((3, 4, 5)))


def reopened(model, folder):
    model.save(folder / "model.h5")
    return read_fcncp(folder / "model.h5")


@pytest.mark.parametrize("name", TABLES)
def test_a_table_within_a_registered_dataclass_comes_back(model, tmp_path, name):
    model.held_ = Held([TABLES[name]])
    (table,) = reopened(model, tmp_path).held_.tables
    assert_frame_equal(table, TABLES[name], check_exact=True)


def test_a_users_subclass_is_saved_as_its_parent_with_the_seed_drawn(model, tmp_path):
    again = reopened(model, tmp_path)
    assert type(again) is NCP
    assert again.random_state == model.seed_


def test_parameters_may_be_slices_and_any_collection(model, tmp_path):
    model.measure = Power(pd.Index([8.0, 10.0]), picks=slice(1, None, 2))
    measure = reopened(model, tmp_path).measure
    assert (measure.freqs, measure.picks) == ([8, 10], slice(1, None, 2))


def test_a_slice_in_version_1_is_read():
    stored = {"params": {"picks": {"slice": (0, 4, None)}}, "state": {}}
    upgraded = _upgrade(stored, CoupledGenerator.__name__)
    assert upgraded["arguments"] == {"picks": slice(0, 4)}


def test_a_file_builds_only_what_is_registered(tmp_path):
    content = {None: "Popen", "arguments": {}}
    write_file(tmp_path / "a.h5", "decomposition", VERSION, content, overwrite=False)
    with pytest.raises(ValueError, match=r"holds a 'Popen'.*Upgrade"):
        read_fcncp(tmp_path / "a.h5")
