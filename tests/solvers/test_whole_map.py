"""The whole-map test, against closed forms, planted effects and its own error rate."""

from itertools import combinations

import numpy as np
import pytest

from mne_fcncp.solvers.whole_map import Moments, SiteMaps, Views, conclude

SHAPE = (4, 3, 5)


def totals(sites, positions=None):
    pooled = Moments(*map(sum, zip(*(site.moments() for site in sites), strict=True)))
    unknown = np.zeros((len(pooled.sums), 3))
    views = Views(pooled, unknown if positions is None else positions)
    terms = [site.terms(views) for site in sites]
    return pooled, views, {name: sum(own[name] for own in terms) for name in terms[0]}


def run(sites, positions=None):
    return conclude(*totals(sites, positions))


def contrasts(maps):
    return SiteMaps(maps, np.ones(len(maps)), np.empty((len(maps), 0)))


def groups(maps, tested=None, *covariates):
    tested = np.arange(len(maps)) % 2 if tested is None else tested
    return SiteMaps(maps, tested, np.column_stack([np.ones(len(maps)), *covariates]))


def noise(n, seed=0, shape=SHAPE):
    return np.random.default_rng(seed).normal(size=(n, *shape))


def test_an_effect_is_found_and_a_site_without_subjects_changes_nothing():
    maps = noise(12) + 0.5
    maps[0, 1] = maps[6:, 2] = maps[:, 3] = np.nan
    sites = [contrasts(maps[:6]), contrasts(maps[6:])]
    assert run(sites)[1] < 0.01
    assert run([*sites, contrasts(maps[:0])]) == pytest.approx(run(sites))


def test_one_cell_at_one_site_gives_the_standardised_sum_over_pairs():
    values = noise(7, shape=(1, 1, 1))
    products = [a * b for a, b in combinations(values.ravel(), 2)]
    expected = np.sum(products) / np.linalg.norm(products)
    assert run([contrasts(values)])[0] == pytest.approx(expected)


def test_subjects_with_unrelated_noise_of_any_size_add_nothing_on_their_own():
    rng = np.random.default_rng(0)
    maps = np.diag(rng.uniform(1, 9, 8)).reshape(8, 8, 1, 1)
    maps = np.concatenate([maps, -maps], axis=1)  # no mean over channels
    site = groups(maps, np.arange(8) < 3, rng.normal(size=8))
    pooled, views, sums = totals([site])
    norms = [np.sum(view**2) for view in views(pooled.sums.swapaxes(0, 1))]
    assert sums["noise"] == pytest.approx(norms)


def test_the_second_round_says_only_a_few_numbers():
    sums = totals([groups(noise(6, shape=(20, 8, 9)))])[2]
    assert sum(map(np.size, sums.values())) == 15


def test_units_and_what_the_nuisance_explains_change_nothing():
    maps, score, age = noise(10), np.arange(10.0) ** 2, np.arange(10.0) % 3
    expected = run([groups(maps, score, age)])
    shifted = 1e-12 * (maps + 7 + age[:, None, None, None] * noise(1, seed=1))
    site = groups(shifted, 1e6 * score, 1e-11 * age, 2 * age, 0 * age)
    assert run([site]) == pytest.approx(expected)


@pytest.mark.parametrize("gains", [[1e-3, 1, 1e3, 1e6], [1] * 199 + [100]])
def test_a_loud_channel_does_not_hide_an_effect(gains):
    maps = noise(12, shape=(len(gains), 3, 5))
    maps[:, :-1:2] += 0.6
    maps[:, 1:-1:2] -= 0.6
    assert run([contrasts(maps * np.reshape(gains, (-1, 1, 1)))])[1] < 0.005


def test_what_all_channels_share_does_not_hide_an_effect():
    maps = noise(16) + 10 * noise(16, seed=1, shape=(1, 1, 1))
    maps[1::2, 0] += 1.5
    assert run([groups(maps)])[1] < 0.01


def test_smoothing_finds_a_faint_broad_effect():
    maps = noise(12, shape=(2, 40, 40)) + 0.045
    assert run([contrasts(maps)])[1] < 0.01


def test_positions_find_a_faint_effect_that_neighbours_share():
    places = np.c_[np.linspace(-0.1, 0.1, 400), np.zeros(400), np.full(400, 0.1)]
    site = contrasts(noise(12, shape=(400, 1, 1)) + places[:, :1, None])
    assert run([site], places)[1] < 0.01 < 0.05 < run([site])[1]


def test_a_noisy_part_of_the_map_does_not_hide_an_effect():
    maps = noise(16, shape=(2, 20, 20))
    maps[..., :8, :8] += 30 * noise(16, seed=1, shape=(2, 1, 1))
    maps[:, 0, 14:, 14:] += 3
    assert run([contrasts(maps)])[1] < 0.05


def test_skewed_noise_in_a_small_group_is_no_effect():
    few = np.arange(12) < 4
    sizes = np.where(few, 10, 1)[:, None, None, None]
    maps = (sizes * (noise(12, seed, (64, 8, 4)) ** 2 - 1) for seed in range(30))
    assert np.mean([run([groups(own, few)])[0] for own in maps]) < 0.5


@pytest.mark.slow
def test_small_sites_of_unlike_gain_keep_the_error_rate():
    found = [
        run([groups(gain * noise(4, [seed, gain])) for gain in (1, 2, 3)])[1]
        for seed in range(500)
    ]
    assert 0.01 <= np.mean(np.less(found, 0.05)) <= 0.07
    assert 0.4 < np.mean(found) < 0.6


@pytest.mark.parametrize(
    ("sites", "has_p_value"),
    [
        ([contrasts(noise(0))], False),
        ([contrasts(noise(3))], False),
        ([contrasts(noise(4))], True),
        ([contrasts(0 * noise(9))], False),
        ([groups(noise(4))], False),
        ([groups(noise(4, seed)) for seed in range(2)], True),
        ([groups(noise(4, seed), None, np.arange(4) ** 2) for seed in range(5)], False),
        ([groups(noise(9), np.arange(9) == 0)], False),
        ([groups(noise(9, seed), np.full(9, seed)) for seed in range(2)], False),
    ],
)
def test_a_design_that_is_too_small_has_no_p_value(sites, has_p_value):
    assert np.isfinite(run(sites)[1]) == has_p_value
