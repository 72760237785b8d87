"""Tensors that users made themselves, checked and labelled."""

import numpy as np
import xarray as xr

from mne_fcncp.inputs.sites import Ready
from mne_fcncp.tensors.labelled import is_signed
from mne_fcncp.tensors.modes import public_name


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
    if lowest < 0 and not is_signed(tensor):
        raise ValueError(
            f"{where}the tensor has negative values, down to {lowest:.3g}, first at "
            f"{_locate(tensor, values < 0)}. Baseline correction causes this: give "
            "the recordings to ERSP, or set tensor.attrs['signed'] = 1, so that the "
            "subjects' loadings may have either sign."
        )
    if fitting and not (highest > 0 or lowest < 0):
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
