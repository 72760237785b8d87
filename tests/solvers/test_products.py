import tracemalloc

import numpy as np
import pytest
import tensorly as tl
from hypothesis import given
from hypothesis import strategies as st
from tensorly.tenalg import unfolding_dot_khatri_rao

from mne_fcncp import FCNCP, NCP
from mne_fcncp.solvers.compression import CompressedTensor
from mne_fcncp.solvers.products import Tensor


@given(
    shape=st.lists(st.integers(1, 5), min_size=3, max_size=6),
    dtype=st.sampled_from(["f4", "f8"]),
    scale=st.sampled_from([1e-26, 1.0, 1e20]),
    precise=st.booleans(),
    seed=st.integers(0, 99),
)
def test_products_equal_tensorlys_in_any_layout(shape, dtype, scale, precise, seed):
    rng = np.random.default_rng(seed)
    array = (scale * rng.random(shape)).astype(dtype)
    array = array.transpose(rng.permutation(array.ndim))
    factors = [rng.random((3, size)) for size in array.shape]
    unit = array.astype(float) / np.linalg.norm(array.astype(float))
    seen = []
    for mode, product in Tensor(array).products(factors, precise):
        expected = unfolding_dot_khatri_rao(unit, (None, [f.T for f in factors]), mode)
        np.testing.assert_allclose(product.T, expected, rtol=1e-12 if precise else 1e-5)
        factors[mode] = rng.random(product.shape)  # later products must see this
        seen.append(mode)
    assert sorted(seen) == list(range(array.ndim))


def test_compressed_products_equal_true_ones_at_low_rank():
    rng = np.random.default_rng(0)
    array = tl.cp_to_tensor((None, [rng.normal(size=(n, 2)) for n in (8, 9, 7, 6)]))
    factors = [rng.random((3, size)) for size in array.shape]
    exact = dict(Tensor(array).products(factors, True))

    def deviation(rank):
        products = CompressedTensor(array, rank, seed=0).products(factors, False)
        return max(np.abs(product - exact[mode]).max() for mode, product in products)

    assert deviation(3) < 1e-4
    assert deviation(1) > 1e-2


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("order", ["C", "F"])
def test_memory_mapped_tensor_is_not_copied(tmp_path, dtype, order):
    rng = np.random.default_rng(0)
    array = tl.cp_to_tensor((None, [rng.random((n, 2)) ** 4 for n in (40, 40, 40, 50)]))
    np.save(tmp_path / "a.npy", array.astype(dtype, order=order))
    mapped = np.load(tmp_path / "a.npy", mmap_mode="r")
    options = {"n_init": 1, "tol": 1e-5, "random_state": 0}
    FCNCP(2, 1, coupled_modes=[3], **options).fit([array[:2], array[:2]])  # imports
    tracemalloc.start()
    alone = NCP(2, **options).fit(mapped)
    FCNCP(2, 1, coupled_modes=[3], **options).fit([mapped, mapped])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.3 * mapped.nbytes
    assert alone.relative_error_ < 0.01
