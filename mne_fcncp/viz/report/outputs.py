"""The folder of results that the commands leave."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from mne.utils import logger

from mne_fcncp.storage import (
    PathLike,
    atomic_path,
    check_writable,
    flush_folder,
    write_error,
    writing,
)
from mne_fcncp.tables import TABLE_NAMES, write_csv
from mne_fcncp.viz.report.document import assemble_report
from mne_fcncp.viz.report.mne_files import (
    FILE_NAME,
    average_files,
    map_files,
    write_mne_files,
)
from mne_fcncp.viz.report.pages import PAGE_NAME
from mne_fcncp.viz.report.printing import print_figure
from mne_fcncp.viz.report.views import View

if TYPE_CHECKING:
    from mne_fcncp.decomposition.averages import Averages
    from mne_fcncp.decomposition.comparison import Comparison
    from mne_fcncp.viz.labels import Model

MODEL = "model-fcncp.h5"
REPORT = "report.html"
FIGURES = "figures"
MNE_FILES = "mne-files"
_FORMATS = ("png", "pdf")
# Where new results wait until they are complete and can replace the earlier ones.
_PENDING = "pending-results"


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
    for earlier in _check_folder(path, overwrite):
        with writing(earlier):
            earlier.replace(earlier)  # Windows refuses this for a file that is open
    return path


def write_outputs(
    model: Model,
    folder: PathLike,
    *,
    tests: Mapping[str, Comparison] | None = None,
    averages: Averages | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a fitted model, its tables, its figures and its report to a folder.

    The files are readable by their owner only, since they hold subjects' loadings.

    Parameters
    ----------
    model : FCNCP | JointNCP | NCP
        A fitted model.
    folder : path-like
        The folder. It is created if need be.
    tests : dict of Comparison | None
        Results to add by name, as in the model's ``report``.
    averages : Averages | None
        The grand averages. None takes the study's.
    overwrite : bool
        Whether to replace earlier results, all of them. They stay as they are until
        the new ones are complete. Other files are left alone.

    Returns
    -------
    report : pathlib.Path
        The report's file.
    """
    view = model._view(tests, averages)
    path = Path(folder).expanduser()
    earlier = _check_folder(path, overwrite)
    draft = path / _PENDING if earlier else path
    with writing(draft):
        _remove_results(path / _PENDING)
        (draft / FIGURES).mkdir(parents=True, exist_ok=True)
    model.save(draft / MODEL)  # first: nothing later can lose it
    logger.info("Saved the model. Drawing the figures.")
    try:
        for name, table in view.tables().items():
            write_csv(table, draft / name, overwrite=False)
        objects = average_files(view.averages) if view.averages else {}
        if objects := objects | map_files(view.tests):
            write_mne_files(objects, draft / MNE_FILES, overwrite=False)
        _write_pages(view, draft)
        if earlier:
            _replace_results(path, draft)
    except OSError as error:
        then = (
            f"The model is saved as {draft / MODEL}. To write the rest, run the same "
            "command again; 'fit' and 'demo' then need --overwrite."
        )
        raise write_error(path, error, then) from None
    return path / REPORT


def _check_folder(path: Path, overwrite: bool) -> list[Path]:
    """Return the earlier results in a folder that can and may be written to."""
    for wanted in (path, path / FIGURES, path / MNE_FILES):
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
        check_writable(nearest)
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
    return earlier


def _write_pages(view: View, folder: Path) -> None:
    drawn = []
    for page in view.pages():
        files = print_figure(page.plot, _FORMATS)
        for kind, content in files.items():
            path = folder / FIGURES / f"{page.name}.{kind}"
            with atomic_path(path, False) as scratch:
                scratch.write_bytes(content)
        drawn.append((page, files["png"]))
    report = assemble_report(view, drawn)
    with atomic_path(folder / REPORT, False) as scratch:
        report.save(scratch, open_browser=False, overwrite=True, verbose=False)


def _replace_results(folder: Path, draft: Path) -> None:
    """Put the results in ``draft`` in place of all those in ``folder``, or of none."""
    aside = draft / "replaced"
    _remove_results(aside)
    with ExitStack() as undo:
        for source, target in ((folder, aside), (draft, folder)):
            for old in _results_in(source):
                new = target / old.relative_to(source)
                with writing(old):
                    new.parent.mkdir(parents=True, exist_ok=True)
                    old.replace(new)
                undo.callback(new.replace, old)
        undo.pop_all()
    for place in (folder, folder / FIGURES, folder / MNE_FILES):
        flush_folder(place)
    for place in (aside, draft):
        _remove_results(place)


def _remove_results(folder: Path) -> None:
    for path in _results_in(folder):
        path.unlink()
    for place in (folder / FIGURES, folder / MNE_FILES, folder):
        with suppress(OSError):  # it is not there, or holds something else
            place.rmdir()


def _results_in(folder: Path) -> list[Path]:
    named = [folder / name for name in (MODEL, REPORT, *TABLE_NAMES)]
    for_mne = sorted((folder / MNE_FILES).glob("*"))
    named += [path for path in for_mne if FILE_NAME.fullmatch(path.name)]
    return [path for path in named if path.exists()] + [
        path
        for kind in _FORMATS
        for path in sorted((folder / FIGURES).glob(f"*.{kind}"))
        if PAGE_NAME.fullmatch(path.stem)
    ]
