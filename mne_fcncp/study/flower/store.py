"""A site on disk, for Flower, which starts a new process for every message."""

import json
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path

import numpy as np
import xarray as xr

from mne_fcncp.federation.effects.design import Sample
from mne_fcncp.hdf5 import read_file, write_file
from mne_fcncp.storage import atomic_path
from mne_fcncp.study.methods.agreement import Limits
from mne_fcncp.study.methods.measured import Measured
from mne_fcncp.tensors.erp import label_erp
from mne_fcncp.tensors.folds import Folds
from mne_fcncp.tensors.settings import RecordingSettings

STORE_VERSION = 3
_KIND = "Flower site"
_LABELS, _ARRAY = "flower-site.h5", "flower-{}.npy"

PREPARE = "Run 'mne-fcncp flower prepare'"


@dataclass(frozen=True)
class StoredSite:
    """A site's data, the digest of the study it is for, and the site's choices."""

    measured: Measured
    study: bytes
    kit: Path
    policy: Path
    n_jobs: int | None


def write_site(folder: Path, site: StoredSite) -> None:
    """Store ``site`` in ``folder``, in place of an earlier one."""
    tensor, folds = site.measured.tensor, site.measured.folds
    sample, limits = site.measured.sample, site.measured.limits
    erp, settings = site.measured.erp, site.measured.settings
    content = {
        "dims": tensor.dims,
        "coords": {k: (c.dims, c.values, c.attrs) for k, c in tensor.coords.items()},
        "attrs": tensor.attrs,
        "has_folds": folds is not None,
        "sample": sample and dict(vars(sample)),
        "n_subjects": site.measured.n_people,
        "files": site.measured.files,
        "limits": limits and limits.model_dump_json(),
        "axes": json.dumps(site.measured.axes),
        "erp_times": None if erp is None else erp["time"].values,
        "settings": settings and asdict(settings),
        "study": site.study.hex(),
        "kit": str(site.kit),
        "policy": str(site.policy),
        "n_jobs": site.n_jobs,
    }
    arrays = {"tensor": tensor, **(vars(folds) if folds else {})}
    for name, array in (arrays | ({} if erp is None else {"erp": erp})).items():
        with atomic_path(folder / _ARRAY.format(name), overwrite=True) as scratch:
            np.save(scratch, np.ascontiguousarray(array), allow_pickle=False)
            # A crash must not leave the new values under the old labels.
            (folder / _LABELS).unlink(missing_ok=True)
    write_file(folder / _LABELS, _KIND, STORE_VERSION, content, overwrite=True)


def read_site(folder: Path) -> StoredSite:
    """Return the site in ``folder``, with its arrays memory-mapped."""
    if not (folder / _LABELS).is_file():
        raise FileNotFoundError(
            f"{folder} holds no prepared site. {PREPARE} with this folder as --out."
        )
    content = read_file(folder / _LABELS, _KIND, STORE_VERSION)
    tensor = xr.DataArray(
        _mapped(folder, "tensor"),
        content["coords"],
        content["dims"],
        attrs=content["attrs"],
    )
    folds = None
    if "files" not in content and content.get("has_folds"):
        folds = _folds_of_version_2(folder, tensor)
    elif content.get("has_folds"):  # not in version 1
        folds = Folds(*(_mapped(folder, field.name) for field in fields(Folds)))
    sample = Sample(**content["sample"]) if content.get("sample") else None
    measured = Measured(
        tensor, folds, sample, content["n_subjects"], content.get("files", {})
    )
    if content.get("limits"):
        limits = Limits.model_validate_json(content["limits"])
        measured = replace(measured, limits=limits, axes=json.loads(content["axes"]))
    if content.get("settings"):
        measured = replace(measured, settings=RecordingSettings(**content["settings"]))
    if (times := content.get("erp_times")) is not None:
        erp = label_erp(_mapped(folder, "erp"), times, tensor)
        measured = replace(measured, erp=erp)
    return StoredSite(
        measured,
        bytes.fromhex(content["study"]),
        Path(content["kit"]),
        Path(content["policy"]),
        content["n_jobs"],
    )


def _folds_of_version_2(folder: Path, tensor: xr.DataArray) -> Folds:
    """Return folds whose groups hold the even trials, as only those were kept."""
    names = [field.name for field in fields(Folds)]
    arrays = {n: _mapped(folder, n) for n in names if n not in ("sums", "counts")}
    groups, n_pairs = _mapped(folder, "groups"), _mapped(folder, "n_pairs")
    n_even = tensor["n_trials"].to_numpy().reshape(-1, 1) // 2
    sizes = (n_even - np.arange(groups.shape[1]) - 1) // groups.shape[1] + 1
    counts = sizes[..., None] * groups.any(axis=(2, 4, 5))
    sums = (groups.T * np.sqrt(np.maximum(n_pairs, 1), dtype=np.float32)).T
    return Folds(**arrays, sums=sums, counts=counts.astype(np.float32))


def _mapped(folder: Path, name: str) -> np.ndarray:
    path = folder / _ARRAY.format(name)
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, FileNotFoundError):
        raise ValueError(
            f"{path} is missing or damaged. {PREPARE} again; the run goes on from "
            "where it is."
        ) from None
    # The solver spares an array that it knows to be mapped its float32 copy, and so
    # rounds differently. As a plain buffer, it gives every transport's result.
    return np.asarray(memoryview(array))
