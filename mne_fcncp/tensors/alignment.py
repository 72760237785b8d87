"""The channels and conditions of a site's subjects, matched by name."""

import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from mne_fcncp.inputs.channels import (
    all_channels,
    find_channels,
    pick_channels,
    quoted,
    type_from_name,
)
from mne_fcncp.inputs.subjects import blame, site_prefix
from mne_fcncp.tensors.labelled import sensor_info
from mne_fcncp.tensors.recordings import Outline

Survey = Sequence[Sequence[Outline]]  # by subject, then by condition


def align_conditions(survey: Survey, wanted: Sequence[str] | None) -> list[str]:
    """Return the wanted conditions, or all that occur in alphabetical order."""
    found = sorted({one.condition for subject in survey for one in subject})
    for name in wanted or []:
        if name not in found:
            raise ValueError(
                f"{survey[0][0].subject.where}: there are no trials of condition "
                f"{name!r}, nor has any other subject. Remove it from `conditions`."
            )
    return list(wanted or found)


def require_conditions(survey: Survey, conditions: Sequence[str]) -> None:
    """Refuse a subject that lacks one of ``conditions``."""
    for subject in survey:
        has = [one.condition for one in subject]
        if lacking := [name for name in conditions if name not in has]:
            raise ValueError(
                f"{subject[0].subject.where}: there are no trials of condition "
                f"{quoted(lacking)}, only of {quoted(has)}. Pass the `conditions` "
                'that all subjects have, or missing="mask".'
            )


def align_channels(survey: Survey, picks: Any, missing: str) -> mne.Info:
    """Choose a site's channels, with a warning for each loss that may surprise."""
    site = site_prefix(survey[0][0].subject.site)
    infos = [one.info for subject in survey for one in subject]
    # The commonest layout sets order and spelling, so an odd subject changes neither.
    layouts = Counter(tuple(info.ch_names) for info in infos)
    infos.sort(key=lambda info: -layouts[tuple(info.ch_names)])
    with blame(survey[0][0].subject):
        picked = pick_channels(infos, picks)
    faults = [channel_faults(subject, picked) for subject in survey]
    n_faults = Counter(name for fault in faults for name in fault)
    allowed = len(survey) - 1 if missing == "mask" else 0
    kept = [name for name in picked if n_faults[name] <= allowed]
    # A channel that everyone marked as bad is expected to go, as are masked ones.
    expected = {k for k in picked if all(f.get(k) == "bad" for f in faults)}
    reports = []
    for subject, fault in zip(survey, faults, strict=True):
        surprising = {
            name: why
            for name, why in fault.items()
            if why == "flat" or not kept or (missing != "mask" and name not in expected)
        }
        if surprising:
            reports.append(f"{subject[0].subject.where}: {_explained(surprising)}.")
    if len(reports) > 10:
        reports[10:] = [f"Likewise {len(reports) - 10} more subjects."]
    report = " ".join(reports)
    if not kept:
        raise ValueError(
            f"{site}: no good channel is common to all. {report} Check the data and "
            'the channel names, leave such subjects out, or pass missing="mask".'
        )
    if report:
        outcome = (
            "Flat channels are treated as bad."
            if missing == "mask"
            else f"Using the {len(kept)} of {len(picked)} channels that are good in "
            'every subject; missing="mask" keeps the others.'
        )
        warnings.warn(f"{report} {outcome}", RuntimeWarning, stacklevel=2)
    sources = all_channels(infos)
    info = sensor_info({name: sources[name] for name in kept})
    if picks is None:
        _warn_if_not_eeg(info, site)
    return info


def channel_faults(
    subject: Sequence[Outline], names: Sequence[str], allow_flat: bool = False
) -> dict[str, str]:
    """Say which of ``names`` are absent, bad or flat in any condition of a subject."""
    faults = {}
    for one in subject:
        found = find_channels(names, one.info.ch_names)
        for name, index in zip(names, found, strict=True):
            if index < 0:
                faults[name] = "absent"
            elif one.info.ch_names[index] in one.info["bads"]:
                faults[name] = "bad"
            elif one.flat[index] and not allow_flat:
                faults[name] = "flat"
    return faults


def usable_channels(
    subject: Sequence[Outline], names: Sequence[str], missing: str, allow_flat: bool
) -> np.ndarray:
    """Tell which fitted channels a subject has; only a mask tolerates a lack."""
    faults = channel_faults(subject, names, allow_flat)
    if len(faults) > (len(names) - 1 if missing == "mask" else 0):
        raise ValueError(
            f"{subject[0].subject.where}: of the channels that were fitted, "
            f"{_explained(faults)}. Fit without them (`picks`), leave the subject out"
            + ("." if missing == "mask" else ', or pass missing="mask".')
        )
    return np.array([name not in faults for name in names])


def _warn_if_not_eeg(info: mne.Info, site: str) -> None:
    pairs = zip(info.ch_names, info.get_channel_types(), strict=True)
    if odd := [name for name, kind in pairs if kind == "eeg" and type_from_name(name)]:
        warnings.warn(
            f"{site}: {quoted(odd)} will be analysed as EEG, which is their type but "
            "not what their names say. Use set_channel_types, or choose with `picks`.",
            RuntimeWarning,
            stacklevel=3,
        )


def _explained(faults: dict[str, str]) -> str:
    groups = {why: [n for n in faults if faults[n] == why] for why in faults.values()}
    return "; ".join(
        f"{quoted(names)} {'is' if len(names) == 1 else 'are'} {why}"
        for why, names in groups.items()
    )
