"""Versioned HDF5 files, written atomically and read without pickle."""

import codecs
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5io
import numpy as np

PathLike = str | os.PathLike[str]

_TITLE = "mne_fcncp"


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
def atomic_path(fname: PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path that replaces ``fname`` only once it is fully written."""
    path = check_free(fname, overwrite)
    scratch = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_file(
    fname: PathLike, kind: str, version: int, content: Any, *, overwrite: bool
) -> None:
    """Write ``content`` as version ``version`` of the format ``kind``.

    ``content`` nests dicts, lists, tuples, ranges, arrays, numbers, text, ``None``
    and ``mne.Info``. Dict keys are stored as values, so any name is safe.
    """
    stored = {"format": kind, "format_version": version, "content": _flatten(content)}
    with atomic_path(fname, overwrite) as scratch:
        h5io.write_hdf5(str(scratch), stored, title=_TITLE)


def read_file(fname: PathLike, kind: str, version: int) -> Any:
    """Read what `write_file` wrote as ``kind``, in a version up to ``version``."""
    path = Path(fname).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    try:
        stored = h5io.read_hdf5(str(path), title=_TITLE)
        found_kind, found_version = stored["format"], int(stored["format_version"])
        if found_kind == kind and found_version <= version:
            return _restore(stored["content"])
    except PermissionError:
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
        return {"items": [_flatten(item) for item in value.items()]}
    if isinstance(value, np.ndarray) and value.dtype.kind in "OTU":
        return {"labels": json.dumps(value.tolist())}
    if isinstance(value, np.ndarray):
        # h5io cannot compress an empty or zero-dimensional array.
        if value.size and value.ndim:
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


def _restore(value: Any) -> Any:
    import mne

    match value:
        case {"scalar": text}:
            return json.loads(text)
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
