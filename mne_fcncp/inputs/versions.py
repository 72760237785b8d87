"""Which of a participant's files to take, where several are of one recording."""

import glob
from itertools import combinations
from pathlib import Path

import mne

from mne_fcncp.inputs.channels import quoted
from mne_fcncp.inputs.eeglab import is_continuous, read_eeglab
from mne_fcncp.inputs.filenames import NamedFile, in_order
from mne_fcncp.progress import warn

# How far epochs have been cleaned. Of any other label, the order is not known.
_CLEAN = 2
_STAGES = {"ica": 1, "ssp": 1, "clean": _CLEAN, "cleaned": _CLEAN}


def stage(file: NamedFile) -> int:
    """Return how far a file's name says that it is cleaned; 0 if it does not say."""
    return max((_STAGES.get(label.lower(), 0) for label in file.labels), default=0)


def choose_versions(files: list[NamedFile]) -> list[NamedFile]:
    """Return the files that hold each participant's trials once, or ask which."""
    recordings: dict[tuple[str, str, str], list[NamedFile]] = {}
    for file in sorted(files, key=lambda file: (file.session, file.task)):
        key = file.participant, file.session, file.task
        recordings.setdefault(key, []).append(file)
    doubts: list[str] = []
    runs = [run for own in recordings.values() for run in _by_run(own, doubts)]
    if doubts:
        warn(doubts[0])
    chosen = [file for run in runs for file in run]
    _warn_if_unlike(chosen, by_condition=len(chosen) > len(runs))
    return chosen


def _by_run(files: list[NamedFile], doubts: list[str]) -> list[list[NamedFile]]:
    """Return the files to take of each run. A file without a run holds all runs."""
    runs = sorted({file.run for file in files} - {""}, key=in_order)
    first = _take([file for file in files if file.run in ("", *runs[:1])], doubts)
    if not any(file.run for file in first):
        return [first]
    others = ([file for file in files if file.run == run] for run in runs[1:])
    return [first, *(_take(versions, doubts) for versions in others)]


def _take(versions: list[NamedFile], doubts: list[str]) -> list[NamedFile]:
    """Return one version, or a file for each condition. A guess adds to ``doubts``."""
    if len(versions) > 1:
        versions = [
            file for file in versions if not is_continuous(file.path)
        ] or versions
    rivals = [
        file for file in versions if not any(_beats(other, file) for other in versions)
    ]
    if len(rivals) == 1 or _are_conditions(rivals):
        return rivals
    likely = [file for file in rivals if stage(file) == _CLEAN]
    if not likely and all(file.labels == file.processing for file in rivals):
        likely = [file for file in rivals if file.labels]
    if len(likely) != 1:
        raise ValueError(_question(rivals))
    (taken,) = likely
    doubts.append(
        f"{taken.path} will be used, and not "
        f"{quoted(file.path.name for file in rivals if file is not taken)}, though the "
        "names do not say which was made last. Confirm it for all participants, or "
        f"choose another, {_how_to_choose(taken)}."
    )
    return likely


def _beats(one: NamedFile, other: NamedFile) -> bool:
    """Tell whether the names say that ``one`` was made from ``other``."""
    further = (stage(one), not one.run) > (stage(other), not other.run)
    return further and _other_labels(one) == _other_labels(other)


def _other_labels(file: NamedFile) -> set[str]:
    return {label for label in file.labels if label.lower() not in _STAGES}


def _are_conditions(files: list[NamedFile]) -> bool:
    """Tell whether no two files have a condition, or a trial, in common."""
    if len({file.version for file in files}) < len(files):
        return False
    try:
        found = [_events(file.path) for file in files]
    except Exception:  # the readers report damage in many ways; the user is asked
        return False
    for (names, onsets), (other_names, other_onsets) in combinations(found, 2):
        # Samples that coincide may be the same trials, or be counted from zero.
        renamed = onsets & other_onsets and len(names | other_names) > 2
        if names & other_names or renamed:
            return False
    return True


def _events(path: Path) -> tuple[set[str], set[int]]:
    """Return the conditions that a file has trials of, and the samples of those."""
    if path.suffix.lower() == ".set":  # its samples count from zero in every file
        return set(read_eeglab(path, []).event_id), {0}
    epochs = mne.read_epochs(path, preload=False, verbose="error")
    onsets, _, codes = epochs.events.T
    return {name for name, code in epochs.event_id.items() if code in codes}, {*onsets}


def _question(rivals: list[NamedFile]) -> str:
    first, second, *_ = rivals = sorted(rivals, key=stage, reverse=True)
    versions = [file.version for file in rivals]
    if len(set(versions)) == len(versions):
        advice = f"Choose one of {versions}, {_how_to_choose(first)}"
    else:
        pattern = glob.escape(str(first.path)).replace(first.participant, "sub-*")
        advice = f"Remove one, or name the files with a pattern, such as '{pattern}'"
    return (
        f"{first.participant} has both {first.path} and {second.path}, which may hold "
        f"the same trials. {advice}. To have files joined, give each a run-<number> in "
        "its name, or one condition of its own."
    )


def _how_to_choose(file: NamedFile) -> str:
    return (
        f"as with --processing {file.version}, or in Python with "
        f"mne_fcncp.find_subjects(folder, processing={file.version!r})"
    )


def _warn_if_unlike(files: list[NamedFile], by_condition: bool) -> None:
    def treatment(file: NamedFile) -> tuple[int, set[str]]:
        return stage(file), set() if by_condition else set(file.processing)

    best = max(files, key=lambda file: (stage(file), bool(file.processing)))
    if others := [file for file in files if treatment(file) != treatment(best)]:
        known = [label for label in best.labels if label.lower() in _STAGES]
        label = next(iter([*known, *best.processing]))
        warn(
            f"{quoted(file.path for file in others)} will be used, although "
            f"{best.participant} has {label!r} epochs. To take only those, use "
            f"--processing {label} or find_subjects(folder, processing={label!r})."
        )
