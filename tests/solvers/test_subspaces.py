"""The search on a projection, at sizes at which it is used."""

import numpy as np
import pytest
import tensorly as tl

from mne_fcncp import NCP
from mne_fcncp.solvers import starts
from mne_fcncp.solvers.gaps import with_gaps
from mne_fcncp.solvers.matching import congruence
from mne_fcncp.solvers.model import Model, unit_rows
from mne_fcncp.solvers.products import Tensor
from mne_fcncp.solvers.subspaces import projected

SHAPE = (6, 2, 16, 30, 40)


def planted(weights, noise, seed=0):
    rng = np.random.default_rng(seed)
    factors = [unit_rows(rng.random((len(weights), size)) ** 4) for size in SHAPE]
    array = tl.cp_to_tensor((np.array(weights), [rows.T for rows in factors]))
    array += noise * rng.random(SHAPE) / np.sqrt(array.size)
    return array, factors


@pytest.mark.parametrize("kind", ["plain", "transposed", "tiny float32", "gaps"])
def test_a_tensor_of_low_rank_loses_nothing(kind):
    array, _ = planted([3.0, 2.0, 1.0], 0)
    if kind == "transposed":
        array = array.transpose(3, 0, 4, 2, 1)
    if kind == "tiny float32":
        array = (1e-26 * array).astype(np.float32)
    if kind == "gaps":
        array[1, :, 3] = array[4, 0] = np.nan
    tensor = with_gaps(array)
    rough = projected(tensor, 3)
    assert rough.size < tensor.size / 50
    rng = np.random.default_rng(1)
    factors = [rng.random((2, size)) for size in array.shape]
    rough.impute(Model(np.zeros(2), factors))
    unit = np.nan_to_num(array.astype(float)) / tensor.norm
    for mode, product in rough.products(factors, precise=False):
        expected = tl.tenalg.unfolding_dot_khatri_rao(
            unit, (None, [rows.T for rows in factors]), mode
        )
        np.testing.assert_allclose(product, expected.T, rtol=1e-3, atol=1e-4)


def test_a_faint_component_beside_a_strong_one_is_kept():
    array, factors = planted([1.0, 0.3, 0.02], 0.01)
    found = NCP(3, random_state=0).fit(array).components_.factors
    assert congruence(factors, [f.T for f in found.values()]).min() > 0.98


def test_error_and_stability_are_those_of_a_search_on_the_tensor(monkeypatch):
    array, _ = planted([3.0, 2.0, 1.5], 6)
    assert projected(Tensor(array), 4).size < array.size / 4
    model = NCP(4, random_state=0).fit(array)
    rebuilt = tl.cp_to_tensor(model.components_.to_cp())
    error = np.linalg.norm(array - rebuilt) / np.linalg.norm(array)
    assert model.history_[-1] == pytest.approx(error, rel=1e-8)
    monkeypatch.setattr(starts, "projected", lambda tensor, rank: tensor)
    plain = NCP(4, random_state=0).fit(array)
    assert error < plain.relative_error_ + 1e-6
    found, expected = (m.summary()["restart_stability"] for m in (model, plain))
    np.testing.assert_allclose(found, expected, atol=0.01)


def test_the_order_of_subjects_and_channels_does_not_matter():
    array, factors = planted([3.0, 2.0, 1.5], 6)
    # The fourth component is the noise's mean. Rounding would decide any further one.
    first, second = (
        NCP(4, n_init=1, tol=1e-10, random_state=0).fit(x).components_
        for x in (array, array[::-1, :, ::-1].copy())
    )
    assert congruence(factors, [f.T for f in first.factors.values()]).min() > 0.99
    np.testing.assert_allclose(second.weights, first.weights, rtol=1e-4)
    for mode, factor in second.factors.items():
        restored = factor[::-1] if mode in (0, 2) else factor
        np.testing.assert_allclose(restored, first.factors[mode], atol=1e-4)
