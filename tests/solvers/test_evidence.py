import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_fcncp.solvers.evidence import by_flips, linear_scores, p_value
from mne_fcncp.solvers.gaps import with_gaps

SHAPE = (3, 4, 5)


@pytest.fixture
def profiles():
    rng = np.random.default_rng(0)
    return [rng.random((1, 2, size)) for size in SHAPE]


def test_scores_are_least_squares_on_the_channels_that_a_row_has(profiles):
    tensor = np.random.default_rng(1).standard_normal((2, *SHAPE))
    tensor[1, 0] = np.nan
    design = np.einsum("rc,rf,rt->cftr", *(p[0] for p in profiles)).reshape(-1, 2)
    scores = linear_scores(*with_gaps(tensor).normal_equations(profiles))[0].T
    for row, found in zip(tensor.reshape(2, -1), scores, strict=True):
        seen = ~np.isnan(row)
        assert_allclose(found, np.linalg.lstsq(design[seen], row[seen])[0], rtol=1e-6)


def test_the_cumulants_are_those_of_all_flips(profiles):
    terms = np.random.default_rng(2).standard_normal((1, 3, 2, 3)) + 0.5
    grams, _ = with_gaps(np.zeros((3, *SHAPE))).normal_equations(profiles)
    n_pairs = np.array([[4.0, 9, 20]])
    found = by_flips(grams, terms, n_pairs)
    flipped = [
        by_flips(grams, terms * np.reshape(signs, (3, 1, 3)), n_pairs).statistic.sum(-1)
        for signs in itertools.product([-1, 1], repeat=9)
    ]
    assert_allclose(found.variance.sum(-1), np.mean(np.power(flipped, 2), axis=0))
    assert_allclose(found.third.sum(-1), np.mean(np.power(flipped, 3), 0), atol=1e-12)
    projections = terms.sum(axis=-1).mT / n_pairs
    assert_allclose(found.score, linear_scores(grams, projections))


def test_p_values_are_those_of_a_chi_square_with_its_cumulants():
    assert p_value(np.array(13.2767 - 4), 8, 32) == pytest.approx(0.01, rel=1e-3)
