"""JointNCP against a pooled solver that shares no code with it."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from mne_fcncp import JointNCP
from mne_fcncp.federation.joint.starts import random_profiles

NAMES = np.array(list("abcdefgh"))
MODES = ("channel", "frequency", "time")
SHAPE, RANK, SEED = (8, 6, 7), 3, 4


def pooled_tensor():
    rng = np.random.default_rng(0)
    factors = [rng.random((size, RANK)) ** 3 for size in (12, *SHAPE)]
    tensor = np.einsum("nr,cr,fr,tr->ncft", *factors)
    return tensor + 0.02 * rng.random(tensor.shape)


def pooled_solver(tensor, start):
    """Alternate exact non-negative least squares, on the observed entries alone."""
    factors = [np.zeros((len(tensor), RANK)), *(rows.T.copy() for rows in start)]
    for _ in range(400):
        before = factors[1].copy()
        for mode, factor in enumerate(factors):
            others = [other for n, other in enumerate(factors) if n != mode]
            design = np.einsum("ar,br,cr->abcr", *others).reshape(-1, RANK)
            for row, values in enumerate(np.moveaxis(tensor, mode, 0)):
                seen = ~np.isnan(values.ravel())
                factor[row] = nnls(design[seen], values.ravel()[seen])[0]
        if abs(factors[1] - before).max() < 1e-10:
            return [factor / np.linalg.norm(factor, axis=0) for factor in factors[1:]]
    pytest.fail("the pooled solver did not converge")


def as_sites(tensor):
    sites = {}
    for name, rows in {"a": slice(2), "b": slice(2, 7), "c": slice(7, None)}.items():
        site = xr.DataArray(tensor[rows], {"channel": NAMES}, ["subject", *MODES])
        sites[name] = site.dropna("channel", how="all").assign_attrs(missing="mask")
    return sites


def with_gaps(kind):
    tensor = pooled_tensor()
    if kind == "caps":
        tensor[:2, [0, 1, 5]] = tensor[2:7, [2, 7]] = tensor[7:, 3] = np.nan
    if kind == "bad channels":
        tensor[[0, 3, 3, 9], [4, 1, 6, 4]] = np.nan
    if kind == "scattered":
        tensor[np.random.default_rng(1).random(tensor.shape) < 0.1] = np.nan
    return tensor


@pytest.mark.slow
@pytest.mark.parametrize("gaps", ["none", "caps", "bad channels", "scattered"])
def test_from_the_same_start_it_equals_the_pooled_solver(gaps):
    tensor = with_gaps(gaps)
    model = JointNCP(RANK, n_init=1, tol=0, max_iter=2000, random_state=SEED)
    model.fit(as_sites(tensor))
    rng = np.random.default_rng([SEED, 1])
    start = random_profiles(
        RANK, 1, dict(zip(MODES, map(range, SHAPE), strict=True)), rng
    )
    expected = pooled_solver(tensor, [stack[0] for stack in start])
    order = (model.shared_["time"].T @ expected[2]).argmax(axis=1)
    expected[0] = expected[0][np.searchsorted(NAMES, model.coords_["channel"])]
    for mode, profiles in zip(MODES, expected, strict=True):
        assert_allclose(model.shared_[mode], profiles[:, order], atol=1e-6)


def test_a_channel_of_one_site_stays_there_and_is_fitted_there():
    tensor = pooled_tensor()
    whole = JointNCP(RANK, random_state=0).fit(as_sites(tensor))
    tensor[:7, 0] = np.nan
    model = JointNCP(RANK, random_state=0).fit(as_sites(tensor))
    assert model.coords_["channel"].tolist() == list("bcdefgh")
    own = model.components_["c"].factors["channel"]
    assert (whole.shared_["channel"].T @ own).max(axis=1).min() > 0.999
    assert whole.shared_["channel"][0].max() > 0.2  # so the channel matters


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-26, 1e12])
def test_the_unit_does_not_matter(unit):
    first, second = (
        JointNCP(RANK, random_state=0).fit(as_sites(scale * pooled_tensor()))
        for scale in (1, unit)
    )
    assert_allclose(second.shared_["channel"], first.shared_["channel"], atol=1e-4)
    assert_allclose(second.loadings_["a"] / unit, first.loadings_["a"], atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_site_may_have_none_of_the_channels_of_any_component(dtype):
    def site(channels):
        gains = [name.startswith("O") for name in channels]
        values = np.einsum("s,c,f->scf", [1, 2, 3, 4], gains, np.hanning(6))
        values[:, 0, 0] = 0.01
        dims = "subject", "channel", "frequency"
        return xr.DataArray(values.astype(dtype), {"channel": channels}, dims)

    sites = [site(["Cz", "Oz", "O1"]), site(["Cz", "Oz", "O1"]), site(["Cz", "Fz"])]
    model = JointNCP(1, random_state=0).fit(sites)
    assert_allclose(model.shared_["channel"].ravel() ** 2, [0, 0.5, 0.5], atol=1e-4)
    assert not model.loadings_["2"].any(axis=None)
