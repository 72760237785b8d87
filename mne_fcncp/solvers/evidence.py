"""Linear scores on fixed profiles, and whether they are more than noise.

Scores come from a regression on all of a model's components at once, so that none
leaks into its neighbour. Their sum is judged by the first three cumulants that it has
without a response. Cumulants add up over subjects, and so over sites.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from mne_fcncp.solvers.model import Matrix, Stack, gram_of, hadamard
from mne_fcncp.solvers.products import Tensor

_RIDGE = 1e-8
_N_SHIFTS = 6
# Assumed for one score where it cannot be measured: that of an exponential variable.
SKEWNESS = 2.0

# The fields of `Evidence` that add up to a test, and the order of each.
CUMULANTS = {"statistic": 1, "variance": 2, "third": 3}


class Evidence(NamedTuple):
    """By model, component and row of the tensor: a score, and its terms of a test.

    ``statistic`` is ``weight`` times ``score``, and the weights even out the noise.
    ``variance`` and ``third`` are its cumulants where there is no response.
    """

    score: Stack
    weight: Stack
    statistic: Stack
    variance: Stack
    third: Stack

    def oriented(self, directions: Matrix) -> "Evidence":
        """Turn round the components whose entry of ``directions`` is negative."""
        signs = np.where(directions < 0, -1, 1)[..., None]
        return self._replace(score=signs * self.score, statistic=signs * self.statistic)


def p_value(
    statistic: np.ndarray, variance: np.ndarray, third: np.ndarray
) -> np.ndarray:
    """Return the chance of so large a sum, from the gamma law with these cumulants."""
    spread = np.sqrt(np.maximum(variance, 1e-60))
    return stats.pearson3.sf(statistic / spread, np.clip(third / spread**3, 0, 10))


def linear_scores(grams: np.ndarray, projections: Stack) -> Stack:
    """Return each row's scores of any sign, from its normal equations."""
    return _unmixed(_inverse(grams), projections)


def by_flips(
    grams: np.ndarray, terms: np.ndarray, n_pairs: np.ndarray, in_turn: bool = False
) -> Evidence:
    """Judge scores that are sums of terms, against random flips of the terms' signs.

    ``terms``, (n_models, n_rows, rank, n_terms), are projections on the components
    whose signs are independent and arbitrary where there is no response. A row's add up
    to ``n_pairs``, (n_models, n_rows), times the projection of its measure.

    With ``in_turn``, a component is regressed only on those before it. The parts of a
    split response then do not take the evidence from the first of them.
    """
    inverse = _inverse(grams, in_turn)
    scale = np.maximum(n_pairs, 1)[:, None]
    terms = (inverse @ terms).swapaxes(1, 2) / scale[..., None]
    weight = np.sqrt(n_pairs)[:, None] * _precision(inverse)
    # Flips leave the terms' sizes as they are, so these may set the weights. Without
    # that, the few terms of the clearest subject would be all that counts.
    sizes = weight**2 * np.vecdot(terms, terms)
    usual = np.median(sizes, axis=-1, keepdims=True)
    weight = weight / np.sqrt(sizes + usual + 1e-100)
    score, variance = terms.sum(axis=-1), weight**2 * np.vecdot(terms, terms)
    return Evidence(score, weight, weight * score, variance, 0 * variance)


def by_shifts(
    tensor: Tensor, profiles: Sequence[Stack], directions: Matrix, in_turn: bool
) -> Evidence:
    """Judge scores against what the same maps find, shifted, in the residual.

    This needs no trials, but assumes that noise is alike all over a map. It is good
    enough to count components, and is not used to call one present. ``directions``
    are as for `Evidence.oriented`, and ``in_turn`` as for `by_flips`.
    """
    grams, projections = tensor.normal_equations(profiles)
    inverse, scale = _inverse(grams, in_turn), 1 / tensor.norm
    score = _unmixed(inverse, scale * projections)
    fitted, variance = linear_scores(grams, scale * projections), np.zeros_like(score)
    for share in np.arange(1, _N_SHIFTS + 1) / (_N_SHIFTS + 1):
        maps = [np.roll(p, round(share * p.shape[-1]), axis=-1) for p in profiles[1:]]
        shifted = [profiles[0], *maps]
        overlap = hadamard([a @ b.mT for a, b in zip(shifted, profiles, strict=True)])
        variance += (
            scale * tensor.normal_equations(shifted)[1] - overlap @ fitted
        ) ** 2
    weight = _precision(inverse)
    score = np.where(directions[..., None] < 0, -score, score)
    # A score against the response's direction is noise, whatever the shifts show.
    variance = np.maximum(variance / _N_SHIFTS, 2 * np.minimum(weight * score, 0) ** 2)
    return Evidence(score, weight, weight * score, variance, SKEWNESS * variance**1.5)


def beyond_neighbours(
    evidence: Evidence, profiles: Sequence[Stack], share: float
) -> Evidence:
    """Take off each statistic a ``share`` of what the other components would add."""
    gram = hadamard([gram_of(profile) for profile in profiles])
    own = np.maximum(gram.diagonal(axis1=1, axis2=2), _RIDGE)[..., None]
    others = gram * (1 - np.eye(gram.shape[-1])) / own
    others *= evidence.weight @ evidence.score.mT > 0  # those that the rows have
    added = evidence.weight * (others @ evidence.score)
    return evidence._replace(statistic=evidence.statistic - share * added)


def _inverse(grams: np.ndarray, in_turn: bool = False) -> np.ndarray:
    grams = grams + _RIDGE * np.eye(grams.shape[-1])
    if not in_turn:
        return np.linalg.inv(grams)
    whitening = np.linalg.inv(np.linalg.cholesky(grams))
    return whitening * whitening.diagonal(axis1=-2, axis2=-1)[..., None]


def _unmixed(inverse: np.ndarray, projected: Stack) -> Stack:
    return np.einsum("lnrs,lsn->lrn", inverse, projected)


def _precision(inverse: np.ndarray) -> Stack:
    return inverse.diagonal(axis1=2, axis2=3).mT ** -0.5
