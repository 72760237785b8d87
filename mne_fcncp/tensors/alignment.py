"""The channels and conditions of a site's subjects, matched with each other."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
import xarray as xr

from mne_fcncp.inputs.channels import (
    all_channels,
    pick_channels,
    quoted,
    type_from_name,
)
from mne_fcncp.inputs.electrodes import (
    by_position,
    find_electrodes,
    require_same_electrodes,
)
from mne_fcncp.inputs.notes import Note, tell
from mne_fcncp.inputs.placement import is_number, locate_info
from mne_fcncp.inputs.subjects import blame, site_prefix
from mne_fcncp.omitted import Omitted
from mne_fcncp.progress import warn
from mne_fcncp.tensors.labelled import noted, sensor_info, tensor_info, with_note
from mne_fcncp.tensors.recordings import Outline

Survey = Sequence[Sequence[Outline]]  # by subject, then by condition
# A channel needs this many of a site's subjects, and this share of them. With fewer,
# its row of a map is their own pattern and noise, and may well be the peak.
_FEWEST_SUBJECTS, _RARE = 2, 0.1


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
    infos, notes = _of_usual_cap(survey)
    with blame(survey[0][0].subject):
        picked = pick_channels(infos, picks)
    sources = all_channels(infos)
    info = noted(sensor_info({name: sources[name] for name in picked}), *notes)
    info = without_faulty(survey, info, missing)
    _warn_if_not_10_20(info, site)
    if picks is None:
        _warn_if_not_eeg(info, site)
    return info


def without_faulty(survey: Survey, info: mne.Info, missing: str) -> mne.Info:
    """Leave out channels that any subject lacks or, under a mask, that all do."""
    site, picked = site_prefix(survey[0][0].subject.site), info.ch_names
    faults = [channel_faults(subject, info) for subject in survey]
    n_faults = Counter(name for fault in faults for name in fault)
    allowed = len(survey) - 1 if missing == "mask" else 0
    kept = [name for name in picked if n_faults[name] <= allowed]
    # A channel that everyone marked as bad is expected to go. So are the others, if the
    # user said what to do with them.
    expected = {k for k in picked if all(f.get(k) == "bad" for f in faults)}
    reports, unsaid = [], isinstance(missing, Omitted)
    for subject, fault in zip(survey, faults, strict=True):
        surprising = {
            name: why
            for name, why in fault.items()
            if why == "flat" or not kept or (unsaid and name not in expected)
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
        warn(f"{report} {outcome}")
    if not (lost := {k: f[k] for f in faults for k in f if k not in kept}):
        return info
    info = mne.pick_info(info, [picked.index(name) for name in kept], verbose=False)
    note = f"Left out, since in one subject or more {_explained(lost)}."
    if not report:
        tell([(site, Note(note, warn=False))])
    return noted(info, note)


def _of_usual_cap(survey: Survey) -> tuple[list[mne.Info], list[str]]:
    """Return the recordings on the commonest cap, and notes on all, which are told.

    The commonest layout comes first. It sets order and spelling, so an odd subject
    changes neither.
    """
    outlines = [one for subject in survey for one in subject]
    caps = [locate_info(one.info) for one in outlines]
    kinds = Counter(cap.cap for cap in caps)
    layouts = Counter(tuple(cap.names) for cap in caps)
    ranked = sorted(
        zip(outlines, caps, strict=True),
        key=lambda pair: (-kinds[pair[1].cap], -layouts[tuple(pair[1].names)]),
    )
    (first, usual), infos, notes = ranked[0], [], []
    for one, cap in ranked:
        own = [Note(text) for text in cap.notes]
        if cap.guessed:
            text = f"there are no positions, and the cap is taken for {cap.cap}."
            own.append(Note(text, warn=False))
        if by_position(usual, cap):
            n_found = np.sum(find_electrodes(first.info, one.info) >= 0)
            text = (
                f"the cap ({cap.title}) is not the site's usual one ({usual.title}). "
                f"{n_found} of the {len(usual.names)} usual channels have a partner on "
                "it, by name or position, and its others are left out."
            )
            own.append(Note(text))
        else:
            who = f"{first.subject.where} and {one.subject.where}"
            if cap is not usual:
                require_same_electrodes(first.info, one.info, who)
            infos.append(one.info)
        notes += [(one.subject.where, note) for note in own]
    tell(notes)
    counts = Counter(note.text for _, note in dict.fromkeys(notes) if note.warn)
    return infos, [f"In {n} of {len(survey)} subjects, {t}" for t, n in counts.items()]


def without_rare_channels(tensor: xr.DataArray, site: str | None) -> xr.DataArray:
    """Leave out channels whose row of a map would rest on very few subjects."""
    n_subjects = tensor.sizes.get("subject", 0)
    masked = tensor.attrs.get("missing") == "mask" and "channel" in tensor.coords
    if not masked or n_subjects <= _FEWEST_SUBJECTS:
        return tensor
    others = [mode for mode in tensor.dims if mode not in ("subject", "channel")]
    counts = tensor.notnull().any(others).sum("subject").to_numpy()
    needed = max(_FEWEST_SUBJECTS, math.ceil(_RARE * n_subjects))
    rare = counts < needed
    if not rare.any() or rare.all():
        return tensor
    note = (
        f"Left out, since fewer than {needed} of the {n_subjects} subjects have data "
        f"there: {quoted(tensor['channel'].values[rare])}."
    )
    warn(f"{site_prefix(site)}: {note}")
    return with_note(tensor.isel(channel=~rare), note)


def on_electrodes_of(tensor: xr.DataArray, fitted: mne.Info | None) -> xr.DataArray:
    """Give a tensor of another cap the ``fitted`` names of its electrodes."""
    if fitted is None or (info := tensor_info(tensor)) is None:
        return tensor
    if not by_position(locate_info(fitted), locate_info(info)):
        require_same_electrodes(fitted, info, "The model and these subjects")
        return tensor
    if (found := find_electrodes(fitted, info)).max() < 0:
        raise ValueError(
            f"Cannot transform: none of the channels, {quoted(info.ch_names)}, is at "
            f"the place of one of the model's, {quoted(fitted.ch_names)}."
        )
    names = np.array(fitted.ch_names)[found >= 0]
    return tensor.isel(channel=found[found >= 0]).assign_coords(channel=names)


def channel_faults(
    subject: Sequence[Outline], info: mne.Info, allow_flat: bool = False
) -> dict[str, str]:
    """Say which channels are absent, bad or flat in any condition of a subject."""
    faults, infos = {}, {id(one.info): one.info for one in subject}  # mostly one
    places = {key: find_electrodes(info, own).tolist() for key, own in infos.items()}
    for one in subject:
        for name, index in zip(info.ch_names, places[id(one.info)], strict=True):
            if index < 0:
                faults[name] = "absent"
            elif one.info.ch_names[index] in one.info["bads"]:
                faults[name] = "bad"
            elif one.flat[index] and not allow_flat:
                faults[name] = "flat"
    return faults


def require_channels(
    subject: Sequence[Outline], info: mne.Info, missing: str, allow_flat: bool
) -> None:
    """Refuse a subject that lacks fitted channels or, under a mask, all of them."""
    faults, names = channel_faults(subject, info, allow_flat), info.ch_names
    if len(faults) > (len(names) - 1 if missing == "mask" else 0):
        raise ValueError(
            f"{subject[0].subject.where}: of the channels that were fitted, "
            f"{_explained(faults)}. Fit without them (`picks`), leave the subject out"
            + ("." if missing == "mask" else ', or pass missing="mask".')
        )


def _warn_if_not_10_20(info: mne.Info, site: str) -> None:
    """Warn of picks such as C3 and C4, on a cap that only counts with these names."""
    cap = locate_info(info).cap
    if cap.startswith("BioSemi") and not is_number(info.ch_names).any():
        warn(
            f"{site}: on the cap {cap}, {quoted(info.ch_names)} are not the electrodes "
            "of those names in the 10-20 system. Check `picks`."
        )


def _warn_if_not_eeg(info: mne.Info, site: str) -> None:
    pairs = zip(info.ch_names, info.get_channel_types(), strict=True)
    if odd := [name for name, kind in pairs if kind == "eeg" and type_from_name(name)]:
        warn(
            f"{site}: {quoted(odd)} will be analysed as EEG, which is their type but "
            "not what their names say. Use set_channel_types, or choose with `picks`."
        )


def _explained(faults: dict[str, str]) -> str:
    groups = {why: [n for n in faults if faults[n] == why] for why in faults.values()}
    return "; ".join(
        f"{quoted(names)} {'is' if len(names) == 1 else 'are'} {why}"
        for why, names in groups.items()
    )
