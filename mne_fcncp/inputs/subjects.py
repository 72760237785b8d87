"""Subjects as users give them: objects, dicts of conditions, or files."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.time_frequency import BaseTFR, read_tfrs

from mne_fcncp.inputs.eeglab import read_eeglab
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


def list_subjects(X: Any, site: str | None) -> list[Subject]:
    """Give each subject in ``X`` a label of its own."""
    single = isinstance(X, (*_SINGLE, os.PathLike)) or not isinstance(X, Iterable)
    sources = [X] if single else list(X)
    if not sources:
        raise ValueError(
            f"{site_prefix(site)}: the list is empty. Give at least one subject."
        )
    paths = [Path(s) if isinstance(s, str | os.PathLike) else None for s in sources]
    labels = [
        Path(path.name.removesuffix(".gz")).stem if path else str(number)
        for number, path in enumerate(paths, 1)
    ]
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


def loaded(source: Any) -> Any:
    """Return ``source`` in memory, less rejected trials; the original is left alone."""
    if isinstance(source, str | os.PathLike):
        return read_subject(source)
    if isinstance(source, mne.BaseEpochs) and not source.preload:
        with mne.use_log_level("error"):
            return source.copy().load_data()
    return source


def trials_of(event_id: dict[str, int], codes: Any, condition: str) -> np.ndarray:
    """Return the trials of an event name or, if there is no such name, of a tag."""
    names = [condition]
    if condition not in event_id:
        names = mne.event.match_event_names(event_id, names, on_missing="ignore")
    return np.flatnonzero(np.isin(codes, [event_id[name] for name in names]))


def read_subject(path: PathLike) -> Any:
    """Read one subject's epochs or time-frequency data.

    Parameters
    ----------
    path : path-like
        MNE epochs (``.fif``, ``.fif.gz``), EEGLAB epochs (``.set``) or MNE
        time-frequency data (``.h5``, ``.hdf5``). Pickled content is refused.

    Returns
    -------
    subject : mne.Epochs | EpochsTFR | AverageTFR | dict
        The data, in memory. A file of several averages gives a dict of them, by
        their ``comment``. EEGLAB epochs are named after their event at time zero.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        advice = "Check the path."
        if path.is_dir() or "*" in str(path):
            advice = "List the subjects' files, as sorted(glob.glob(pattern)) does."
        raise FileNotFoundError(f"There is no file {path}. {advice}")
    name = path.name.lower()
    if name.endswith((".fif", ".fif.gz")):
        read, content = mne.read_epochs, "MNE epochs"
    elif name.endswith(".set"):
        read, content = read_eeglab, "EEGLAB epochs"
    elif name.endswith((".h5", ".hdf5")):
        read, content = read_tfrs, "MNE time-frequency data"
    else:
        raise ValueError(
            f"{path} is not of a known kind. Give MNE epochs (.fif, .fif.gz), EEGLAB "
            "epochs (.set) or MNE time-frequency data (.h5, .hdf5)."
        )
    try:
        found = read(path, verbose="error")  # MNE would warn about the file's name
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
