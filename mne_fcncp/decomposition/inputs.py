"""From whatever users pass as ``X`` to checked, labelled tensors."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from sklearn.base import clone

from mne_fcncp.federation.modes import folded, is_text, public_name, sample_mode
from mne_fcncp.tensors import ITPC, site_tensors
from mne_fcncp.tensors.subjects import site_prefix

Ready = np.ndarray | xr.DataArray


def is_tensor(data: Any) -> bool:
    """Tell a ready tensor from subjects."""
    return isinstance(data, Ready) and data.dtype != object


def is_list_of_sites(X: Any) -> bool:
    """Tell a list of sites, each a list or a tensor, from a list of subjects."""
    return isinstance(X, list | tuple) and all(
        isinstance(data, list | tuple) or is_tensor(data) for data in X
    )


def check_tensor(data: Ready, where: str = "", *, fitting: bool = True) -> xr.DataArray:
    """Return ``data`` labelled and as floats, with NaN only where it is missing."""
    if data.ndim < 3 or not data.size:
        raise ValueError(
            f"{where}the tensor has the shape {data.shape}. It needs three modes or "
            "more, none of them empty."
        )
    if data.dtype.kind not in "fiub":
        raise ValueError(
            f"{where}the tensor has the type {data.dtype}. It needs real numbers: for "
            "complex coefficients, pass ITPC, power or the modulus."
        )
    tensor = _labelled(data)
    if tensor.dtype not in (np.float32, np.float64):
        tensor = tensor.astype(np.float64)
    _check_values(tensor, where, fitting)
    return tensor


def _labelled(data: Ready) -> xr.DataArray:
    if isinstance(data, xr.DataArray):
        names = {dim: str(dim) for dim in data.dims if not isinstance(dim, str)}
        return data.rename(names) if names else data
    dims = [str(n) for n in range(data.ndim)]
    if isinstance(data, np.ma.MaskedArray):
        filled = np.ma.filled(data.astype(np.float64), np.nan)
        return xr.DataArray(filled, dims=dims, attrs={"missing": "mask"})
    return xr.DataArray(data, dims=dims)


def _check_values(tensor: xr.DataArray, where: str, fitting: bool) -> None:
    values = tensor.to_numpy()
    if np.isnan(values.min()) and tensor.attrs.get("missing") != "mask":
        raise ValueError(
            f"{where}the tensor has NaN at {_locate(tensor, np.isnan(values))}. Remove "
            "the cause, or declare NaN as missing: pass a masked array, or set "
            "tensor.attrs['missing'] = 'mask'."
        )
    lowest, highest = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
    if np.isinf([lowest, highest]).any():
        raise ValueError(
            f"{where}the tensor has an infinite value at "
            f"{_locate(tensor, np.isinf(values))}. Remove its cause, such as a "
            "division by zero."
        )
    if lowest < 0:
        raise ValueError(
            f"{where}the tensor has negative values, down to {lowest:.3g}, first at "
            f"{_locate(tensor, values < 0)}. Baseline correction causes this: pass "
            "ITPC or power without it."
        )
    if fitting and not highest > 0:
        raise ValueError(
            f"{where}the tensor is all zero or missing, so there is nothing to "
            "decompose. Check the recordings and the picked channels."
        )
    if fitting and tensor.attrs.get("missing") == "mask":
        _check_observed(tensor, where)


def _check_observed(tensor: xr.DataArray, where: str) -> None:
    """Refuse an entry of a mode without any data: its loadings would be arbitrary."""
    seen = tensor.notnull()
    for dim in tensor.dims:
        unseen = ~seen.any([other for other in tensor.dims if other != dim])
        if unseen.any():
            raise ValueError(
                f"{where}all data are missing at {_locate(unseen, unseen.to_numpy())}, "
                "so it cannot be fitted. Leave it out."
            )


def _locate(tensor: xr.DataArray, mask: np.ndarray) -> str:
    position = np.unravel_index(mask.argmax(), mask.shape)
    return ", ".join(
        f"{'mode ' * isinstance(public_name(dim), int)}{dim} = "
        f"{tensor[dim].to_numpy().tolist()[i]!r}"
        for dim, i in zip(tensor.dims, position, strict=True)
    )


def split_sites(X: Any, sites: Any) -> dict[str, Any]:
    """Return each site's subjects or tensor, from any form that ``fit`` takes."""
    if sites is not None:
        return _split_by_label(X, sites)
    if isinstance(X, Mapping):
        by_site = {str(name): data for name, data in X.items()}
        if len(by_site) < len(X):
            raise ValueError(f"Two of the sites {list(X)} have one name. Rename one.")
        return by_site
    if is_list_of_sites(X):
        return {str(number): data for number, data in enumerate(X)}
    raise ValueError(
        f"X, a {type(X).__name__}, does not say which data belong to which site. Pass "
        "a dict of site -> subjects, a list of lists, or name each subject's site with "
        "sites=. For one site, use NCP."
    )


def _split_by_label(X: Any, sites: Any) -> dict[str, Any]:
    if isinstance(X, Mapping):
        raise ValueError(
            "X is a dict, which names its sites already. Leave out sites=."
        )
    axis = sample_mode(getattr(X, "dims", ()))
    labels = np.array([str(site) for site in np.ravel(sites)])
    n_samples = X.shape[axis] if is_tensor(X) else len(X)
    if len(labels) != n_samples:
        raise ValueError(
            f"sites has {len(labels)} entries and X has {n_samples}. Name the site of "
            "each subject or trial."
        )
    by_site = {}
    for name in dict.fromkeys(labels.tolist()):
        rows = np.flatnonzero(labels == name)
        if is_tensor(X):
            by_site[name] = X[(slice(None),) * axis + (rows,)]
        else:
            by_site[name] = [X[int(row)] for row in rows]
    return by_site


def to_tensors(
    by_site: Mapping[Any, Any], measure: Any, n_jobs: int | None
) -> tuple[Any, dict[Any, xr.DataArray]]:
    """Return the measure with its axes fixed, if one was needed, and the tensors."""
    subjects = {site: data for site, data in by_site.items() if not is_tensor(data)}
    resolved = None
    measured: dict[Any, xr.DataArray] = {}
    if subjects:
        measure = ITPC(debias=True) if measure is None else _check_measure(measure)
        if measure.n_jobs is None:
            measure.set_params(n_jobs=n_jobs)
        resolved, measured = site_tensors(measure, subjects)
    for site, data in subjects.items():
        if isinstance(data, Mapping) and len(data) > 1:
            warnings.warn(
                f"{site_prefix(site)}: the dict is taken for one subject, with the "
                f"conditions {list(data)}. If these are subjects, pass a list of its "
                "values; if they are conditions, put the dict in a list.",
                RuntimeWarning,
                stacklevel=2,
            )
    return resolved, {
        site: check_tensor(measured.get(site, data), _where(site))
        for site, data in by_site.items()
    }


def _check_measure(measure: Any) -> Any:
    if isinstance(measure, type) or not hasattr(measure, "fit_transform"):
        raise ValueError(
            f"measure is {measure!r}. Pass ITPC(...), Power(...) or TrialPower(...)."
        )
    return clone(measure)


def _where(site: str | None) -> str:
    return "Cannot fit: " if site is None else f"Site {site!r}: "


def in_one_order(
    tensors: dict[str, xr.DataArray], modes: Sequence[str]
) -> dict[str, xr.DataArray]:
    """Put named entries of coupled modes in the same order at every site."""
    reference = tensors[min(tensors)]
    for mode in modes:
        if not all(
            mode in t.dims and is_text(t[mode].values) for t in tensors.values()
        ):
            continue
        wanted = folded(reference[mode].values)
        for site, tensor in tensors.items():
            own = folded(tensor[mode].values)
            if own != wanted and sorted(own) == sorted(wanted):
                tensors[site] = tensor.isel({mode: [own.index(x) for x in wanted]})
    return tensors
