"""Channels by name: which are the same, and which ``picks`` selects."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import mne
import numpy as np

_GROUPS: dict[str, dict[str, Any]] = {
    **{kind: {kind: True} for kind in ("meg", "fnirs", "eyetrack")},
    **{kind: {"meg": kind} for kind in ("planar1", "planar2")},
    "data": dict.fromkeys(("meg", "eeg", "csd", "seeg", "ecog", "dbs", "fnirs"), True),
}
_TYPES = {"all", *_GROUPS, *mne.io.get_channel_type_constants()}

# An electrode's name, between what recording systems add: a type, a reference, dots.
_DECORATED = re.compile(
    r"(?:(?:eeg|pol|brainvision rda)[ _:.-]*)?"
    r"(?P<electrode>[a-z]{1,3}(?:\d{1,3}h?|z))"
    r"(?: ?[_:/ -] ?(?:ref\d?|le|ar|avg?|car|cms|[am][12]|a1\+?a2|m1\+?m2))?[ .]*"
)
# Neuromag's names with and without their space, and CTF's with a serial number.
_SENSOR = re.compile(r"(meg|eeg) ?(\d+)|(m[lrz][cfopt]\d\d)-\d+")
_RENAMED = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}  # from 10-20 to 10-10
_NOT_EEG = {
    "eog": r"eog|^(eeg )?([hv]eo[lrud]?|[lis]o[12]|eyes?([\W_].*)?)(-ref)?$",
    "ecg": r"e[ck]g",
    "emg": r"emg",
    "stim": r"^(status|trig(ger)?|sti ?\d+)$",
    "misc": r"^(gsr|eda|resp|plet|temp|erg|photo|audio|aux|acc[ _]?[xyz])[ _]?\d*$",
}


def channel_keys(names: Iterable[Any]) -> list[str]:
    """Return one key per electrode, whatever its spelling: ``EEG T3-REF`` is ``T7``.

    Two of ``names`` never get one key: they keep as much as tells them apart.
    """
    spellings = [_spellings(str(name)) for name in names]
    counts = Counter(pair for own in set(spellings) for pair in enumerate(own))
    return [
        [key for level, key in enumerate(own) if counts[level, key] == 1][-1]
        for own in spellings
    ]


def find_channels(wanted: Iterable[Any], names: Iterable[Any]) -> np.ndarray:
    """Return the index of each of ``wanted`` among ``names``, or -1 if it is absent."""
    own, others = ([_spellings(str(n)) for n in given] for given in (wanted, names))
    return find_spellings(own, others)


def find_spellings(
    wanted: Sequence[Sequence[str]], given: Sequence[Sequence[str]]
) -> np.ndarray:
    """Match names, each listed from its exact spelling to its loosest.

    The closest spellings are paired first. A looser one pairs only what is left on
    both sides, and only where there is no doubt.
    """
    exact = {own[0]: index for index, own in enumerate(given)}
    found = [exact.get(own[0], -1) for own in wanted]
    for level in range(1, len(wanted[0]) if -1 in found else 0):
        free = set(range(len(given))) - set(found)
        offers = Counter(given[index][level] for index in free)
        places = {given[index][level]: index for index in free}
        rows = [row for row, index in enumerate(found) if index < 0]
        demands = Counter(wanted[row][level] for row in rows)
        for row in rows:
            if demands[key := wanted[row][level]] == offers[key] == 1:
                found[row] = places[key]
    return np.array(found, int)


@lru_cache(maxsize=2**14)
def _spellings(name: str) -> tuple[str, str, str, str]:
    """Return a name as it is, without case, without decoration, and as in 10-10."""
    bare = folded = name.strip().casefold()
    if sensor := _SENSOR.fullmatch(folded):
        bare = "".join(sensor.groups(""))
    elif decorated := _DECORATED.fullmatch(folded):
        bare = decorated["electrode"]
    return name, folded, bare, _RENAMED.get(bare, bare)


def type_from_name(name: str) -> str | None:
    """Return the type of a channel whose name, such as ``VEOG``, says it is not EEG."""
    folded = name.strip().casefold()
    return next((k for k, rule in _NOT_EEG.items() if re.search(rule, folded)), None)


def all_channels(infos: Sequence[mne.Info]) -> dict[str, tuple[mne.Info, int]]:
    """Return each channel's first description with a position, by its first name."""
    sources: dict[str, tuple[mne.Info, int]] = {}
    placed = set()
    for info in infos:
        known, has_position = list(sources), sensor_positions(info)[0]
        for index, row in enumerate(find_channels(info.ch_names, known)):
            name = known[row] if row >= 0 else info.ch_names[index]
            if row < 0 or (has_position[index] and name not in placed):
                sources[name] = info, index
            if has_position[index]:
                placed.add(name)
    return sources


def pick_channels(infos: Sequence[mne.Info], picks: Any) -> list[str]:
    """Turn MNE's kinds of ``picks`` into names, bad channels included."""
    layout, names = infos[0].ch_names, list(all_channels(infos))
    if isinstance(picks, slice):
        picks = range(len(layout))[picks]
    advice = (
        f"among the {len(names)} channels. Set `picks` to types among "
        f"{sorted(set(infos[0].get_channel_types()))}, to names such as "
        f"{quoted(names)}, or to indices below {len(layout)}."
    )
    chosen: list[str] = []
    for item in np.atleast_1d("data" if picks is None else picks).tolist():
        if type(item) is int and -len(layout) <= item < len(layout):
            chosen.append(layout[item])
        elif item not in names and (typed := _of_type(item, infos, names)):
            chosen.extend(typed)
        elif isinstance(item, str) and (row := find_channels([item], names)[0]) >= 0:
            chosen.append(names[row])
        elif item not in _TYPES:
            raise ValueError(f"there is no {item!r} channel {advice}")
    if not chosen and picks is None and "misc" in infos[0].get_channel_types():
        raise ValueError(
            "there is no MEG, EEG or other data channel. To analyse the misc channels, "
            'such as time courses of labels, pass picks="misc" (--pick misc).'
        )
    if not chosen:
        raise ValueError(f"picks={picks!r} selects no channel {advice}")
    return list(dict.fromkeys(chosen))


def good_channels(info: mne.Info, picks: Any) -> np.ndarray:
    """Return the indices of one recording's ``picks``, less those marked as bad."""
    names = [name for name in pick_channels([info], picks) if name not in info["bads"]]
    if not names:
        raise ValueError("every picked channel is marked bad. Check info['bads'].")
    found = find_channels(names, info.ch_names)
    by_type = {str(item) for item in np.atleast_1d(picks)} <= _TYPES
    return np.sort(found) if by_type else found  # as MNE orders them


def _of_type(kind: Any, infos: Sequence[mne.Info], names: list[str]) -> list[str]:
    """Return the channels that are of this type in every recording that has them."""
    fits = np.full(len(names), kind in _TYPES)
    for info in infos if kind in _TYPES else ():
        if kind in _GROUPS:
            found = mne.pick_types(info, ref_meg=False, exclude=(), **_GROUPS[kind])
        else:
            types = info.get_channel_types()
            found = [i for i, type_ in enumerate(types) if kind in (type_, "all")]
        fits &= np.isin(find_channels(names, info.ch_names), [-1, *found])
    return [names[row] for row in np.flatnonzero(fits)]


def ten_five_montage() -> mne.channels.DigMontage:
    """Return MNE's template of the 10-05 system, which version 1.13 renamed."""
    renamed = "colin27_1005" in mne.channels.get_builtin_montages()
    name = "colin27_1005" if renamed else "standard_1005"
    return mne.channels.make_standard_montage(name)


def sensor_positions(info: mne.Info) -> tuple[np.ndarray, np.ndarray]:
    """Return which channels have a position, and every channel's, in metres."""
    positions = np.array([channel["loc"][:3] for channel in info["chs"]])
    return np.isfinite(positions).all(axis=1) & positions.any(axis=1), positions


def check_compensation(fitted: mne.Info, info: mne.Info) -> None:
    """Refuse MEG at another grade of CTF compensation than was fitted, as ICA does."""
    then, now = fitted.compensation_grade, info.compensation_grade
    if None not in (then, now) and then != now:
        raise ValueError(
            f"The compensation grade was {then} in fitting and is {now} in this "
            f"recording, so the fit does not hold for it. Call "
            f"apply_gradient_compensation({then}) on it first."
        )


def channel_groups(info: mne.Info) -> dict[str, np.ndarray]:
    """Return the indices of each type of channel, in order of first appearance."""
    types = np.array(info.get_channel_types())
    return {
        kind: np.flatnonzero(types == kind) for kind in dict.fromkeys(types.tolist())
    }


def quoted(names: Iterable[Any]) -> str:
    """Return the first few of ``names``, quoted, for a message."""
    shown = [repr(str(name)) for name in names]
    more = f" and {len(shown) - 8} more" if len(shown) > 8 else ""
    return ", ".join(shown[:8]) + more
