"""What subjects' loadings say of a component: its direction, and who carries it."""

from typing import Any

import numpy as np

DECREASE, INCREASE, EITHER = "decrease", "increase", "either sign"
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


def balance(loadings: np.ndarray) -> np.ndarray:
    """Return the balance of each column of unit norm."""
    return np.sum(loadings * np.abs(loadings), axis=0)
