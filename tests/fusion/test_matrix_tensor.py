import mne
import numpy as np
import pytest
import tensorly as tl
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from tensorly.decomposition import coupled_matrix_tensor_3d_factorization

from mne_fcncp.fusion import (
    CoupledMatrixTensor,
    read_coupled_generator,
    read_coupled_matrix_tensor,
)
from mne_fcncp.fusion.coupled_hals import Settings, factorise

TIMES = np.arange(250) / 100 - 0.5
BURSTS = {10.0: 0.3, 24.0: 1.2}  # frequency: latency
SETTINGS = {"freqs": np.arange(6.0, 31, 2), "n_cycles": 5, "random_state": 0}


@pytest.fixture(scope="module")
def maps():
    units = np.repeat([1e-6, 1e-13], [12, 16])[:, None]
    return np.random.default_rng(0).standard_normal((28, 2)) * units


@pytest.fixture
def epochs(info, maps):
    rng = np.random.default_rng(1)
    freqs, latencies = np.array(list(BURSTS.items())).T[..., None]
    phases = rng.uniform(0, 2 * np.pi, (6, 2, 1))
    waves = np.cos(2 * np.pi * freqs * TIMES + phases)
    data = maps @ (waves * np.exp(-(((TIMES - latencies) / 0.2) ** 2)))
    data += 0.1 * np.abs(maps).mean(1)[:, None] * rng.standard_normal(data.shape)
    return mne.EpochsArray(data, info, tmin=-0.5)


def test_planted_bursts_are_recovered_in_both_modalities(epochs, maps):
    fit = CoupledMatrixTensor(2, **SETTINGS).fit(epochs)
    order = np.argsort(fit.factors_["time"].idxmax("time").values)
    factors = {mode: factor[:, order] for mode, factor in fit.factors_.items()}
    assert_allclose(factors["time"].idxmax("time"), list(BURSTS.values()), atol=0.05)
    assert_allclose(factors["frequency"].idxmax("frequency"), list(BURSTS), atol=2)
    for mode, rows in (
        ("tensor_channel", slice(12)),
        ("matrix_channel", slice(12, 28)),
    ):
        power = maps[rows] ** 2 / np.linalg.norm(maps[rows] ** 2, axis=0)
        assert np.sum(power * factors[mode].values, axis=0).min() > 0.99
    assert np.diff(fit.history_).max() < 1e-12


def test_errors_are_those_of_the_models_against_mnes_power(epochs):
    fit = CoupledMatrixTensor(2, times=TIMES[50:200:5], **SETTINGS).fit(epochs)
    tfr = epochs.compute_tfr("morlet", SETTINGS["freqs"], n_cycles=5, average=True)
    power = tfr.data[..., 50:200:5]
    for side, data, model in zip(
        ("tensor", "matrix"), (power[:12], power[12:].mean(1)), fit.to_cp(), strict=True
    ):
        error = np.linalg.norm(data - model.to_tensor()) / np.linalg.norm(data)
        assert_allclose(fit.relative_error_[side], error, rtol=1e-3)


def test_a_burst_that_meg_lacks_gets_no_weight_there(epochs):
    epochs.get_data(copy=False)[:, 12:, 120:] *= 1e-2
    fit = CoupledMatrixTensor(2, **SETTINGS).fit(epochs)
    late = fit.weights_.iloc[fit.factors_["time"].idxmax("time").values.argmax()]
    assert late["matrix"] < 0.02
    assert late["tensor"] > 0.2


def test_loss_matches_tensorly_where_non_negativity_does_not_bind():
    rng = np.random.RandomState(0)
    a, b, c, v = (0.1 + rng.rand(size, 3) ** 3 for size in (8, 9, 20, 7))
    tensor, matrix = (
        x + 0.02 * x.std() * rng.randn(*x.shape)
        for x in (tl.cp_to_tensor((None, [a, b, c])), v @ c.T)
    )
    tensor, matrix = tensor / np.linalg.norm(tensor), matrix / np.linalg.norm(matrix)
    model = CoupledMatrixTensor(3, n_init=1, max_iter=9999, tol=1e-13, random_state=0)
    found = factorise(tensor, matrix, Settings.from_parameters(model.get_params()))
    errors = coupled_matrix_tensor_3d_factorization(
        tensor.transpose(2, 0, 1), matrix.T, 3, n_iter_max=2000, tol=1e-9
    )[2]
    assert_allclose(found.errors.sum(), errors[-1], rtol=1e-4)


def test_share_trades_one_error_for_the_other(epochs):
    low, high = (
        CoupledMatrixTensor(1, matrix_share=share, **SETTINGS)
        .fit(epochs)
        .relative_error_
        for share in (0.1, 0.9)
    )
    assert low["tensor"] < high["tensor"]
    assert low["matrix"] > high["matrix"]


def test_evoked_raw_and_separate_recordings_agree(epochs):
    evoked = epochs[0].average()
    model = CoupledMatrixTensor(2, times=TIMES[50:200:5], **SETTINGS)
    expected = clone(model).fit(epochs[0]).factors_["time"].values
    pair = evoked.copy().pick("eeg"), evoked.copy().pick("mag").resample(200)
    assert_allclose(clone(model).fit(evoked).factors_["time"], expected, atol=1e-8)
    assert_allclose(clone(model).fit(pair).factors_["time"], expected, atol=0.01)
    raw = mne.io.RawArray(evoked.data, evoked.info)
    courses = CoupledMatrixTensor(2, **SETTINGS).fit(raw).factors_["time"]
    assert_allclose(np.sort(courses.idxmax("time")), [0.8, 1.7], atol=0.051)


def test_a_saved_model_reads_back_and_the_seed_repeats(epochs, tmp_path):
    fit = CoupledMatrixTensor(2, freqs=range(8, 26, 2), random_state=0).fit(epochs)
    fit.save(tmp_path / "fit.h5")
    read = read_coupled_matrix_tensor(tmp_path / "fit.h5")
    for other in (read, clone(read).fit(epochs)):
        for mode, factor in fit.factors_.items():
            xr.testing.assert_identical(other.factors_[mode], factor)
        assert_array_equal(other.to_cp()[1].weights, fit.to_cp()[1].weights)
    with pytest.raises(ValueError, match="holds a saved CoupledMatrixTensor"):
        read_coupled_generator(tmp_path / "fit.h5")


def test_bad_input_is_refused_and_an_unfinished_fit_warns(epochs):
    with pytest.raises(ValueError, match=r"matrix_picks='meg'.*Set `matrix_picks`"):
        CoupledMatrixTensor().fit(epochs.copy().pick("eeg"))
    with pytest.raises(ValueError, match=r"matrix_share is .*between 0 and 1"):
        CoupledMatrixTensor(matrix_share=1).fit(epochs)
    with pytest.raises(ValueError, match="more than the 2 times"):
        CoupledMatrixTensor(times=[0, 1]).fit(epochs)
    with pytest.raises(TypeError, match="got ndarray"):
        CoupledMatrixTensor().fit(epochs.get_data())
    with pytest.raises(TypeError, match="got list"):
        CoupledMatrixTensor().fit([epochs[0].average(), epochs[1].average()])
    with pytest.warns(ConvergenceWarning, match="in 1 iteration"):
        CoupledMatrixTensor(max_iter=1).fit(epochs)
