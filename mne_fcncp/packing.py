"""Fitted estimators in files.

An object is stored as a dict of its type's name, its ``arguments`` and, for an
estimator, what was ``fitted``. The name's key is None, which no user's name can be.
"""

from collections.abc import Callable, Collection
from dataclasses import fields
from inspect import signature
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from mne_fcncp.hdf5 import read_file, write_file
from mne_fcncp.omitted import Omitted
from mne_fcncp.storage import PathLike

VERSION = 3
_Type = TypeVar("_Type", bound=type)

# All that a file can ask to have built.
_BUILDERS: dict[str, Callable[..., Any]] = {
    "slice": slice,
    "DataArray": xr.DataArray,
    "Dataset": xr.Dataset,
    "Index": pd.Index,
    "MultiIndex": pd.MultiIndex.from_arrays,
    "CategoricalDtype": pd.CategoricalDtype,
    "DataFrame": lambda values, index, columns: pd.DataFrame(
        dict(enumerate(values)), index
    ).set_axis(columns, axis="columns"),
}


def register(cls: _Type) -> _Type:
    """Let files hold a dataclass, or the parameters of an estimator."""
    _BUILDERS[cls.__name__] = cls
    return cls


class Saveable(BaseEstimator):
    """An estimator that saves itself without pickle, as the format ``_format``."""

    _format: ClassVar[str]
    _saved_as: ClassVar[type]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.__module__.startswith(f"{__package__}."):  # else, as its parent
            cls._saved_as = register(cls)

    def save(self, fname: PathLike, *, overwrite: bool = False) -> None:
        """Write the fitted estimator to an HDF5 file.

        Parameters
        ----------
        fname : path-like
            The file. By convention it ends in ``-fcncp.h5`` for ``read_fcncp``,
            ``-denoiser.h5`` for ``read_denoiser``, ``-decoder.h5`` for
            ``read_decoder``, ``-generator.h5`` for ``read_coupled_generator``, and
            ``-cmtf.h5`` for ``read_coupled_matrix_tensor``.
        overwrite : bool
            Whether to replace an existing file. It survives if writing fails.
        """
        check_is_fitted(self)
        content = _pack_estimator(self, self._saved_as)
        write_file(fname, self._format, VERSION, content, overwrite=overwrite)

    def _get_fit(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key.endswith("_")}

    def _set_fit(self, fit: dict[str, Any]) -> None:
        self.__dict__.update(fit)


def read_estimator(fname: PathLike, cls: type[Saveable]) -> Any:
    """Read what ``cls``, or an estimator of the same format, saved."""
    return _unpack(_upgrade(read_file(fname, cls._format, VERSION), cls.__name__))


def _pack_estimator(estimator: BaseEstimator, cls: type) -> dict[str | None, Any]:
    arguments = {name: getattr(estimator, name) for name in signature(cls).parameters}
    arguments = {k: v for k, v in arguments.items() if not isinstance(v, Omitted)}
    for name, value in arguments.items():
        if isinstance(value, np.random.RandomState | np.random.Generator):
            arguments[name] = getattr(estimator, "seed_", None)
        elif isinstance(value, Collection) and not isinstance(
            value, str | tuple | dict | np.ndarray
        ):
            arguments[name] = list(value)
    fitted = estimator._get_fit() if isinstance(estimator, Saveable) else {}
    return {None: cls.__name__, "arguments": _pack(arguments), "fitted": _pack(fitted)}


def _pack(value: Any) -> Any:
    """Rewrite ``value`` in the types that `write_file` takes."""
    cls = type(value)
    name = cls.__name__
    arguments: Any
    match value:
        case dict() if cls is dict:
            return {key: _pack(item) for key, item in value.items()}
        case list() | tuple() if cls in (list, tuple):
            return cls(map(_pack, value))
        case BaseEstimator() if _BUILDERS.get(name) is cls:
            return _pack_estimator(value, type(value))
        case BaseEstimator():
            raise TypeError(
                f"Cannot save a {name}: only the estimators of mne_fcncp are saved "
                "without pickle. Use the skops package for other estimators."
            )
        case slice():
            arguments = [value.start, value.stop, value.step]
        case pd.DataFrame():
            columns = [pd.Index(column) for _, column in value.items()]
            name, arguments = "DataFrame", [columns, value.index, value.columns]
        case xr.DataArray():
            coords = {k: (c.dims, c.values, c.attrs) for k, c in value.coords.items()}
            arguments = [value.to_numpy(), coords, value.dims, value.name, value.attrs]
        case xr.Dataset():
            arguments = [dict(value.data_vars), None, value.attrs]
        case pd.MultiIndex():
            arguments = [[value.get_level_values(n) for n in range(value.nlevels)]]
        case pd.CategoricalDtype():
            arguments = [value.categories, value.ordered]
        case pd.Index():
            name, arguments = "Index", _index_arguments(value)
        case _ if _BUILDERS.get(name) is cls:
            arguments = {f.name: getattr(value, f.name) for f in fields(value)}
        case _:
            return value
    return {None: name, "arguments": _pack(arguments)}


def _index_arguments(index: pd.Index) -> dict[str, Any]:
    dtype, data = index.dtype, index.to_numpy()
    if not (isinstance(dtype, np.dtype) and dtype.kind in "biufc"):
        entries = index.astype(str) if dtype.kind in "mM" else index
        data = entries.astype(object).where(index.notna(), None).tolist()
    named = dtype if isinstance(dtype, pd.CategoricalDtype) else str(dtype)
    return {"data": data, "dtype": named, "name": index.name}


def _unpack(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_unpack, value))
    if type(value) is not dict:
        return value
    value = {key: _unpack(item) for key, item in value.items()}
    if None not in value:
        return value
    name, arguments = value[None], value.get("arguments", value.get("content"))
    if name == "agreement":  # the only table in version 1
        return pd.DataFrame(arguments).rename_axis(index="component", columns="site")
    if name not in _BUILDERS:
        raise ValueError(
            f"The file holds a {name!r}, which this mne-fcncp does not have. "
            "Upgrade mne-fcncp."
        )
    build = _BUILDERS[name]
    built = build(**arguments) if isinstance(arguments, dict) else build(*arguments)
    if value.get("fitted"):
        built._set_fit(value["fitted"])
    return built


def _upgrade(content: dict[Any, Any], name: str) -> dict[Any, Any]:
    """Rewrite version 1, where only decoders had the layout that all now have."""
    match content:
        case {"estimator": name, "parameters": arguments, "fitted": fitted}:
            pass
        case {"parameters": arguments, "fitted": fitted, "subspaces": subspaces}:
            fitted["_subspaces"] = {None: "Subspaces", "arguments": subspaces}
            fitted["exclude"] = content["exclude"]
        case {"params": arguments, "state": fitted}:
            for key, value in arguments.items():
                if isinstance(value, dict):
                    arguments[key] = slice(*value["slice"])
        case _:
            return content
    return {None: name, "arguments": arguments, "fitted": fitted}
