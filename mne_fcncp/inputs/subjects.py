"""Subjects as users give them: objects, dicts of conditions, files or folders."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import mne
from mne.time_frequency import BaseTFR, read_tfrs

from mne_fcncp.inputs.bids import Participant, search_folders
from mne_fcncp.inputs.eeglab import read_eeglab
from mne_fcncp.inputs.files import FIF, as_path, expand, is_pattern, later_parts
from mne_fcncp.inputs.notes import Note, tell
from mne_fcncp.inputs.projectors import pending_projectors, projected
from mne_fcncp.inputs.runs import join_runs
from mne_fcncp.progress import log_level
from mne_fcncp.storage import PathLike

_SINGLE = (mne.BaseEpochs, BaseTFR, mne.io.BaseRaw, mne.Evoked, Mapping, str)
_REFUSALS = (FileNotFoundError, PermissionError, OSError, TypeError, ValueError)


@dataclass(frozen=True)
class Subject:
    """One subject's data, not yet loaded, and what to call it."""

    source: Any
    label: str
    site: str | None

    @property
    def name(self) -> str:
        """Site and subject, as messages give them."""
        label = self.label if self.label.isdigit() else repr(self.label)
        site = "" if self.site is None else f"site {self.site!r}, "
        return f"{site}subject {label}"

    @property
    def where(self) -> str:
        """`name`, to start a sentence."""
        return "S" + self.name[1:]


def site_prefix(site: str | None) -> str:
    """Return the start of a message about a whole site."""
    return "Subjects" if site is None else f"Site {site!r}"


@contextmanager
def blame(subject: Subject | str | None) -> Iterator[None]:
    """Put the subject, or words such as a site's name, in front of any refusal."""
    try:
        yield
    except _REFUSALS as error:
        if subject is None:
            raise
        kind = next(kind for kind in _REFUSALS if isinstance(error, kind))
        raise kind(f"{getattr(subject, 'where', subject)}: {error}") from error


def reusable(X: Any) -> Any:
    """Return a generator as a list. Epochs are iterators too, but over trials."""
    return list(X) if isinstance(X, Iterator) and not isinstance(X, _SINGLE) else X


def list_sources(X: Any, choice: Mapping[str, Any] | None = None) -> list[Any]:
    """Return one entry per subject, with patterns and folders expanded in place.

    ``choice`` has the keywords of `find_subjects`, for the folders.
    """
    single = isinstance(X, (*_SINGLE, os.PathLike)) or not isinstance(X, Iterable)
    entries: list[Any] = []
    for entry in [X] if single else X:
        if not isinstance(entry, str | os.PathLike):
            entries.append(entry)
        elif is_pattern(path := as_path(entry)):
            seen = {given.resolve() for given in entries if isinstance(given, Path)}
            entries += [match for match in expand(path) if match.resolve() not in seen]
        else:
            entries.append(path)
    paths = [entry for entry in entries if isinstance(entry, Path)]
    folders = [path for path in paths if path.is_dir()]
    if not folders and any((choice or {}).values()):
        raise ValueError(
            "a task, session or processing is chosen, and no folder is given. Give the "
            "BIDS folder, or leave the choice out."
        )
    found = iter(search_folders(folders, choice or {}) if folders else ())
    later = later_parts(paths) if len(paths) > 1 else set()
    sources = []
    for entry in entries:
        if isinstance(entry, Path) and entry.is_dir():
            sources += next(found)
        elif not (isinstance(entry, Path) and entry.resolve() in later):
            sources.append(entry)
    return sources


def files_of(source: Any) -> list[Path]:
    """Return the files that a subject will be read from."""
    if isinstance(source, Mapping):
        return [path for part in source.values() for path in files_of(part)]
    if isinstance(source, str | os.PathLike):
        return [as_path(source)]
    return list(source.files) if isinstance(source, Participant) else []


def list_subjects(X: Any, site: str | None) -> list[Subject]:
    """Give each subject in ``X`` a label of its own."""
    with blame(site_prefix(site)):
        if not (sources := list_sources(X)):
            raise ValueError("the list is empty. Give at least one subject.")
    paths = [source if isinstance(source, Path) else None for source in sources]
    labels = [_label(source) or str(number) for number, source in enumerate(sources, 1)]
    counts = Counter(labels)
    labels = [
        f"{path.parent.name}/{label}"
        if counts[label] > 1 and path and path.parent.name
        else label
        for label, path in zip(labels, paths, strict=True)
    ]
    while max((counts := Counter(labels)).values()) > 1:
        labels = [
            f"{label} ({number})" if counts[label] > 1 else label
            for number, label in enumerate(labels, 1)
        ]
    return [Subject(*pair, site) for pair in zip(sources, labels, strict=True)]


def _label(source: Any) -> str | None:
    if isinstance(source, Path):
        return Path(source.name.removesuffix(".gz")).stem
    return source.label if isinstance(source, Participant) else None


def preloaded(inst: Any) -> Any:
    """Return epochs in memory, less rejected trials; the original is left alone."""
    if isinstance(inst, mne.BaseEpochs) and not inst.preload:
        with log_level("error"):
            return inst.copy().load_data()
    return inst


def loaded(source: Any, notes: list[Note] | None = None) -> Any:
    """Return ``source`` as `preloaded` does, with the projectors of epochs applied.

    What there is to say about its files is added to ``notes``, or else said at once.
    """
    if isinstance(source, mne.BaseEpochs):
        if notes is not None and (pending := pending_projectors(source.info)):
            notes.append(Note(f"applying the projectors {pending}.", warn=False))
        return projected(preloaded(source))
    if not isinstance(source, str | os.PathLike | Participant):
        return source
    found: list[Note] = [] if notes is None else notes
    runs = {path: loaded(_read_file(path, found), found) for path in files_of(source)}
    data = join_runs(runs, found) if len(runs) > 1 else runs.popitem()[1]
    if notes is None:
        tell((str(getattr(source, "label", source)), note) for note in found)
    return data


def opened(source: Any, notes: list[Note]) -> Any:
    """Return what `loaded` would, but without signals where a header will do."""
    if isinstance(source, mne.BaseEpochs):
        return preloaded(source)  # loading may reject trials
    if not isinstance(source, Mapping) and len(files := files_of(source)) == 1:
        return _read_file(files[0], notes, signals=False)
    return loaded(source, notes)


def read_subject(path: PathLike | Participant) -> Any:
    """Read one subject's epochs or time-frequency data.

    Parameters
    ----------
    path : path-like
        MNE epochs (``.fif``, ``.fif.gz``), EEGLAB epochs (``.set``) or MNE
        time-frequency data (``.h5``, ``.hdf5``). Pickled content is refused. An
        entry from `mne_fcncp.find_subjects` gives its runs, joined.

    Returns
    -------
    subject : mne.Epochs | EpochsTFR | AverageTFR | dict
        The data, in memory. A file of several averages gives a dict of them, by
        their ``comment``. EEGLAB epochs are named after their event at time zero.
    """
    return loaded(path if isinstance(path, Participant) else Path(path))


def _read_fif(path: Path, signals: bool) -> mne.BaseEpochs:
    with log_level("error"):  # or MNE would warn about the file's name
        epochs = mne.read_epochs(path, proj=False, preload=False)
        if not signals:
            return epochs
        # A trial at a time takes half the time and memory, but would project again.
        if epochs.info["projs"]:
            return mne.read_epochs(path, proj=False)
        return epochs.load_data()


def _read_file(path: Path, notes: list[Note], signals: bool = True) -> Any:
    if not path.is_file():
        advice = "Check the path."
        if path.is_dir() or "*" in str(path):
            advice = "List the subjects' files, as sorted(glob.glob(pattern)) does."
        raise FileNotFoundError(f"There is no file {path}. {advice}")
    name = path.name.lower()
    read: Callable[[Path], Any]
    if name.endswith(FIF):
        read, content = partial(_read_fif, signals=signals), "MNE epochs"
    elif name.endswith(".set"):
        read, content = partial(read_eeglab, notes=notes), "EEGLAB epochs"
    elif name.endswith((".h5", ".hdf5")):
        read, content = partial(read_tfrs, verbose="error"), "MNE time-frequency data"
    elif name.endswith(".mat"):
        raise ValueError(
            f"{path} is not of a known kind. Read FieldTrip epochs with "
            "mne.read_epochs_fieldtrip, and pass or save the result. For ERPWAVELAB "
            "files, use mne_fcncp.datasets.read_erpwavelab."
        )
    else:
        raise ValueError(
            f"{path} is not of a known kind. Give MNE epochs (.fif, .fif.gz), EEGLAB "
            "epochs (.set) or MNE time-frequency data (.h5, .hdf5)."
        )
    try:
        found = read(path)
    except (PermissionError, MemoryError):
        raise
    except Exception as error:  # the readers report damage in many ways
        if "unable to lock file" in str(error).lower():
            raise OSError(
                f"Cannot lock {path}: another program is writing it, or its drive has "
                "no locks. Set HDF5_USE_FILE_LOCKING=FALSE before starting Python."
            ) from error
        raise ValueError(
            f"Cannot read {path} as {content} ({error}). If it holds continuous or "
            "averaged signals, cut epochs first, as repeated trials are needed; if "
            "it is incomplete, copy it again."
        ) from error
    if not isinstance(found, list):
        return found
    conditions = {getattr(tfr, "comment", None): tfr for tfr in found}
    if len(conditions) < len(found) or not all(conditions):
        raise ValueError(
            f"{path} holds {len(found)} TFRs without distinct names. Set each "
            "average's comment to its condition before saving."
        )
    return conditions
