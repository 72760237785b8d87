import numpy as np
import pytest

from mne_fcncp.solvers.whole_map import SiteMaps, conclude

SHAPE = (4, 3, 5)


def total(terms):
    return {name: sum(own[name] for own in terms) for name in terms[0]}


def run(sites):
    spread = total([site.spread() for site in sites])
    maps, scalars = zip(*(site.terms(spread) for site in sites), strict=True)
    return conclude(sum(maps), total(scalars))


def contrasts(maps):
    return SiteMaps(maps, np.ones(len(maps)), np.empty((len(maps), 0)))


def test_an_effect_is_found_and_a_site_without_subjects_changes_nothing():
    maps = np.random.default_rng(0).normal(0.5, size=(12, *SHAPE))
    maps[0, 1] = maps[6:, 2] = np.nan
    sites = [contrasts(maps[:6]), contrasts(maps[6:])]
    assert run(sites)[1] < 0.01
    assert run([*sites, contrasts(maps[:0])]) == pytest.approx(run(sites))
