"""The one pass over a site's subjects, and all that it leaves of them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
import xarray as xr

from mne_fcncp.inputs.electrodes import find_electrodes
from mne_fcncp.inputs.subjects import Subject, blame, site_prefix
from mne_fcncp.memory import require_memory
from mne_fcncp.tensors.alignment import Survey, channel_faults
from mne_fcncp.tensors.estimates import Estimate, Estimator
from mne_fcncp.tensors.folds import Folds
from mne_fcncp.tensors.labelled import label_tensor
from mne_fcncp.tensors.recordings import Outline, read
from mne_fcncp.tensors.workers import map_subjects


@dataclass(frozen=True)
class Measurement:
    """A site's tensor and, if they were asked for and the data allow it, its folds."""

    tensor: xr.DataArray
    folds: Folds | None = None

    def rearranged(
        self, change: Callable[[xr.DataArray], xr.DataArray]
    ) -> "Measurement":
        """Pick or reorder the tensor's conditions and channels. The folds follow."""
        if self.folds is None:
            return Measurement(change(self.tensor))
        n_subjects, n_conditions, n_channels = self.tensor.shape[:3]
        rows = np.arange(n_subjects * n_conditions).reshape(n_subjects, n_conditions)
        numbers: dict[str, Any] = {
            "row": (("subject", "condition"), rows),
            "place": ("channel", np.arange(n_channels)),
        }
        changed = change(self.tensor.assign_coords(numbers))
        rows, places = (np.nan_to_num(changed[n], nan=-1).astype(int) for n in numbers)
        folds = self.folds.take(rows.ravel(), places)
        return Measurement(changed.drop_vars(list(numbers)), folds)


def measure_subjects(
    subjects: Sequence[Subject],
    headers: Survey,
    estimator: Estimator,
    info: mne.Info,
    n_workers: int,
) -> tuple[Measurement, Survey]:
    """Read and measure each subject once, on the channels of ``info``.

    ``headers`` outline the subjects before their signals are seen. What a subject lacks
    is NaN. Also returns the subjects' full outlines, which may show more faults.
    """
    needs, grid, site = estimator.needs, estimator.grid, subjects[0].site
    conditions = list(needs.conditions or [])
    counts = [{one.condition: one.n_trials for one in each} for each in headers]
    axes: dict[str, Any]
    if needs.per_trial:
        axes, n_trials = {"trial": range(sum(sum(n.values()) for n in counts))}, None
    else:
        axes = {"subject": [s.label for s in subjects], "condition": conditions}
        n_trials = np.array([[n.get(c, 0) for c in conditions] for n in counts])
    axes["channel"] = info.ch_names
    axes["frequency"], axes["time"] = estimator.axes.freqs, estimator.axes.times
    shape = [len(axis) for axis in axes.values()]
    n_rows, n_most = math.prod(shape[:-3]), max(max(n.values()) for n in counts)
    require_memory(
        8 * np.prod(shape, dtype=float) * (1 + 3 / len(subjects))
        + (Folds.n_bytes(n_rows * info["nchan"], n_most, grid) if grid else 0),
        f"{site_prefix(site)}: the {needs.label} tensor of shape {tuple(shape)}",
        "Use fewer times, frequencies or channels.",
    )
    values, survey, first = np.full((n_rows, *shape[-3:]), np.nan), [], 0
    folds = None
    if grid is not None:
        n_parts = 2 if needs.phase else 1
        folds = Folds.empty(
            n_rows, info["nchan"], n_most, grid, estimator.axes, n_parts
        )
    title = needs.label if site is None else f"{needs.label}, {site}"
    tasks = [(subject, estimator, info) for subject in subjects]
    for outlines, usable, estimates in map_subjects(
        _measure_subject, tasks, n_workers, title
    ):
        survey.append(outlines)
        for name, (part, sums, n_summed, _) in estimates.items():
            if needs.per_trial:
                values[first : first + len(part), usable] = part
                continue
            values[row := first + conditions.index(name), usable] = part
            if folds:
                folds.fill(row, usable, sums, n_summed)
        first += outlines[0].n_trials if needs.per_trial else len(conditions)
    tensor = label_tensor(values.reshape(shape), axes, needs.label, info, n_trials)
    if needs.mask:
        tensor.attrs["missing"] = "mask"
    if needs.decibels:
        tensor.attrs["signed"] = 1
    return Measurement(tensor, folds), survey


def _measure_subject(
    subject: Subject, estimator: Estimator, info: mne.Info
) -> tuple[list[Outline], np.ndarray, dict[str, Estimate]]:
    """Return a subject's outlines, the channels that it has, and their measure."""
    recordings, outlines = read(subject, estimator.needs)
    faults = channel_faults(outlines, info, estimator.needs.per_trial)
    usable, estimates = np.isin(info.ch_names, list(faults), invert=True), {}
    with blame(subject):
        for name, recording in recordings.items() if usable.any() else ():
            channels = find_electrodes(info, recording.info)[usable]
            estimates[name] = estimator(recording, channels)
    # One baseline for all conditions adds no noise to their contrasts.
    levels = [one.baseline for one in estimates.values() if one.baseline is not None]
    for one in estimates.values():
        if one.baseline is not None:
            one.values[:] -= np.mean(levels, axis=0)
    return outlines, usable, estimates
