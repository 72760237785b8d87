"""The EEG reference that a measure applies to every recording."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import mne
import numpy as np

from mne_fcncp.inputs.channels import (
    find_channels,
    quoted,
    sensor_positions,
    type_from_name,
)
from mne_fcncp.inputs.notes import Note

AVERAGE = "average"
OTHER, MIXED = "not average", "partly average"  # all that the signals may tell
Reference = tuple[str, ...]  # channel names, or AVERAGE alone

# The first of these types that a recording has is re-referenced, as in MNE.
_ELECTRODES = ("eeg", "ecog", "seeg", "dbs")
# BioSemi's loose electrodes, which may be on the mastoids or next to the eyes.
_EXTERNAL = re.compile(r"exg?[ _-]?\d+", re.IGNORECASE)
# A mean over channels this far below their size is zero, in single precision.
_ZERO_MEAN = 1e-5
# Channels whose sum has less than this share of their power are taken to have an
# average reference. Independent ones have 1; a few may have been dropped since.
_CANCELLED = 0.1


def check_reference(reference: Any) -> Reference | None:
    """Return a measure's ``reference`` in one form."""
    if reference is None:
        return None
    single = isinstance(reference, str | dict) or not isinstance(reference, Iterable)
    names = [reference] if single else list(reference)
    if not names or not all(isinstance(name, str) and name for name in names):
        raise ValueError(
            'reference must be None, "average", a channel\'s name or a list of names; '
            f"got {reference!r}."
        )
    if len(names) == 1 and names[0].lower() == AVERAGE:
        return (AVERAGE,)
    return tuple(dict.fromkeys(map(str, names)))


def rereference(
    data: np.ndarray,
    info: mne.Info,
    silent: np.ndarray,
    reference: Reference,
    notes: list[Note],
) -> tuple[np.ndarray, mne.Info]:
    """Return a re-referenced copy of (trial, channel, ...) data, and its ``info``.

    Where ``silent``, (trial, channel), a channel has no signal. It is then no part of
    an average, and is left as it is: it would show the reference, and pass for good.
    """
    good, mistyped = _electrodes(info)
    scalp = good & ~mistyped
    if scalp.sum() < 1 + (reference == (AVERAGE,)):
        raise ValueError(
            f"it has {scalp.sum()} good EEG channels, too few for the reference "
            f"{quoted(reference)}. Leave `reference` out, or check the channel types."
        )
    changed, sources = good & ~silent, scalp & ~silent
    if reference == (AVERAGE,):
        _note_average(info, scalp, mistyped, notes)
    else:
        named = _locate(reference, info)
        # A named channel may well be silent, as the reference of the recording.
        sources = np.broadcast_to(named, silent.shape)
        changed = changed | (good & sources)
        if named.sum() == 1:  # it becomes flat by design
            info = info.copy()
            info["bads"] = [*info["bads"], info.ch_names[named.argmax()]]
    data = data.copy()
    for trial, rows, targets in zip(data, sources, changed, strict=True):
        if not rows.any():
            continue
        level = trial[rows].mean(axis=0)
        if not np.isfinite(level).all():
            broken = next(
                r for r in np.flatnonzero(rows) if not np.isfinite(trial[r]).all()
            )
            raise ValueError(
                f"channel {info.ch_names[broken]!r} holds NaN or infinite values, "
                "which the reference would spread. Drop those trials, or add it to "
                "info['bads']."
            )
        trial[targets] -= level
    return data, info


def check_own_average(trial: np.ndarray, info: mne.Info, notes: list[Note]) -> None:
    """Note if a (channel, ...) trial came with an EOG or the like in its average."""
    good, mistyped = _electrodes(info)
    if not mistyped.any() or not trial[mistyped].any():
        return
    if np.abs(trial[good].mean(axis=0)).max() < _ZERO_MEAN * np.abs(trial[good]).max():
        notes.append(
            Note(
                "the recording's average reference includes "
                f"{quoted(np.array(info.ch_names)[mistyped])}, not EEG by their names, "
                "so their signal is in every channel. Give the measure "
                'reference="average", which takes it out again.'
            )
        )


def possible_references(trial: np.ndarray, info: mne.Info) -> frozenset[str] | None:
    """Tell what a (channel, time) trial may be referred to, which no header says.

    That is the average, or any channel that is zero. ``None`` if there is no telling.
    """
    good, mistyped = _electrodes(info)
    signals = trial[good & ~mistyped]
    if len(signals) < 2 or not np.isfinite(signals).all():
        return None
    if signals.sum(axis=0).var() < _CANCELLED * signals.var(axis=1).sum():
        return frozenset([AVERAGE])
    zero = np.isin(info.get_channel_types(), _ELECTRODES) & ~trial.any(axis=1)
    return frozenset(np.array(info.ch_names)[zero].tolist())


def describe_recorded(possible: Sequence[frozenset[str] | None]) -> str:
    """Name the reference that all recordings may have, or nothing if none tells."""
    if not (known := [names for names in possible if names is not None]):
        return ""
    if len(common := frozenset.intersection(*known)) == 1:
        return min(common)
    return MIXED if any(AVERAGE in names for names in known) else OTHER


def _electrodes(info: mne.Info) -> tuple[np.ndarray, np.ndarray]:
    """Return masks of the good electrodes, and of those named like other signals."""
    types = np.array(info.get_channel_types())
    kind = next((kind for kind in _ELECTRODES if kind in types), "eeg")
    good = (types == kind) & ~np.isin(info.ch_names, info["bads"])
    named = [type_from_name(name) is not None for name in info.ch_names]
    return good, good & named & (types == "eeg")  # an implant's LO1 is no eye channel


def _note_average(
    info: mne.Info, scalp: np.ndarray, mistyped: np.ndarray, notes: list[Note]
) -> None:
    """Say what the average leaves out, and what it perhaps should."""
    names, placed = np.array(info.ch_names), sensor_positions(info)[0]
    if mistyped.any():
        text = f"the average reference leaves out {quoted(names[mistyped])}"
        notes.append(Note(f"{text}, not EEG by their names.", warn=False))
    loose = np.array([bool(_EXTERNAL.fullmatch(name)) for name in info.ch_names])
    doubtful = scalp & ~placed & (loose | (placed[scalp].mean() > 0.5))
    if doubtful.any():
        notes.append(
            Note(
                f"the average reference includes {quoted(names[doubtful])}, whatever "
                "`picks` is, though they have no position. If they are not on the "
                "scalp, use set_channel_types; if they are, give them positions."
            )
        )


def _locate(reference: Reference, info: mne.Info) -> np.ndarray:
    """Return a mask of the reference channels, all of which must be good."""
    found = find_channels(reference, info.ch_names)
    for name, index in zip(reference, found, strict=True):
        if index < 0:
            raise ValueError(
                f"there is no reference channel {name!r} among "
                f'{quoted(info.ch_names)}. Name another, or use "average". If the data '
                "were recorded against it, restore it with mne.add_reference_channels."
            )
        if info.ch_names[index] in info["bads"]:
            raise ValueError(
                f"the reference channel {name!r} is marked as bad. Name another, use "
                '"average", or leave the subject out.'
            )
    return np.isin(np.arange(info["nchan"]), found)
