"""Regression of new data on fitted components."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from mne_fcncp.solvers.model import Matrix, khatri_rao


def regress(samples: Matrix, factors: Sequence[Matrix], signed: bool) -> Matrix:
    """Return the loadings (n_samples, rank) of flattened samples.

    They are non-negative unless ``signed``. NaN entries are missing; a sample with
    nothing observed has NaN loadings.
    """
    loadings = np.full((len(samples), len(factors[0])), np.nan)
    if not loadings.size:
        return loadings
    design = khatri_rao(factors).T
    basis, triangle = np.linalg.qr(design)
    for row, target in enumerate(samples @ basis):
        if not np.isnan(target[0]):
            loadings[row] = _solve(triangle, target, signed)
        elif (seen := ~np.isnan(samples[row])).any():
            part_basis, part_triangle = np.linalg.qr(design[seen])
            target = samples[row, seen] @ part_basis
            loadings[row] = _solve(part_triangle, target, signed)
    return loadings


def solve_normal(
    gram: Matrix, projected: np.ndarray, signed: bool = False
) -> np.ndarray:
    """Solve normal equations, for a non-negative solution unless ``signed``."""
    norms = np.sqrt(gram.diagonal())
    solution, live = np.zeros(len(gram)), norms > 0
    if live.any():
        cosines = gram[np.ix_(live, live)] / np.outer(norms[live], norms[live])
        lower = np.linalg.cholesky(cosines + 1e-12 * np.eye(len(cosines)))
        target = solve_triangular(lower, projected[live] / norms[live], lower=True)
        solution[live] = _solve(lower.T, target, signed) / norms[live]
    return solution


def _solve(triangle: Matrix, target: np.ndarray, signed: bool) -> np.ndarray:
    if signed:
        return np.linalg.lstsq(triangle, target)[0]
    scale = np.abs(target).max() or 1.0  # the solver's tolerances are absolute
    return scale * nnls(triangle, target / scale, maxiter=10_000)[0]
