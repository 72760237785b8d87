"""The ways to bring subjects, each reduced to ``{subject: {condition: data}}``."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.utils import logger

from mne_fcncp.inputs.bids import Participant
from mne_fcncp.inputs.conditions import note_unused_tags, trials_of
from mne_fcncp.inputs.notes import Note, tell
from mne_fcncp.inputs.projectors import projected
from mne_fcncp.inputs.sites import by_name
from mne_fcncp.inputs.subjects import blame, list_subjects, loaded, read_subject

Conditions = dict[str, mne.Evoked | mne.BaseEpochs]
Subjects = dict[str, Conditions]


def name_subjects(X: Any, conditions: Sequence[str] | None) -> Subjects:
    """Return each subject's ``conditions``, or all that any subject has, by name."""
    if isinstance(X, np.ndarray) and X.dtype == object:
        X = list(X)
    if not isinstance(X, Mapping | list | tuple) or _are_conditions(X):
        X = [X]
    if not X:
        raise ValueError("X is empty. Give at least one subject.")
    if not isinstance(X, Mapping):
        X = {subject.label: subject.source for subject in list_subjects(X, None)}
    if conditions is not None:
        conditions = [conditions] if isinstance(conditions, str) else conditions
        conditions = list(dict.fromkeys(map(str, conditions)))
        if not conditions:
            raise ValueError("conditions is empty. Name at least one, or pass None.")
    notes: list[tuple[str, Note]] = []
    subjects = {
        name: _name_conditions(subject, conditions, f"Subject {name!r}", notes)
        for name, subject in by_name(X.items(), "X").items()
    }
    tell(notes)
    wanted = conditions or list({c: None for s in subjects.values() for c in s})
    for name, subject in subjects.items():
        if missing := [condition for condition in wanted if condition not in subject]:
            raise ValueError(
                f"Subject {name!r} has no trials of {missing}; it has {list(subject)}. "
                "Name each subject's conditions alike, as in {'left': evoked}, or fit "
                "with conditions= set to those that every subject has."
            )
    return {
        name: {condition: subject[condition] for condition in wanted}
        for name, subject in subjects.items()
    }


def split_trials(
    subjects: Subjects, random_state: np.random.RandomState
) -> tuple[Subjects, Subjects]:
    """Average two random halves of the trials of each subject and condition."""
    halves: tuple[Subjects, Subjects] = ({}, {})
    for name, subject in subjects.items():
        for condition, epochs in subject.items():
            where = f"Subject {name!r}, condition {condition!r}"
            if not isinstance(epochs, mne.BaseEpochs):
                raise TypeError(
                    f"{where}: an Evoked has no trials to split. Give Epochs, or give "
                    "the averages of other trials as held_out=."
                )
            if len(epochs) < 2:
                raise ValueError(
                    f"{where}: one trial cannot be split in two. Leave the condition "
                    "out with conditions=, or the subject."
                )
            trials = np.array_split(random_state.permutation(len(epochs)), 2)
            for half, chosen in zip(halves, trials, strict=True):
                half.setdefault(name, {})[condition] = average(epochs[np.sort(chosen)])
    return halves


def average(data: mne.Evoked | mne.BaseEpochs) -> mne.Evoked:
    """Return an `Evoked` with its projectors applied, which the caller may change."""
    is_average = isinstance(data, mne.Evoked)
    return projected(data.copy() if is_average else data.average(picks="all"))


def _are_conditions(X: Any) -> bool:
    """Tell one recording's conditions from a list with an `Evoked` per subject."""
    if isinstance(X, Mapping) or not all(isinstance(item, mne.Evoked) for item in X):
        return False
    names = [_condition_of(evoked) for evoked in X]
    if len(set(names)) <= 1:
        return False
    if len(set(names)) == len(X) and all(
        _same_recording(X[0].info, evoked.info) for evoked in X[1:]
    ):
        logger.info(f"Taking {names} as the conditions of one subject")
        return True
    raise ValueError(
        f"X is a list of Evoked named {names}, which could be subjects or conditions. "
        "Give a list per subject, as in [[left_1, right_1], [left_2, right_2]], or "
        "name the one condition of each, as in [{'all': evoked_1}, {'all': evoked_2}]."
    )


def _same_recording(first: mne.Info, second: mne.Info) -> bool:
    keys = ("ch_names", "meas_date", "subject_info", "dig", "dev_head_t")
    return all(first[key] == second[key] for key in keys)


def _condition_of(evoked: mne.Evoked) -> str:
    """Return the comment, less the trial shares that MNE writes into a mixture's."""
    return re.sub(r"[\d.]+ \N{MULTIPLICATION SIGN} ", "", evoked.comment or "evoked")


def _name_conditions(
    subject: Any,
    wanted: Sequence[str] | None,
    where: str,
    notes: list[tuple[str, Note]],
) -> Conditions:
    if isinstance(subject, str | os.PathLike):
        subject = _read(Path(subject).expanduser(), where)
    if isinstance(subject, Participant):
        with blame(where):
            subject = loaded(subject)
    if isinstance(subject, mne.Evoked):
        subject = [subject]
    if isinstance(subject, mne.BaseEpochs):
        epochs = _good_trials(subject)
        notes += [(where, note) for note in note_unused_tags(epochs, wanted or [])]
        names = dict.fromkeys([*epochs.event_id, *(wanted or ())])
        events = epochs.event_id, epochs.events[:, 2]
        pairs = [(name, epochs[trials_of(*events, name)]) for name in names]
    elif isinstance(subject, Mapping):
        pairs = list(subject.items())
    elif isinstance(subject, list | tuple) and all(
        isinstance(item, mne.Evoked) for item in subject
    ):
        pairs = [(_condition_of(evoked), evoked) for evoked in subject]
    else:
        raise TypeError(
            f"{where} must be an Evoked, a list of them, Epochs, a dict of condition "
            f"-> Evoked or Epochs, or the path of a FIF file; got "
            f"{type(subject).__name__}. Cut continuous data with mne.Epochs first."
        )
    conditions = {}
    for name, data in by_name(pairs, where).items():
        if not isinstance(data, mne.Evoked | mne.BaseEpochs):
            raise TypeError(
                f"{where}, condition {name!r}: got {type(data).__name__}. Give an "
                "Evoked or Epochs."
            )
        if isinstance(data, mne.Evoked) or len(data := _good_trials(data)):
            conditions[name] = data
    if not conditions:
        raise ValueError(f"{where} has no trials. Leave the subject out.")
    return conditions


def _good_trials(epochs: mne.BaseEpochs) -> mne.BaseEpochs:
    """Return epochs whose length is known, without loading the caller's."""
    return epochs if epochs.preload else epochs.copy().drop_bad(verbose="error")


def _read(path: Path, where: str) -> Any:
    """Read a file of averages or, failing that, of epochs."""
    if not path.is_file():
        raise FileNotFoundError(f"{where}: there is no file {path}. Check the path.")
    if path.suffix.lower() == ".mat":
        raise ValueError(
            f"{where}: cannot read {path}. For FieldTrip data, pass the result of "
            "mne.read_epochs_fieldtrip or mne.read_evoked_fieldtrip."
        )
    problems = []
    for read in (_read_averages, read_subject):
        try:
            return read(path)
        except (PermissionError, MemoryError):
            raise
        except Exception as error:  # the readers report damage in many ways
            problems.append(error)
    raise ValueError(
        f"{where}: cannot read {path} as Evoked ({problems[0]}) or as Epochs. Give a "
        "complete -ave.fif, -epo.fif or EEGLAB .set file."
    ) from problems[-1]


def _read_averages(path: Path) -> list[mne.Evoked]:
    evokeds = mne.read_evokeds(path, proj=False, verbose="error")
    if not (averages := [evoked for evoked in evokeds if evoked.kind == "average"]):
        raise ValueError("it holds no average")
    return averages
