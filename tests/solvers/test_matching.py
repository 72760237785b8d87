import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls
from sklearn.decomposition import PCA

from mne_fcncp.solvers.matching import (
    TWIN_CORRELATION,
    agreement,
    are_twins,
    match_sites,
)
from mne_fcncp.solvers.regression import regress
from mne_fcncp.solvers.variance import cumulative_variance, pca_rank


@given(seed=st.integers(0, 999))
def test_two_sites_are_matched_as_in_algorithm_2(seed):
    rng = np.random.default_rng(seed)
    sites = [[rng.random((rank, size)) for size in (9, 12)] for rank in (4, 6)]
    maps = [np.corrcoef(a, b)[:4, 4:] for a, b in zip(*sites, strict=True)]
    total, expected = sum(maps), []
    for _ in range(4):  # the last pairs often correlate negatively
        row, column = np.unravel_index(total.argmax(), total.shape)
        expected.append([row, column])
        total[row] = total[:, column] = -np.inf
    groups = match_sites(sites, 4)
    assert groups.tolist() == expected
    correlations = np.transpose([m[tuple(groups.T)] for m in maps])
    np.testing.assert_allclose(agreement(sites, groups)[:, 0], correlations)


@given(seed=st.integers(0, 999), order=st.permutations(range(5)))
def test_many_sites_are_matched_whatever_their_order(seed, order):
    rng = np.random.default_rng(seed)
    shared = rng.random((2, 40))
    places = [rng.permutation(5) for _ in range(5)]
    sites = []
    for place in places:
        rows = np.vstack([shared + 0.2 * rng.random((2, 40)), rng.random((3, 40))])
        sites.append([rows[np.argsort(place)]])
    groups = match_sites(sites, 4)
    assert sorted(groups[:2].tolist()) == sorted(np.transpose(places)[:2].tolist())
    np.testing.assert_array_equal(
        match_sites([sites[k] for k in order], 4), groups[:, order]
    )


def test_twins_are_peaks_less_than_half_their_width_apart_in_every_mode():
    def peaks(*centres):  # 20 samples wide at half height
        rows = 0.5 ** ((np.arange(1000) - np.c_[list(centres)]) / 10) ** 2
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)

    first = [peaks(100), peaks(100)]
    second = [peaks(109, 111, 100), peaks(91, 100, 111)]
    both = dict.fromkeys((0, 1), TWIN_CORRELATION)
    assert are_twins(first, second, both).tolist() == [[True, False, False]]
    assert are_twins(first, second, {0: both[0]}).tolist() == [[True, False, True]]


def test_nearly_flat_profiles_are_twins_of_each_other_and_not_of_a_peak():
    rows = np.array([[1, 1.1, 1], [1.1, 1, 1.1], [0, 0, 1]])
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    twins = are_twins([rows[:1]], [rows], {0: TWIN_CORRELATION})
    assert twins.tolist() == [[True, True, False]]


def test_pca_rule_equals_scikit_learns():
    array = np.random.default_rng(0).random((4, 9, 5, 6)) * np.arange(9)[:, None, None]
    fibres = np.moveaxis(array, 1, -1).reshape(-1, 9)
    expected = PCA().fit(fibres).explained_variance_ratio_.cumsum()
    np.testing.assert_allclose(cumulative_variance(array, 1), expected)
    assert pca_rank(array, 1) == PCA(0.95).fit(fibres).n_components_


def test_regression_equals_nnls_on_the_observed_entries():
    rng = np.random.default_rng(0)
    factors = [rng.random((3, 4)), rng.random((3, 5))]
    design = np.einsum("ri,rj->ijr", *factors).reshape(20, 3)
    samples = rng.random((3, 20)) ** 6
    samples[1, :7] = samples[2] = np.nan
    found = regress(1e-26 * samples, factors, signed=False) / 1e-26
    np.testing.assert_allclose(found[0], nnls(design, samples[0])[0], atol=1e-12)
    np.testing.assert_allclose(
        found[1], nnls(design[7:], samples[1, 7:])[0], atol=1e-12
    )
    assert np.isnan(found[2]).all()
