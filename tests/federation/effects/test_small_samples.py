"""Small sites and groups keep the 5% level. Each component is an independent run."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.oneway import anova_oneway

from mne_fcncp.evaluation.heterogeneity import random_effects
from mne_fcncp.evaluation.small_samples import StandIn, heterogeneity_p, robust_df
from mne_fcncp.federation.effects.messages import OwnEffect

GROUP = {"column": "group"}
TWO, THREE = (
    {"conditions": ["left", "right"]},
    {"conditions": ["left", "right", "rest"]},
)


@pytest.fixture
def noise(study):
    """Run a test on sites with groups of these sizes; ``shift`` is site 0's effect."""

    def run(sites, test, n_runs=1, shift=0, **options):
        rng = np.random.default_rng(0)
        people = pd.DataFrame(
            {"site": str(site), "group": "abcd"[group]}
            for site, sizes in enumerate(sites)
            for group in np.repeat(range(len(sizes)), sizes)
        )
        people = people.assign(left=0.0, right=0.0, rest=0.0)
        people["age"] = rng.uniform(20, 70, len(people))
        people.loc[(people.site == "0") & (people.group == "a"), "left"] = shift

        def score(name, values):
            return values[..., None] + rng.normal(size=(*values.shape, n_runs))

        return study(people, test, score=score, **options).first

    return run


def assert_five_percent(p_values):
    low, high = stats.binom.interval(0.99, len(p_values), 0.05)
    assert p_values.notna().all() and low <= (p_values < 0.05).sum() <= high


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sites", "test"),
    [
        ([[6]] * 5, TWO),
        ([[6]] * 5, THREE),
        ([[4], [30], [30]], THREE),
        ([[2, 2, 2, 2]] * 3, GROUP),
    ],
)
def test_like_sites_are_not_heterogeneous(noise, sites, test):
    assert_five_percent(noise(sites, test, 150).table["p_heterogeneity"])


@pytest.mark.parametrize("test", [TWO, THREE, GROUP, GROUP | {"covariates": ["age"]}])
def test_a_site_that_differs_is_found(noise, test):
    sites = [[3, 3] if "column" in test else [6]] * 5
    p_values = noise(sites, test, 10, shift=30).table["p_heterogeneity"]
    assert (p_values < 0.05).mean() > 0.5


@pytest.mark.parametrize("test", [THREE, {"column": "age", "continuous": True}])
def test_sites_that_withhold_their_sizes_are_taken_as_equal(noise, test):
    named, silent = (noise([[6]] * 4, test, 5, reserved=own) for own in ("", "01"))
    assert_allclose(*(r.table["p_heterogeneity"] for r in (named, silent)), atol=0.04)
    assert "taken as equal" in silent.method and "taken as equal" not in named.method


def test_heterogeneity_is_welchs_in_moderate_samples_and_cochrans_in_large():
    rng, sizes = np.random.default_rng(0), [12, 20, 30]
    samples = [rng.normal(k / 2, 1 + k, n) for k, n in enumerate(sizes)]
    means, errors = [own.mean() for own in samples], [*map(stats.sem, samples)]
    weights = np.power(errors, -2)
    q = weights @ (means - np.average(means, weights=weights)) ** 2
    found = heterogeneity_p(q, [StandIn((n,), 0, 1) for n in sizes], errors)
    assert found == pytest.approx(anova_oneway(samples).pvalue, abs=0.003)
    large = [StandIn((2000,), 0, 2)] * 3
    assert heterogeneity_p(30, large) == pytest.approx(stats.chi2.sf(30, 4), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("sites", [[[20, 3, 3, 3]], [[10, 2, 1, 2], [10, 1, 2, 1]]])
def test_small_groups_beside_a_large_one_keep_the_level(noise, sites):
    result = noise(sites, GROUP, 200)
    assert_five_percent(result.table["p_value"])
    assert "degrees of freedom were lowered" in result.method


def test_intervals_of_a_small_group_widen_with_its_test(noise):
    result = noise([[20, 3], [9, 0]], GROUP)
    for row in (result.table.loc[0], result.by_site.loc[0, "0"]):
        assert (row["ci_high"] - row["estimate"]) / row["standard_error"] > 2.4
    assert robust_df(StandIn((12, 11), 0), 21) == 21


def test_random_effects_equal_a_bisection():
    rng = np.random.default_rng(0)
    for _ in range(300):
        errors = rng.lognormal(0, 1.5, rng.integers(2, 9))
        estimates = rng.normal(0, np.hypot(errors, rng.choice([0, 1, 30])))
        low, high = 0, 1e6
        for _ in range(80):
            weights = 1 / (errors**2 + (middle := (low + high) / 2))
            mean = weights @ estimates / weights.sum()
            too_little = weights @ (estimates - mean) ** 2 > len(errors) - 1
            low, high = (middle, high) if too_little else (low, middle)
        effects = [
            OwnEffect(estimate=estimate, standard_error=error)
            for estimate, error in zip(estimates, errors, strict=True)
        ]
        assert_allclose(random_effects(effects), [mean, weights.sum() ** -0.5], 1e-7)
