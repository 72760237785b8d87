"""Fitted decoders in files."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from mne_fcncp.decoding.trials import Layout
from mne_fcncp.storage import PathLike, read_file, write_file

FORMAT, VERSION = "decoder", 1

# All that a file can ask to have built.
_TYPES: dict[str, type] = {"Layout": Layout}


def register(cls: type) -> None:
    """Let files hold a decoder, or a dataclass within one."""
    _TYPES[cls.__name__] = cls


def write_decoder(decoder: BaseEstimator, fname: PathLike, overwrite: bool) -> None:
    """Write a decoder's parameters and fitted attributes."""
    write_file(fname, FORMAT, VERSION, _pack(decoder), overwrite=overwrite)


def read_decoder(fname: PathLike) -> Any:
    """Read a decoder that was written by its ``save`` method.

    Nothing is unpickled, so a file cannot run code.

    Parameters
    ----------
    fname : path-like
        The file.

    Returns
    -------
    decoder : object
        The fitted decoder, of the class that was saved.
    """
    return _unpack(read_file(fname, FORMAT, VERSION))


def _pack(value: Any) -> Any:
    """Rewrite our own types as dicts, marked by a key that no user's name can be."""
    name = type(value).__name__
    if _TYPES.get(name) is type(value):
        if not isinstance(value, BaseEstimator):
            return {None: name, "arguments": _pack(vars(value)), "fitted": {}}
        arguments = value.get_params(deep=False)
        if not isinstance(arguments["random_state"], int | np.integer | None):
            arguments["random_state"] = getattr(value, "seed_", None)
        fitted = {key: item for key, item in vars(value).items() if key.endswith("_")}
        return {None: name, "arguments": _pack(arguments), "fitted": _pack(fitted)}
    if isinstance(value, BaseEstimator):
        raise TypeError(
            f"Cannot save a {name}: only the decoders of mne_fcncp.decoding are saved "
            "without pickle. Use the skops package for other estimators."
        )
    if isinstance(value, slice):
        return {None: "slice", "arguments": [value.start, value.stop, value.step]}
    if type(value) is dict:
        return {key: _pack(item) for key, item in value.items()}
    return value


def _unpack(value: Any) -> Any:
    if type(value) is not dict:
        return value
    if None not in value:
        return {key: _unpack(item) for key, item in value.items()}
    if value[None] == "slice":
        return slice(*value["arguments"])
    if value[None] not in _TYPES:
        raise ValueError(
            f"The file holds a {value[None]!r}, which this mne-fcncp does not have. "
            "Upgrade mne-fcncp."
        )
    restored = _TYPES[value[None]](**_unpack(value["arguments"]))
    vars(restored).update(_unpack(value["fitted"]))
    return restored
