"""Each subject's group, or its entry in any other column of a table."""

import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
import xarray as xr

from mne_fcncp.inputs.bids import Participant
from mne_fcncp.inputs.filenames import after_sub, describe_file, without_ending
from mne_fcncp.inputs.participants import (
    as_numbers,
    find_table,
    level_key,
    read_column,
    table_path,
    tidy,
)
from mne_fcncp.inputs.sidecar import Legend, read_legend
from mne_fcncp.inputs.sites import is_tensor
from mne_fcncp.inputs.subjects import list_sources
from mne_fcncp.progress import warn

# "none" is not among them: it is a likely name for an untreated group.
_UNKNOWN = {"", "-", "?", "n/a", "n.a", "na", "#n/a", "nan", "null"}
# What a sidecar says of a code, such as 999, that stands for no value.
_NO_VALUE = _UNKNOWN | {"missing", "unknown", "not available", "not known", "no data"}


def read_variable(
    groups: Any, column: str, participants: Any, X: Any, tensor: xr.DataArray
) -> tuple[list[str], Legend]:
    """Return `assign_groups`, and what the table's sidecar says of these values."""
    X = X if is_tensor(X) else list_sources(X)
    values = assign_groups(groups, column, participants, X, tensor).tolist()

    def has_the_values(table: Path) -> bool:
        try:
            own = assign_groups(table, column, participants, X, tensor)
        except ValueError:  # it lacks the column, or a subject
            return False
        return _codes(own) == _codes(values)

    legend = Legend({}, "")
    if isinstance(groups, str | os.PathLike):
        legend = read_legend(table_path(groups), column)
    # A copy of the folder's own column, as a DataFrame or elsewhere, has its legend.
    table = _table_of(X) if is_table(groups) and not any(legend) else None
    if table and (groups is None or has_the_values(table)):
        legend = read_legend(table, column)
    stated = dict(zip(_codes(legend.meanings), legend.meanings.values(), strict=True))
    meanings, void = {}, {""}
    for value, code in zip(values, _codes(values), strict=True):
        if code in stated and level_key(stated[code]) in _NO_VALUE:
            void.add(value)
        elif code in stated and value:
            meanings[value] = stated[code]
    return ["" if v in void else v for v in values], Legend(meanings, legend.unit)


def _codes(cells: Collection[str]) -> list[str | float]:
    """Return what ``1``, ``01`` and ``1.0`` share, and the spellings of a word."""
    pairs = zip(cells, as_numbers(cells), strict=True)
    return [level_key(cell) if np.isnan(number) else number for cell, number in pairs]


def assign_groups(
    groups: Any, column: str, participants: Any, X: Any, tensor: xr.DataArray
) -> np.ndarray:
    """Return a text for each entry of the first mode; ``""`` where it is unknown."""
    X = X if is_tensor(X) else list_sources(X)
    if groups is None and (groups := _table_of(X)) is None:
        raise ValueError(
            "No participants.tsv was found beside the subjects' files, and "
            f"{column!r} is needed. Give the table's path or, in Python, a dict of "
            "participant -> value, or each subject's value."
        )
    source = str(groups) if isinstance(groups, str | os.PathLike) else "groups"
    # In the order of its rows, a plain Series is a list and no table.
    if isinstance(groups, pd.Series) and not _is_plain(groups.index):
        groups = groups.to_frame(column)
    if is_table(groups):
        entries = read_column(groups, column)
    elif isinstance(groups, Mapping):
        entries = [(str(name), value) for name, value in groups.items()]
    else:
        return _names(_one_each(groups, "groups", tensor))
    if entries and entries[0][0] is None:
        values = _one_each([value for _, value in entries], "groups", tensor)
        warn(
            f"The table with {column!r} names no participants, so its rows are taken "
            "in the order of the subjects. Add a column 'participant_id'; or, if the "
            "order is right, pass the values as a list."
        )
        return _names(values)
    if participants is None:
        participants = _participants(X, tensor, source)
    wanted = [str(p) for p in _one_each(participants, "participants", tensor)]
    return _names(_look_up(wanted, entries, source))


def is_table(source: Any) -> bool:
    """Tell what has named columns from one column's values. None is a table to find."""
    return source is None or isinstance(source, str | os.PathLike | pd.DataFrame)


def _table_of(X: Any) -> Any:
    return None if is_tensor(X) else find_table(X)


def _is_plain(index: pd.Index) -> bool:
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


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
        if isinstance(clue, str | os.PathLike) and (name := _named_in(Path(clue))):
            return name
    return None


def _named_in(path: Path) -> str | None:
    """Return the participant's folder, or else all that may be a label in the path."""
    file = describe_file(path)
    if file and file.participant in path.parent.parts:
        return file.participant
    label = next(filter(None, map(after_sub, reversed(path.parts))), None)
    return label and f"sub-{label}"


def _key(participant: Any) -> str:
    """Return what ``sub-01``, ``SUB-01``, ``01`` and ``sub-01_task-x-epo`` share."""
    text = tidy(str(participant))
    return without_ending(_named_in(Path(text)) or text).casefold().removeprefix("sub-")


def _listed_as(key: str, unpadded: Collection[str]) -> str:
    """Drop words such as ``_cleaned`` from a label, unless they may tell who it is."""
    while key.lstrip("0") not in unpadded and (start := re.match(r"(.+)[-_]", key)):
        if any(other.startswith(start[0].lstrip("0")) for other in unpadded):
            break
        key = start[1]
    return key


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
        if after_sub(participant):
            key = _listed_as(key, unpadded)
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
