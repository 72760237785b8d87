import numpy as np
import pytest
import tensorly as tl
from tensorly.decomposition import parafac

from mne_fcncp.solvers.consistency import core_consistency


def planted(shape, rank, noise, seed=0):
    rng = np.random.default_rng(seed)
    factors = [rng.standard_normal((rank, size)) for size in shape]
    factors = [f / np.linalg.norm(f, axis=1, keepdims=True) for f in factors]
    weights = rng.uniform(1, 3, rank)
    array = tl.cp_to_tensor((weights, [f.T for f in factors]))
    return array + noise * rng.standard_normal(shape), weights, factors


def by_definition(array, weights, factors):
    """Solve for the whole core as one least-squares problem."""
    rank, order = len(weights), array.ndim
    design = tl.tenalg.kronecker([f.T * weights ** (1 / order) for f in factors])
    ideal = np.zeros((rank,) * order)
    np.fill_diagonal(ideal, 1)
    excess = np.linalg.lstsq(design, array.ravel() - design @ ideal.ravel())[0]
    return 100 * (1 - excess @ excess / rank)


@pytest.mark.parametrize("shape", [(6, 7, 8), (5, 4, 6, 7), (4, 2, 5, 6, 3), (1, 6, 7)])
def test_equals_the_definition_at_any_order_and_with_short_modes(shape):
    model = planted(shape, 3, noise=0.1)
    assert core_consistency(*model) == pytest.approx(by_definition(*model))
    assert core_consistency(*model) < 99.9


def test_a_tensor_of_several_slabs_equals_its_closed_form():
    array, weights, factors = planted((130, 100, 100), 2, noise=0)
    weights = np.ones(2)
    core = np.zeros((2, 2, 2))
    core[0, 0, 0], core[1, 1, 1], core[0, 1, 0] = 1, 1, 0.5
    array = tl.tucker_to_tensor((core, [f.T for f in factors]))
    assert core_consistency(array, weights, factors) == pytest.approx(87.5)


def test_falls_when_there_are_too_many_components():
    array, _, _ = planted((12, 13, 14), 3, noise=0.01)
    scores = {}
    for rank in (3, 5):
        weights, factors = parafac(array, rank, random_state=0)
        scores[rank] = core_consistency(array, weights, [f.T for f in factors])
    assert scores[3] > 99
    assert scores[5] < 50


def test_does_not_depend_on_units_scaling_signs_or_the_order_of_modes():
    array, weights, (a, b, c) = planted((6, 7, 8), 3, noise=0.1)
    expected = pytest.approx(core_consistency(array, weights, [a, b, c]))
    scale = np.array([-5, 0.01, 2])
    assert (
        core_consistency(array, weights / scale, [a, b * scale[:, None], c]) == expected
    )
    assert core_consistency(array * 1e-26, weights * 1e-26, [a, b, c]) == expected
    assert core_consistency(array.T, weights, [c, b, a]) == expected


def test_missing_entries_count_as_fitted_and_the_array_is_unchanged():
    array, weights, factors = planted((6, 7, 8), 3, noise=0)
    array[2, 3] = np.nan
    assert core_consistency(array, weights, factors) == pytest.approx(100)
    assert np.isnan(array[2, 3]).all()


def test_dead_components_are_left_out():
    array, weights, factors = planted((6, 7, 8), 3, noise=0.1)
    expected = core_consistency(array, weights[:2], [f[:2] for f in factors])
    assert core_consistency(array, weights * [1, 1, 0], factors) == pytest.approx(
        expected
    )
    assert np.isnan(core_consistency(array, weights * 0, factors))
