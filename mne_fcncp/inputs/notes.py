"""What reading a subject found that the user should hear of, and hear only once.

A subject may be read several times, and in other processes. So readers collect notes,
and whoever reads it first passes them on.
"""

from collections.abc import Iterable
from typing import NamedTuple

from mne.utils import logger

from mne_fcncp.progress import warn


class Note(NamedTuple):
    """A sentence about one subject: a warning, or else a line for the log."""

    text: str
    warn: bool = True


def tell(notes: Iterable[tuple[str, Note]]) -> None:
    """Pass on notes, each with its subject's name. Equal ones become one message."""
    subjects: dict[Note, list[str]] = {}
    for where, note in dict.fromkeys(notes):
        subjects.setdefault(note, []).append(where)
    for note, (first, *others) in subjects.items():
        text = f"{first}{f' and {len(others)} more' * bool(others)}: {note.text}"
        if note.warn:
            warn(text)
        else:
            logger.info(text)
