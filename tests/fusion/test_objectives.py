import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_fcncp.fusion.objectives import Archetypes, DirectionalArchetypes, SparsePCA
from mne_fcncp.fusion.optimise import elastic_net, on_simplex

OBJECTIVES = [SparsePCA, Archetypes, DirectionalArchetypes]
WINDOW = np.arange(14) >= 4


@pytest.fixture
def blocks():
    rng = np.random.default_rng(0)
    return [rng.standard_normal((n_channels, 14)) for n_channels in (6, 9, 20)]


@pytest.fixture
def generator():
    return np.random.default_rng(1).dirichlet(np.full(10, 0.5), 3).T


def assert_gradient_is_right(function, point, step=1e-6):
    expected = np.zeros_like(point)
    for index in np.ndindex(point.shape):
        nudge = np.zeros_like(point)
        nudge[index] = step
        expected[index] = function(point + nudge)[0] - function(point - nudge)[0]
    expected /= 2 * step
    assert_allclose(function(point)[1], expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("kind", OBJECTIVES)
def test_gradient_agrees_with_finite_differences(kind, blocks, generator):
    assert_gradient_is_right(kind(blocks, WINDOW), generator)


def test_penalised_gradient_agrees_with_finite_differences(blocks):
    objective = SparsePCA(blocks, WINDOW)
    parts = np.random.default_rng(2).random((2, 10, 3))
    assert_gradient_is_right(lambda p: elastic_net(objective, p, 3.0, 5.0), parts)


@pytest.mark.parametrize("kind", OBJECTIVES[1:])
def test_simplex_gradient_agrees_with_finite_differences(kind, blocks, generator):
    objective = kind(blocks, WINDOW)
    assert_gradient_is_right(lambda w: on_simplex(objective, w), generator * [1, 2, 3])


def test_sparse_loss_is_equation_4_at_the_rotation_of_equation_5(blocks, generator):
    generator = generator - 0.1
    expected = 3 * np.abs(generator).sum() + 5 * np.sum(generator**2)
    for block in blocks:
        maps = block[:, WINDOW] @ generator
        left, _, right = np.linalg.svd(block.T @ maps, full_matrices=False)
        expected += np.sum((block - maps @ (left @ right).T) ** 2)
    parts = np.maximum([generator, -generator], 0)
    assert_allclose(elastic_net(SparsePCA(blocks, WINDOW), parts, 3, 5)[0], expected)


def test_directional_loss_is_minus_the_squared_inner_product(blocks, generator):
    objective = DirectionalArchetypes(blocks, WINDOW)
    signed = objective.polarity[:, None] * generator
    rivals = np.random.default_rng(3).dirichlet(np.full(3, 0.3), 2000).T
    expected = 0
    for block, mixing in zip(blocks, objective.mixing(generator), strict=True):
        maps = (block / np.linalg.norm(block, axis=0))[:, WINDOW] @ signed
        fitted, others = maps @ np.abs(mixing).T, maps @ rivals
        scores = np.sum(block * fitted, axis=0) ** 2 / np.sum(fitted**2, axis=0)
        rival_scores = (block.T @ others) ** 2 / np.sum(others**2, axis=0)
        assert (scores >= rival_scores.max(axis=1) - 1e-9).all()
        expected -= scores.sum()
    assert_allclose(objective(generator)[0] - objective.energy, expected)


def test_polarity_counts_for_plain_but_not_for_directional_archetypes(
    blocks, generator
):
    rng = np.random.default_rng(4)
    signs = rng.choice([-1, 1], 14)
    # Samples that make no archetype may even flip in some blocks only.
    flipped = [b * np.where(WINDOW, signs, rng.choice([-1, 1], 14)) for b in blocks]

    def change(kind):
        before, after = (kind(b, WINDOW)(generator)[0] for b in (blocks, flipped))
        return abs(after / before - 1)

    assert change(DirectionalArchetypes) < 1e-12
    assert change(Archetypes) > 1e-3
