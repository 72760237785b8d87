"""Averages and the maps of tests, as files that MNE opens."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from mne_fcncp.storage import PathLike, atomic_path, check_free, writing
from mne_fcncp.tensors.labelled import tensor_info
from mne_fcncp.tensors.mne_objects import as_tfr
from mne_fcncp.viz.labels import file_name

if TYPE_CHECKING:
    from mne_fcncp.decomposition.averages import Averages
    from mne_fcncp.decomposition.comparison import Comparison

# Every name that such a file gets, and no other.
FILE_NAME = re.compile(
    r"(average\d+[a-z0-9-]*(_error)?|test\d+[a-z0-9-]*_(t|estimate))-(ave\.fif|tfr\.h5)"
)


def average_files(averages: Averages) -> dict[str, Any]:
    """Return each cell's objects by the names of their files.

    Cells may differ in their electrodes, so they cannot share a FIF file.
    """
    kinds = {
        "-ave.fif": averages.evoked,
        "_error-ave.fif": averages.evoked_error,
        "-tfr.h5": averages.tfr,
        "_error-tfr.h5": averages.tfr_error,
    }
    for evoked in [*kinds["-ave.fif"].values(), *kinds["_error-ave.fif"].values()]:
        if not all(map(str.isascii, evoked.ch_names)):
            evoked.rename_channels(_as_ascii, verbose=False)
    return {
        file_name("average", index, cell) + ending: objects[cell]
        for index, cell in enumerate(averages.cells.index)
        for ending, objects in kinds.items()
        if cell in objects
    }


def _as_ascii(name: str) -> str:
    """Spell a channel as FIF can hold it, and as MNE does for other text."""
    return name.encode("ascii", "xmlcharrefreplace").decode()


def map_files(tests: Mapping[str, Comparison]) -> dict[str, Any]:
    """Return the estimate and t of each test of the whole map, in the same way."""
    return {
        f"{file_name('test', index, name)}_{what}-tfr.h5": as_tfr(
            maps, tensor_info(maps), int(test.table["n_subjects"].max()), name
        )
        for index, (name, test) in enumerate(tests.items())
        for what, maps in (test.maps or {}).items()
        if maps.notnull().any()
    }


def write_mne_files(
    objects: Mapping[str, Any], folder: PathLike, overwrite: bool
) -> list[Path]:
    """Write Evoked and AverageTFR objects under their names, each whole or not."""
    path = Path(folder).expanduser()
    with writing(path):
        path.mkdir(parents=True, exist_ok=True)
    files = [check_free(path / name, overwrite) for name in objects]
    for file, held in zip(files, objects.values(), strict=True):
        # MNE's HDF5 needs file locks, which a network drive may lack.
        with atomic_path(file, overwrite) as scratch, TemporaryDirectory() as local:
            held.save(Path(local, file.name), verbose=False)
            scratch.write_bytes(Path(local, file.name).read_bytes())
    return files
