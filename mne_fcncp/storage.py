"""Files that are written whole or not at all, and why writing failed."""

import errno
import os
import re
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]

# Errors that only writing gives: each one's cause, and its remedy.
DISK_FAULTS = {
    errno.ENOSPC: "the disk is full. Free some space",
    errno.EDQUOT: "your disk quota is used up. Free some space",
    errno.EFBIG: "the file is larger than the system allows. Use another disk",
    errno.EROFS: "the disk is read-only. Make it writable or use another",
}
_DENIED = (
    "it is read-only, or open in another program such as Excel. Close it or change "
    "its permissions"
)


def write_error(path: Path, error: OSError, then: str = "") -> OSError:
    """Return ``error`` reworded with the path, the cause and what to do ``then``."""
    text = str(error)
    if re.fullmatch(r"\d+ requested and \d+ written", text):  # NumPy drops the errno
        error = OSError(errno.ENOSPC, text)
    if error.errno is not None and error.strerror is not None:  # not yet reworded
        cause = _DENIED if isinstance(error, PermissionError) else error.strerror
        text = f"Cannot write {path}: {DISK_FAULTS.get(error.errno, cause)}."
    reworded = type(error)(f"{text} {then}".strip())
    reworded.errno = error.errno
    return reworded


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name ``path`` and the cause in any `OSError` of the block."""
    try:
        yield
    except OSError as error:
        raise write_error(path, error) from None


def flush_to_disk(descriptor: int) -> None:
    """Return once the file's content would survive a power cut."""
    if sys.platform == "darwin":
        import fcntl

        # There, fsync leaves the data in the drive's cache. Network drives lack this.
        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    getattr(os, "fdatasync", os.fsync)(descriptor)


def flush_folder(folder: Path) -> None:
    """Return once the names in ``folder`` would survive a power cut."""
    with suppress(OSError):  # Windows and some network drives cannot do this
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            flush_to_disk(descriptor)
        finally:
            os.close(descriptor)


def open_private(path: Path, flags: int) -> int:
    """Open ``path``, creating it readable by its owner only."""
    new = not path.exists()
    descriptor = os.open(path, flags | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o600)
    if new:
        flush_folder(path.parent)
    return descriptor


def check_writable(folder: Path) -> None:
    """Raise `OSError` unless a file can be written in ``folder``.

    It tries, since permissions say nothing of a full disk, or of Windows' rules.
    """
    probe = folder / f".{uuid.uuid4().hex}"
    with writing(folder):
        try:
            probe.write_bytes(bytes(4096))
        finally:
            with suppress(OSError):
                probe.unlink()


def check_free(fname: PathLike, overwrite: bool) -> Path:
    """Return ``fname`` as a path, refusing one that cannot or may not be written."""
    path = Path(fname).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {path}: the folder {path.parent} does not exist. Create it."
        )
    return path


@contextmanager
def atomic_path(
    fname: PathLike, overwrite: bool, *, private: bool = True
) -> Iterator[Path]:
    """Yield an empty file that replaces ``fname`` only once it is fully written.

    A ``private`` file is readable by its owner only, from the first moment.
    """
    path = check_free(fname, overwrite)
    scratch = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    with writing(path):
        try:
            scratch.touch(0o600 if private else 0o666, exist_ok=False)
            yield scratch
            with scratch.open("r+b") as written:
                flush_to_disk(written.fileno())
            scratch.replace(path)
        finally:
            with suppress(OSError):
                scratch.unlink()
    flush_folder(path.parent)


def publish(fname: PathLike, data: bytes) -> None:
    """Write or replace a file that holds no secret and nothing about subjects."""
    with atomic_path(fname, overwrite=True, private=False) as scratch:
        scratch.write_bytes(data)
