"""The modes of a labelled tensor, and their axes."""

from typing import Any, Literal

import numpy as np
import xarray as xr

from mne_fcncp.inputs.channels import channel_keys, find_channels, find_spellings
from mne_fcncp.inputs.conditions import event_name
from mne_fcncp.solvers.variance import pca_rank

# A mode's name as users see it. The modes of a plain array are its integers.
Mode = str | int


def public_name(dim: object) -> Mode:
    """Return the name that users know a dimension by."""
    name = str(dim)
    return int(name) if name.isdecimal() else name


def mode_index(tensor: xr.DataArray, mode: str, parameter: str, where: str) -> int:
    """Return the position of the mode that ``parameter`` names."""
    if mode not in tensor.dims:
        raise ValueError(
            f"{where}{parameter} names the mode {public_name(mode)!r}, which the "
            f"tensor lacks. Choose from {[public_name(d) for d in tensor.dims]}."
        )
    return tensor.dims.index(mode)


def resolve_rank(tensor: xr.DataArray, rank: int | Literal["pca"], where: str) -> int:
    """Return ``rank``, or for ``"pca"`` what the paper's rule gives."""
    if rank != "pca":
        return rank
    if "frequency" not in tensor.dims:
        raise ValueError(
            f"{where}n_components='pca' needs a mode named 'frequency'. Give a number, "
            "or name the modes with xarray.DataArray."
        )
    return pca_rank(tensor.to_numpy(), tensor.dims.index("frequency"))


def is_text(axis: np.ndarray) -> bool:
    """Tell whether an axis holds names, and not numbers."""
    return axis.dtype.kind not in "fiu"


def folded(axis: np.ndarray, mode: Mode | None = None) -> list[str]:
    """Return the labels of an axis as they are compared: without letter case.

    Labels that differ in case alone are distinct on their own axis, and stay so. Those
    of the ``mode`` ``"channel"`` have one key per electrode.
    """
    if mode == "channel":
        return channel_keys(axis)
    exact, loose = zip(*map(_spellings, axis), strict=True) if len(axis) else ((), ())
    return list(loose if len(set(loose)) == len(set(exact)) else exact)


def find_labels(wanted: Any, axis: Any, mode: Mode | None = None) -> np.ndarray:
    """Return the index of each of the ``wanted`` names on ``axis``, or -1."""
    if mode == "channel":
        return find_channels(wanted, axis)
    return find_spellings([*map(_spellings, wanted)], [*map(_spellings, axis)])


def _spellings(label: object) -> tuple[str, str]:
    return str(label), event_name(str(label).strip().casefold())


def same_axis(first: np.ndarray, second: np.ndarray, mode: Mode | None = None) -> bool:
    """Tell whether two axes of ``mode`` agree, up to spelling and rounding noise."""
    if len(first) != len(second) or is_text(first) != is_text(second):
        return False
    if is_text(first):
        return folded(first, mode) == folded(second, mode)
    return bool(np.abs(first - second).max(initial=0) <= tolerance(first))


def tolerance(axis: np.ndarray) -> float:
    """Return how far rounding may have moved the numbers of an axis."""
    spacing = np.diff(np.sort(axis)).min() if len(axis) > 1 else 0.1
    return max(0.01 * spacing, 1e-6 * np.abs(axis).max(initial=1))


def describe_axis(axis: np.ndarray, name: str | None = None) -> str:
    """Return an axis in a few words; ``"freqs"`` and ``"times"`` get their unit."""
    labels = [repr(str(x)) if is_text(axis) else f"{x:g}" for x in axis]
    shown = ", ".join(labels if len(axis) <= 6 else [*labels[:3], "...", *labels[-2:]])
    if name is None:
        return f"{len(axis)} entries ({shown})"
    return f"[{shown}] {'Hz' if name == 'freqs' else 's'} ({len(axis)} values)"


def axis_of(tensor: xr.DataArray, mode: Mode) -> np.ndarray:
    """Return a copy of a mode's axis, as numbers or as text."""
    values = tensor[str(mode)].to_numpy()
    return values.astype(str) if is_text(values) else values.copy()


def plain_axis(tensor: xr.DataArray, mode: Mode) -> list[float] | list[str]:
    """Return a mode's axis as it travels in messages."""
    axis = axis_of(tensor, mode)
    return (axis if is_text(axis) else axis.astype(float)).tolist()
