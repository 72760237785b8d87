"""A second process that shares the drawing of a command's figures.

It starts with the command, so that its imports are over when the fit is. It is a new
interpreter and not a fork, which is safe on every system. All it is told is the path
of the saved model. Whatever it fails to draw, the command draws itself.
"""

import os
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Self

from mne_fcncp.cli.interpreter import lean_interpreter


class Assistant:
    """The process, within a ``with`` block. With one core there is none."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._cleanup = ExitStack()
        self._scratch, self._has_drawn = "", False

    def __enter__(self) -> Self:
        if _has_a_second_core():
            with suppress(OSError):
                self._start()
        return self

    def __exit__(self, *error: object) -> None:
        self._cleanup.close()

    def _start(self) -> None:
        scratch = TemporaryDirectory(ignore_cleanup_errors=True)
        self._scratch = self._cleanup.enter_context(scratch)
        settings = {
            "MPLBACKEND": "agg",
            "OMP_NUM_THREADS": "1",
            "OPENBLAS_NUM_THREADS": "1",
            "PYTHONPATH": os.pathsep.join(sys.path),
            "TMPDIR": self._scratch,  # so that it leaves nothing, even if killed
        }
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | settings,
        )
        self._cleanup.enter_context(self._process)  # closes its pipe, and waits
        self._cleanup.callback(self._process.kill)

    def begin(self, model: Path) -> None:
        """Have it write figures of a saved model, beside that model."""
        if self._process is not None and self._process.stdin is not None:
            with suppress(OSError), self._process.stdin as pipe:
                pipe.write(os.fsencode(model.absolute()))

    def claim(self, figure: str) -> bool:
        """Reserve a figure for the command. False if the assistant came first."""
        is_free = self._process is None or _claim(self._scratch, figure)
        self._has_drawn |= not is_free
        return is_free

    def wait(self) -> None:
        """Return once the process has written its figures, or has failed to."""
        if self._process is not None:
            if not self._has_drawn:
                self._process.kill()
            self._process.wait()


def _claim(scratch: str, figure: str) -> bool:
    try:
        Path(scratch, figure).mkdir()
    except OSError:
        return False
    return True


def _has_a_second_core() -> bool:
    if os.environ.get("OMP_NUM_THREADS") == "1":  # as in a cluster's job of one core
        return False
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0)) > 1
    return (os.cpu_count() or 1) > 1


def _assist() -> None:
    from mne_fcncp import read_fcncp
    from mne_fcncp.viz.report.outputs import write_figures
    from mne_fcncp.viz.report.pages import plan_pages
    from mne_fcncp.viz.report.printing import warm_up

    warm_up()
    if told := sys.stdin.buffer.read():  # nothing, if the command has been killed
        model = Path(os.fsdecode(told))
        pages = plan_pages(read_fcncp(model))
        mine = (page for page in pages if _claim(os.environ["TMPDIR"], page.name))
        write_figures(mine, model.parent)


if __name__ == "__main__":
    with lean_interpreter():
        _assist()
