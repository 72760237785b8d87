import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_fcncp.datasets import simulate_paper, simulate_tensors
from mne_fcncp.tensors import tensor_info


def test_the_paper_simulation_is_equation_10():
    simulation = simulate_paper(random_state=0)
    assert simulation.n_shared == 2
    centres = {"site_1": (40, 30), "site_2": (50, 40)}
    for name, tensor in simulation.sites.items():
        f, t, c = (simulation.truth[name][mode] for mode in tensor.dims)
        assert tensor.shape == (61, 72, 64)
        assert_allclose(tensor, np.einsum("fr,tr,cr->ftc", f, t, c))
        assert_allclose(f.argmax(axis=0) + 1, [15, 20, centres[name][0]], atol=1)
        assert_allclose(t.argmax(axis=0) + 1, [10, 20, centres[name][1]], atol=1)
        assert (
            (c >= 0.5).sum(axis=0).tolist() == (c > 0).sum(axis=0).tolist() == [4] * 3
        )
        points = np.array([ch["loc"][:3] for ch in tensor_info(tensor)["chs"]])
        assert np.ptp(points[c[:, 0] > 0], axis=0).max() < 0.1


@pytest.mark.parametrize(
    "simulation",
    [
        lambda: simulate_paper(12, random_state=0),
        lambda: simulate_tensors(5, 4, [1, 2, 3, 0, 4], 2, random_state=0),
        lambda: simulate_tensors(2, 0, random_state=0),
    ],
)
def test_only_the_shared_components_match_between_sites(simulation):
    simulation = simulation()
    maps = [
        np.einsum("fr,tr->rft", truth["frequency"], truth["time"])
        for truth in simulation.truth.values()
    ]
    n_shared = simulation.n_shared
    for site in maps:
        assert_array_equal(site[:n_shared], maps[0][:n_shared])
    distinct = np.concatenate([maps[0], *(site[n_shared:] for site in maps[1:])])
    distinct = distinct.reshape(len(distinct), -1)
    distinct /= np.linalg.norm(distinct, axis=1, keepdims=True)
    assert np.triu(distinct @ distinct.T, 1).max() <= 0.6


def test_noise_has_the_stated_level_and_the_tensor_stays_non_negative():
    simulation = simulate_tensors(1, 2, 1, 3, noise=0.2, random_state=0)
    tensor, truth = simulation.sites["site_1"], simulation.truth["site_1"]
    clean = np.einsum("sr,kr,cr,fr,tr->skcft", *(truth[m] for m in tensor.dims))
    rms = np.sqrt(np.mean(clean**2))
    assert tensor.min() >= 0
    assert (tensor.values - clean)[clean > rms].std() / rms == pytest.approx(0.2, 0.05)


@pytest.mark.parametrize("simulate", [simulate_paper, simulate_tensors])
def test_the_seed_fixes_the_result(simulate):
    first, again, other = (
        simulate(noise=0.1, random_state=seed).sites["site_2"] for seed in (0, 0, 1)
    )
    assert first.identical(again)
    assert not first.equals(other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_shared": 0, "n_private": 0}, "n_private is 0. Use a whole number of 1"),
        ({"n_private": [1, 2, 3]}, "each of the 2 sites"),
        ({"noise": -1}, "noise is -1. Use"),
        ({"n_shared": 60, "n_freqs": 4, "n_times": 4}, "do not fit"),
    ],
)
def test_impossible_studies_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        simulate_tensors(**options)
