import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_fcncp.solvers.batch import BatchTensor
from mne_fcncp.solvers.evidence import by_flips, linear_scores, p_value

SHAPE = (3, 4, 5)


@pytest.fixture
def profiles():
    rng = np.random.default_rng(0)
    return [rng.random((1, 2, size)) for size in SHAPE]


def test_scores_are_least_squares_on_the_channels_that_a_row_has(profiles):
    tensor = np.random.default_rng(1).standard_normal((2, *SHAPE))
    tensor[1, 0] = np.nan
    design = np.einsum("rc,rf,rt->cftr", *(p[0] for p in profiles)).reshape(-1, 2)
    scores = linear_scores(BatchTensor(tensor), profiles)[0].T
    for row, found in zip(tensor.reshape(2, -1), scores, strict=True):
        seen = ~np.isnan(row)
        assert_allclose(found, np.linalg.lstsq(design[seen], row[seen])[0], rtol=1e-6)


def test_the_cumulants_are_those_of_all_flips(profiles):
    groups = np.random.default_rng(2).standard_normal((1, 5, 2, *SHAPE)) + 0.5
    grid = BatchTensor(np.zeros((1, *SHAPE)))
    found = by_flips(grid, groups, np.ones(1), profiles)
    statistics = []
    for signs in itertools.product([-1, 1], repeat=5):
        total = np.tensordot(signs, groups[0], 1)
        pairs = ((total**2).sum(axis=0) - (groups[0] ** 2).sum(axis=(0, 1))) / 2
        statistics.append(
            found.weight * linear_scores(BatchTensor(pairs[None]), profiles)
        )
    assert_allclose(found.statistic, statistics[-1])
    assert_allclose(found.variance, np.mean(np.power(statistics, 2), axis=0))
    assert_allclose(found.third, np.mean(np.power(statistics, 3), axis=0))


def test_p_values_are_those_of_a_chi_square_with_its_cumulants():
    assert p_value(np.array(13.2767 - 4), 8, 32) == pytest.approx(0.01, rel=1e-3)
