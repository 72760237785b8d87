"""The paper's rule for the rank: principal components of one unfolding."""

import numpy as np

EXPLAINED = 0.95


def cumulative_variance(array: np.ndarray, mode: int) -> np.ndarray:
    """Return the share of variance in the first 1, 2, ... principal components.

    The entries of ``mode`` are the variables; fibres with gaps are left out.
    """
    size = array.shape[mode]
    count, total, scatter = 0, np.zeros(size), np.zeros((size, size))
    for part in np.moveaxis(array, mode, -1):  # by parts, to spare memory
        fibres = part.reshape(-1, size).astype(np.float64)
        fibres = fibres[~np.isnan(fibres).any(axis=1)]
        count += len(fibres)
        total += fibres.sum(axis=0)
        scatter += fibres.T @ fibres
    variances = np.linalg.eigvalsh(scatter - np.outer(total, total) / max(count, 1))
    cumulative = np.maximum(variances[::-1], 0).cumsum()
    return cumulative / cumulative[-1] if cumulative[-1] else np.ones(size)


def pca_rank(array: np.ndarray, mode: int) -> int:
    """Return how many principal components explain 95% of the variance."""
    return int(np.searchsorted(cumulative_variance(array, mode), EXPLAINED)) + 1
