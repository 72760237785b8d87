"""Conditions by name: which trials belong to one, and what an average is of."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import mne
import numpy as np

from mne_fcncp.inputs.channels import quoted
from mne_fcncp.inputs.notes import Note

ALL_TRIALS = "all"


def event_name(event: Any) -> str:
    """Return an event's name, in which the code 11.0 is ``"11"``."""
    return re.sub(r"(?<![^/])(-?\d+)\.0(?![^/])", r"\1", str(event))


def tagged_events(events: Iterable[str], condition: str) -> list[str]:
    """Return the events that are ``condition``, or have it among their tags."""
    events = list(events)
    if found := mne.event.match_event_names(events, [condition], on_missing="ignore"):
        return found
    tags = set(event_name(condition).split("/"))
    return [event for event in events if tags <= set(event_name(event).split("/"))]


def trials_of(event_id: Mapping[str, int], codes: Any, condition: str) -> np.ndarray:
    """Return the trials of an event name or, if there is no such name, of a tag."""
    names = [condition] if condition in event_id else tagged_events(event_id, condition)
    return np.flatnonzero(np.isin(codes, [event_id[name] for name in names]))


def note_unused_tags(epochs: Any, conditions: Sequence[str]) -> list[Note]:
    """Say where a condition leaves out trials that ``epochs[condition]`` would have."""
    unused = [e for e, n in count_trials(epochs).items() if n and e not in conditions]
    return [
        Note(
            f"condition {name!r} uses only the event {name!r}, and not "
            f"{quoted(sorted(tagged))}, which MNE's epochs[{name!r}] includes. To pool "
            f"them, rename the event {name!r} to {name + '/other'!r}. To keep them "
            "apart, list them all in `conditions`."
        )
        for name in conditions
        if name in epochs.event_id and (tagged := tagged_events(unused, name))
    ]


def condition_of(average: Any) -> str:
    """Name an average's condition, unless MNE has named it after its trial counts."""
    comment = str(getattr(average, "comment", None) or ALL_TRIALS)
    counted = re.search(r" \N{MULTIPLICATION SIGN} | of \d+ EpochsTFRs?$", comment)
    return ALL_TRIALS if counted else comment


def count_trials(data: Any) -> dict[str, int]:
    """Return the number of trials of each condition in epochs or a TFR."""
    if not hasattr(data, "event_id"):
        return {condition_of(data): int(getattr(data, "nave", None) or 1)}
    codes = data.events[:, 2]
    return {name: int(np.sum(codes == code)) for name, code in data.event_id.items()}
