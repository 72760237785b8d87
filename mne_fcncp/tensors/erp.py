"""Event-related potentials (ERPs) of unlike rates and windows, on one time axis."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.sparse import csr_array
from scipy.special import i0

_ROUNDING = 0.01  # of a sample; files keep the rate in single precision
# A sinc under this Kaiser window passes 80% of the band below the new Nyquist
# frequency, and takes 80 dB off all that lies above it.
_CUTOFF, _LOBES, _KAISER = 0.9, 24, 8.0


def common_times(axes: Sequence[np.ndarray]) -> np.ndarray:
    """Return the samples of the slowest axis within the window that all have.

    Among equally slow axes, one with a sample at 0 s is preferred. Their order does
    not matter, and the result is empty if they do not overlap.
    """
    step = max(map(_step, axes))
    slowest = [axis for axis in axes if np.isclose(_step(axis), step, atol=0)]
    times = min(slowest, key=lambda axis: (_off_grid(axis), axis[0], axis[-1]))
    start, stop = max(axis[0] for axis in axes), min(axis[-1] for axis in axes)
    slack = _ROUNDING * step
    return np.array(times[(times >= start - slack) & (times <= stop + slack)])


def on_times(
    values: np.ndarray, times: np.ndarray, new_times: np.ndarray
) -> np.ndarray:
    """Move the last axis of ``values`` to ``new_times``, which lie within ``times``.

    Consecutive samples are just selected. Anything else, also every second sample, is
    filtered against aliasing and interpolated. A row of NaN stays one.
    """
    places = (np.asarray(new_times) - times[0]) / (_step(times) or 1)
    nearest = np.rint(places).astype(int)
    if (abs(places - nearest) < _ROUNDING).all() and (np.diff(nearest) == 1).all():
        return values[..., nearest]
    lobe = max(1, _step(places)) / _CUTOFF  # in samples
    reach = int(_LOBES * lobe) + 1
    taps = nearest[:, None] + np.arange(-reach, reach + 1)
    lobes = (taps - places[:, None]) / lobe
    window = i0(_KAISER * np.sqrt(np.maximum(1 - (lobes / _LOBES) ** 2, 0)))
    weights = np.sinc(lobes) * window
    weights /= weights.sum(axis=1, keepdims=True)
    rows = values.reshape(-1, len(times))
    padded = np.pad(rows, [(0, 0), (reach, reach)], "reflect", reflect_type="odd")
    matrix = csr_array(
        (weights.ravel(), (np.indices(taps.shape)[0].ravel(), taps.ravel() + reach)),
        shape=(len(places), padded.shape[1]),
    )
    return (matrix @ padded.T).T.reshape(*values.shape[:-1], len(places))


def label_erp(
    values: np.ndarray, times: np.ndarray, tensor: xr.DataArray
) -> xr.DataArray:
    """Label ERPs with the subjects, conditions and channels of their ``tensor``."""
    labels = tensor.isel(frequency=0, time=0, drop=True).transpose(..., "channel")
    erp = xr.DataArray(
        values.reshape(*labels.shape, len(times)), labels.coords, (*labels.dims, "time")
    )
    return erp.assign_coords(time=("time", times, {"units": "s"}))


def _step(times: np.ndarray) -> float:
    return float(times[-1] - times[0]) / max(len(times) - 1, 1)


def _off_grid(times: np.ndarray) -> float:
    """Return by which share of a step the samples miss 0 s."""
    first = times[0] / (_step(times) or 1)
    return round(abs(first - round(first)), 2)
