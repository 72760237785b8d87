"""The channels and conditions of a site's subjects, matched by name."""

import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import mne
import numpy as np

from mne_fcncp.inputs.subjects import site_prefix
from mne_fcncp.tensors.labelled import sensor_info
from mne_fcncp.tensors.recordings import Outline

Survey = Sequence[Sequence[Outline]]  # by subject, then by condition

_GROUPS = {
    "meg": {"meg": True},
    "fnirs": {"fnirs": True},
    "data": dict.fromkeys(("meg", "eeg", "csd", "seeg", "ecog", "dbs", "fnirs"), True),
}


def channel_keys(names: Sequence[str]) -> list[str]:
    """Return names without letter case, except where only case tells them apart."""
    folded = [name.strip().casefold() for name in names]
    counts = Counter(folded)
    return [
        key if counts[key] == 1 else name
        for key, name in zip(folded, names, strict=True)
    ]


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
                f"{_listed(lacking)}, only of {_listed(has)}. Pass the `conditions` "
                'that all subjects have, or missing="mask".'
            )


def align_channels(survey: Survey, picks: Any, missing: str) -> mne.Info:
    """Choose a site's channels, with a warning for each loss that may surprise."""
    site = site_prefix(survey[0][0].subject.site)
    infos = [one.info for subject in survey for one in subject]
    # The commonest layout sets order and spelling, so an odd subject changes neither.
    layouts = Counter(tuple(info.ch_names) for info in infos)
    infos.sort(key=lambda info: -layouts[tuple(info.ch_names)])
    names, sources = _all_channels(infos)
    picked = _pick(picks, infos, names, survey[0][0].subject.where)
    faults = [channel_faults(subject, picked) for subject in survey]
    n_faults = Counter(key for fault in faults for key in fault)
    allowed = len(survey) - 1 if missing == "mask" else 0
    kept = [key for key in picked if n_faults[key] <= allowed]
    # A channel that everyone marked as bad is expected to go, as are masked ones.
    expected = {k for k in picked if all(f.get(k) == "bad" for f in faults)}
    reports = []
    for subject, fault in zip(survey, faults, strict=True):
        surprising = {
            names[key]: why
            for key, why in fault.items()
            if why == "flat" or not kept or (missing != "mask" and key not in expected)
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
    return sensor_info([names[key] for key in kept], [sources[key] for key in kept])


def channel_faults(
    subject: Sequence[Outline], keys: Sequence[str], allow_flat: bool = False
) -> dict[str, str]:
    """Say which of ``keys`` are absent, bad or flat in any condition of a subject."""
    faults = {}
    for one in subject:
        index = {key: i for i, key in enumerate(channel_keys(one.info.ch_names))}
        for key in keys:
            if key not in index:
                faults[key] = "absent"
            elif one.info.ch_names[index[key]] in one.info["bads"]:
                faults[key] = "bad"
            elif one.flat[index[key]] and not allow_flat:
                faults[key] = "flat"
    return faults


def usable_channels(
    subject: Sequence[Outline], names: Sequence[str], missing: str, allow_flat: bool
) -> np.ndarray:
    """Tell which fitted channels a subject has; only a mask tolerates a lack."""
    keys = channel_keys(names)
    faults = channel_faults(subject, keys, allow_flat)
    if len(faults) > (len(keys) - 1 if missing == "mask" else 0):
        named = {names[keys.index(key)]: why for key, why in faults.items()}
        raise ValueError(
            f"{subject[0].subject.where}: of the channels that were fitted, "
            f"{_explained(named)}. Fit without them (`picks`), leave the subject out"
            + ("." if missing == "mask" else ', or pass missing="mask".')
        )
    return np.array([key not in faults for key in keys])


def _all_channels(
    infos: Sequence[mne.Info],
) -> tuple[dict[str, str], dict[str, tuple[mne.Info, int]]]:
    """Return every channel's name and its first description with a position."""
    names: dict[str, str] = {}
    sources: dict[str, tuple[mne.Info, int]] = {}
    placed = set()
    for info in infos:
        for index, key in enumerate(channel_keys(info.ch_names)):
            if key in placed:
                continue
            names.setdefault(key, info.ch_names[index])
            sources.setdefault(key, (info, index))
            position = info["chs"][index]["loc"][:3]
            if np.isfinite(position).all() and position.any():
                sources[key] = (info, index)
                placed.add(key)
    return names, sources


def _pick(
    picks: Any, infos: Sequence[mne.Info], names: dict[str, str], where: str
) -> list[str]:
    """Turn MNE's kinds of ``picks`` into keys, bad channels included."""
    layout = channel_keys(infos[0].ch_names)
    if isinstance(picks, slice):
        picks = range(len(layout))[picks]
    items = np.atleast_1d("data" if picks is None else picks).tolist()
    chosen: list[str] = []
    for item in items:
        if type(item) is int and -len(layout) <= item < len(layout):
            chosen.append(layout[item])
        elif not isinstance(item, str):
            raise ValueError(
                f"{where}: cannot pick {item!r}. Give channel names, channel types, "
                f"or indices below {len(layout)}."
            )
        elif item in names.values():
            chosen.append(next(key for key in names if names[key] == item))
        elif typed := _of_type(item, infos):
            chosen.extend(key for key in names if key in typed)
        elif channel_keys([item])[0] in names:
            chosen.extend(channel_keys([item]))
        else:
            types = sorted(set(infos[0].get_channel_types()))
            raise ValueError(
                f"{where}: there is no {item!r} channel. Set `picks` to types among "
                f"{types} or to names such as {_listed(names.values())}."
            )
    if not chosen:
        raise ValueError(f"{where}: picks={picks!r} selects no channel. Name some.")
    return list(dict.fromkeys(chosen))


def _of_type(kind: str, infos: Sequence[mne.Info]) -> set[str]:
    """Return the channels that are of this type in every subject that has them."""
    accepted, rejected = set(), set()
    for info in infos:
        keys = channel_keys(info.ch_names)
        if kind in _GROUPS:
            found = mne.pick_types(info, ref_meg=False, exclude=(), **_GROUPS[kind])
        else:
            types = info.get_channel_types()
            found = [i for i, type_ in enumerate(types) if kind in (type_, "all")]
        here = {keys[index] for index in found}
        accepted |= here
        rejected |= set(keys) - here
    return accepted - rejected


def _listed(names: Iterable[str]) -> str:
    shown = [repr(name) for name in names]
    more = f" and {len(shown) - 8} more" if len(shown) > 8 else ""
    return ", ".join(shown[:8]) + more


def _explained(faults: dict[str, str]) -> str:
    groups = {why: [n for n in faults if faults[n] == why] for why in faults.values()}
    return "; ".join(
        f"{_listed(names)} {'is' if len(names) == 1 else 'are'} {why}"
        for why, names in groups.items()
    )
