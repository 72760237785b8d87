"""Averages and the maps of tests, as files that MNE opens."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mne_fcncp.storage import PathLike, atomic_path, check_free, writing
from mne_fcncp.viz.labels import file_name

if TYPE_CHECKING:
    from mne_fcncp.decomposition.averages import Averages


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
    return {
        file_name("average", index, cell) + ending: objects[cell]
        for index, cell in enumerate(averages.cells.index)
        for ending, objects in kinds.items()
        if cell in objects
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
        with atomic_path(file, overwrite) as scratch:
            held.save(scratch, overwrite=True, verbose="error")
    return files
