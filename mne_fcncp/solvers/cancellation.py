"""A penalty on signed components that grow by cancelling each other.

Two like profiles with opposite loadings can fit a pattern that no single component can,
such as a shift in latency. Least squares then lets both grow without end, and neither
describes a response. So a pair whose congruence is below ``-CANCELLING`` pays in
proportion to the square of the excess, and to ``a b / (a + b)`` for their energies a
and b. A model without such a pair is plain least squares.

Both functions take the inner products of whole components, (..., rank, rank).
"""

import numpy as np

from mne_fcncp.solvers.model import Stack

# Two components of equal size with a congruence of minus this take away 40% of each
# other's energy. A decrease and an increase that merely overlap stay well above it.
CANCELLING = 0.4
# This holds real pairs near -0.5. A stiffer penalty overshoots, and does not converge.
_WEIGHT = 0.15


def penalty(gram: Stack) -> np.ndarray:
    """Return what cancelling adds to the squared error."""
    energies, _, excess, shares = _pairs(gram)
    return _WEIGHT * (excess**2 * shares * energies).sum(axis=(-2, -1)) / 2


def gram_factors(gram: Stack) -> Stack:
    """Return factors on a Gram product that make an update follow the penalty too."""
    _, opposition, excess, shares = _pairs(gram)
    own = (excess * shares * (opposition - excess * shares)).sum(axis=-1)
    between = excess * np.sqrt(shares * (1 - shares))
    return 1 - _WEIGHT * (between + own.clip(max=1)[..., None] * np.eye(own.shape[-1]))


def _pairs(gram: Stack) -> tuple[Stack, Stack, Stack, Stack]:
    """Return a, minus the congruence, its excess, and ``b / (a + b)``."""
    energies = gram.diagonal(axis1=-2, axis2=-1).clip(1e-100)[..., None]
    opposition = -gram / np.sqrt(energies * energies.mT)
    excess = np.maximum(opposition - CANCELLING, 0)
    return energies, opposition, excess, energies.mT / (energies + energies.mT)
