"""The process of one site during a rehearsal."""

import json
import os
import pkgutil
import sys
import threading
import traceback
import warnings
from pathlib import Path

import numpy as np

from mne_fcncp.messaging.codec import unpack
from mne_fcncp.messaging.guard import Guard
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
    guard = Guard(
        order["site"],
        build(order["site"], order["arguments"] | arrays),
        pkgutil.resolve_name(order["message_set"]),
        folder,
        study=order["study"],
        policy=_OwnMachine(min_subjects=1),
        n_subjects=1,
        data={},
    )
    credentials = Credentials.at(folder)
    attend(guard, credentials, order["host"], order["port"], timeout=order["timeout"])


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def _main(folder: Path) -> int:
    threading.Thread(target=_end_with_parent, daemon=True).start()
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


if __name__ == "__main__":
    sys.exit(_main(Path(sys.argv[1])))
