"""The EEG reference that a measure applies to every recording."""

from collections.abc import Iterable
from typing import Any

import mne
import numpy as np

from mne_fcncp.inputs.channels import find_channels, quoted

AVERAGE = "average"
Reference = tuple[str, ...]  # channel names, or AVERAGE alone

# The first of these types that a recording has is re-referenced, as in MNE.
_ELECTRODES = ("eeg", "ecog", "seeg", "dbs")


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
    data: np.ndarray, info: mne.Info, silent: np.ndarray, reference: Reference
) -> tuple[np.ndarray, mne.Info]:
    """Return a re-referenced copy of (trial, channel, ...) data, and its ``info``.

    Where ``silent``, (trial, channel), a channel has no signal. It is then no part of
    an average, and is left as it is: it would show the reference, and pass for good.
    """
    types = np.array(info.get_channel_types())
    kind = next((kind for kind in _ELECTRODES if kind in types), "eeg")
    good = (types == kind) & ~np.isin(info.ch_names, info["bads"])
    if good.sum() < 1 + (reference == (AVERAGE,)):
        raise ValueError(
            f"it has {good.sum()} good EEG channels, too few for the reference "
            f"{quoted(reference)}. Leave `reference` out, or check the channel types."
        )
    changed = sources = good & ~silent
    if reference != (AVERAGE,):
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
