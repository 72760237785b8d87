import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from mne_fcncp.fusion.active_set import solve_nonnegative


def make_sources(kind, rng):
    shape = {"few_channels": (3, 6), "many": (40, 25)}.get(kind, (12, 5))
    sources = rng.standard_normal((2, *shape))
    if kind == "duplicate":
        sources[..., 1] = sources[..., 0]
    if kind == "zero":
        sources[..., 2] = 0
    if kind == "collinear":
        sources = 0.05 * sources + sources[..., :1]
    return sources


@pytest.mark.parametrize("sum_to_one", [False, True])
@pytest.mark.parametrize(
    "kind", ["plain", "many", "few_channels", "duplicate", "zero", "collinear"]
)
def test_residuals_match_scipy_from_any_guess(kind, sum_to_one):
    rng = np.random.default_rng(0)
    sources = make_sources(kind, rng)
    data = rng.standard_normal((2, 30, sources.shape[1]))
    data[:, 0] = 0
    guess = rng.random((2, 30, sources.shape[2])) < 0.5
    guess[..., 0] = True
    grams = sources.swapaxes(1, 2) @ sources
    found = solve_nonnegative(grams, data @ sources, guess, sum_to_one=sum_to_one)

    assert found.min() >= 0
    assert not found[~guess].any()
    if sum_to_one:
        assert_allclose(found.sum(axis=-1), 1)
    for block, targets, solutions in zip(sources, data, found, strict=True):
        heavy = np.vstack([block, np.full(block.shape[1], 1e5 * sum_to_one)])
        for target, solution in zip(targets, solutions, strict=True):
            best = nnls(heavy, np.append(target, 1e5 * sum_to_one))[0]
            errors = [np.sum((block @ s - target) ** 2) for s in (solution, best)]
            assert_allclose(*errors, atol=1e-6)


@pytest.mark.parametrize("sum_to_one", [False, True])
def test_points_inside_a_flat_hull_are_fitted_exactly(sum_to_one):
    rng = np.random.default_rng(0)
    sources = rng.standard_normal((20, 2, 6))
    data = rng.dirichlet(np.full(6, 0.1), (20, 100)) @ sources.swapaxes(1, 2)
    data[:, :6] = sources.swapaxes(1, 2)
    grams, guess = sources.swapaxes(1, 2) @ sources, np.ones((20, 100, 6), bool)
    found = solve_nonnegative(grams, data @ sources, guess, sum_to_one=sum_to_one)
    assert_allclose(found @ sources.swapaxes(1, 2), data, atol=1e-4)
