"""Checks of the fusion estimators' parameters, and their stored form."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


def check_count(value: Any, name: str) -> None:
    """Refuse anything but a whole number of at least one."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be an integer of at least 1, got {value!r}.")


def check_amount(value: Any, name: str) -> None:
    """Refuse anything but a finite number of at least zero."""
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be a finite number >= 0, got {value!r}.")


def check_choice(value: Any, name: str, choices: Collection[str]) -> None:
    """Refuse anything but one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}, got {value!r}.")


def storable(params: dict[str, Any]) -> dict[str, Any]:
    """Return ``params`` as they are saved; a random generator becomes None."""

    def convert(value: Any) -> Any:
        if isinstance(value, np.random.RandomState):
            return None
        if isinstance(value, slice):
            return {"slice": (value.start, value.stop, value.step)}
        if isinstance(value, Collection) and not isinstance(value, str | tuple):
            return value if isinstance(value, np.ndarray) else list(value)
        return value

    return {name: convert(value) for name, value in params.items()}


def restored(params: dict[str, Any]) -> dict[str, Any]:
    """Undo `storable`."""
    return {
        name: slice(*value["slice"]) if isinstance(value, dict) else value
        for name, value in params.items()
    }
