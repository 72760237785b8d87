"""Versioned HDF5 files, without pickle."""

import io
import json
from pathlib import Path
from typing import Any

import h5io
import numpy as np

from mne_fcncp.storage import PathLike, atomic_path

_FEW = 100  # numbers, in an array that is stored as text
_TITLE = "mne_fcncp"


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
