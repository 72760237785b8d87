"""A penalty on signed components that grow by cancelling each other.

Two like profiles with opposite loadings can fit a pattern that no single component can,
such as a shift in latency. Least squares then lets both grow without end, and neither
describes a response. So a pair whose congruence is below ``-CANCELLING`` pays in
proportion to the square of the excess, and to ``a b / (a + b)`` for their energies a
and b. Three or more can cancel with no pair standing out, so a model also pays if its
components together lose more than such a pair does. Any other is plain least squares.

The functions take the inner products of whole components, (..., rank, rank).
"""

import numpy as np

from mne_fcncp.solvers.model import Stack

# Two components of equal size with a congruence of minus this take away 40% of each
# other's energy. A decrease and an increase that merely overlap stay well above it.
CANCELLING = 0.4
# This holds real pairs near -0.5. A stiffer penalty overshoots, and does not converge.
_WEIGHT = 0.15
# Such a pair's energies over that of their sum, and the weight of what is beyond it.
_INFLATED, _MODEL_WEIGHT = 1 / (1 - CANCELLING), 0.1


def cancelled(gram: Stack) -> np.ndarray:
    """Tell the components of which the others take away more than half."""
    return gram.sum(axis=-1) < gram.diagonal(axis1=-2, axis2=-1) / 2


def penalty(gram: Stack) -> np.ndarray:
    """Return what cancelling adds to the squared error."""
    energies, _, excess, shares = _pairs(gram)
    in_pairs = _WEIGHT * (excess**2 * shares * energies).sum(axis=(-2, -1)) / 2
    return in_pairs + _MODEL_WEIGHT * _surplus(gram) ** 2 * np.linalg.trace(gram)


def gram_factors(gram: Stack) -> Stack:
    """Return factors on a Gram product that make an update follow the penalty too."""
    _, opposition, excess, shares = _pairs(gram)
    own = (excess * shares * (opposition - excess * shares)).sum(axis=-1)
    between = excess * np.sqrt(shares * (1 - shares))
    diagonal, surplus = np.eye(own.shape[-1]), _surplus(gram)[..., None, None]
    in_pairs = _WEIGHT * (between + own.clip(max=1)[..., None] * diagonal)
    in_all = _MODEL_WEIGHT * surplus * (2 * _INFLATED - (2 - surplus) * diagonal)
    return 1 - in_pairs - in_all


def _surplus(gram: Stack) -> np.ndarray:
    """Return the share of the components' energies that is beyond the limit."""
    total = np.linalg.trace(gram)
    beyond = total - _INFLATED * gram.sum(axis=(-2, -1))
    return np.maximum(beyond, 0) / np.maximum(total, 1e-100)


def _pairs(gram: Stack) -> tuple[Stack, Stack, Stack, Stack]:
    """Return a, minus the congruence, its excess, and ``b / (a + b)``."""
    energies = gram.diagonal(axis1=-2, axis2=-1).clip(1e-100)[..., None]
    opposition = -gram / np.sqrt(energies * energies.mT)
    excess = np.maximum(opposition - CANCELLING, 0)
    return energies, opposition, excess, energies.mT / (energies + energies.mT)
