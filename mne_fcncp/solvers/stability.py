"""Whether components come back from other starts and from other subjects."""

from collections.abc import Callable, Sequence

import numpy as np
from joblib import Parallel, delayed

from mne_fcncp.solvers.matching import congruence
from mne_fcncp.solvers.model import Matrix, Model


def over_restarts(model: Model, others: Sequence[Sequence[Matrix]]) -> np.ndarray:
    """Return each component's mean congruence with its partner in other factors."""
    if not others:
        return np.full(model.rank, np.nan)
    return np.mean([congruence(model.factors, other) for other in others], axis=0)


def over_resamples(
    model: Model,
    array: np.ndarray,
    mode: int,
    refit: Callable[[np.ndarray, int], Model],
    *,
    n_resamples: int,
    seed: int,
    n_jobs: int | None,
) -> np.ndarray:
    """Return each component's mean congruence with fits to bootstrap samples.

    The entries of ``mode`` are drawn with replacement, and that mode is left out of
    the comparison. ``refit(array, seed)`` starts afresh, not from ``model``.
    """
    if n_resamples == 0 or array.shape[mode] < 2:
        return np.full(model.rank, np.nan)
    score = delayed(_score_resample)
    streams = np.random.default_rng([seed, 1]).spawn(n_resamples)
    scores = Parallel(n_jobs)(score(model, array, mode, refit, s) for s in streams)
    return np.mean(scores, axis=0)


def _score_resample(
    model: Model,
    array: np.ndarray,
    mode: int,
    refit: Callable[[np.ndarray, int], Model],
    rng: np.random.Generator,
) -> np.ndarray:
    size = array.shape[mode]
    sample = array.take(rng.integers(size, size=size), axis=mode)
    if not np.nan_to_num(sample).any():
        return np.zeros(model.rank)
    found = refit(sample, int(rng.integers(2**31))).factors
    own = model.factors
    return congruence(own[:mode] + own[mode + 1 :], found[:mode] + found[mode + 1 :])
