"""ERPWAVELAB's time-frequency files, the format of the FCNCP paper's data."""

import os
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np
import xarray as xr

from mne_fcncp.inputs.channels import channel_keys
from mne_fcncp.memory import require_memory
from mne_fcncp.storage import PathLike
from mne_fcncp.tensors.labelled import label_tensor
from mne_fcncp.tensors.modes import describe_axis, same_axis

_URL = "http://www.imm.dtu.dk/~mm/downloads/Tutorialdataset2.zip"
_HANDS = {"left": "L", "right": "R"}
_HEAD_RADIUS = 0.095  # m

Files = PathLike | Iterable[PathLike]


@dataclass(frozen=True)
class _Content:
    path: Path
    itpc: np.ndarray
    freqs: np.ndarray
    times: np.ndarray
    info: mne.Info
    n_trials: int


def fetch_erpwavelab(
    path: PathLike | None = None, *, url: str = _URL, known_hash: str | None = None
) -> Path:
    """Download and unpack ERPWAVELAB's tutorial data set 2, about 115 MB.

    The default address has not been tried, and no checksum is known for it.

    Parameters
    ----------
    path : path-like | None
        The folder that holds, or will hold, ``ERPWAVELAB-data``. ``None`` takes
        MNE's data folder.
    url : str
        The address of the zip archive.
    known_hash : str | None
        The archive's checksum, as in ``"sha256:..."``. With ``None`` the download is
        not verified, and its checksum is logged for later use.

    Returns
    -------
    folder : pathlib.Path
        The unpacked files, for `read_erpwavelab`.
    """
    import pooch

    root = Path(path or mne.get_config("MNE_DATA") or "~/mne_data").expanduser()
    archive = root / "ERPWAVELAB-data" / "Tutorialdataset2.zip"
    unzip = pooch.Unzip(extract_dir=archive.stem)
    try:
        pooch.retrieve(url, known_hash, archive.name, archive.parent, processor=unzip)
    except zipfile.BadZipFile as error:
        archive.unlink()  # else an error page would stay in the cache for good
        raise ValueError(
            f"What came from {url} is not a complete zip archive. Pass another `url`, "
            f"or put a copy of the archive at {archive}."
        ) from error
    except OSError as error:
        raise OSError(
            f"Cannot fetch {url} ({error}). Pass another `url`, or put a copy of the "
            f"archive at {archive}."
        ) from error
    return archive.with_suffix("")


def read_erpwavelab(source: Files | Mapping[str, Files]) -> xr.DataArray:
    """Read ERPWAVELAB files, one per subject and condition, as an ITPC tensor.

    Parameters
    ----------
    source : path-like | list of path-like | dict
        A folder, searched for ``.mat`` files, or a list of files. As in the tutorial
        data, names start with ``L`` or ``R`` for the conditions ``"left"`` and
        ``"right"``, and are paired in sorted order. For other names, give a dict of
        condition -> its files, in the subjects' order.

    Returns
    -------
    tensor : xarray.DataArray
        The modulus of ``WT``, with dims ``subject, condition, channel, frequency,
        time``, in Hz and s. ``n_trials`` is 0 where a file has no ``nepoch``.
    """
    if isinstance(source, Mapping):
        files = {str(name): _paths(part) for name, part in source.items()}
    else:
        files = _by_hand(_paths(source))
    counts = {name: len(paths) for name, paths in files.items()}
    if len(set(counts.values())) != 1:
        raise ValueError(
            f"Each condition needs one file for every subject, but the counts are "
            f"{counts}. Add the missing files, or list complete subjects only."
        )
    subjects = list(zip(*files.values(), strict=True))
    first = _read_file(subjects[0][0])
    shape = (len(subjects), len(files), *first.itpc.shape)
    require_memory(
        8 * np.prod(shape, dtype=float),
        f"The ERPWAVELAB tensor of shape {shape}",
        "Read fewer subjects.",
    )
    values, n_trials = np.empty(shape), np.empty(shape[:2], int)
    for s, c in np.ndindex(shape[:2]):
        content = _read_file(subjects[s][c])
        values[s, c], n_trials[s, c] = _aligned(content, first), content.n_trials
    axes = {
        "subject": [str(s + 1) for s in range(len(subjects))],
        "condition": list(files),
        "channel": first.info.ch_names,
        "frequency": first.freqs,
        "time": first.times,
    }
    return label_tensor(values, axes, "ITPC", first.info, n_trials)


def _paths(source: Files) -> list[Path]:
    single = isinstance(source, str | os.PathLike)
    paths = []
    for item in [source] if single else source:  # type: ignore[union-attr]
        path = Path(item).expanduser()  # type: ignore[arg-type]
        if path.is_dir():
            # Archives made on a Mac hold a hidden "._" twin of every file.
            found = path.rglob("[!.]*.[mM][aA][tT]")
            paths += sorted(found, key=lambda file: file.name)
        elif path.is_file():
            paths.append(path)
        else:
            raise FileNotFoundError(f"There is no file or folder {path}. Check it.")
    if not paths:
        raise FileNotFoundError(f"There are no .mat files in {source}. Check the path.")
    return paths


def _by_hand(paths: list[Path]) -> dict[str, list[Path]]:
    paths = sorted(paths, key=lambda path: path.name.upper())
    for path in paths:
        if path.name[0].upper() not in _HANDS.values():
            raise ValueError(
                f"The name of {path} starts with neither L nor R, so its condition "
                "is unknown. Pass a dict of condition -> files."
            )
    files = {
        hand: [path for path in paths if path.name[0].upper() == initial]
        for hand, initial in _HANDS.items()
    }
    return {hand: found for hand, found in files.items() if found}


def _read_file(path: Path) -> _Content:
    from pymatreader import read_mat

    try:
        stored = read_mat(path, ["WT", "Fa", "tim", "chanlocs", "Fs", "nepoch"])
        if lacking := {"WT", "Fa", "tim", "chanlocs"} - stored.keys():
            raise ValueError(f"it lacks {', '.join(sorted(lacking))}")
        itpc = np.abs(stored["WT"]).astype(float)
        freqs = np.ravel(stored["Fa"]).astype(float)
        times = np.ravel(stored["tim"]).astype(float) / 1000
        info = _info(stored["chanlocs"], _scalar(stored.get("Fs"), 1000.0))
        n_trials = int(_scalar(stored.get("nepoch"), 0))
    except (PermissionError, MemoryError):
        raise
    except Exception as error:  # the MATLAB readers report damage in many ways
        raise ValueError(
            f"Cannot read {path} as an ERPWAVELAB file ({error}). Leave it out, or "
            "copy it again if it is incomplete."
        ) from error
    shape = (info["nchan"], len(freqs), len(times))
    if itpc.squeeze().shape != tuple(size for size in shape if size > 1):
        raise ValueError(
            f"{path}: WT has shape {itpc.shape}, but chanlocs, Fa and tim give "
            f"{shape}. Save the ITPC as channel x frequency x time, not single trials."
        )
    if not (itpc <= 1 + 1e-4).all():
        raise ValueError(
            f"{path}: the modulus of WT reaches {itpc.max():.3g}, so it is not an "
            "ITPC, which lies between 0 and 1. Save the ITPC, without NaN."
        )
    return _Content(path, itpc.reshape(shape), freqs, times, info, n_trials)


def _scalar(value: Any, default: float) -> float:
    """Return a MATLAB number, which may be absent or empty."""
    return (
        default if value is None or np.size(value) != 1 else float(np.ravel(value)[0])
    )


def _info(chanlocs: Mapping[str, Any], sfreq: float) -> mne.Info:
    """Turn an EEGLAB channel structure into electrodes on a spherical head."""

    def column(field: str) -> list[Any]:
        values = chanlocs.get(field, [None] * len(names))
        return [values] if np.isscalar(values) else list(values)

    names = [str(name).strip() for name in np.atleast_1d(chanlocs["labels"])]
    if len(set(names)) < len(names):
        raise ValueError("its channel labels repeat")
    x, y, z, theta, radius = (
        np.array([_scalar(value, np.nan) for value in column(field)] or [np.nan])
        for field in ("X", "Y", "Z", "theta", "radius")
    )
    points = np.column_stack([-y, x, z])  # EEGLAB's X is the nose, its Y the left ear
    if np.isnan(points).all():
        # Polar: degrees clockwise from the nose, and a radius of 0.5 at the equator.
        azimuth, polar = np.deg2rad(theta), np.pi * radius
        across = np.sin(polar) * np.array([np.sin(azimuth), np.cos(azimuth)])
        points = np.column_stack([*across, np.cos(polar)])
    lengths = np.linalg.norm(points, axis=1)
    placed = np.flatnonzero(lengths > 0)
    info = mne.create_info(names, sfreq, "eeg")
    if placed.size:
        scale = _HEAD_RADIUS / np.median(lengths[placed])  # the unit is not recorded
        ch_pos = {names[index]: scale * points[index] for index in placed}
        montage = mne.channels.make_dig_montage(ch_pos, coord_frame="head")
        info.set_montage(montage, on_missing="ignore", verbose="error")
    return info


def _aligned(content: _Content, first: _Content) -> np.ndarray:
    """Return the ITPC with its channels in the order of the first file's."""
    for name in ("freqs", "times"):
        own, wanted = getattr(content, name), getattr(first, name)
        if not same_axis(own, wanted):
            raise ValueError(
                f"{content.path} has {name} {describe_axis(own, name)}, but "
                f"{first.path} has {describe_axis(wanted, name)}. Compute them alike."
            )
    keys, order = (channel_keys(one.info.ch_names) for one in (content, first))
    if differing := sorted(set(keys) ^ set(order)):
        raise ValueError(
            f"{content.path} and {first.path} differ in the channels {differing}. "
            "Save all files with the same channels."
        )
    return content.itpc[[keys.index(key) for key in order]]
