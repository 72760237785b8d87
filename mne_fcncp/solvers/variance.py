"""Principal components of one unfolding: for the paper's rank, and to compress."""

import numpy as np

EXPLAINED = 0.95
# A direction is dropped if its energy is at most this share of the tensor's, and
# exceeds the floor by at most this share of what the model cannot explain.
_OF_TENSOR, _OF_RESIDUAL = 3e-3, 6e-3
_ROUNDING = 1e-7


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


def leading_directions(
    gram: np.ndarray, rank: int, residual: float = 0.0
) -> tuple[np.ndarray, float]:
    """Return the directions, (n_kept, size), that models up to ``rank`` need in a mode.

    ``gram`` is that mode's, for a tensor of unit norm. ``residual`` is a lower bound on
    what such a model leaves unexplained, and is returned with what this mode adds.
    """
    energies, directions = np.linalg.eigh(gram)
    # A model spans `rank` directions, and even these keep noise like the next one.
    if rank < len(gram):
        residual = max(residual, np.minimum(energies, energies[-1 - rank]).sum())
    limit = min(_OF_TENSOR, energies[len(gram) // 4] + _OF_RESIDUAL * residual)
    n_kept = max(1, int((energies > max(limit, _ROUNDING)).sum()))
    return directions[:, -n_kept:].T.copy(), residual
