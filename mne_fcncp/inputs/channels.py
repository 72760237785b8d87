"""Channels by name: which are the same, and which ``picks`` selects."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import mne
import numpy as np

_GROUPS: dict[str, dict[str, Any]] = {
    **{kind: {kind: True} for kind in ("meg", "fnirs", "eyetrack")},
    **{kind: {"meg": kind} for kind in ("planar1", "planar2")},
    "data": dict.fromkeys(("meg", "eeg", "csd", "seeg", "ecog", "dbs", "fnirs"), True),
}
_TYPES = {"all", *_GROUPS, *mne.io.get_channel_type_constants()}


def channel_keys(names: Iterable[Any]) -> list[str]:
    """Return names without letter case, except where only case tells them apart."""
    folded = [(str(name).strip().casefold(), str(name)) for name in names]
    counts = Counter(key for key, _ in set(folded))
    return [key if counts[key] == 1 else name for key, name in folded]


def find_channels(wanted: Iterable[Any], names: Iterable[Any]) -> np.ndarray:
    """Return the index of each of ``wanted`` among ``names``, or -1 if it is absent."""
    wanted, names = list(wanted), list(names)
    exact = {name: index for index, name in enumerate(names)}
    alike = {key: index for index, key in enumerate(channel_keys(names))}
    pairs = zip(wanted, channel_keys(wanted), strict=True)
    return np.array([exact.get(name, alike.get(key, -1)) for name, key in pairs], int)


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
        f"{listed(names)}, or to indices below {len(layout)}."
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


def listed(names: Iterable[Any]) -> str:
    """Return the first few of ``names``, quoted, for a message."""
    shown = [repr(str(name)) for name in names]
    more = f" and {len(shown) - 8} more" if len(shown) > 8 else ""
    return ", ".join(shown[:8]) + more
