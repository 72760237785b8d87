"""A site's measure as plain maps, for analyses that need no components."""

import json

import numpy as np
import xarray as xr

from mne_fcncp.inputs.sites import sample_mode
from mne_fcncp.inputs.subjects import site_prefix
from mne_fcncp.tensors.labelled import SCALINGS, tensor_info
from mne_fcncp.tensors.measurement import Measurement

MAP_MODES = ("channel", "frequency", "time")


def subject_maps(
    measurement: Measurement, site: str | None, *, unclipped: bool = False
) -> xr.DataArray:
    """Return the tensor as (subject, condition, channel, frequency, time).

    Power is in the recordings' own units, also where the tensor has put several types
    of sensor on one scale. With ``unclipped``, the values are the folds' phase
    consistency, whose noise averages to zero for any number of trials.
    """
    tensor = measurement.tensor
    rows = list(dict.fromkeys([tensor.dims[sample_mode(tensor.dims)], "condition"]))
    if "condition" not in tensor.dims:
        tensor = tensor.expand_dims(condition=["all"])
    labelled = all(mode in tensor.coords for mode in MAP_MODES)
    if not labelled or {*tensor.dims} != {*rows, *MAP_MODES} or tensor.ndim != 5:
        raise ValueError(
            f"{site_prefix(site)}: the tensor has the modes "
            f"{list(measurement.tensor.dims)}. Averages, regions and maps need "
            f"subjects, and the labelled modes {list(MAP_MODES)}. Pass the "
            "recordings, or the tensor of ITPC, ERSP or Power."
        )
    tensor = tensor.transpose(*rows, *MAP_MODES)
    if unclipped and (folds := measurement.folds):
        return tensor.copy(data=folds.expanded(folds.whole).reshape(tensor.shape))
    scalings = json.loads(tensor.attrs.get(SCALINGS, "{}"))
    if set(scalings.values()) <= {1} or (info := tensor_info(tensor)) is None:
        return tensor
    factors = np.array([scalings[kind] for kind in info.get_channel_types()])
    return tensor.copy(data=tensor.values / factors[:, None, None])
