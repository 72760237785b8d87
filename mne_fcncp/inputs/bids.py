"""A folder of BIDS derivatives as a site: each participant's epochs, once."""

import glob
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from mne.utils import logger

from mne_fcncp.inputs.channels import quoted
from mne_fcncp.inputs.eeglab import is_continuous
from mne_fcncp.inputs.filenames import (
    NO_LABEL,
    NamedFile,
    describe_file,
    in_order,
    participant_folder,
)
from mne_fcncp.inputs.files import as_path, later_parts
from mne_fcncp.inputs.versions import choose_versions, stage
from mne_fcncp.progress import warn
from mne_fcncp.storage import PathLike

# In order of preference: beside MNE's epochs, a .set file is the continuous recording.
_ENDINGS = (r"[-_]epo(-\d+)?\.fif(\.gz)?$", r"\.set$")
_NOBODY = ("sub-average", "sub-emptyroom")
# mne-bids-pipeline filters these epochs to fit an ICA, and gives them no task.
_ICA_FIT = "icafit"
_DEEPEST = 6  # folders down to which an error looks for epochs to point at


@dataclass(frozen=True)
class Participant:
    """One person in a folder: a label such as ``"sub-01"``, and a file for each run.

    ``seen`` has, for everyone in the folder, all the files that were chosen from.
    """

    label: str
    files: tuple[Path, ...]
    seen: Mapping[str, Sequence[Path]] = field(
        default_factory=dict, compare=False, repr=False
    )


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
        The label after ``proc-`` or ``desc-``, another word of the files' names, or
        ``"none"`` for files without one. ``None`` takes each participant's cleanest
        epochs, and asks if the names do not say which those are.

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
    found: dict[str, NamedFile] = {}
    seen: dict[str, list[Path]] = {}
    for number, folder in enumerate(folders):
        for file in _scan(folder, seen):
            first_in.setdefault(file.participant, number)
            found.setdefault(os.path.abspath(file.path), file)
    where = str(folders[0]) + " and the other folders" * (len(folders) > 1)
    runs: dict[str, list[Path]] = {label: [] for label in first_in}
    for file in choose_versions(_narrow(list(found.values()), choice, where)):
        runs[file.participant].append(file.path)
    if lacking := [label for label, own in runs.items() if not own]:
        logger.info(f"In {where}, {quoted(lacking)} have none of the chosen files.")
    participants: list[list[Participant]] = [[] for _ in folders]
    for label, own in runs.items():
        if own:
            participants[first_in[label]].append(Participant(label, (*own,), seen))
    return participants


def _scan(folder: Path, seen: dict[str, list[Path]]) -> list[NamedFile]:
    """Return the epochs in ``folder`` or its one pipeline, and add all to ``seen``."""
    below = folder if folder.name == "derivatives" else folder / "derivatives"
    places = dict.fromkeys([folder, below, *sorted(below.glob("*/"))])
    found: dict[Path, list[NamedFile]] = {}
    for ending in _ENDINGS:
        more = {p: own for p in places if p not in found and (own := _list(p, ending))}
        if found or len(more) > 1:  # BIDS keeps the continuous recordings at the root
            cut = {place: own for place, own in more.items() if _has_epochs(own)}
            more = cut if found or cut else {folder: more.get(folder, [])}
        if not found and len(more) > 1 and folder not in more:
            raise ValueError(
                f"{folder} holds the epochs of several pipelines, in "
                f"{quoted(more)}. Give one of those folders."
            )
        found |= more
    if not any(found.values()):
        raise FileNotFoundError(_no_epochs(folder))
    root, *others = found
    if others:
        warn(
            f"The epochs in {root} will be used, and not those in {quoted(others)}. To "
            f"choose, give one of those folders, or '{root / 'sub-*'}'."
        )
    everyone = {p.name for top in (folder, root) for p in top.glob("sub-*/")} - {
        *_NOBODY
    }
    if empty := sorted(everyone - {file.participant for file in found[root]}):
        warn(f"{root} has no epochs for {quoted(empty)}, who are left out.")
    for label in empty:
        seen.setdefault(label, [])
    for file in (file for own in found.values() for file in own):
        seen.setdefault(file.participant, []).append(file.path)
    return found[root]


def _has_epochs(files: list[NamedFile]) -> bool:
    """Judge by the first participant, as a continuous recording is slow to read."""
    first = [file for file in files if file.participant == files[0].participant]
    return not all(is_continuous(file.path) for file in first)


def _list(root: Path, ending: str) -> list[NamedFile]:
    if participant_folder(root):
        paths = list(root.rglob("*"))
    else:
        tops = list(root.glob("sub-*"))
        paths = [*tops, *(path for top in tops for path in top.rglob("*"))]
    paths = [path for path in paths if _ends_in(path, ending)]
    later = later_parts(paths)
    described = (describe_file(p) for p in sorted(paths) if p.resolve() not in later)
    files = [file for file in described if file and file.participant not in _NOBODY]
    return sorted(files, key=lambda file: in_order(file.participant))


def _ends_in(path: Path, ending: str) -> bool:
    return bool(re.search(ending, path.name, re.IGNORECASE)) and path.name[0] != "."


def _no_epochs(folder: Path) -> str:
    """Say that a folder will not do, and point to what would."""
    text = (
        f"{folder} is a folder without BIDS epochs, such as "
        "sub-01/eeg/sub-01_task-a_epo.fif."
    )
    owner = participant_folder(folder)
    top = owner.parent / "derivatives" if owner else folder
    for depth in range(_DEEPEST + 1):
        for path in sorted(top.glob("*/" * depth + "*")):
            if not any(_ends_in(path, ending) for ending in _ENDINGS):
                continue
            if home := participant_folder(path.parent):
                return f"{text} Give '{home.parent}', or sub- folders in it."
            ending = "".join(re.findall(r"(?i)[-_]epo\b.*|\.set$", path.name)[-1:])
            pattern = Path(glob.escape(str(top)), *"*" * depth, f"*{ending}")
            return f"{text} Name its files, as in '{pattern}'."
    return f"{text} Cut the recordings into epochs, and save those under such names."


def _narrow(
    files: list[NamedFile], choice: Mapping[str, Any], where: str
) -> list[NamedFile]:
    """Return the files of the chosen task, session and processing."""
    wanted = {key: _patterns(choice.get(key)) for key in ("task", "session")}
    processing = _patterns(choice.get("processing"))
    for_ica = [file for file in files if _ICA_FIT in file.labels]
    if _ICA_FIT in processing:
        files = for_ica or files
    elif not (files := [file for file in files if _ICA_FIT not in file.labels]):
        raise ValueError(
            f"{where} has only the epochs that were filtered to fit an ICA. Run "
            "mne-bids-pipeline to the end of its preprocessing."
        )
    for entity, patterns in wanted.items():
        files = _choose(files, entity, patterns, where)
    if processing:
        return _choose_processing(files, processing, where)
    if for_ica and not any(map(stage, files)):
        warn(
            f"In {where}, an ICA was fitted and not applied, so uncleaned epochs will "
            "be used. Run mne-bids-pipeline to the end of its preprocessing, or "
            "confirm with --processing none or find_subjects(folder, "
            "processing='none')."
        )
    return files


def _patterns(wanted: Any) -> list[str]:
    names = [wanted] if isinstance(wanted, str | int) else wanted or ()
    return [re.sub(r"^(task|ses|proc|desc)-", "", str(name)) for name in names]


def _choose(
    files: list[NamedFile], entity: str, patterns: list[str], where: str
) -> list[NamedFile]:
    """Return the files whose task or session is among ``patterns``."""
    labels = sorted({getattr(file, entity) for file in files}, key=in_order)
    if not patterns and len(labels) > 1:
        example = getattr(max(files, key=stage), entity)
        raise ValueError(
            f"there are several {entity}s in {where}: {labels}. Choose one with "
            f"--{entity} {example}, or in Python with "
            f"mne_fcncp.find_subjects(folder, {entity}={example!r})."
        )
    chosen = _matches(labels, patterns or labels, entity, where)
    return [file for file in files if getattr(file, entity) in chosen]


def _choose_processing(
    files: list[NamedFile], patterns: list[str], where: str
) -> list[NamedFile]:
    """Return a participant's files of just this name, or else those that include it."""

    def names(file: NamedFile) -> set[str]:
        return {file.version, *file.labels, *(file.processing or [NO_LABEL])}

    labels = sorted(set().union(*map(names, files)), key=in_order)
    chosen = _matches(labels, patterns, "processing", where)
    exact = {file.participant for file in files if file.version in chosen}
    return [
        file
        for file in files
        if chosen & ({file.version} if file.participant in exact else names(file))
    ]


def _matches(
    labels: list[str], patterns: list[str], entity: str, where: str
) -> set[str]:
    chosen = set()
    for pattern in patterns:
        matches = [x for x in labels if x == pattern or fnmatchcase(x, pattern)]
        if not matches:
            raise ValueError(
                f"there is no {entity} {pattern!r} in {where}. Choose from {labels}."
            )
        chosen.update(matches)
    return chosen
