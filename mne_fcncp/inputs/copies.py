"""Subjects that are one person: copies of a recording, or one participant's files."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from mne_fcncp.inputs.bids import Participant
from mne_fcncp.inputs.filenames import participant_of
from mne_fcncp.inputs.subjects import Subject
from mne_fcncp.progress import warn

_N_MARKS = 256
_SHARED = 0.25  # of the marks; different recordings have none in common
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Identity:
    """Who a subject is said to be, and a sample of what its signals are."""

    name: str
    site: str | None
    participant: str | None
    marks: frozenset[int]

    def same_data(self, other: "Identity") -> bool:
        """Tell whether two subjects have a good part of their trials in common."""
        fewest = min(len(self.marks), len(other.marks))
        return len(self.marks & other.marks) > _SHARED * fewest

    def same_label(self, other: "Identity") -> bool:
        """Tell whether the files of two subjects are named after one participant."""
        label = self.site, self.participant
        return bool(self.participant) and label == (other.site, other.participant)


def identify(
    subject: Subject, arrays: Iterable[tuple[np.ndarray, mne.Info]]
) -> Identity:
    """Return a subject's identity, from its data as (trial, channel, ...) arrays."""
    distinct = {id(data): (data, info) for data, info in arrays}
    marks = [_marks(*pair) for pair in distinct.values()]
    # The smallest after scrambling are a random sample, and the same one in a copy.
    sample = np.unique(np.concatenate([np.empty(0, np.uint64), *marks]) * _SCRAMBLE)
    participant = _participant(subject.source)
    return Identity(
        subject.name, subject.site, participant, frozenset(sample[:_N_MARKS].tolist())
    )


def find_repeats(identities: Sequence[Identity]) -> list[str]:
    """Return a sentence for each subject that is the same person as an earlier one."""
    repeats = []
    for number, one in enumerate(identities):
        earlier = identities[:number]
        if first := next(filter(one.same_data, earlier), None):
            repeats.append(f"S{one.name[1:]} holds the same trials as {first.name}.")
        elif first := next(filter(one.same_label, earlier), None):
            repeats.append(
                f"S{one.name[1:]} is {one.participant} again, as is {first.name}."
            )
    return repeats


def describe_repeats(repeats: Sequence[str]) -> str:
    """Return the first few of ``repeats``, and what to do about them."""
    more = [f"Likewise {len(repeats) - 5} more."] * (len(repeats) > 5)
    advice = (
        "Give each person once; a participant's runs and conditions are joined if you "
        "give the folder."
    )
    return " ".join([*repeats[:5], *more, advice])


def warn_of_repeats(identities: Sequence[Identity]) -> None:
    """Warn if one person would weigh as several."""
    if repeats := find_repeats(identities):
        warn(describe_repeats(repeats))


def _marks(data: np.ndarray, info: mne.Info) -> np.ndarray:
    """Return a number for each trial and channel that varies.

    It holds the leading bits of four steps of the signal, so it survives another file
    format, another order of trials or channels, and baseline correction.
    """
    spots = np.linspace(0, np.prod(data.shape[2:]) - 1, 7, dtype=int)[1:-1]
    places: Any = np.unravel_index(spots, data.shape[2:])
    samples = data[:, :, *places]
    samples = samples[:, np.array(info.get_channel_types()) != "stim"].real
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(samples).reshape(-1, 4).astype(np.float32)
    steps = steps[np.isfinite(steps).all(axis=1) & steps.all(axis=1)]
    leading = (np.ascontiguousarray(steps).view(np.uint32) >> 16).astype(np.uint16)
    return leading.view(np.uint64).ravel()


def _participant(source: Any) -> str | None:
    if isinstance(source, Participant):
        return source.label
    if isinstance(source, Mapping):
        return next(filter(None, map(_participant, source.values())), None)
    path = getattr(source, "filename", source)
    return participant_of(path) if isinstance(path, str | os.PathLike) else None
