"""Subjects' evoked responses, checked and put on common axes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from mne.utils import logger

from mne_fcncp.fusion.active_set import Array, Support
from mne_fcncp.fusion.subjects import Subjects, average
from mne_fcncp.inputs.channels import all_channels, find_channels, good_channels
from mne_fcncp.inputs.electrodes import require_same_electrodes
from mne_fcncp.inputs.subjects import blame
from mne_fcncp.memory import require_memory
from mne_fcncp.progress import warn
from mne_fcncp.tensors.labelled import sensor_info
from mne_fcncp.tensors.recordings import is_constant

_GRID_TOLERANCE = 0.05  # in samples


@dataclass(frozen=True)
class Layout:
    """The axes that all subjects share; ``info`` has every subject's channels."""

    info: mne.Info
    conditions: list[str]
    times: Array


@dataclass(frozen=True)
class Responses:
    """Averages with conditions stacked in time; a channel one lacks is NaN."""

    data: Array  # (n_subjects, n_channels, n_conditions * n_times)
    layout: Layout
    infos: dict[str, mne.Info]  # each subject's own good channels
    n_trials: Array  # (n_subjects, n_conditions)

    def each_subject(self) -> Iterator["Responses"]:
        """Yield every subject's responses on their own."""
        for index, (name, info) in enumerate(self.infos.items()):
            one = slice(index, index + 1)
            yield Responses(
                self.data[one], self.layout, {name: info}, self.n_trials[one]
            )

    def without(self, missing: Support) -> "Responses":
        """Leave out the channels marked in ``missing``, (n_subjects, n_channels)."""
        infos = {}
        for (name, info), gone in zip(self.infos.items(), missing, strict=True):
            rows = match_channels(info, self.layout.info)[1]
            infos[name] = mne.pick_info(
                info, np.flatnonzero(~gone[rows]), verbose="error"
            )
        data = np.where(missing[..., None], np.nan, self.data)
        return replace(self, data=data, infos=infos)


def gather(subjects: Subjects, picks: Any, layout: Layout | None = None) -> Responses:
    """Average and align ``subjects``, on ``layout`` or else on their ``picks``."""
    evokeds = {}
    for name, subject in subjects.items():
        where = f"Subject {name!r}"
        averages = {
            condition: _picked(average(data), picks, layout, where)
            for condition, data in subject.items()
        }
        evokeds[name] = _on_usable_channels(averages, where)
    if layout is None:
        conditions = list(next(iter(subjects.values())))
        layout = Layout(_all_channels(evokeds), conditions, _common_times(evokeds))
    shape = (len(evokeds), layout.info["nchan"], len(layout.conditions))
    require_memory(
        8 * 8 * np.prod(shape, dtype=float) * len(layout.times),
        f"Fusing {len(evokeds)} subjects",
        "Crop or resample the responses, or pick fewer channels.",
    )
    data = np.full((*shape, len(layout.times)), np.nan)
    infos = {}
    for subject_data, (name, subject) in zip(data, evokeds.items(), strict=True):
        for index, (condition, evoked) in enumerate(subject.items()):
            where = f"Subject {name!r}, condition {condition!r}"
            own, rows = match_channels(evoked.info, layout.info)
            samples = _samples_at(layout.times, evoked, where)
            subject_data[rows, index] = evoked.data[own, samples]
        who = f"Subject {name!r} and the others"
        require_same_electrodes(layout.info, evoked.info, who)
        infos[name] = evoked.info
    n_trials = [[e.nave for e in subject.values()] for subject in evokeds.values()]
    return Responses(
        data.reshape(*shape[:2], -1), layout, infos, np.array(n_trials, dtype=float)
    )


def match_channels(own: mne.Info, common: mne.Info) -> tuple[list[int], list[int]]:
    """Return where the channels that both have lie in each, in ``own``'s order."""
    rows = find_channels(own.ch_names, common.ch_names)
    alike = np.array(common.get_channel_types())[rows] == own.get_channel_types()
    found = np.flatnonzero((rows >= 0) & alike)
    return found.tolist(), rows[found].tolist()


def _picked(inst: mne.Evoked, picks: Any, layout: Layout | None, where: str) -> Any:
    """Reduce ``inst``, in place, to its good channels of ``layout`` or ``picks``."""
    if layout is not None and not (picks := match_channels(inst.info, layout.info)[0]):
        raise ValueError(
            f"{where} has none of the model's channels, such as "
            f"{layout.info.ch_names[:3]}. Rename its channels to match."
        )
    with blame(where):
        return inst.pick(good_channels(inst.info, picks), verbose="error")


def _on_usable_channels(
    evokeds: dict[str, mne.Evoked], where: str
) -> dict[str, mne.Evoked]:
    """Keep the channels that all conditions have and that carry a signal."""
    first, *others = evokeds.values()
    names = [name for name in first.ch_names if all(name in e.ch_names for e in others)]
    if lost := sorted(
        {name for e in evokeds.values() for name in e.ch_names} - {*names}
    ):
        warn(f"{where}: leaving out {lost}, bad or absent in some conditions.")
    varies = np.zeros(len(names), dtype=bool)
    for condition, evoked in evokeds.items():
        values = evoked.data[[evoked.ch_names.index(name) for name in names]]
        if np.iscomplexobj(values):
            raise ValueError(
                f"{where}, condition {condition!r}: the data are complex. Give their "
                "real part or their envelope."
            )
        if broken := np.array(names)[~np.isfinite(values).all(axis=1)].tolist():
            raise ValueError(
                f"{where}, condition {condition!r}: {broken[:5]} hold NaN or infinite "
                "values. Mark those channels bad, or drop the trials concerned."
            )
        varies |= ~is_constant(values)
    if not varies.any():
        raise ValueError(
            f"{where}: no good channel varies over time. Leave the subject out."
        )
    if flat := np.array(names)[~varies].tolist():
        warn(f"{where}: treating the constant channels {flat} as bad.")
    good = np.array(names)[varies].tolist()
    return {name: e.pick(good, verbose="error") for name, e in evokeds.items()}


def _all_channels(evokeds: dict[str, dict[str, mne.Evoked]]) -> mne.Info:
    """Return the first subject's channels, then those that only others have."""
    infos = {name: next(iter(own.values())).info for name, own in evokeds.items()}
    common = sensor_info(all_channels(list(infos.values())))
    for name, info in infos.items():
        if odd := np.delete(info.ch_names, match_channels(info, common)[0]).tolist():
            raise ValueError(
                f"Subject {name!r}: {odd[0]!r} is of type "
                f"{info.get_channel_types(odd[:1])[0]!r}, and of another in other "
                "subjects. Use set_channel_types."
            )
    return common


def _common_times(evokeds: dict[str, dict[str, mne.Evoked]]) -> Array:
    every = [
        (f"subject {name!r}, condition {condition!r}", evoked)
        for name, subject in evokeds.items()
        for condition, evoked in subject.items()
    ]
    latest, start = max(((w, e.times[0]) for w, e in every), key=lambda pair: pair[1])
    earliest, stop = min(((w, e.times[-1]) for w, e in every), key=lambda pair: pair[1])
    first = every[0][1]
    slack = _GRID_TOLERANCE / first.info["sfreq"]
    times = first.times[(first.times >= start - slack) & (first.times <= stop + slack)]
    if len(times) < 2:
        raise ValueError(
            f"The responses share no time window: {latest} starts at {start:g} s and "
            f"{earliest} ends at {stop:g} s. Cut all epochs alike."
        )
    if any(len(evoked.times) != len(times) for _, evoked in every):
        logger.info(f"Using the common window, {times[0]:g} to {times[-1]:g} s")
    return times


def _samples_at(times: Array, evoked: mne.Evoked, where: str) -> slice:
    sfreq = evoked.info["sfreq"]
    first = round((times[0] - evoked.times[0]) * sfreq)
    samples = slice(max(first, 0), first + len(times))
    found = evoked.times[samples]
    if (
        len(found) != len(times)
        or np.abs(found - times).max() * sfreq > _GRID_TOLERANCE
    ):
        raise ValueError(
            f"{where} is sampled at {sfreq:g} Hz from {evoked.times[0]:g} to "
            f"{evoked.times[-1]:g} s, and the generator needs the samples at "
            f"{1 / np.diff(times).mean():g} Hz from {times[0]:g} to {times[-1]:g} s. "
            "Crop all responses to one window, then resample them to one rate."
        )
    return samples
