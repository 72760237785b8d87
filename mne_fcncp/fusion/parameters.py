"""Checks of the fusion estimators' parameters, and their stored form."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from mne_fcncp.fusion.active_set import Array, Support
from mne_fcncp.inputs.parameters import draw_seed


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


def seeded(random_state: Any) -> np.random.RandomState:
    """Return a source of chance, from any ``random_state`` that the core takes."""
    seed = draw_seed(random_state)
    if not isinstance(seed, int) or not 0 <= seed < 2**32:
        raise ValueError(
            "random_state must be None, an integer from 0 to 2**32 - 1 or a NumPy "
            f"random generator, got {random_state!r}."
        )
    return np.random.RandomState(seed)


def storable(params: dict[str, Any]) -> dict[str, Any]:
    """Return ``params`` as they are saved; a random generator becomes None."""

    def convert(value: Any) -> Any:
        if isinstance(value, np.random.RandomState | np.random.Generator):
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


def check_window(window: Any, times: Array) -> Support:
    """Return which of ``times`` lie in ``window``."""
    edges = (None, None) if window is None else window
    if np.shape(np.array(edges, dtype=object)) != (2,) or not all(
        edge is None or isinstance(edge, Real) for edge in edges
    ):
        raise ValueError(
            f"window must be a pair of times in seconds, such as (0, None), got "
            f"{window!r}."
        )
    start = -np.inf if edges[0] is None else edges[0]
    stop = np.inf if edges[1] is None else edges[1]
    slack = 1e-3 * (times[1] - times[0])
    inside = (times >= start - slack) & (times <= stop + slack)
    if not inside.any():
        raise ValueError(
            f"window={window!r} holds no sample. Give a start and a later end, in "
            f"seconds, between {times[0]:g} and {times[-1]:g}."
        )
    return inside
