"""The one pass over a site's subjects, and all that it leaves of them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
import xarray as xr

from mne_fcncp.inputs.electrodes import find_electrodes
from mne_fcncp.inputs.subjects import Subject, blame, site_prefix
from mne_fcncp.memory import require_memory
from mne_fcncp.tensors.alignment import Survey, channel_faults
from mne_fcncp.tensors.erp import common_times, label_erp, on_times
from mne_fcncp.tensors.estimates import Estimate, Estimator
from mne_fcncp.tensors.folds import Folds
from mne_fcncp.tensors.labelled import label_tensor
from mne_fcncp.tensors.recordings import Outline, read
from mne_fcncp.tensors.settings import RecordingSettings, settings_of
from mne_fcncp.tensors.workers import map_subjects


@dataclass(frozen=True)
class Measurement:
    """A site's tensor, and what else was asked for and the data allow.

    ``erp`` is (subject, condition, channel, time) in the data's units, on the tensor's
    labels and the epochs' own samples. It needs epochs, and ``settings`` recordings.
    """

    tensor: xr.DataArray
    folds: Folds | None = None
    erp: xr.DataArray | None = None
    settings: RecordingSettings | None = None

    def rearranged(
        self, change: Callable[[xr.DataArray], xr.DataArray]
    ) -> "Measurement":
        """Pick or reorder the tensor's conditions and channels. The rest follows."""
        folds, erp, settings = self.folds, self.erp, self.settings
        if folds is None and erp is None:
            tensor = change(self.tensor)
        else:
            tensor, rows, places = _traced(self.tensor, change)
            folds = folds and folds.take(rows, places)
        if erp is not None:
            values = erp.values.reshape(-1, *erp.shape[2:])[rows[:, None], places]
            values[rows < 0] = values[:, places < 0] = np.nan
            erp = label_erp(values, erp["time"].values, tensor)
        settings = settings and replace(settings, n_channels=tensor.sizes["channel"])
        return Measurement(tensor, folds, erp, settings)


def _traced(
    tensor: xr.DataArray, change: Callable[[xr.DataArray], xr.DataArray]
) -> tuple[xr.DataArray, np.ndarray, np.ndarray]:
    """Change a tensor, and tell where its rows and channels were: -1 for new ones."""
    n_subjects, n_conditions, n_channels = tensor.shape[:3]
    rows = np.arange(n_subjects * n_conditions).reshape(n_subjects, n_conditions)
    numbers: dict[str, Any] = {
        "row": (("subject", "condition"), rows),
        "place": ("channel", np.arange(n_channels)),
    }
    changed = change(tensor.assign_coords(numbers))
    rows, places = (np.nan_to_num(changed[n], nan=-1).astype(int) for n in numbers)
    return changed.drop_vars(list(numbers)), rows.ravel(), places


def measure_subjects(
    subjects: Sequence[Subject],
    headers: Survey,
    estimator: Estimator,
    info: mne.Info,
    n_workers: int,
    erp: bool = False,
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
    outlined = [one for each in headers for one in each]
    erp &= not needs.per_trial and all(one.freqs is None for one in outlined)
    samples = common_times([one.times for one in outlined]) if erp else np.empty(0)
    require_memory(
        8 * np.prod(shape, dtype=float) * (1 + 3 / len(subjects))
        + 8 * n_rows * info["nchan"] * len(samples)
        + (Folds.n_bytes(n_rows * info["nchan"], n_most, grid) if grid else 0),
        f"{site_prefix(site)}: the {needs.label} tensor of shape {tuple(shape)}",
        "Use fewer times, frequencies or channels.",
    )
    values, survey, first = np.full((n_rows, *shape[-3:]), np.nan), [], 0
    folds, erps = None, np.full((n_rows, info["nchan"], len(samples)), np.nan)
    if grid is not None:
        n_parts = 2 if needs.phase else 1
        folds = Folds.empty(
            n_rows, info["nchan"], n_most, grid, estimator.axes, n_parts
        )
    title = needs.label if site is None else f"{needs.label}, {site}"
    tasks = [(subject, estimator, info, samples) for subject in subjects]
    for outlines, usable, estimates, averages in map_subjects(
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
            if averages:
                erps[row, usable] = averages[name]
        first += outlines[0].n_trials if needs.per_trial else len(conditions)
    tensor = label_tensor(values.reshape(shape), axes, needs.label, info, n_trials)
    if needs.mask:
        tensor.attrs["missing"] = "mask"
    if needs.decibels:
        tensor.attrs["signed"] = 1
    settings = settings_of([o for each in survey for o in each], needs, info["nchan"])
    labelled = label_erp(erps, samples, tensor) if len(samples) else None
    return Measurement(tensor, folds, labelled, settings), survey


def _measure_subject(
    subject: Subject, estimator: Estimator, info: mne.Info, samples: np.ndarray
) -> tuple[list[Outline], np.ndarray, dict[str, Estimate], dict[str, np.ndarray]]:
    """Return a subject's outlines, its channels, their measure and any ERPs."""
    recordings, outlines = read(subject, estimator.needs)
    faults = channel_faults(outlines, info, estimator.needs.per_trial)
    usable, estimates = np.isin(info.ch_names, list(faults), invert=True), {}
    averages = {}
    with blame(subject):
        for name, recording in recordings.items() if usable.any() else ():
            channels = find_electrodes(info, recording.info)[usable]
            estimates[name] = estimator(recording, channels)
            if len(samples):
                average = recording.average(channels)
                averages[name] = on_times(average, recording.times, samples)
    # One baseline for all conditions adds no noise to their contrasts.
    levels = [one.baseline for one in estimates.values() if one.baseline is not None]
    for one in estimates.values():
        if one.baseline is not None:
            one.values[:] -= np.mean(levels, axis=0)
    return outlines, usable, estimates, averages
