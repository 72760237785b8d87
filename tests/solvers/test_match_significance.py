import numpy as np
import pytest
from scipy.stats import binom

from mne_fcncp import FCNCP
from mne_fcncp.datasets import simulate_tensors
from mne_fcncp.solvers.match_significance import SIGNIFICANCE, chance_of_groups
from mne_fcncp.solvers.matching import match_sites


def bumps(size, count, rng, widths=(1.5, 3)):
    """Gaussian profiles that lie anywhere, but whole, on their axis."""
    centres = rng.uniform(widths[1], size - 1 - widths[1], (count, 1))
    distances = (np.arange(size) - centres) / rng.uniform(*widths, (count, 1))
    return np.exp(-0.5 * distances**2)


def chances(sites, n_wanted=None):
    return chance_of_groups(sites, match_sites(sites, len(sites[0][0])), n_wanted)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(24,), (24, 30)])
def test_unrelated_smooth_profiles_match_at_the_nominal_rate(sizes):
    rng, n_runs = np.random.default_rng(0), 500
    hits = sum(
        chances([[bumps(n, 5, rng) for n in sizes] for _ in range(2)], 1)[0]
        < SIGNIFICANCE
        for _ in range(n_runs)
    )
    low, high = binom.interval(0.99, n_runs, SIGNIFICANCE)
    assert low / 2 <= hits <= high


@pytest.mark.parametrize("sizes", [(2,), (8,), (5, 6)])
def test_peaks_one_sample_wide_meet_once_in_as_many_samples(sizes):
    site = [np.eye(size)[:1] for size in sizes]
    assert chances([site, site], 1) == pytest.approx([1 / np.prod(sizes)])


def test_the_same_correlation_is_likelier_between_smoother_profiles():
    def chance(width):
        first, second = (
            np.exp(-0.5 * ((np.arange(200)[None] - centre) / width) ** 2)
            for centre in (100, 100 + width / 2)
        )
        return chances([[first], [second]], 1)[0]

    assert chance(16) > 3 * chance(4) > 0


def test_every_pairing_of_candidates_is_another_chance_to_match():
    rng = np.random.default_rng(0)
    first = [bumps(n, 1, rng) for n in (40, 50)]
    sites = [first, [np.roll(profile, 1) for profile in first]]
    tripled = [[np.repeat(profile, 3, axis=0) for profile in site] for site in sites]
    assert chances(tripled, 1) == pytest.approx(1 - (1 - chances(sites, 1)) ** 9)


def test_flat_profiles_are_never_shared():
    site = [np.ones((2, 20)), np.ones((2, 30))]
    assert chances([site, site], 2).tolist() == [1, 1]


def test_a_component_that_one_site_lacks_is_not_shared():
    rng = np.random.default_rng(1)
    common = [bumps(40, 1, rng), bumps(50, 1, rng)]
    stranger = [np.roll(profile, 15) for profile in common]
    assert chances([common] * 5)[0] < 0.001
    assert chances([common] * 4 + [stranger])[0] > SIGNIFICANCE


def test_does_not_depend_on_the_order_of_sites_and_never_falls():
    rng = np.random.default_rng(2)
    sites = [[bumps(n, 4, rng) for n in (24, 30)] for _ in range(3)]
    forward = chances(sites, 4)
    assert chances(sites[::-1], 4) == pytest.approx(forward)
    assert (np.diff(forward) >= 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("n_sites", [2, 5])
@pytest.mark.parametrize("n_shared", [0, 1, 4])
def test_auto_finds_the_planted_count(n_sites, n_shared):
    study = simulate_tensors(n_sites, n_shared, 2, 4, noise=0.3, random_state=n_shared)
    model = FCNCP(n_shared + 2, "auto", n_init=2, random_state=0).fit(study.sites)
    assert model.n_shared_ == {"frequency": n_shared, "time": n_shared}
