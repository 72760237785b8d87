"""Any lab's subjects, expressed in the components of a fitted `JointNCP`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mne_fcncp.decomposition import projection
from mne_fcncp.federation.joint import presence
from mne_fcncp.federation.joint.layout import (
    as_rows,
    describe,
    on_own_axes,
    own_modes,
    places_on,
)
from mne_fcncp.federation.joint.loadings import coverage_of, fit_rows, peak_values
from mne_fcncp.federation.joint.messages import Layout
from mne_fcncp.inputs.sites import is_tensor
from mne_fcncp.solvers.batch import BatchTensor, Stack
from mne_fcncp.solvers.model import Matrix
from mne_fcncp.tensors.folds import Folds

# What a fitted model keeps of its run: the requests `Arrange` and `Conclude` as dicts.
Run = dict[str, Any]


def place(run: Run, measure: Any, data: Any) -> tuple[xr.DataArray, list[list[int]]]:
    """Return the tensor of ``data``, and its entries' places on the model's axes."""
    layout = Layout.model_validate(run["arrangement"]["layout"])
    tensor = projection.new_tensor(data, measure)
    common = list(layout.axes)
    own = ["subject", "condition"][: tensor.ndim - len(common)]
    if not common[0].isdecimal() and own:
        tensor = projection.as_fitted(tensor, [*own, *common])
    unlabelled = {
        mode: axis
        for mode, axis in layout.axes.items()
        if mode not in tensor.coords and tensor.sizes.get(mode) == len(axis)
    }
    tensor = tensor.assign_coords(unlabelled)
    return tensor, places_on(describe(tensor, False, "Cannot transform: "), layout)


def project(run: Run, measure: Any, data: Any) -> xr.DataArray:
    """Return the loadings of ``data``, as values at each component's peak."""
    tensor, places = place(run, measure, data)
    return _peaks(run, tensor, on_own_axes(run["conclusion"]["profiles"], places))


def find_presence(run: Run, measure: Any, subjects: Any) -> pd.DataFrame:
    """Test every component on all trials of subjects that the model has not seen."""
    folds, first = None, int(run["conclusion"]["background"])
    tensor, places = place(run, measure, subjects)
    if not is_tensor(subjects):
        folds = Folds.measure(measure, subjects, None, tensor, hold_out_all=True)
    if folds is None:
        raise ValueError(
            "Presence is tested by flipping trials' signs, so it needs a model of "
            "phase coherence, and subjects with single trials: Epochs, or complex "
            "EpochsTFR. For other data, project gives the loadings without a test."
        )
    common = run["conclusion"]["profiles"]
    profiles = on_own_axes(common, places)
    tested = [profile[:, first:] for profile in profiles]
    coverage = coverage_of(tested[0][0], common[0][0, first:])
    rank = len(coverage)
    p_values = presence.presence_p_values(folds, tested)[0] if rank else coverage
    results = presence.verdicts(
        folds, p_values, coverage, presence.LEVEL / max(rank, 1)
    )
    table = site_table(
        results, rank * p_values, _peaks(run, tensor, profiles), coverage
    )
    table.insert(0, "present", presence.as_truth(table[["result"]])["result"])
    return table


def label_loadings(tensor: xr.DataArray, loadings: Matrix) -> xr.DataArray:
    """Give (n_components, n_rows) the tensor's subjects and conditions."""
    axes = {mode: tensor[mode].to_numpy() for mode in own_modes(tensor)}
    axes["component"] = np.arange(len(loadings))
    return xr.DataArray(loadings.T.reshape([*map(len, axes.values())]), axes, [*axes])


def site_table(
    results: Sequence[str],
    p_values: Any = np.nan,
    peaks: xr.DataArray | None = None,
    coverage: Any = np.nan,
) -> pd.DataFrame:
    """Return one site's part of ``by_site_``."""
    index = pd.RangeIndex(len(results), name="component")
    subjects = pd.DataFrame(columns=index, dtype=float)
    if peaks is not None and len(index):
        subjects = pd.DataFrame(peaks.mean(peaks.dims[1:-1]).to_numpy(), columns=index)
    columns = {
        "result": pd.Series(results, index, dtype=object),
        "p_value": np.minimum(p_values, 1),
        "strength": subjects.mean(),
        "standard_error": subjects.sem(),
        "coverage": coverage,
    }
    table = pd.DataFrame(columns, index)
    unseen = table["result"] == presence.NOT_MEASURABLE
    table.loc[unseen, ["p_value", "strength", "standard_error"]] = np.nan
    return table


def _peaks(run: Run, tensor: xr.DataArray, profiles: list[Stack]) -> xr.DataArray:
    first = int(run["conclusion"]["background"])
    alone = np.zeros(profiles[0].shape[-1], bool)
    loadings = fit_rows(BatchTensor(as_rows(tensor)), profiles, alone)[0]
    peaks = peak_values(loadings, [profile[0] for profile in profiles])
    return label_loadings(tensor, peaks[first:])
