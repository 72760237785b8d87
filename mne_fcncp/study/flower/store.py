"""A site on disk, for Flower, which starts a new process for every message."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from mne_fcncp.storage import atomic_path, read_file, write_file

STORE_VERSION = 1
_KIND = "Flower site"
_LABELS, _VALUES = "flower-site.h5", "flower-tensor.npy"

PREPARE = "Run 'mne-fcncp flower prepare'"


@dataclass(frozen=True)
class StoredSite:
    """A site's tensor, the digest of the study it is for, and the site's choices."""

    tensor: xr.DataArray
    n_subjects: int
    study: bytes
    kit: Path
    policy: Path
    n_jobs: int | None


def write_site(folder: Path, site: StoredSite) -> None:
    """Store ``site`` in ``folder``, in place of an earlier one."""
    tensor = site.tensor
    content = {
        "dims": tensor.dims,
        "coords": {k: (c.dims, c.values, c.attrs) for k, c in tensor.coords.items()},
        "attrs": tensor.attrs,
        "n_subjects": site.n_subjects,
        "study": site.study.hex(),
        "kit": str(site.kit),
        "policy": str(site.policy),
        "n_jobs": site.n_jobs,
    }
    with atomic_path(folder / _VALUES, overwrite=True) as scratch:
        np.save(scratch, np.ascontiguousarray(tensor), allow_pickle=False)
        # A crash must not leave the new values under the old labels.
        (folder / _LABELS).unlink(missing_ok=True)
    write_file(folder / _LABELS, _KIND, STORE_VERSION, content, overwrite=True)


def read_site(folder: Path) -> StoredSite:
    """Return the site in ``folder``, with its tensor memory-mapped."""
    if not (folder / _LABELS).is_file():
        raise FileNotFoundError(
            f"{folder} holds no prepared site. {PREPARE} with this folder as --out."
        )
    content = read_file(folder / _LABELS, _KIND, STORE_VERSION)
    try:
        mapped = np.load(folder / _VALUES, mmap_mode="r", allow_pickle=False)
        # The solver spares an array that it knows to be mapped its float32 copy, and
        # so rounds differently. As a plain buffer, it gives every transport's result.
        values = np.asarray(memoryview(mapped))
        tensor = xr.DataArray(
            values, content["coords"], content["dims"], attrs=content["attrs"]
        )
    except (ValueError, EOFError, FileNotFoundError):
        raise ValueError(
            f"{folder / _VALUES} is missing or damaged. {PREPARE} again; the run goes "
            "on from where it is."
        ) from None
    return StoredSite(
        tensor,
        content["n_subjects"],
        bytes.fromhex(content["study"]),
        Path(content["kit"]),
        Path(content["policy"]),
        content["n_jobs"],
    )
