import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_fcncp.datasets import add_response, simulate_epochs
from mne_fcncp.tensors import ITPC, site_tensors


@pytest.fixture(scope="module")
def background():
    simulation = simulate_epochs(1, 0, 0, 1, montage="biosemi16", random_state=0)
    return simulation.sites["site_1"][0]


@pytest.mark.slow
def test_sites_differ_and_show_their_planted_responses_only():
    simulation = simulate_epochs(n_subjects=3, random_state=0)
    layouts = [
        (len(epochs.ch_names), epochs.info["sfreq"], len(epochs["left"]))
        for epochs, *_ in simulation.sites.values()
    ]
    assert layouts == [(32, 128.0, 40), (64, 200.0, 60)]
    _, tensors = site_tensors(ITPC(range(4, 31), debias=True), simulation.sites)
    for name, other in (("site_1", "site_2"), ("site_2", "site_1")):
        truth = simulation.truth[name]
        for r, topography in enumerate(truth["channel"].T):
            point = {"frequency": truth["frequency"][r], "time": truth["latency"][r]}
            here, there = (
                tensors[site]
                .sel(point, method="nearest")
                .mean(["subject", "condition"])
                for site in (name, other)
            )
            assert here.max() > 0.15
            assert np.corrcoef(here, topography)[0, 1] > 0.85
            assert (there.max() > 0.1) == (r < simulation.n_shared)


def test_the_background_is_one_over_f_and_correlated(background):
    spectrum = background.compute_psd(fmin=4, fmax=40, verbose="error")
    power = spectrum.get_data().mean(axis=(0, 1))
    slope = np.polyfit(np.log(spectrum.freqs), np.log(power), 1)[0]
    assert slope == pytest.approx(-1, abs=0.1)
    assert background.get_data().std() == pytest.approx(10e-6, rel=0.05)
    data = background.get_data(["O1", "Oz", "Fp1"]).transpose(1, 0, 2).reshape(3, -1)
    near, far = np.corrcoef(data)[0, 1:]
    assert near > 0.3 > 0.1 > abs(far)


def test_the_seed_fixes_the_result(background):
    again = simulate_epochs(1, 0, 0, 1, montage="biosemi16", random_state=0)
    assert_array_equal(again.sites["site_1"][0].get_data(), background.get_data())


def test_an_added_response_has_the_stated_shape(background):
    topography = np.linspace(-1e-6, 2e-6, 16)
    epochs = add_response(background, 8, 0.5, topography, gains={"right": 0.5})
    for name, gain in (("left", 1), ("right", 0.5)):
        added = epochs[name].get_data() - background[name].get_data()
        peak, flank = epochs.time_as_index([0.5, 0.625])
        assert_allclose(added[0, :, peak], gain * topography, atol=1e-15)
        assert_allclose(added[..., flank], added[..., peak] / 2, atol=1e-15)


def test_impossible_responses_are_refused(background):
    with pytest.raises(ValueError, match="each of the 16 channels"):
        add_response(background, 8, 0.5, [1.0])
    with pytest.raises(ValueError, match="outside the epochs"):
        add_response(background, 8, 500, np.ones(16))
    with pytest.raises(ValueError, match="conditions are"):
        add_response(background, 8, 0.5, np.ones(16), gains={"up": 1})
    with pytest.raises(ValueError, match="room for 12"):
        simulate_epochs(5, 3, 2)
    with pytest.raises(ValueError, match="sfreq must be above 40 Hz"):
        simulate_epochs(sfreq=30)
