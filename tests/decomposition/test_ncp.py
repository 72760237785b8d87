import joblib
import numpy as np
import pandas as pd
import pytest
import tensorly as tl
from sklearn.exceptions import ConvergenceWarning
from tensorly.decomposition import non_negative_parafac_hals

from mne_fcncp import NCP, memory


def planted(shape, rank=3):
    rng = np.random.default_rng(0)
    factors = {n: rng.random((size, rank)) ** 3 for n, size in enumerate(shape)}
    return tl.cp_to_tensor((None, list(factors.values()))), factors


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("shape", [(9, 8, 7), (6, 5, 4, 7), (3, 4, 1, 3, 4, 5)])
def test_planted_factors_come_back(shape, dtype, congruence):
    array, factors = planted(shape)
    model = NCP(3, random_state=0).fit(array.astype(dtype))
    assert congruence(model.components_.factors, factors)[0].min() > 0.99999
    assert model.relative_error_ < 1e-6
    assert np.all(np.diff(model.components_.weights) <= 0)


@pytest.mark.parametrize("compression", [None, 8])
def test_error_is_true_and_no_worse_than_tensorlys(study, compression):
    array = study.sites["site_1"].to_numpy()

    def error(cp):
        return np.linalg.norm(array - tl.cp_to_tensor(cp)) / np.linalg.norm(array)

    model = NCP(4, compression=compression, random_state=0).fit(array)
    assert model.relative_error_ == pytest.approx(
        error(model.components_.to_cp()), rel=1e-10
    )
    peer = non_negative_parafac_hals(array, 4, 50, init="random", random_state=0)
    assert model.relative_error_ <= error(peer) + 1e-7
    assert model.n_iter_ == len(model.history_)


@pytest.mark.parametrize("scale", [1e6, 1e-26])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_units_change_only_the_weights(study, scale, dtype):
    array = study.sites["site_1"].to_numpy()
    plain, scaled = (
        NCP(4, tol=1e-12, random_state=0).fit((s * array).astype(dtype)).components_
        for s in (1, scale)
    )
    np.testing.assert_allclose(scaled.weights, scale * plain.weights, rtol=1e-4)
    np.testing.assert_allclose(scaled.factors[3], plain.factors[3], atol=1e-4)


def test_reordering_channels_only_reorders_the_result():
    array = np.random.default_rng(0).random((6, 7, 8))
    # After a few sweeps on noise, the start shows and rounding has not yet grown.
    with pytest.warns(ConvergenceWarning):
        first, second = (
            NCP(3, n_init=1, max_iter=3, random_state=0).fit(x).components_
            for x in (array, array[:, ::-1].copy())
        )
    np.testing.assert_allclose(second.factors[1][::-1], first.factors[1], atol=1e-4)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_component_that_dies_is_reported_and_finite(dtype):
    array = np.zeros((5, 6, 7), dtype)
    array[1, 2, 3] = 2
    with pytest.warns(RuntimeWarning, match=r"do not support the components \[.*2\]"):
        model = NCP(3, random_state=0).fit(array)
    assert all(np.isfinite(f).all() for f in model.components_.factors.values())
    np.testing.assert_allclose(model.components_.to_cp().to_tensor(), array, atol=1e-6)


def test_sparsity_empties_the_mode_that_it_names(congruence):
    rng = np.random.default_rng(0)
    _, factors = planted((30, 20, 20), 2)
    factors[0][3:, 0] = factors[0][:-3, 1] = 0
    array = tl.cp_to_tensor((None, list(factors.values())))
    array += 0.3 * array.std() * rng.random(array.shape)
    dense = NCP(2, random_state=0).fit(array).components_
    sparse = NCP(2, sparsity={0: 0.2}, random_state=0).fit(array).components_
    assert np.count_nonzero(dense.factors[0]) > 30
    assert np.count_nonzero(sparse.factors[0]) <= 6
    assert np.count_nonzero(sparse.factors[1]) > 30
    assert congruence(sparse.factors, factors)[0].min() > 0.95


def test_masked_entries_do_not_count(congruence):
    array, factors = planted((9, 8, 7))
    mask = np.random.default_rng(1).random(array.shape) < 0.2
    masked = np.ma.array(np.where(mask, -50, array), mask=mask)
    model = NCP(3, random_state=0).fit(masked)
    assert model.relative_error_ < 1e-5
    assert congruence(model.components_.factors, factors)[0].min() > 0.9999
    np.testing.assert_allclose(
        model.transform(masked), model.transform(array), atol=1e-4
    )


def test_stability_tells_planted_components_from_noise(study):
    model = NCP(6, n_init=6, n_resamples=5, random_state=0).fit(study.sites["site_1"])
    table = model.summary()
    assert table["resample_stability"][:4].min() > 0.9
    assert table["resample_stability"].min() < 0.8
    assert table["restart_stability"][:4].min() > 0.9
    alone = NCP(4, n_init=1).fit(study.sites["site_1"]).summary()
    assert alone[["restart_stability", "resample_stability"]].isna().all(axis=None)


def test_transform_returns_the_fitted_loadings(study):
    tensor = study.sites["site_1"]
    model = NCP(4, random_state=0).fit(tensor)
    expected = model.components_.factors["subject"] * model.components_.weights
    for same in (tensor, tensor.to_numpy(), tensor.T, tensor[:, ::-1, ::-1]):
        np.testing.assert_allclose(model.transform(same), expected, atol=1e-3)
    with pytest.raises(ValueError, match=r"'time' has 19 entries.*model has 20"):
        model.transform(tensor[..., 1:])
    with pytest.raises(ValueError, match="Keep every mode"):
        model.transform(tensor[0])


def test_too_few_sweeps_warn(study):
    with pytest.warns(ConvergenceWarning, match="in 3 sweeps"):
        model = NCP(4, max_iter=3).fit(study.sites["site_1"])
    assert (model.n_iter_, model.converged_) == (3, False)


def test_fit_beyond_memory_is_refused(study, monkeypatch):
    with pytest.raises(MemoryError, match=r"rank 10000000 needs .* GiB.*fewer comp"):
        NCP(10**7).fit(study.sites["site_1"])
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**5)
    with pytest.raises(MemoryError, match=r"shape \(8, 2, 8, 16, 20\)"):
        NCP(2).fit(study.sites["site_1"])


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_workers_give_the_same_result_with_missing_entries(backend):
    array, _ = planted((60, 50, 50))  # large enough for joblib to share it read-only
    rng = np.random.default_rng(0)
    array = np.ma.array(
        array + rng.random(array.shape), mask=rng.random(array.shape) < 0.2
    )
    model = NCP(3, n_init=2, n_resamples=2, tol=1e-5, random_state=0)
    expected = model.fit(array).summary()
    with joblib.parallel_config(backend):
        found = model.set_params(n_jobs=2).fit(array).summary()
    pd.testing.assert_frame_equal(found, expected, rtol=1e-7)
