"""The site's record of everything that it sends, in JSON Lines."""

import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from mne_fcncp.messaging.codec import digest
from mne_fcncp.messaging.policy import Disclosure
from mne_fcncp.messaging.protocol import Message
from mne_fcncp.storage import flush_to_disk, open_private, writing

AUDIT_VERSION = 2
AUDIT_FILE = "audit.jsonl"

_NOTHING = Disclosure()


def describe(message: Message) -> tuple[dict[str, list[int]], dict[str, Any]]:
    """Return the shape of each array or list in ``message``, and its other values."""
    shapes, values = {}, {}
    for name, value in _leaves("", message):
        if isinstance(value, np.ndarray):
            shapes[name] = list(value.shape)
        elif isinstance(value, list | bytes):
            shapes[name] = [len(value)]
        else:
            values[name] = value
    return shapes, values


@dataclass(frozen=True)
class AuditLog:
    """The log at ``path`` of what ``site`` sends to ``recipient``.

    ``title`` is the study's name, and ``study`` its digest. ``n_subjects`` is for the
    log's readers, and is not sent.
    """

    path: Path
    site: str
    title: str
    study: bytes
    recipient: str
    n_subjects: int | None = None

    def record(
        self,
        step: int,
        message: Message,
        data: bytes,
        disclosure: Disclosure = _NOTHING,
        *,
        masked_for: Message | None = None,
    ) -> None:
        """Append the entry for ``message``, sent as ``data``, and put it on the disk.

        ``masked_for`` is the request, if ``data`` holds the message masked.
        """
        shapes, values = describe(message)
        masked = masked_for is not None
        entry = {
            "version": AUDIT_VERSION,
            "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
            "site": self.site,
            "study": self.title,
            "study_sha256": self.study.hex(),
            "recipient": self.recipient,
            "n_subjects": self.n_subjects,
            "round": step,
            "kind": type(message).__name__,
            "masked": masked,
            "request": type(masked_for).__name__ if masked else "",
            "meaning": (masked_for or message).meaning,
            "modes": sorted(disclosure.modes),
            "extras": sorted(disclosure.extras),
            "shapes": shapes,
            "values": values,
            "bytes": len(data),
            "sha256": digest(data).hex(),
        }
        with writing(self.path):
            _append(self.path, json.dumps(entry).encode() + b"\n")


def _append(path: Path, line: bytes) -> None:
    with os.fdopen(open_private(path, os.O_RDWR | os.O_APPEND), "a+b") as file:
        if file.seek(0, os.SEEK_END):
            file.seek(-1, os.SEEK_END)
            if file.read(1) != b"\n":  # a crash cut the previous entry short
                line = b"\n" + line
        file.write(line)
        file.flush()
        flush_to_disk(file.fileno())


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    nested = (Message, dict, list, np.ndarray)
    if isinstance(value, Message | dict):
        items = list(dict(value).items())
    elif isinstance(value, list) and any(isinstance(item, nested) for item in value):
        items = list(enumerate(value))
    else:
        yield name, value
        return
    for key, item in items:
        yield from _leaves(f"{name}.{key}" if name else str(key), item)
