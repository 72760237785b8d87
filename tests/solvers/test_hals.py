import numpy as np
import pytest
import tensorly as tl
from hypothesis import given
from hypothesis import strategies as st

from mne_fcncp.solvers.descent import Pace, Run, descend, descend_together
from mne_fcncp.solvers.gaps import with_gaps
from mne_fcncp.solvers.hals import evaluate, sweep, update_mode
from mne_fcncp.solvers.model import Model, unit_rows
from mne_fcncp.solvers.penalties import Penalties
from mne_fcncp.solvers.products import Tensor
from mne_fcncp.solvers.revival import revive

SHAPE = (5, 4, 6, 7)


def some_model(rng, rank=3):
    factors = [unit_rows(rng.random((rank, size)) ** 3) for size in SHAPE]
    return Model(rng.uniform(0.2, 0.4, rank), factors)


def full(model):
    return tl.cp_to_tensor((model.weights, [factor.T for factor in model.factors]))


def test_update_is_equations_5_and_7():
    rng = np.random.default_rng(0)
    array, model, rho = rng.random(SHAPE), some_model(rng, 2), 0.7
    array /= np.linalg.norm(array)
    anchor = unit_rows(rng.random((1, SHAPE[0])))
    # The paper's terms, with the scale in another mode.
    rest = tl.tenalg.khatri_rao([f.T for f in model.factors[1:]])
    scaled, U = rest * model.weights, model.factors[0].T.copy()
    M, G = tl.unfold(array, 0) @ scaled, scaled.T @ scaled
    seven = (U[:, 0] * G[0, 0] + M[:, 0] - U @ G[:, 0] + rho / 2 * anchor[0]) / (
        G[0, 0] + rho / 2
    )
    seven = np.maximum(seven, 0) / np.linalg.norm(np.maximum(seven, 0))

    product, gram = (tl.unfold(array, 0) @ rest).T, rest.T @ rest
    pull = Penalties(anchors={0: anchor}, rho=rho)
    weights, factor = update_mode(model, 0, product, gram, pull, n_passes=1)
    np.testing.assert_allclose(factor[0], seven)
    U[:, 0] = seven * weights[0] / model.weights[0]
    five = np.maximum(U[:, 1] + (M[:, 1] - U @ G[:, 1]) / G[1, 1], 0)
    np.testing.assert_allclose(weights[1] * factor[1], model.weights[1] * five)


@given(
    seed=st.integers(0, 999),
    sparsity=st.sampled_from([{}, {2: 0.05}, {0: 0.02, 3: 0.3}]),
    rho=st.sampled_from([0.0, 0.5, 100.0]),
    gaps=st.sampled_from([None, (5, 4, 1, 1), (5, 1, 6, 1), (1, 1, 6, 1), SHAPE]),
)
def test_objective_is_as_documented_and_never_rises(seed, sparsity, rho, gaps):
    rng = np.random.default_rng(seed)
    array = 7 * full(some_model(rng)) + 0.1 * rng.random(SHAPE)
    if gaps:
        array = np.where(rng.random(gaps) < 0.2, np.nan, array)
    tensor = with_gaps(array)
    array = array / np.sqrt(np.nansum(array**2))
    anchors = {3: unit_rows(rng.random((2, 7))), 2: unit_rows(rng.random((1, 6)))}
    penalties, model = Penalties(sparsity, anchors, rho), some_model(rng)

    def objective(model):
        total = np.nansum((array - full(model)) ** 2)
        for n, strength in sparsity.items():
            sums = model.factors[n].sum(axis=1)
            total += 2 * strength / np.sqrt(SHAPE[n]) * model.weights @ sums
        for n, rows in anchors.items():
            total += rho / 2 * np.sum((model.factors[n][: len(rows)] - rows) ** 2)
        return total

    assert penalties.objective(evaluate(tensor, model)) == pytest.approx(
        objective(model)
    )
    for _ in range(4):
        before, model = objective(model), sweep(tensor, model, penalties, True)
        assert penalties.objective(model) == pytest.approx(objective(model))
        assert objective(model) <= before + 1e-12


@pytest.mark.parametrize("fault", ["dead", "duplicate"])
def test_a_wasted_component_is_moved_to_what_is_unexplained(fault):
    rng = np.random.default_rng(0)
    truth = Model(np.array([0.8, 0.6]), [np.eye(2, size) for size in SHAPE])
    stuck = truth.take([0, 0])
    stuck.weights[:] = (0.8, 0) if fault == "dead" else (0.4, 0.4)
    tensor = Tensor(full(truth))
    assert descend(tensor, stuck, Penalties(), Pace(1e-8), 50).error == pytest.approx(
        0.6
    )
    start = revive(tensor, stuck, some_model(rng, 8))
    assert descend(tensor, start, Penalties(), Pace(1e-8), 50).error < 1e-6
    assert revive(tensor, truth, some_model(rng, 8)) is None


def test_extrapolation_saves_sweeps():
    rng = np.random.default_rng(1)
    array = tl.cp_to_tensor((None, [rng.random((size, 3)) for size in SHAPE]))
    tensor, start = Tensor(array), some_model(rng)

    def error(reach):
        pace = Pace(0, precise=True, reach=reach)
        return descend(tensor, start, Penalties(), pace, 100).error

    assert error(0.5) < 0.2 * error(0.0)


@pytest.mark.parametrize("sparsity", [{}, {0: 0.02, 3: 0.05}])
@pytest.mark.parametrize("gaps", [False, True])
def test_joined_models_of_any_ranks_go_where_each_would_alone(sparsity, gaps):
    rng = np.random.default_rng(0)
    array = full(some_model(rng)) + 0.01 * rng.random(SHAPE)
    if gaps:
        array[1, :, 2] = array[3, :, 0] = np.nan
    tensor = with_gaps(array)
    penalties, starts = Penalties(sparsity), [some_model(rng, r) for r in (2, 4, 1)]
    runs = [Run(start, start, Pace(0, finish=False), 5) for start in starts]
    descend_together(tensor, runs, penalties)
    for run, start in zip(runs, starts, strict=True):
        n_sweeps = len(run.errors)
        alone = descend(tensor, start, penalties, Pace(0, finish=False), n_sweeps)
        assert n_sweeps == 5
        np.testing.assert_allclose(full(run.model), full(alone), atol=1e-6)
        assert run.errors[-1] == pytest.approx(alone.error, abs=1e-4)
