"""Linear scores on fixed profiles, and whether they are more than noise.

Scores come from a regression on all of a model's components at once, so that none
leaks into its neighbour. Their sum is judged by the first three cumulants that it has
without a response. Cumulants add up over subjects, and so over sites.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from mne_fcncp.solvers.batch import BatchTensor, Stack, gram_of
from mne_fcncp.solvers.model import hadamard

_RIDGE = 1e-8
_N_SHIFTS = 6
# Assumed for one score where it cannot be measured: that of an exponential variable.
_SKEWNESS = 2.0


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


def p_value(
    statistic: np.ndarray, variance: np.ndarray, third: np.ndarray
) -> np.ndarray:
    """Return the chance of so large a sum, from the gamma law with these cumulants."""
    spread = np.sqrt(np.maximum(variance, 1e-60))
    return stats.pearson3.sf(statistic / spread, np.clip(third / spread**3, 0, 10))


def projections(tensor: BatchTensor, profiles: Sequence[Stack]) -> Stack:
    """Return each row's inner product with each component, (n_models, rank, n_rows)."""
    return (tensor.over_maps(profiles[1:]) @ profiles[0][..., None])[..., 0]


def unmixing(tensor: BatchTensor, profiles: Sequence[Stack]) -> np.ndarray:
    """Return each row's inverse Gram product, (n_models, n_rows, rank, rank)."""
    grams = tensor.gaps.row_grams(profiles)
    return np.linalg.inv(grams + _RIDGE * np.eye(grams.shape[-1]))


def linear_scores(tensor: BatchTensor, profiles: Sequence[Stack]) -> Stack:
    """Return each row's least-squares scores, (n_models, rank, n_rows), of any sign."""
    return _unmixed(unmixing(tensor, profiles), projections(tensor, profiles))


def by_flips(
    tensor: BatchTensor,
    groups: np.ndarray,
    n_pairs: np.ndarray,
    profiles: Sequence[Stack],
) -> Evidence:
    """Judge phase consistency against trials whose signs are flipped at random.

    ``groups``, (n_rows, n_groups, 2, n_channels, ...), holds sums of phasors over
    groups of trials, on the grid of ``tensor``. They are scaled so that the products
    of different groups add up to the consistency of ``n_pairs`` pairs of trials. A
    score is then a quadratic form in the groups' signs, whose cumulants are known.
    """
    live, filters = tensor.filters(profiles[1:])
    n_rows, n_groups, _, n_channels = groups.shape[:4]
    first, second = np.triu_indices(n_groups, 1)
    pairs = np.zeros((len(live), n_rows, live.shape[1], len(first)))
    channels, (models, ranks) = profiles[0][live].T, np.nonzero(live)
    for row, sums in enumerate(groups.reshape(n_rows, n_groups, 2, n_channels, -1)):
        terms = []
        for g in range(n_groups - 1):
            cross = np.einsum("pci,hpci->hci", sums[g], sums[g + 1 :])
            terms.append(np.einsum("hck,ck->kh", cross @ filters.T, channels))
        pairs[models, row, ranks] = np.hstack(terms)
    inverse = unmixing(tensor, profiles)
    weight = np.sqrt(n_pairs) * _precision(inverse)
    pairs = (inverse @ pairs).swapaxes(1, 2)
    score = pairs.sum(axis=-1)
    forms = np.zeros((*score.shape, n_groups, n_groups))
    forms[..., first, second] = forms[..., second, first] = weight[..., None] * pairs
    variance = np.square(forms).sum(axis=(-2, -1)) / 2
    third = (forms @ forms * forms).sum(axis=(-2, -1))
    return Evidence(score, weight, weight * score, variance, third)


def by_shifts(tensor: BatchTensor, profiles: Sequence[Stack], scale: float) -> Evidence:
    """Judge scores against what the same maps find, shifted, in the residual.

    This needs no trials, but assumes that noise is alike all over a map. It is good
    enough to count components, and is not used to call one present.
    """
    inverse = unmixing(tensor, profiles)
    score = _unmixed(inverse, scale * projections(tensor, profiles))
    variance = np.zeros_like(score)
    for share in np.arange(1, _N_SHIFTS + 1) / (_N_SHIFTS + 1):
        maps = [np.roll(p, round(share * p.shape[-1]), axis=-1) for p in profiles[1:]]
        shifted = [profiles[0], *maps]
        overlap = hadamard([a @ b.mT for a, b in zip(shifted, profiles, strict=True)])
        variance += (scale * projections(tensor, shifted) - overlap @ score) ** 2
    weight = _precision(inverse)
    # A response is never negative, so a negative score is noise, whatever shifts show.
    variance = np.maximum(variance / _N_SHIFTS, 2 * np.minimum(weight * score, 0) ** 2)
    return Evidence(score, weight, weight * score, variance, _SKEWNESS * variance**1.5)


def neighbours(evidence: Evidence, profiles: Sequence[Stack]) -> np.ndarray:
    """Return what the other components would add to each one's summed statistic."""
    gram = hadamard([gram_of(profile) for profile in profiles])
    own = np.maximum(gram.diagonal(axis1=1, axis2=2), _RIDGE)[..., None]
    others = gram * (1 - np.eye(gram.shape[-1])) / own
    strengths = np.maximum(evidence.weight @ evidence.score.mT, 0)
    return (others * strengths).sum(axis=-1)


def _unmixed(inverse: np.ndarray, projected: Stack) -> Stack:
    return np.einsum("lnrs,lsn->lrn", inverse, projected)


def _precision(inverse: np.ndarray) -> Stack:
    return inverse.diagonal(axis1=2, axis2=3).mT ** -0.5
