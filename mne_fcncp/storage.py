"""Files that are written whole or not at all, and versioned HDF5 without pickle."""

import codecs
import errno
import io
import json
import os
import re
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5io
import numpy as np

PathLike = str | os.PathLike[str]

_FEW = 100  # numbers, in an array that is stored as text
_TITLE = "mne_fcncp"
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


def write_file(
    fname: PathLike, kind: str, version: int, content: Any, *, overwrite: bool
) -> None:
    """Write ``content`` as version ``version`` of the format ``kind``.

    ``content`` nests dicts, lists, tuples, ranges, arrays, numbers, text, ``None``
    and ``mne.Info``. Dict keys are stored as values, so any name is safe.
    """
    import h5py

    content = _bundle(_flatten(content))
    stored = {"format": kind, "format_version": version, "content": content}
    # Given a path, HDF5 needs file locks, and reports a full disk as a dump.
    with atomic_path(fname, overwrite) as scratch, io.BytesIO() as image:
        with h5py.File(image, "w") as file:
            h5io.write_hdf5(file, stored, title=_TITLE)
        scratch.write_bytes(image.getvalue())


def read_file(fname: PathLike, kind: str, version: int) -> Any:
    """Read what `write_file` wrote as ``kind``, in a version up to ``version``."""
    import h5py

    path = Path(fname).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    try:
        with path.open("rb") as image, h5py.File(image, "r") as file:  # takes no lock
            stored = h5io.read_hdf5(file, title=_TITLE)
        found_kind, found_version = stored["format"], int(stored["format_version"])
        if found_kind == kind and found_version <= version:
            return _restore(stored["content"])
    except (PermissionError, MemoryError):
        raise
    except Exception as error:  # h5py and h5io report damage in many ways
        raise ValueError(
            f"{path} is not a complete mne-fcncp file: it is truncated, damaged or "
            f"from another program ({error}). Copy it again or save it anew."
        ) from error
    if found_kind != kind:
        raise ValueError(
            f"{path} holds a saved {found_kind}, not {kind}. "
            f"Open it with the reader for {found_kind}."
        )
    raise ValueError(
        f"{path} has format version {found_version}, and this mne-fcncp reads "
        f"versions up to {version}. Upgrade mne-fcncp."
    )


def _flatten(value: Any) -> Any:
    """Rewrite ``value`` in what h5io stores faithfully; dicts become type tags."""
    import mne

    if isinstance(value, mne.Info):
        return {"info": json.dumps(value.to_json_dict())}
    if isinstance(value, dict):
        return {"items": [_flatten(list(item)) for item in value.items()]}
    if isinstance(value, np.ndarray) and value.dtype.kind in "OTU":
        return {"labels": json.dumps(value.tolist())}
    if isinstance(value, np.ndarray):
        # h5io cannot compress an empty or zero-dimensional array.
        few = value.size <= _FEW and value.dtype.kind in "biuf" and value.itemsize <= 8
        if value.size and value.ndim and not few:
            return value
        return {"small": json.dumps([value.tolist(), value.shape, value.dtype.str])}
    if isinstance(value, tuple):
        return tuple(_flatten(item) for item in value)
    if isinstance(value, list | range):
        return [_flatten(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return {"scalar": json.dumps(value)}
    raise TypeError(f"Cannot save {value!r}, of type {type(value).__name__}.")


def _bundle(flat: Any) -> Any:
    """Join each part without arrays into one text, as HDF5 entries are costly."""
    if _is_text(flat):
        return {"bundle": json.dumps(flat)}
    if isinstance(flat, dict):
        return {"items": list(map(_bundle, flat["items"]))}
    return flat if isinstance(flat, np.ndarray) else type(flat)(map(_bundle, flat))


def _is_text(flat: Any) -> bool:
    if isinstance(flat, dict | list):
        return all(map(_is_text, flat.values() if isinstance(flat, dict) else flat))
    return isinstance(flat, str)


def _restore(value: Any) -> Any:
    import mne

    match value:
        case {"scalar": text}:
            return json.loads(text)
        case {"bundle": text}:
            return _restore(json.loads(text))
        case {"items": items}:
            return dict(_restore(item) for item in items)
        case {"labels": text}:
            return np.array(json.loads(text))
        case {"small": text}:
            entries, shape, dtype = json.loads(text)
            return np.array(entries, dtype=dtype).reshape(shape)
        case {"info": text}:
            return mne.Info.from_json_dict(json.loads(text))
        case list() | tuple():
            return type(value)(_restore(item) for item in value)
    return value


def encoding_of(data: bytes) -> str:
    """Return the encoding that the byte-order mark of ``data`` names, or UTF-8."""
    # UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return "utf-16" if is_utf16 else "utf-8"
