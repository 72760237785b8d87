"""Core consistency (CORCONDIA) of a CP model, after Bro and Kiers (2003)."""

from collections.abc import Sequence

import numpy as np

from mne_fcncp.solvers.model import Matrix, khatri_rao, row_norms

# Directions of a factor that are weaker than this, relatively, are rounding noise.
_RESOLUTION = 1e-10


def core_consistency(
    array: np.ndarray, weights: np.ndarray, factors: Sequence[Matrix]
) -> float:
    """Return how superdiagonal the least-squares Tucker core is, in percent.

    ``weights`` (rank,) and ``factors`` (rank, size) model ``array`` in its own units,
    with any signs and scaling. 100 means that no interaction between components would
    improve the fit; a model with too many components falls far below, often under 0.

    Each component's scale is spread evenly over the modes, so their order does not
    matter. A mode shorter than the rank leaves the core undetermined: of the cores that
    fit best, the one nearest the superdiagonal is taken. NaN entries are missing, and
    count as fitted. Components of zero weight are left out; with none left it is NaN.
    """
    norms = np.array([row_norms(np.asarray(f, dtype=float)) for f in factors])
    scales = weights * norms.prod(axis=0)
    alive = scales != 0
    if not alive.any():
        return float("nan")
    unit = np.abs(scales).max()
    share = np.abs(scales[alive] / unit) ** (1 / len(factors))
    rows = [
        factor[alive] * (share / norm[alive])[:, None]
        for factor, norm in zip(factors, norms, strict=True)
    ]
    rows[0] = rows[0] * np.sign(scales[alive])[:, None]
    inverses = [_inverse(factor) for factor in rows]
    # The core less the superdiagonal is the residual times every mode's pseudoinverse.
    # It is built one slice at a time, so the residual is never held whole.
    excess = np.zeros([inverse.shape[1] for inverse in inverses])
    step = max(1, 2**20 * len(array) // array.size)
    for start in range(0, len(array), step):
        part = slice(start, start + step)
        residual = array[part] / unit - _rebuild([rows[0][:, part], *rows[1:]])
        residual[np.isnan(residual)] = 0
        for inverse in reversed(inverses[1:]):
            residual = np.moveaxis(residual @ inverse, -1, 1)
        excess += np.tensordot(inverses[0][part], residual, axes=(0, 0))
    return float(100 * (1 - np.vdot(excess, excess) / alive.sum()))


def _inverse(factor: Matrix) -> Matrix:
    """Return the pseudoinverse, (size, at most rank), up to a rotation of the core."""
    _, values, basis = np.linalg.svd(factor, full_matrices=False)
    resolved = values > _RESOLUTION * values[0]
    return basis[resolved].T / values[resolved]


def _rebuild(factors: Sequence[Matrix]) -> np.ndarray:
    half = (len(factors) + 1) // 2
    matrix = khatri_rao(factors[:half]).T @ khatri_rao(factors[half:])
    return matrix.reshape([factor.shape[1] for factor in factors])
