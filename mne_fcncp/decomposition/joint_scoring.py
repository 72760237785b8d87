"""Any lab's subjects, expressed in the components of a fitted `JointNCP`."""

from collections.abc import Sequence
from dataclasses import replace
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
from mne_fcncp.federation.joint.messages import Conclusion, Layout
from mne_fcncp.federation.joint.rules import LEVEL
from mne_fcncp.solvers.gaps import with_gaps
from mne_fcncp.solvers.model import Matrix
from mne_fcncp.tensors.labelled import is_signed
from mne_fcncp.tensors.loadings import DECREASE, INCREASE, directions
from mne_fcncp.tensors.measurement import Measurement

# What a fitted model keeps of its run: its `Arrange` and `Conclusion` as dicts.
Run = dict[str, Any]


def conclusion_of(run: Run) -> Conclusion:
    """Return the model that a run ended with."""
    return Conclusion.model_validate(run["conclusion"])


def place(
    run: Run, measure: Any, data: Any, *, folds: bool
) -> tuple[Measurement, list[list[int]]]:
    """Measure ``data``, and return its entries' places on the model's axes too."""
    layout = Layout.model_validate(run["arrangement"]["layout"])
    found = projection.new_measurement(data, measure, folds=folds)
    tensor, common = found.tensor, list(layout.axes)
    own = ["subject", "condition"][: tensor.ndim - len(common)]
    if not common[0].isdecimal() and own:
        tensor = projection.as_fitted(tensor, [*own, *common])
    unlabelled = {
        mode: axis
        for mode, axis in layout.axes.items()
        if mode not in tensor.coords and tensor.sizes.get(mode) == len(axis)
    }
    tensor = tensor.assign_coords(unlabelled)
    places = places_on(describe(tensor, False, "Cannot transform: "), layout)
    return replace(found, tensor=tensor), places


def project(run: Run, measure: Any, data: Any) -> xr.DataArray:
    """Return the loadings of ``data``, as values at each component's peak."""
    found, places = place(run, measure, data, folds=False)
    return _peaks(conclusion_of(run), found.tensor, places)


def find_presence(run: Run, measure: Any, subjects: Any) -> pd.DataFrame:
    """Test every component on all trials of subjects that the model has not seen."""
    found, places = place(run, measure, subjects, folds=True)
    if found.folds is None:
        raise ValueError(
            "Presence is tested by flipping trials' signs, so it needs a model of "
            "phase coherence or ERSP, and subjects with single trials: Epochs, or "
            "EpochsTFR. For other data, project gives the loadings without a test."
        )
    model = conclusion_of(run)
    profiles, reported = on_own_axes(model.profiles, places), model.reported
    coverage = p_values = coverage_of(profiles[0][0], model.profiles[0][0])[reported]
    if rank := len(coverage):
        tested = [profile[:, model.background :] for profile in profiles]
        evidence = found.folds.evidence(tested, None)
        signed = is_signed(found.tensor)
        if signed:  # either direction would have counted
            evidence = evidence.oriented(evidence.statistic.sum(axis=-1))
        p_values = (1 + signed) * presence.p_values_of(evidence, tested)[0, -rank:]
    n_flips, level = found.folds.n_flips(None), LEVEL / max(rank, 1)
    results = presence.verdicts(n_flips, p_values, coverage, level)
    peaks = _peaks(model, found.tensor, places)
    table = site_table(results, rank * p_values, peaks, coverage)
    table.loc[_is_opposite(run, table), "result"] = presence.OTHER_SIGN
    table.insert(0, "present", presence.as_truth(table[["result"]])["result"])
    return table


def _is_opposite(run: Run, table: pd.DataFrame) -> pd.Series:
    """Tell where a lab has a decrease for the model's increase, or the reverse."""
    expected = directions(run["scores"].get("balance", np.zeros(len(table))))
    opposite = np.where(table["strength"] < 0, INCREASE, DECREASE) == expected
    return opposite & (table["result"] == presence.PRESENT)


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


def _peaks(
    model: Conclusion, tensor: xr.DataArray, places: list[list[int]]
) -> xr.DataArray:
    profiles, rows = on_own_axes(model.profiles, places), as_rows(tensor)
    alone = np.zeros(profiles[0].shape[-1], bool)
    loadings = fit_rows(with_gaps(rows), rows, profiles, alone, is_signed(tensor))[0]
    peaks = peak_values(loadings, [profile[0] for profile in profiles])
    return label_loadings(tensor, peaks[model.reported])
