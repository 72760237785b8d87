"""Each subject's group, or its entry in any other column of a table."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import mne
import numpy as np
import pandas as pd
import xarray as xr

from mne_fcncp.inputs.bids import Participant
from mne_fcncp.inputs.participants import find_table, level_key, read_column, tidy
from mne_fcncp.inputs.sites import is_tensor
from mne_fcncp.inputs.subjects import list_sources

# "none" is not among them: it is a likely name for an untreated group.
_UNKNOWN = {"", "-", "?", "n/a", "n.a", "na", "#n/a", "nan", "null"}
_BIDS_LABEL = re.compile(r"(?:^|[\W_])sub-([^\W_]+)")
_MNE_SUFFIX = re.compile(r"([-_](epo|tfr))?(\.fif|\.h5|\.hdf5)?(\.gz)?$")


def assign_groups(
    groups: Any, column: str, participants: Any, X: Any, tensor: xr.DataArray
) -> np.ndarray:
    """Return a text for each entry of the first mode; ``""`` where it is unknown."""
    entries: Iterable[tuple[Any, Any]]
    if not is_tensor(X):
        X = list_sources(X)
    if groups is None and (is_tensor(X) or (groups := find_table(X)) is None):
        raise ValueError(
            "No participants.tsv was found beside the subjects' files, and "
            f"{column!r} is needed. Give the table's path or, in Python, a dict of "
            "participant -> value, or each subject's value."
        )
    if isinstance(groups, pd.DataFrame):
        groups = _frame_column(groups, column)
    if isinstance(groups, str | os.PathLike):
        source, entries = str(groups), read_column(groups, column)
    elif isinstance(groups, Mapping) or (
        isinstance(groups, pd.Series) and groups.index.inferred_type == "string"
    ):
        source, entries = "groups", groups.items()
    else:
        return _names(_one_each(groups, "groups", tensor))
    if participants is None:
        participants = _participants(X, tensor, source)
    wanted = [str(p) for p in _one_each(participants, "participants", tensor)]
    return _names(_look_up(wanted, list(entries), source))


def is_table(source: Any) -> bool:
    """Tell what has named columns from one column's values. None is a table to find."""
    return source is None or isinstance(source, str | os.PathLike | pd.DataFrame)


def _frame_column(frame: pd.DataFrame, column: str) -> pd.Series:
    if list(frame.columns).count(column) != 1:
        raise ValueError(
            f"The table has the columns {list(frame.columns)}. Give it one {column!r}."
        )
    if "participant_id" in frame:
        return frame[column].set_axis(frame["participant_id"].map(str))
    return frame[column]


def _one_each(values: Any, name: str, tensor: xr.DataArray) -> list[Any]:
    array = np.asarray(values, dtype=object)
    if array.shape != tensor.shape[:1]:
        raise ValueError(
            f"{name} has the shape {array.shape}. Give one entry for each of the "
            f"{len(tensor)} along {tensor.dims[0]!r}, in the order of X."
        )
    return array.tolist()


def _participants(X: Any, tensor: xr.DataArray, source: str) -> list[str]:
    """Return what names each subject: a BIDS label, a file's name, or its own label."""
    labels = [str(label) for label in tensor[tensor.dims[0]].to_numpy()]
    names: list[str | None] = list(labels)
    # A subject's position in a list says nothing of who it is: the third may be sub-07.
    positions = [[str(n + first) for n in range(len(labels))] for first in (0, 1)]
    if labels in positions:
        names = [None] * len(labels)
    if not is_tensor(X) and isinstance(X, Sequence) and len(X) == len(labels):
        for n, subject in enumerate(X):
            is_file = isinstance(subject, str | os.PathLike | Participant)
            names[n] = _bids_name(subject) or (labels[n] if is_file else None)
    if None in names:
        raise ValueError(
            f"{source} lists groups by participant, but {tensor.dims[0]} "
            f"{labels[names.index(None)]} of X is known by its position only. Pass "
            "participants=['sub-01', ...] in the order of X, or groups as a list."
        )
    return [str(name) for name in names]


def _bids_name(subject: Any) -> str | None:
    if isinstance(subject, Mapping):  # of conditions
        return next(filter(None, map(_bids_name, subject.values())), None)
    clues = [subject]
    if isinstance(info := getattr(subject, "info", None), mne.Info):
        person = info["subject_info"] or {}
        clues = [getattr(subject, "filename", None), person.get("his_id")]
    for clue in clues:
        if isinstance(clue, str | os.PathLike) and (
            found := _BIDS_LABEL.findall(str(os.fspath(clue)))
        ):
            return f"sub-{found[-1]}"
    return None


def _key(participant: Any) -> str:
    """Return what ``sub-01``, ``SUB-01``, ``01`` and ``sub-01_task-x-epo`` share."""
    text = tidy(str(participant)).casefold()
    found = _BIDS_LABEL.findall(text)
    return found[-1] if found else _MNE_SUFFIX.sub("", text)


def _look_up(
    wanted: list[str], entries: list[tuple[Any, Any]], source: str
) -> list[Any]:
    exact: dict[str, list[Any]] = {}
    for participant, group in entries:
        exact.setdefault(_key(participant), []).append(group)
    # Spreadsheets turn 01 into 1.
    unpadded: dict[str, list[Any]] = {}
    for key, listed in exact.items():
        unpadded.setdefault(key.lstrip("0"), []).extend(listed)
    found, seen = [], set()
    for participant in wanted:
        key = _key(participant)
        listed = exact.get(key) or unpadded.get(key.lstrip("0"), [])
        if not listed:
            raise ValueError(
                f"{source} has no entry for {participant!r}; it starts with "
                f"{[str(entry[0]) for entry in entries[:3]]}. Add the participant, or "
                "pass participants= with the name it has there."
            )
        if len(set(_names(listed))) > 1:
            raise ValueError(
                f"{source} puts {participant!r} in the groups {listed}. Keep one entry."
            )
        if key in seen:
            raise ValueError(
                f"{participant!r} appears twice among the subjects, and the test needs "
                "independent ones. Join each participant's sessions, or keep one."
            )
        seen.add(key)
        found.append(listed[0])
    return found


def _names(groups: Iterable[Any]) -> np.ndarray:
    """Spell each group as at its first mention: case, spaces and ``.0`` may vary."""
    spellings = dict.fromkeys(_UNKNOWN, "")
    names = []
    for group in groups:
        name = "" if pd.isna(group) is True else tidy(str(group))
        name = re.sub(r"^(-?\d+)[.,]0{1,2}$", r"\1", name)
        names.append(spellings.setdefault(level_key(name), name))
    return np.array(names, dtype=object)
