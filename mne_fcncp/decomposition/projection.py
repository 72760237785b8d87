"""New subjects or trials, expressed in fitted components."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from sklearn.base import clone

from mne_fcncp.inputs.sites import is_list_of_sites, is_tensor, sample_mode, split_sites
from mne_fcncp.progress import warn
from mne_fcncp.solvers.regression import regress
from mne_fcncp.tensors.delay import at_site
from mne_fcncp.tensors.labelled import is_signed
from mne_fcncp.tensors.measurement import Measurement
from mne_fcncp.tensors.modes import (
    Mode,
    describe_axis,
    find_labels,
    folded,
    is_text,
    public_name,
    same_axis,
)
from mne_fcncp.tensors.ready import check_tensor
from mne_fcncp.tensors.sites import measure_sites

_WHERE = "Cannot transform: "


def new_tensor(data: Any, measure: Any) -> xr.DataArray:
    """Return the tensor of new subjects, in which none affects another's entries."""
    return new_measurement(data, measure, folds=False).tensor


def new_measurement(data: Any, measure: Any, *, folds: bool) -> Measurement:
    """Return that tensor and, if asked for and possible, its ``folds``."""
    found = Measurement(data)
    if not is_tensor(data):
        if measure is None:
            raise ValueError(
                f"{_WHERE}the model was fitted on ready tensors, so it does not know "
                "how to measure subjects. Pass a tensor made in the same way."
            )
        if "missing" in measure.get_params():
            measure = clone(measure).set_params(missing="mask")
        measure = at_site(measure, None)
        found = measure_sites(measure, {None: data}, folds, erp=False)[1][None]
    return replace(found, tensor=check_tensor(found.tensor, _WHERE, fitting=False))


def as_fitted(tensor: xr.DataArray, modes: list[Mode]) -> xr.DataArray:
    """Name the modes of a plain array as they were named in fitting."""
    names = [str(mode) for mode in modes]
    plain = all(isinstance(public_name(dim), int) for dim in tensor.dims)
    if plain and tensor.ndim == len(names):
        return xr.DataArray(tensor.to_numpy(), dims=names, attrs=tensor.attrs)
    return tensor


def align(
    tensor: xr.DataArray, axes: Mapping[Mode, np.ndarray], consequence: str
) -> xr.DataArray:
    """Put ``tensor`` on these axes: names are matched, and numbers must agree.

    Named entries that the tensor lacks become NaN, with a warning.
    """
    for mode, axis in axes.items():
        dim = str(mode)
        if dim not in tensor.dims:
            raise ValueError(
                f"{_WHERE}the tensor has the modes {tensor.dims}, and the model needs "
                f"{mode!r}. Make the tensor as in fitting."
            )
        own = tensor[dim].to_numpy()
        unlabelled = dim not in tensor.coords and len(own) == len(axis)
        if unlabelled or same_axis(own, axis, mode):
            continue
        found = find_labels(axis, own, mode)
        if not (is_text(axis) and is_text(own) and (found >= 0).any()):
            raise ValueError(
                f"{_WHERE}the mode {mode!r} has {describe_axis(own)}, and the model "
                f"has {describe_axis(axis)}. Use the model's axis."
            )
        if lacking := np.flatnonzero(found < 0).tolist():
            warn(
                f"The data lack {describe_axis(axis[lacking])} of the model's mode "
                f"{mode!r}: {consequence}"
            )
        tensor = tensor.assign_coords({dim: range(len(own))}).reindex({dim: found})
        tensor = tensor.assign_coords({dim: axis})
    return tensor


def loadings(
    tensor: xr.DataArray,
    factors: Mapping[Mode, np.ndarray],
    coords: Mapping[Mode, np.ndarray],
) -> xr.DataArray:
    """Regress on ``factors``, (size, rank); their modes give way to ``component``."""
    axes = {mode: coords[mode] for mode in factors}
    tensor = align(tensor, axes, "they are treated as missing.")
    summed = [str(mode) for mode in factors]
    kept = [dim for dim in tensor.dims if dim not in summed]
    if kept:
        kept.insert(0, kept.pop(sample_mode(kept)))
    values = tensor.transpose(*kept, *summed).to_numpy()
    shape = values.shape[: len(kept)]
    found = regress(
        values.reshape(int(np.prod(shape)), -1),
        [f.T for f in factors.values()],
        is_signed(tensor),
    )
    return xr.DataArray(
        found.reshape(*shape, found.shape[1]),
        dims=[*kept, "component"],
        coords={dim: tensor[dim].to_numpy() for dim in kept if dim in tensor.coords},
    )


def common_axes(
    coords_by_site: Sequence[Mapping[Mode, np.ndarray]], coupled: list[Mode]
) -> dict[Mode, np.ndarray] | None:
    """Return the entries of uncoupled modes that all sites have, if there are any."""
    if not coords_by_site:
        return None
    first = coords_by_site[0]
    uncoupled = [mode for mode in first if mode not in coupled]
    axes = {}
    for mode in uncoupled:
        if mode == uncoupled[sample_mode(uncoupled)]:
            continue
        axis = first[mode]
        for other in (coords.get(mode, axis[:0]) for coords in coords_by_site[1:]):
            if is_text(axis):
                axis = axis[find_labels(axis, other, mode) >= 0]
            elif not same_axis(axis, other):
                return None
        if not len(axis):
            return None
        axes[mode] = axis
    return axes


def features(
    project: Callable[[str | None, Any], xr.DataArray],
    X: Any,
    axes: Mapping[Mode, np.ndarray] | None,
) -> np.ndarray:
    """Return a row per subject of ``X``: its maps on ``axes``, by component."""
    by_site = isinstance(X, Mapping) or is_list_of_sites(X)
    rows, labels = [], set()
    for site, data in (
        split_sites(X, None).items() if by_site and len(X) else [(None, X)]
    ):
        maps = project(site, data)
        if axes is not None:
            maps = align(maps, axes, "those features are NaN. See the method project.")
        maps = maps.transpose(maps.dims[0], "component", *map(str, axes or ()), ...)
        rows.append(maps.to_numpy().reshape(len(maps), maps.size // len(maps)))
        named = [str(dim) for dim in maps.dims[2:] if is_text(maps[dim].values)]
        labels.add(tuple(tuple(folded(maps[dim].values, dim)) for dim in named))
    if len({row.shape[1] for row in rows}) > 1 or len(labels) > 1:
        raise ValueError(
            f"{_WHERE}the sites have no channels or conditions in common, so their "
            "features differ. Transform one site at a time."
        )
    return np.vstack(rows)


def feature_names(
    prefix: str, rank: int, axes: Mapping[Mode, np.ndarray] | None
) -> np.ndarray:
    """Name the columns of `features`."""
    if axes is None:
        raise ValueError(
            "The model knows no channels and conditions common to its sites, so "
            "its features depend on the subjects. Use project, which labels them."
        )
    labels = itertools.product([f"{prefix}{r}" for r in range(rank)], *axes.values())
    return np.array(["_".join(map(str, parts)) for parts in labels], dtype=object)
