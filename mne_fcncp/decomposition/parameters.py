"""From an estimator's parameters to checked settings."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import ValidationError
from sklearn.utils import check_random_state

from mne_fcncp.federation.modes import public_name
from mne_fcncp.federation.settings import Settings

_AT_LEAST_ONE = "a whole number of 1 or more"
_VALID = {
    "n_components": f"{_AT_LEAST_ONE} or 'pca' (for FCNCP, also a dict by site)",
    "n_shared": "a whole number of 0 or more, a dict of those by mode, or 'auto'",
    "coupled_modes": "one mode or more, such as ('frequency', 'time')",
    "coupling": "'elastic' or 'exact'",
    "rho": "a number above 0",
    "alpha": "None, or a number above 0",
    "sparsity": "None, or a dict of mode -> number from 0 to below 1",
    "n_init": _AT_LEAST_ONE,
    "n_resamples": "a whole number of 0 or more",
    "local_sweeps": _AT_LEAST_ONE,
    "compression": f"None, or {_AT_LEAST_ONE}",
    "max_iter": _AT_LEAST_ONE,
    "tol": "a number of 0 or more",
    "random_state": "None, a whole number of 0 or more, or a NumPy random generator",
}


def to_settings(parameters: Mapping[str, Any]) -> Settings:
    """Return the settings that an estimator's parameters stand for."""
    values = {key: to_plain(parameters[key]) for key in parameters.keys() & _VALID}
    values["random_state"] = draw_seed(parameters["random_state"])
    if values["sparsity"] is None:
        values["sparsity"] = {}
    if "coupled_modes" in values:
        modes = values["coupled_modes"]
        modes = [modes] if isinstance(modes, str | int) else modes
        values["coupled_modes"] = isinstance(modes, list) and [str(m) for m in modes]
    try:
        return Settings(**values)
    except ValidationError as invalid:
        problem = invalid.errors()[0]
        if not problem["loc"]:
            raise problem["ctx"]["error"] from None
        key = str(problem["loc"][0])
        raise ValueError(f"{key} is {parameters[key]!r}. Use {_VALID[key]}.") from None


def to_parameters(settings: Settings) -> dict[str, Any]:
    """Return the parameters of `FCNCP` that stand for ``settings``."""
    values = settings.model_dump()
    values["coupled_modes"] = tuple(map(public_name, settings.coupled_modes))
    for key in ("n_shared", "sparsity"):
        if isinstance(values[key], dict):
            values[key] = {public_name(m): v for m, v in values[key].items()} or None
    return values


def draw_seed(random_state: Any) -> Any:
    """Return one whole number that stands for a scikit-learn ``random_state``."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int(check_random_state(random_state).randint(2**31 - 1))
    return to_plain(random_state)


def to_plain(value: Any) -> Any:
    """Rewrite NumPy values and other containers in the types that settings take."""
    if isinstance(value, Mapping):
        return {str(key): to_plain(item) for key, item in value.items()}
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [to_plain(item) for item in value]
    return value
