"""A folder of BIDS derivatives as a site: each participant's epochs, once."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from mne.utils import logger

from mne_fcncp.inputs.channels import quoted
from mne_fcncp.inputs.files import as_path, later_parts
from mne_fcncp.storage import PathLike

# In order of preference: beside MNE's epochs, a .set file is the continuous recording.
_ENDINGS = (r"[-_]epo(-\d+)?\.fif(\.gz)?$", r"(_eeg)?\.set$")
_BIDS_NAME = re.compile(
    r"(sub-[a-zA-Z0-9+]+)(_[a-z]+-[a-zA-Z0-9+]+)*([-_](epo|tfr|eeg|meg))?\.[\w.]+"
)
_NOBODY = ("sub-average", "sub-emptyroom")
# How far mne-bids-pipeline has cleaned the epochs. "icafit" was filtered to fit an
# ICA, and is not meant for analysis. Other labels come between these and "clean".
_STAGES = {"icafit": 0, "none": 1, "ica": 2, "ssp": 2, "clean": 4}
_OTHER_STAGE = 3


@dataclass(frozen=True)
class Participant:
    """One person in a folder: a label such as ``"sub-01"``, and a file for each run."""

    label: str
    files: tuple[Path, ...]


@dataclass(frozen=True)
class _File:
    path: Path
    participant: str
    task: str
    session: str
    processing: str
    run: str

    @property
    def stage(self) -> int:
        return _STAGES.get(self.processing, _OTHER_STAGE)


def find_subjects(
    folder: PathLike,
    *,
    task: str | Sequence[str] | None = None,
    session: str | Sequence[str] | None = None,
    processing: str | None = None,
) -> list[Participant]:
    """List the subjects in a folder of BIDS derivatives, choosing among their files.

    A folder can itself be given wherever subjects are taken. Call this function if it
    holds several tasks or sessions, or to take only some of its participants.

    Parameters
    ----------
    folder : path-like
        A folder with files such as
        ``sub-01/ses-a/eeg/sub-01_ses-a_task-oddball_proc-clean_epo.fif``, or the folder
        of one participant. EEGLAB epochs (``.set``) are taken if there are no others.
    task : str | list of str | None
        The task's label, such as ``"oddball"``. Needed if there are several.
    session : str | list of str | None
        The session's label. Needed if there are several. The trials of all that are
        named are joined, as runs are; ``"*"`` names all.
    processing : str | None
        The label after ``proc-`` or ``desc-``, or ``"none"`` for files without one.
        ``None`` takes each participant's cleanest epochs.

    Returns
    -------
    subjects : list
        One entry for each participant, in the order of their labels. An entry has a
        ``label`` and ``files``, which are read only when they are needed.

    See Also
    --------
    mne_fcncp.tensors.read_subject : Read one file.
    """
    path = as_path(folder)
    if not path.is_dir():
        raise FileNotFoundError(f"There is no folder {path}. Check the path.")
    choice = {"task": task, "session": session, "processing": processing}
    return search_folders([path], choice)[0]


def search_folders(
    folders: Sequence[Path], choice: Mapping[str, Any]
) -> list[list[Participant]]:
    """Return each folder's participants; one in several is listed with the first."""
    first_in: dict[str, int] = {}
    found: dict[Path, _File] = {}
    for number, folder in enumerate(folders):
        for file in _scan(folder):
            first_in.setdefault(file.participant, number)
            found.setdefault(Path(os.path.abspath(file.path)), file)
    where = str(folders[0]) + " and the other folders" * (len(folders) > 1)
    files = list(found.values())
    for entity in ("task", "session", "processing"):
        files = _choose(files, entity, choice.get(entity), where)
    runs: dict[str, list[_File]] = {label: [] for label in first_in}
    for file in files:
        runs[file.participant].append(file)
    if lacking := [label for label, own in runs.items() if not own]:
        logger.info(f"In {where}, {quoted(lacking)} have none of the chosen files.")
    runs = {label: _cleanest(own) for label, own in runs.items() if own}
    _warn_if_less_clean([file for own in runs.values() for file in own])
    participants: list[list[Participant]] = [[] for _ in folders]
    for label, own in runs.items():
        paths = tuple(file.path for file in own)
        participants[first_in[label]].append(Participant(label, paths))
    return participants


def participant_of(path: PathLike) -> str | None:
    """Return the participant that a file is named after, if its name follows BIDS."""
    named = _BIDS_NAME.fullmatch(Path(path).name)
    return named[1] if named else None


def participant_folder(folder: Path) -> Path | None:
    """Return the ``sub-`` folder that ``folder`` is, or is a session or datatype of."""
    folder = Path(os.path.abspath(folder))
    if folder.name in ("eeg", "meg", "ieeg", "nirs"):
        folder = folder.parent
    if folder.name.startswith("ses-"):
        folder = folder.parent
    return folder if folder.name.startswith("sub-") else None


def _scan(folder: Path) -> list[_File]:
    """Return the epochs in ``folder``, or in the one pipeline's output below it."""
    below = folder if folder.name == "derivatives" else folder / "derivatives"
    pipelines = [below, *sorted(below.glob("*"))] if below.is_dir() else []
    for ending in _ENDINGS:
        found = {folder: _files_in(folder, ending)}
        if not found[folder]:
            found = {p: own for p in pipelines if (own := _files_in(p, ending))}
        if len(found) > 1:
            raise ValueError(
                f"{folder} holds the epochs of several pipelines, in "
                f"{quoted(found)}. Give one of those folders."
            )
        for root, files in found.items():
            _warn_if_left_out(root, files)
            return files
    raise FileNotFoundError(
        f"{folder} is a folder without BIDS epochs, such as "
        "sub-01/eeg/sub-01_task-a_epo.fif. Name its files, as in "
        f"'{folder / '*-epo.fif'}'."
    )


def _files_in(root: Path, ending: str) -> list[_File]:
    if participant_folder(root):
        paths = list(root.rglob("*"))
    else:
        tops = list(root.glob("sub-*"))
        paths = [*tops, *(path for top in tops for path in top.rglob("*"))]
    paths = [
        path
        for path in paths
        if re.search(ending, path.name, re.IGNORECASE) and path.name[0] != "."
    ]
    later = later_parts(paths)
    described = (
        _describe(p, ending) for p in sorted(paths) if p.resolve() not in later
    )
    files = [file for file in described if file and file.participant not in _NOBODY]
    return sorted(files, key=lambda file: _in_order(file.participant))


def _describe(path: Path, ending: str) -> _File | None:
    stem = re.sub(ending, "", path.name, flags=re.IGNORECASE)
    entities = dict(re.findall(r"(?:^|_)([a-z]+)-([^_]+)", stem))
    owner = participant_folder(path.parent)
    if not (owner or "sub" in entities):
        return None
    folders = Path(os.path.abspath(path)).parent.parts[-2:]
    session = next((name[4:] for name in folders if name.startswith("ses-")), "none")
    return _File(
        path,
        participant_of(path) or (owner.name if owner else f"sub-{entities['sub']}"),
        entities.get("task", "none"),
        entities.get("ses", session),
        entities.get("proc", entities.get("desc", "none")),
        entities.get("run", ""),
    )


def _choose(files: list[_File], entity: str, wanted: Any, where: str) -> list[_File]:
    """Return the files whose task, session or processing is among ``wanted``."""
    labels = sorted({getattr(file, entity) for file in files}, key=_in_order)
    advice = (
        f"with --{entity} {labels[0]}, or in Python with "
        f"mne_fcncp.find_subjects(folder, {entity}={labels[0]!r})"
    )
    wanted = [wanted] if isinstance(wanted, str | int) else list(wanted or ())
    if not wanted:
        if len(labels) > 1 and entity != "processing":
            raise ValueError(
                f"there are several {entity}s in {where}: {labels}. Choose one "
                f"{advice}."
            )
        return files
    chosen = set()
    for name in wanted:
        pattern = re.sub(r"^(task|ses|proc|desc)-", "", str(name))
        if not (matches := [label for label in labels if fnmatchcase(label, pattern)]):
            raise ValueError(
                f"there is no {entity} {name!r} in {where}. Choose from {labels}."
            )
        chosen.update(matches)
    return [file for file in files if getattr(file, entity) in chosen]


def _cleanest(files: list[_File]) -> list[_File]:
    """Return one file for each of a participant's runs."""
    chosen = []
    for session, task in sorted({(file.session, file.task) for file in files}):
        own = [file for file in files if (file.session, file.task) == (session, task)]
        best = max(file.stage for file in own)
        # A file without a run holds the trials of all runs.
        joined = any(not file.run and file.stage == best for file in own)
        runs = {""} if joined else {file.run for file in own} - {""}
        for run in sorted(runs, key=_in_order):
            versions = [file for file in own if file.run == run]
            stage = max(file.stage for file in versions)
            first, *others = (file for file in versions if file.stage == stage)
            if others:
                raise ValueError(
                    f"{first.participant} has both {first.path} and {others[0].path}, "
                    "which may hold the same trials. Choose with --processing or "
                    "find_subjects(folder, processing=...), or name the files with a "
                    "pattern."
                )
            chosen.append(first)
    return chosen


def _warn_if_left_out(root: Path, files: list[_File]) -> None:
    folders = {path.name for path in root.glob("sub-*") if path.is_dir()}
    if empty := sorted(folders - {file.participant for file in files} - {*_NOBODY}):
        warnings.warn(
            f"{root} has no epochs for {quoted(empty)}, who are left out.",
            RuntimeWarning,
            stacklevel=2,
        )


def _warn_if_less_clean(files: list[_File]) -> None:
    best = max(files, key=lambda file: file.stage)
    if others := [file for file in files if file.processing != best.processing]:
        warnings.warn(
            f"{quoted(file.path for file in others)} will be used, although "
            f"{best.participant} has {best.processing!r} epochs. To take only those, "
            f"use --processing {best.processing} or find_subjects(folder, "
            f"processing={best.processing!r}).",
            RuntimeWarning,
            stacklevel=2,
        )


def _in_order(label: str) -> list[Any]:
    """Return a key by which ``run-2`` comes before ``run-10``."""
    parts = re.split(r"(\d+)", label)
    return [[int(p) if n % 2 else p for n, p in enumerate(parts)], label]
