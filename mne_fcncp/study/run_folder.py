"""The folder of one run: who may use it, and what to do when the run stops."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout
from mne.utils import logger

from mne_fcncp.messaging.checkpoint import Checkpoint
from mne_fcncp.messaging.protocol import Leader
from mne_fcncp.storage import (
    DISK_FAULTS,
    PathLike,
    check_writable,
    flush_folder,
    write_error,
    writing,
)
from mne_fcncp.study.study_file import Study

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL)
_FINISHED_SITES = (
    "A site that has finished an earlier run takes part in this one only with "
    "--restart, or with a new output folder."
)


@contextmanager
def claim_folder(out: PathLike, study: Study, restart: bool) -> Iterator[Path]:
    """Yield a run's folder, and say how to go on if the run is stopped."""
    folder = Path(out).expanduser()
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file. Give a folder for the output.")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    check_writable(folder)
    with lock_folder(folder):
        before = _stamps(folder)
        results = [p for pattern in study.method.outputs for p in folder.glob(pattern)]
        if results and not (before or restart):
            raise FileExistsError(
                f"{results[0]} is from another run. Choose a new folder, or replace "
                "the results with --restart."
            )

        def caution() -> str:
            begun = restart and _stamps(folder) not in ([], before)
            return " Leave out --restart, which would discard this run." * begun

        resume = "Nothing is lost: run the same command again to resume."
        try:
            yield folder
        except KeyboardInterrupt:
            logger.warning(f"Interrupted the run in {folder}. {resume}{caution()}")
            raise
        except TimeoutError as error:
            raise TimeoutError(f"{error}{caution()}") from None
        except OSError as error:
            reworded = error.errno is not None and error.strerror is None
            if reworded or error.errno in DISK_FAULTS:
                raise write_error(folder, error, resume + caution()) from None
            raise


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Keep other processes from using ``folder`` meanwhile."""
    lock: BaseFileLock = FileLock(folder / ".lock")
    try:
        _acquire(lock, folder)
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise write_error(folder, error) from None
        # On a file system without locks, a file's existence has to do.
        lock = SoftFileLock(folder / ".running")
        with writing(folder):
            _acquire(lock, folder)
    try:
        yield
    finally:
        lock.release()


def discard_checkpoint(folder: Path) -> None:
    """Forget the run in ``folder``. Its audit log stays."""
    for path in Checkpoint.files(folder):
        with writing(path):
            path.unlink(missing_ok=True)
    flush_folder(folder)


@contextmanager
def awaiting_sites(leader: Leader, restart: bool) -> Iterator[None]:
    """Tell the coordinator why sites may never come to a run that is just beginning."""
    if restart:
        logger.warning(f"Beginning a new run. {_FINISHED_SITES}")
    try:
        yield
    except TimeoutError as error:
        if leader.step:
            raise
        raise TimeoutError(f"{error} {_FINISHED_SITES}") from None


def report_finished_site(folder: Path) -> None:
    """Tell a site whose run is over what to do if the coordinator expects it."""
    logger.warning(
        f"The run in {folder} is over; --restart begins another. If the coordinator "
        "has begun one, it is waiting for this site: add --restart, or keep these "
        "results and give a new output folder."
    )


def _acquire(lock: BaseFileLock, folder: Path) -> None:
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise RuntimeError(
            f"Another mne-fcncp is running in {folder}. Stop it, or wait for it. If "
            f"none is, on any machine, delete {lock.lock_file}."
        ) from None


def _stamps(folder: Path) -> list[int]:
    """Return when each file of the checkpoint was written."""
    return [p.stat().st_mtime_ns for p in Checkpoint.files(folder) if p.exists()]
