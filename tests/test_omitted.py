"""A measure warns of what it loses by omission, and not of what it was told."""

import pickle

import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone

from mne_fcncp import FCNCP, ITPC, NCP, JointNCP, Power, read_fcncp

AXES = {"freqs": [8, 12], "n_cycles": 3, "times": [0, 0.1, 0.2]}
QUICK = {"n_init": 1, "tol": 0.1, "random_state": 0}


@pytest.fixture
def sites(make_epochs):
    return {s: [make_epochs(k), make_epochs(k + 1)] for s, k in [("a", 0), ("b", 2)]}


@pytest.mark.parametrize("estimator", [NCP, FCNCP, JointNCP])
def test_only_leaving_debias_out_warns(sites, estimator):
    X = sites["a"] if estimator is NCP else sites
    model = estimator(1, measure=ITPC(**AXES), **QUICK)
    if estimator is FCNCP:
        model.set_params(n_shared=1)
    with pytest.warns(RuntimeWarning, match="not debiased") as caught:
        omitted = clone(model).fit(X)
    assert len(caught) == 1
    assert omitted.measure_.debias is False
    said = model.set_params(measure__debias=False).fit(X)
    assert_array_equal(omitted.transform(sites["a"]), said.transform(sites["a"]))


def test_the_defaults_read_as_plain_values():
    measure = pickle.loads(pickle.dumps(ITPC()))
    assert not measure.debias
    assert f"{measure.debias} {measure.missing!r}" == "False 'common'"
    assert measure.get_params() == ITPC(debias=False, missing="common").get_params()


def test_an_omission_survives_saving_and_get_params(sites, tmp_path):
    with pytest.warns(RuntimeWarning, match="not debiased"):
        NCP(1, measure=ITPC(**AXES), **QUICK).fit(sites["a"]).save(tmp_path / "m.h5")
    model = read_fcncp(tmp_path / "m.h5")
    model.transform(sites["b"])
    model.measure = ITPC(**model.measure.get_params())
    with pytest.warns(RuntimeWarning, match="not debiased"):
        model.fit(sites["b"])
    model.set_params(measure__debias=False).save(tmp_path / "m.h5", overwrite=True)
    read_fcncp(tmp_path / "m.h5").fit(sites["b"])


@pytest.mark.slow
@pytest.mark.parametrize("measure", [ITPC(**AXES, debias=True), Power(**AXES)])
def test_only_leaving_missing_out_warns_and_only_of_a_loss(sites, measure):
    model = JointNCP(1, measure=clone(measure), **QUICK).fit(sites)
    sites["a"][0].info["bads"] = ["Cz"]
    with pytest.warns(RuntimeWarning, match='Cz.*missing="mask" keeps'):
        omitted = clone(model).fit(sites)
    said = model.set_params(measure__missing="common").fit(sites)
    assert "Cz" not in said.components_["a"].coords["channel"]
    assert_array_equal(omitted.shared_["time"], said.shared_["time"])
