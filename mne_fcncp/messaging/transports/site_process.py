"""The process of one site during a rehearsal."""

import contextlib
import json
import os
import pkgutil
import sys
import threading
import time
import traceback
import warnings
from pathlib import Path

import numpy as np
import psutil
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from cryptography.x509 import load_pem_x509_certificate

from mne_fcncp.messaging.certificates import Key
from mne_fcncp.messaging.codec import unpack
from mne_fcncp.messaging.guard import Guard
from mne_fcncp.messaging.key_agreement import Masker, Roster
from mne_fcncp.messaging.policy import Disclosure, Policy
from mne_fcncp.messaging.protocol import State
from mne_fcncp.messaging.transports.client import attend
from mne_fcncp.messaging.transports.tls import Credentials

# The kinds of error that the parent raises in turn; any other is a RuntimeError.
_ERRORS = (MemoryError, ValueError, TypeError, OSError, Exception)


class _OwnMachine(Policy):
    """Nothing leaves the machine in a rehearsal, so there is nothing to forbid."""

    def check(self, disclosure: Disclosure) -> None:
        pass


def _take_part(folder: Path) -> None:
    order = unpack((folder / "order.bin").read_bytes())
    arrays = {
        name: np.load(folder / f"{index}.npy", mmap_mode="r" if mapped else None)
        for index, (name, mapped) in enumerate(order["arrays"].items())
    }
    build = pkgutil.resolve_name(order["build"])
    credentials = Credentials.at(folder)
    roster = _roster(order["sites"], credentials)
    guard = Guard(
        order["site"],
        build(order["site"], order["arguments"] | arrays),
        pkgutil.resolve_name(order["message_set"]),
        folder,
        study=order["study"],
        policy=_OwnMachine(min_subjects=1),
        n_subjects=1,
        data={},
        masker=Masker(order["site"], order["study"], roster),
    )
    attend(guard, credentials, order["host"], order["port"], timeout=order["timeout"])


def _roster(sites: list[str], files: Credentials) -> Roster:
    key = load_pem_private_key(files.key.read_bytes(), password=None)
    assert isinstance(key, Key)
    authority = load_pem_x509_certificate(files.authority.read_bytes())
    certificate = load_pem_x509_certificate(files.certificate.read_bytes())
    return Roster(sites, authority, certificate, key)


def _end_with_parent(pid: int) -> None:
    # Not by waiting on a pipe: on Windows, a thread that is blocked on standard input
    # keeps SciPy's libraries from loading.
    with contextlib.suppress(psutil.NoSuchProcess):
        parent = psutil.Process(pid)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    os._exit(1)


def main() -> int:
    """Take part, given the site's folder and the parent's process ID as arguments."""
    folder, parent = Path(sys.argv[1]), int(sys.argv[2])
    threading.Thread(target=_end_with_parent, args=[parent], daemon=True).start()
    report: State = {}
    with warnings.catch_warnings(record=True) as caught:
        try:
            _take_part(folder)
        except Exception as error:
            kind = next(kind for kind in _ERRORS if isinstance(error, kind))
            report["error"] = {
                "type": "RuntimeError" if kind is Exception else kind.__name__,
                "text": str(error) or type(error).__name__,
                "traceback": traceback.format_exc(),
            }
    report["warnings"] = [
        (f"{item.category.__module__}:{item.category.__qualname__}", str(item.message))
        for item in caught
    ]
    (folder / "report.json").write_text(json.dumps(report))
    return int("error" in report)
