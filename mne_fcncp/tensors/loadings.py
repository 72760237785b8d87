"""What subjects' loadings say of a component: its direction, and who carries it."""

from typing import Any

import numpy as np

DECREASE, INCREASE, EITHER = "decrease", "increase", "either sign"
ONE_SUBJECT, UNEVEN = "one subject carries it", "uneven across subjects"
CANCELLED, OPPOSITE = "others cancel it", "sites differ in sign"
NOT_REPRODUCED = "does not reproduce"
_CLEAR = 0.5  # the balance at which one sign has three quarters of the energy
FEWEST_SUBJECTS = 3  # of two, one always has over half of a component
USE_ERSP = (
    "Power differs more between people than with the stimulus. For induced activity, "
    "use the measure ERSP."
)


def carried(loadings: np.ndarray) -> np.ndarray:
    """Tell in which columns of unit norm one subject has over half of the energy."""
    return np.square(loadings).max(axis=0) > 0.5


def directions(balances: Any) -> np.ndarray:
    """Name each balance, which is the energy's share in increases less decreases."""
    balances = np.asarray(balances, float)
    clear = [balances < -_CLEAR, balances > _CLEAR]
    return np.select(clear, [DECREASE, INCREASE], EITHER)


def rises_and_falls(loadings: np.ndarray) -> np.ndarray:
    """Return the energy of each column's positive and of its negative entries.

    None counts for more than one of the median size, so that a subject's artifact
    cannot outvote the others.
    """
    sizes = np.abs(loadings)
    energies = np.minimum(sizes, np.median(sizes, axis=0)) ** 2
    return np.sum(energies * [loadings > 0, loadings < 0], axis=1)


def balance(energies: np.ndarray) -> np.ndarray:
    """Return the balance of `rises_and_falls`, or of its total over sites."""
    rises, falls = energies.clip(0)
    return (rises - falls) / np.maximum(rises + falls, 1e-100)
