"""Loadings of either sign, against a pooled solver that shares no code with ours."""

import numpy as np
import pytest
import xarray as xr
from mne.utils import catch_logging
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from mne_fcncp import FCNCP, NCP, JointNCP
from mne_fcncp.solvers import cancellation

MODES, SHAPE = ("channel", "frequency", "time"), (8, 6, 7)
EXACT = {"tol": 0, "max_iter": 2000, "random_state": 0}


def signed(values):
    coords = {"channel": list("abcdefgh")}
    attrs = {"signed": 1, "missing": "mask"}
    return xr.DataArray(values, coords, ["subject", *MODES], attrs=attrs)


def planted(gaps):
    """A decrease, an increase, and one of either sign."""
    rng = np.random.default_rng(0)
    factors = [rng.random((size, 3)) ** 3 for size in SHAPE]
    loadings = rng.normal([-2, 1.5, 0], 1, (12, 3))
    values = np.einsum("nr,cr,fr,tr->ncft", loadings, *factors)
    values += 0.02 * rng.standard_normal(values.shape)
    values[[0, 3, 9], [4, 1, 4]] += np.nan if gaps else 0
    return values, [loadings, *factors]


def pooled_solver(values, factors):
    """Alternate exact least squares: free for subjects, non-negative for the rest."""
    for _ in range(500):
        before = factors[1].copy()
        for mode, factor in enumerate(factors):
            others = [other for n, other in enumerate(factors) if n != mode]
            design = np.einsum("ar,br,cr->abcr", *others).reshape(-1, 3)
            for row, own in enumerate(np.moveaxis(values, mode, 0)):
                seen = ~np.isnan(own.ravel())
                solve = nnls if mode else np.linalg.lstsq
                factor[row] = solve(design[seen], own.ravel()[seen])[0]
        if abs(factors[1] - before).max() < 1e-11:
            return factors
    pytest.fail("the pooled solver did not converge")


def unit(factor):
    return factor / np.linalg.norm(factor, axis=0)


def whole_model(kind, tensor, rank, **options):
    """Return the loadings, on any scale, and the profiles."""
    if kind is NCP:
        return list(NCP(rank, **options).fit(tensor).components_.factors.values())
    sites = {"a": tensor[:5], "b": tensor[5:]}
    if kind is JointNCP:
        model = JointNCP(rank, **options).fit(sites)
        return [np.vstack([*model.loadings_.values()]), *model.shared_.values()]
    model = FCNCP(rank, rank, coupled_modes=MODES, coupling="exact", **options)
    own = model.fit(sites).components_.values()
    loadings = np.vstack([c.factors["subject"] * c.weights for c in own])
    return [loadings, *model.shared_.values()]


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("kind", [NCP, JointNCP, FCNCP])
def test_at_a_given_rank_it_equals_the_pooled_solver(kind, gaps):
    values, truth = planted(gaps)
    expected = pooled_solver(values, truth)
    found = whole_model(kind, signed(values), 3, **EXACT)
    order = (found[3].T @ unit(expected[3])).argmax(axis=1)
    for own, other in zip(found, expected, strict=True):
        assert_allclose(unit(own), unit(other)[:, order], atol=1e-6)


@pytest.mark.parametrize("kind", [NCP, JointNCP, FCNCP])
def test_new_subjects_get_loadings_of_their_own_sign(kind):
    tensor = signed(planted(False)[0])
    model = kind(3, 3) if kind is FCNCP else kind(3)
    model.set_params(random_state=0).fit(
        tensor if kind is NCP else [tensor[:6], tensor[6:]]
    )
    features = model.transform(tensor)
    assert features.min() < 0 < features.max()
    assert_allclose(model.transform(signed(-tensor.values)), -features, atol=1e-10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("kind", [NCP, JointNCP, FCNCP])
def test_no_two_components_cancel_each_other(kind, monkeypatch):
    """The derivative of a component along a path is a limit of two that cancel."""
    rng = np.random.default_rng(1)
    profiles = [1 + rng.random(size) for size in SHAPE]
    loadings, values = rng.normal(-2, 1, 12), 0
    for mode, size in enumerate(SHAPE):
        changed = [*profiles[:mode], rng.standard_normal(size), *profiles[mode + 1 :]]
        values = values + np.einsum("n,c,f,t->ncft", loadings, *changed)

    def congruence():
        factors = whole_model(kind, signed(values), 2, max_iter=150, random_state=0)
        return np.prod([unit(f)[:, 0] @ unit(f)[:, 1] for f in factors])

    assert congruence() > -0.7
    monkeypatch.setattr(cancellation, "CANCELLING", 1)
    monkeypatch.setattr(cancellation, "_MODEL_WEIGHT", 0)
    assert congruence() < -0.8


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_spare_components_do_not_grow_on_noise_by_cancelling_together(monkeypatch):
    noise = np.random.default_rng(0).standard_normal((12, *SHAPE[:2], 1))
    tensor = signed(noise.repeat(SHAPE[2], axis=-1))  # like a baseline's error

    def energy():
        with catch_logging("warning") as log:
            model = NCP(8, n_init=1, max_iter=200, random_state=0).fit(tensor)
        total = (model.summary()["relative_weight"] ** 2).sum()
        return total / (1 - model.relative_error_**2), log.getvalue()

    assert energy()[0] < 2.2
    monkeypatch.setattr(cancellation, "_MODEL_WEIGHT", 0)
    inflated, log = energy()
    assert inflated > 3
    assert "Others largely cancel the components [0, " in log


def test_the_factors_on_the_gram_product_give_the_penaltys_gradient():
    rng = np.random.default_rng(0)
    rows = np.array([[1], [-2], [0.5]]) * (1 + 0.3 * rng.standard_normal((3, 6)))
    step, gram = 1e-6 * rng.standard_normal(rows.shape), rows @ rows.T
    after, before = (cancellation.penalty(r @ r.T) for r in (rows + step, rows - step))
    gradient = 2 * (cancellation.gram_factors(gram) - 1) @ rows
    assert before > 0
    assert (after - before) / 2 == pytest.approx(np.vdot(gradient, step), rel=1e-5)


def test_signed_loadings_are_neither_sparse_nor_coupled_nor_mixed_with_others():
    tensor = signed(planted(False)[0])
    with pytest.raises(ValueError, match="Leave that mode out of sparsity"):
        NCP(1, sparsity={"subject": 0.1}).fit(tensor)
    with pytest.raises(ValueError, match="Leave that mode out of coupled_modes"):
        FCNCP(1, 1, coupled_modes=["who"]).fit([tensor.rename(subject="who")] * 2)
    with pytest.raises(ValueError, match="only one is signed"):
        JointNCP(1).fit([tensor, abs(tensor).assign_attrs(signed=0)])
