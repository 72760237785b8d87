"""Tensors as `xarray.DataArray`, carrying the description of their sensors."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import mne
import numpy as np
import xarray as xr
from mne.io.constants import FIFF

from mne_fcncp.inputs.channels import quoted
from mne_fcncp.inputs.placement import SCALP, locate_info, remember

_UNITS = {"frequency": "Hz", "time": "s"}
SCALINGS = "scalings"  # the attribute with the factors on power, as JSON
_SENSORS = "mne_info"


def label_tensor(
    values: np.ndarray,
    axes: Mapping[str, Any],
    measure: str,
    info: mne.Info | None = None,
    n_trials: np.ndarray | None = None,
) -> xr.DataArray:
    """Label ``values`` with one axis per mode, in the order of ``axes``."""
    tensor = xr.DataArray(
        np.ascontiguousarray(values),
        dims=list(axes),
        coords={mode: np.array(axis) for mode, axis in axes.items()},
        attrs={"measure": measure},
    )
    for mode in _UNITS.keys() & axes.keys():
        tensor[mode].attrs["units"] = _UNITS[mode]
    if n_trials is not None:
        tensor.coords["n_trials"] = (("subject", "condition"), n_trials)
    if info is not None:
        tensor = with_info(tensor, info)
    return tensor


def with_info(tensor: xr.DataArray, info: mne.Info) -> xr.DataArray:
    """Return the tensor with this description of its channels."""
    # As text on the coordinate, it survives arithmetic, comparison and netCDF.
    described = {_SENSORS: json.dumps(info.to_json_dict())}
    return tensor.assign_coords(channel=tensor["channel"].assign_attrs(described))


def is_signed(tensor: xr.DataArray) -> bool:
    """Tell whether a tensor may be negative, as may its subjects' loadings then."""
    return bool(tensor.attrs.get("signed"))


def is_change(measure: Any) -> bool:
    """Tell whether a measure, or its name, is one of dB from a baseline."""
    if measure is None or isinstance(measure, str):
        return measure == "ERSP"
    return getattr(measure, "baseline", None) is not None


def tensor_info(tensor: Any) -> mne.Info | None:
    """Return the description of a tensor's channels.

    Parameters
    ----------
    tensor : xarray.DataArray
        The output of a measure, or a selection from it.

    Returns
    -------
    info : mne.Info | None
        The tensor's present channels, in its order, with their types and positions.
        ``None`` if the tensor carries no description of these channels.
    """
    if not isinstance(tensor, xr.DataArray) or "channel" not in tensor.coords:
        return None
    text = tensor["channel"].attrs.get(_SENSORS)
    if text is None:
        return None
    info = mne.Info.from_json_dict(json.loads(text))
    names = np.atleast_1d(tensor["channel"].values).tolist()
    if not names or len(set(names) & set(info.ch_names)) < len(names):
        return None
    return mne.pick_info(info, [info.ch_names.index(name) for name in names])


def describe_electrodes(tensor: xr.DataArray) -> list[str]:
    """Return lines on a tensor's cap, and on what was left out of it and why."""
    if (info := tensor_info(tensor)) is None:
        return []
    cap = locate_info(info)
    scalp, placed = np.isin(cap.types, SCALP), cap.positions.any(axis=1)
    lines = [f"Electrodes: {scalp.sum()} ({cap.title})"] * bool(scalp.any())
    if placed.any() and (unplaced := np.array(cap.names)[scalp & ~placed].tolist()):
        lines.append(f"  Without a place, so matched only by name: {quoted(unplaced)}")
    return lines + [f"  {note}" for note in cap.notes]


def with_note(tensor: xr.DataArray, note: str) -> xr.DataArray:
    """Return the tensor with one more note on its channels, for the reports."""
    if (info := tensor_info(tensor)) is None:
        return tensor
    return with_info(tensor, noted(info, note))


def noted(info: mne.Info, *notes: str) -> mne.Info:
    """Add notes on its channels to ``info``, for the reports, and return it."""
    placement = locate_info(info)
    remember(info, replace(placement, notes=(*placement.notes, *notes)))
    return info


def sensor_info(sources: Mapping[str, tuple[mne.Info, int]]) -> mne.Info:
    """Describe channels by name, each taken from an ``(info, index)`` source.

    Only what a topomap needs is copied. Names, dates, identifiers, device details and
    the digitised head shape stay behind. Electrodes keep their places on the standard
    head, which only the whole caps show.
    """
    first = next(iter(sources.values()))[0]
    described = mne.create_info(1, first["sfreq"]).to_json_dict()
    described |= {"ch_names": list(sources), "nchan": len(sources)}
    infos = {id(info): info for info, _ in sources.values()}
    stored = {key: info.to_json_dict() for key, info in infos.items()}
    described["chs"] = [
        stored[id(info)]["chs"][index] | {"ch_name": name}
        for name, (info, index) in sources.items()
    ]
    described["dev_head_t"] = stored[id(first)]["dev_head_t"]
    described["dig"] = [
        point
        for point in stored[id(first)]["dig"] or []
        if point["kind"] in (FIFF.FIFFV_POINT_CARDINAL, FIFF.FIFFV_POINT_EEG)
    ] or None
    result = mne.Info.from_json_dict(described)
    caps = {key: locate_info(info) for key, info in infos.items()}
    places = np.array([caps[id(info)].positions[n] for info, n in sources.values()])
    remember(result, replace(caps[id(first)], positions=places))
    return result
