import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_fcncp.tensors import ITPC, Power, TrialPower, site_tensors


@pytest.fixture
def sites(make_epochs):
    return {
        "a": [make_epochs(0, sfreq=250.0, window=(-0.2, 1.0))],
        "<b>": [make_epochs(1, names="xyz", sfreq=512.0, window=(-1.0, 0.6))],
    }


@pytest.mark.parametrize("measure", [ITPC, Power, TrialPower])
def test_sites_share_axes_whatever_their_order(sites, measure):
    original = measure()
    resolved, tensors = site_tensors(original, sites)
    _, swapped = site_tensors(original, dict(reversed(sites.items())))
    assert original.freqs is None
    assert not hasattr(resolved, "freqs_")
    assert_array_equal(tensors["a"].time, tensors["<b>"].time)
    assert -0.2 < resolved.times[0] < resolved.times[-1] < 0.6
    stored = measure(**json.loads(json.dumps(resolved.get_params())))
    for name, tensor in tensors.items():
        assert tensor.identical(swapped[name])
        assert tensor.identical(stored.fit_transform(sites[name]))


def test_the_resolved_measure_puts_a_tfr_on_the_same_axes(make_epochs):
    epochs = make_epochs()
    resolved, tensors = site_tensors(ITPC([8, 12], n_cycles=3), {None: epochs})
    tfr = epochs.compute_tfr("morlet", np.arange(7, 14), n_cycles=3, output="complex")
    assert_allclose(resolved.fit_transform(tfr), tensors[None], atol=1e-5)


def test_epochs_beside_a_tfr_need_its_cycles(make_epochs):
    epochs = make_epochs()
    tfr = epochs.compute_tfr("morlet", [8.0, 12.0], n_cycles=3, output="complex")
    sites = {"a": [epochs], "b": [tfr]}
    with pytest.warns(RuntimeWarning, match="'a', subject 1 .*'b'.*n_cycles") as caught:
        site_tensors(ITPC(), sites)
    assert len(caught) == 1
    _, tensors = site_tensors(ITPC(n_cycles=3), sites)
    assert_allclose(tensors["a"], tensors["b"], atol=1e-5)


def test_windows_that_do_not_overlap_are_refused(make_epochs):
    sites = {"a": [make_epochs(window=(-2, -1))], "b": [make_epochs()]}
    with pytest.raises(ValueError, match=r"'b', subject 1: .*site 'a'.*overlap"):
        site_tensors(ITPC(), sites)


def test_unequal_trial_counts_point_to_debias(make_epochs):
    sites = {"a": [make_epochs(n_trials=40)], "b": [make_epochs(n_trials=400)]}
    message = r"'a', subject 1 has 20 trials.*'b', subject 1 has 200.*debias=True"
    with pytest.warns(RuntimeWarning, match=message) as caught:
        site_tensors(ITPC([10], times=[0]), sites)
    assert len(caught) == 1
    site_tensors(ITPC([10], times=[0], debias=True), sites)


def test_what_is_not_a_study_is_refused(sites):
    with pytest.raises(TypeError, match="measure must be"):
        site_tensors(ITPC, sites)
    with pytest.raises(ValueError, match="at least one"):
        site_tensors(ITPC(), {})
    with pytest.raises(ValueError, match="Site 'c': the list is empty"):
        site_tensors(ITPC(), sites | {"c": []})
