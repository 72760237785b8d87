"""The folder of results that the commands leave."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
from mne.utils import logger

from mne_fcncp.storage import PathLike, atomic_path
from mne_fcncp.tables import write_csv
from mne_fcncp.viz.labels import held_components, is_federated
from mne_fcncp.viz.report.document import assemble_report
from mne_fcncp.viz.report.pages import PAGE_NAME, render_pages

if TYPE_CHECKING:
    from mne_fcncp.decomposition import FCNCP, NCP

MODEL = "model-fcncp.h5"
COMPONENTS = "components.csv"
LOADINGS = "loadings.csv"
SHARED = "shared.csv"
REPORT = "report.html"
FIGURES = "figures"
_FORMATS = ("png", "pdf")


def check_outputs(folder: PathLike, *, overwrite: bool = False) -> Path:
    """Refuse a folder that `write_outputs` could not or may not write to.

    Call it before a fit. It changes nothing, and other files in the folder are no
    obstacle.

    Parameters
    ----------
    folder : path-like
        The folder, which need not exist.
    overwrite : bool
        Whether earlier results in it may be replaced.

    Returns
    -------
    folder : pathlib.Path
        The folder.
    """
    path = Path(folder).expanduser()
    for wanted in (path, path / FIGURES):
        nearest = next(
            place for place in (wanted, *wanted.parents) if os.path.lexists(place)
        )
        if not nearest.is_dir():
            raise NotADirectoryError(
                f"Cannot write results to {path}: {nearest} is not a folder. Move it, "
                "or choose another folder."
            )
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise PermissionError(
                f"Cannot write results to {path}: {nearest} is read-only. Choose "
                "another folder."
            )
    earlier = _results_in(path)
    for taken in filter(Path.is_dir, earlier):
        raise IsADirectoryError(
            f"Cannot write results to {path}: {taken} is a folder. Move it, or choose "
            "another folder."
        )
    if earlier and not overwrite:
        raise FileExistsError(
            f"{path} already holds results ({earlier[0].name}). Choose another folder, "
            "or replace them with --overwrite (in Python, overwrite=True)."
        )
    return path


def write_outputs(
    model: FCNCP | NCP, folder: PathLike, *, overwrite: bool = False
) -> Path:
    """Write a fitted model, its tables, its figures and its report to a folder.

    Parameters
    ----------
    model : FCNCP | NCP
        A fitted model.
    folder : path-like
        The folder. It is created if need be.
    overwrite : bool
        Whether to replace earlier results, all of them. Other files are left alone.

    Returns
    -------
    report : pathlib.Path
        The report's file.
    """
    tables = _tables(model)
    path = check_outputs(folder, overwrite=overwrite)
    earlier = _results_in(path)
    (path / FIGURES).mkdir(parents=True, exist_ok=True)
    model.save(path / MODEL, overwrite=overwrite)  # first: nothing later can lose it
    for stale in earlier:
        if stale.name != MODEL:
            stale.unlink()
    for name, table in tables.items():
        write_csv(table, path / name, overwrite=False)
    logger.info(f"Saved {path / MODEL}. Drawing the figures.")
    pages = list(render_pages(model, _FORMATS))
    for page in pages:
        for kind, content in page.files.items():
            with atomic_path(path / FIGURES / f"{page.name}.{kind}", False) as scratch:
                scratch.write_bytes(content)
    with atomic_path(path / REPORT, False) as scratch:
        assemble_report(model, pages).save(scratch, open_browser=False, verbose=False)
    return path / REPORT


def _results_in(folder: Path) -> list[Path]:
    named = [folder / name for name in (MODEL, REPORT, COMPONENTS, LOADINGS, SHARED)]
    return [path for path in named if path.exists()] + [
        path
        for kind in _FORMATS
        for path in sorted((folder / FIGURES).glob(f"*.{kind}"))
        if PAGE_NAME.fullmatch(path.stem)
    ]


def _tables(model: FCNCP | NCP) -> dict[str, pd.DataFrame]:
    tables = {COMPONENTS: model.summary()}
    loadings = {site.site: site.to_data_frame() for site in held_components(model)}
    if not is_federated(model):
        return tables | {LOADINGS: loadings[None]}
    if loadings:
        tables[LOADINGS] = pd.concat(loadings, names=["site", None]).droplevel(1)
    profiles = [
        (component, mode, label, loading)
        for mode, shared in model.shared_.items()
        for component, profile in enumerate(shared.T)
        for label, loading in zip(model.coords_[mode].tolist(), profile, strict=True)
    ]
    columns = ["component", "mode", "label", "loading"]
    return tables | {SHARED: pd.DataFrame(profiles, columns=columns, dtype=object)}
