"""What a file's path says of it, whether or not it keeps strictly to BIDS."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from mne_fcncp.storage import PathLike

NO_LABEL = "none"
_ENDING = re.compile(
    r"([-_](epo|tfr|eeg|meg)(-\d+)?)?(\.fif|\.set|\.h5|\.hdf5)?(\.gz)?$", re.IGNORECASE
)
_PREFIX = re.compile(r"(?<![^\W_])sub-(?=[^\W_])", re.IGNORECASE)
_ENTITY = re.compile(r"_[a-z]+-[^\W_]")
# Where no entity ends a label, its number does: EMI_301 in sub-EMI_301_cleaned.
_LABEL = re.compile(
    r"([^\W\d_]+[-_](?!run|block))*[^-_]*\d[^-_]*([-_]\d{2,}(?![^-_]))*"
    r"|[^_]+(_[A-Z](?![^_]))*"
)
_RUN = re.compile(r"(?:run|block)-?(\d+)|run-(.+)")
_SAY_NOTHING = re.compile(r"split-\d+|eeg|meg|")


@dataclass(frozen=True)
class NamedFile:
    """A participant's file.

    ``processing`` has the labels after ``proc-`` and ``desc-``. ``labels`` has those,
    and whatever else tells versions of a run apart: ``acq-fast``, or ``cleaned``.
    """

    path: Path
    participant: str
    task: str
    session: str
    run: str
    processing: tuple[str, ...]
    labels: tuple[str, ...]

    @property
    def version(self) -> str:
        """The name by which a user chooses this file among those of its run."""
        return "_".join(self.labels) or NO_LABEL


def without_ending(name: str) -> str:
    """Return a file's name without an ending such as ``-epo.fif``."""
    return _ENDING.sub("", name, count=1)


def after_sub(name: str) -> str | None:
    """Return what stands between ``sub-`` and the next entity, such as ``_task-``."""
    _, *named = _PREFIX.split(without_ending(name))
    return _ENTITY.split(named[-1])[0] if named else None


def participant_folder(folder: Path) -> Path | None:
    """Return the ``sub-`` folder that ``folder`` is, or is a session or datatype of."""
    folder = Path(os.path.abspath(folder))
    if folder.name in ("eeg", "meg", "ieeg", "nirs"):
        folder = folder.parent
    if folder.name.startswith("ses-"):
        folder = folder.parent
    return folder if folder.name.startswith("sub-") else None


def describe_file(fname: PathLike) -> NamedFile | None:
    """Return what a path says, or None if it names no participant."""
    path = Path(fname)
    participant, rest = _split(without_ending(path.name), path.parent)
    if participant is None:
        return None
    folders = Path(os.path.abspath(path)).parent.parts[-2:]
    session = next((name[4:] for name in folders if name.startswith("ses-")), NO_LABEL)
    task, run, processing, labels = NO_LABEL, "", [], []
    for word in rest.strip("-_").split("_"):
        entity, _, label = word.partition("-")
        if entity == "task" and label:
            task = label
        elif entity == "ses" and label:
            session = label
        elif numbered := _RUN.fullmatch(word):
            run += numbered[1] or numbered[2]
        elif entity in ("proc", "desc") and label:
            processing.append(label)
            labels.append(label)
        elif not _SAY_NOTHING.fullmatch(word):
            labels.append(word)
    return NamedFile(path, participant, task, session, run, (*processing,), (*labels,))


def _split(stem: str, folder: Path) -> tuple[str | None, str]:
    """Return the participant, and the rest of the name."""
    owner, label = participant_folder(folder), after_sub(stem)
    if owner and re.match(rf"{re.escape(owner.name)}([-_]|$)", stem):
        return owner.name, stem.removeprefix(owner.name)
    if label is None:
        return owner.name if owner else None, stem
    if stem.endswith(label) and (shorter := _LABEL.match(label)):
        label = shorter[0]
    return f"sub-{label}", re.sub(f"(?i)sub-{re.escape(label)}", "", stem)


def participant_of(path: PathLike) -> str | None:
    """Return the participant that a file is named after, if there is no doubt of it."""
    file = describe_file(path)
    if file is None or after_sub(file.path.name) is None:
        return None
    # Without a folder to say so, sub-S1_P03 may be another person than sub-S1_P04.
    words = [label for label in file.labels if label not in file.processing]
    numbered = any(re.search(r"\d", word) and "-" not in word for word in words)
    doubt = numbered and not participant_folder(file.path.parent)
    return None if doubt else file.participant


def in_order(label: str) -> tuple[list[int | str], str]:
    """Return a key by which ``run-2`` comes before ``run-10``."""
    parts = re.split(r"(\d+)", label)
    return [int(part) if n % 2 else part for n, part in enumerate(parts)], label
