"""Fitted estimators in files."""

from typing import Any

import numpy as np
import pandas as pd

from mne_fcncp import tensors
from mne_fcncp.decomposition.components import Components
from mne_fcncp.storage import PathLike, read_file, write_file

FORMAT, VERSION = "decomposition", 1

_MEASURES = {
    "ITPC": tensors.ITPC,
    "Power": tensors.Power,
    "TrialPower": tensors.TrialPower,
}


def write_model(model: Any, fname: PathLike, overwrite: bool) -> None:
    """Write an estimator's parameters and fitted attributes."""
    parameters = model.get_params(deep=False)
    if not isinstance(parameters["random_state"], int | np.integer | None):
        parameters["random_state"] = model.seed_
    fitted = {key: value for key, value in vars(model).items() if key.endswith("_")}
    content = {
        "estimator": "FCNCP" if "shared_" in fitted else "NCP",
        "parameters": _pack(parameters),
        "fitted": _pack(fitted),
    }
    write_file(fname, FORMAT, VERSION, content, overwrite=overwrite)


def read_model(fname: PathLike, estimators: dict[str, type]) -> Any:
    """Read what `write_model` wrote."""
    content = read_file(fname, FORMAT, VERSION)
    model = estimators[content["estimator"]](**_unpack(content["parameters"]))
    vars(model).update(_unpack(content["fitted"]))
    return model


def _pack(value: Any) -> Any:
    """Rewrite our own types as dicts, marked by a key that no user's name can be."""
    if isinstance(value, Components):
        return {None: "Components", "content": _pack(vars(value))}
    if isinstance(value, pd.DataFrame):
        return {None: "agreement", "content": {s: value[s].to_numpy() for s in value}}
    if type(value) in _MEASURES.values():
        return {None: type(value).__name__, "content": value.get_params()}
    if type(value) is dict:
        return {key: _pack(item) for key, item in value.items()}
    return value


def _unpack(value: Any) -> Any:
    if type(value) is not dict:
        return value
    if None not in value:
        return {key: _unpack(item) for key, item in value.items()}
    content = _unpack(value["content"])
    if value[None] == "agreement":
        return pd.DataFrame(content).rename_axis(index="component", columns="site")
    return {"Components": Components, **_MEASURES}[value[None]](**content)
