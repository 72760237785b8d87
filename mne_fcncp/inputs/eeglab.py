"""EEGLAB epochs, with the conditions and channel types that their author meant."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mne
import numpy as np
from pymatreader import read_mat

from mne_fcncp.inputs.channels import quoted, type_from_name
from mne_fcncp.inputs.conditions import event_name
from mne_fcncp.inputs.notes import Note


def read_eeglab(path: Path, notes: list[Note]) -> mne.BaseEpochs:
    """Read epochs, and add to ``notes`` what had to be guessed or was passed over."""
    epochs = mne.read_epochs_eeglab(path, verbose="error")
    content = read_mat(path, variable_names=["EEG", "epoch", "reject", "chanlocs"])
    content = content.get("EEG", content)
    _name_conditions(epochs, content.get("epoch"), notes)
    _type_channels(epochs, content.get("chanlocs"), notes)
    _note_rejection_marks(content.get("reject"), len(epochs.drop_log), notes)
    return epochs


def is_continuous(path: Path) -> bool:
    """Tell an EEGLAB recording that has not been cut into epochs."""
    if path.suffix.lower() != ".set":
        return False
    try:
        content = read_mat(path, variable_names=["EEG", "trials"])
        return bool(content.get("EEG", content)["trials"] == 1)
    except Exception:  # damage of any kind, which reading the epochs will report
        return False


def _column(table: Any, field: str, size: int) -> list[Any] | None:
    """Return a field of a MATLAB struct array, or of a cell array of structs."""
    if isinstance(table, Mapping):
        values = table.get(field)
        return [values] if size == 1 else None if values is None else list(values)
    rows = table if isinstance(table, list) else []
    return [row.get(field) for row in rows if isinstance(row, Mapping)] or None


def _name_conditions(epochs: mne.BaseEpochs, table: Any, notes: list[Note]) -> None:
    """Name each epoch after the event that it is locked to.

    EEGLAB lists every event within an epoch, responses and neighbouring stimuli
    too, and MNE makes a condition of each sequence, such as ``"left/response"``.
    """
    n_epochs, sample = len(epochs.drop_log), 1000 / epochs.info["sfreq"]
    types = _column(table, "eventtype", n_epochs)
    latencies = _column(table, "eventlatency", n_epochs)
    sequences = {code: name for name, code in epochs.event_id.items()}
    names, guesses = [], []
    for index, code in zip(epochs.selection, epochs.events[:, 2], strict=True):
        events = np.array(types[index] if types else [], dtype=object, ndmin=1)
        locked = _at_zero(events, latencies[index], sample) if latencies else ""
        names.append(locked or "/".join(map(_named, events)) or sequences[code])
        # A lone event is taken on trust, unless the file puts it elsewhere.
        lone = len(events) == 1 and not latencies
        if not lone and locked not in map(_named, events):
            guesses.append(names[-1])
    if guesses:
        notes.append(
            Note(
                f"{len(guesses)} of {len(names)} epochs have no event at time zero, or "
                "several, so their conditions are guesses: "
                f"{quoted(dict.fromkeys(guesses))}. Check them, and choose with "
                "`conditions`, which takes tags."
            )
        )
    epochs.event_id = {name: code for code, name in enumerate(dict.fromkeys(names), 1)}
    epochs.events[:, 1] = 0
    epochs.events[:, 2] = [epochs.event_id[name] for name in names]


def _at_zero(types: Any, latencies: Any, sample: float) -> str:
    """Name the events nearest to time zero, if they are within ``sample`` ms of it."""
    distances = np.abs(np.array(latencies, dtype=float, ndmin=1))
    names = np.array(types, dtype=object, ndmin=1)
    if names.shape != distances.shape:
        return ""
    nearest = distances <= distances.min(initial=sample)
    return "/".join(sorted({_named(name) for name in names[nearest]}))


def _named(event: Any) -> str:
    """MATLAB stores whole numbers as doubles; text is the author's own spelling."""
    return str(event) if isinstance(event, str) else event_name(event)


def _type_channels(epochs: mne.BaseEpochs, chanlocs: Any, notes: list[Note]) -> None:
    """Give eye, heart and muscle channels their type, where MNE falls back on EEG."""
    stated = _column(chanlocs, "type", epochs.info["nchan"]) or []
    stated = [kind.strip() if isinstance(kind, str) else "" for kind in stated]
    stated += [""] * (epochs.info["nchan"] - len(stated))
    found = {
        name: guess
        for name, kind, own in zip(
            epochs.ch_names, epochs.get_channel_types(), stated, strict=True
        )
        if kind == "eeg"
        and own.lower() != "eeg"
        and (guess := type_from_name(own) or type_from_name(name))
    }
    if found:
        epochs.set_channel_types(found, on_unit_change="ignore", verbose="error")
        text = f"taking {quoted(found)} for other signals than EEG, by their names."
        notes.append(Note(f"{text} They are left out unless `picks` has them.", False))


def _note_rejection_marks(reject: Any, n_epochs: int, notes: list[Note]) -> None:
    marked = np.zeros(n_epochs, bool)
    for field, marks in reject.items() if isinstance(reject, Mapping) else ():
        # Fields that end in "E" have a row per electrode, and in "col" a colour.
        by_trial = field.startswith(("rej", "icarej")) and not field.endswith(
            ("E", "col")
        )
        if by_trial and np.shape(marks) == marked.shape:
            marked |= np.nan_to_num(np.asarray(marks, float)) != 0
    if marked.any():
        notes.append(
            Note(
                f"{marked.sum()} of {n_epochs} trials are marked for rejection, and "
                "are used all the same. To leave them out, reject them in EEGLAB "
                "(pop_rejepoch) and save the file again."
            )
        )
