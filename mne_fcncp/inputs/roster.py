"""Which files a site's subjects are read from, and which were passed over."""

import os
from collections.abc import Iterable, Mapping, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

from mne_fcncp.inputs.subjects import (
    blame,
    files_of,
    list_sources,
    list_subjects,
    site_prefix,
)

# By subject, the paths taken and those passed over. With none taken, it is left out.
Roster = dict[str, tuple[list[str], list[str]]]


def search_sites(by_site: Mapping[str, Any]) -> dict[str, Any]:
    """Expand each site's patterns and folders, so that they are searched only once."""
    searched = dict(by_site)
    for site, X in by_site.items():
        entries = X if isinstance(X, list | tuple) else [X]
        if any(isinstance(entry, str | os.PathLike) for entry in entries):
            with blame(site_prefix(site)):
                searched[site] = list_sources(X)
    return searched


def take_roster(X: Any) -> Roster:
    """List the subjects, if any is given as a file, and then those who are left out."""
    if not (isinstance(X, list | tuple) and any(map(files_of, X))):
        return {}
    subjects = [one for one in list_subjects(X, None) if files_of(one.source)]
    seen: dict[str, Sequence[Path]] = {}
    for subject in subjects:
        seen |= getattr(subject.source, "seen", {})
    taken = {one.label: _texts(files_of(one.source)) for one in subjects}
    roster = {}
    for label in dict.fromkeys([*taken, *seen]):
        own = taken.get(label, [])
        roster[label] = own, [p for p in _texts(seen.get(label, [])) if p not in own]
    return roster


def shortened(roster: Roster) -> tuple[str, Roster]:
    """Return the folder that holds all files, and the roster with paths from there."""
    paths = [Path(path) for taken, others in roster.values() for path in taken + others]
    levels = zip(*(path.parent.parts for path in paths), strict=False)
    shared = [names[0] for names in takewhile(lambda x: len(set(x)) == 1, levels)]

    def cut(paths: list[str]) -> list[str]:
        return [str(Path(*Path(path).parts[len(shared) :])) for path in paths]

    short = {name: (cut(own), cut(others)) for name, (own, others) in roster.items()}
    return str(Path(*shared)), short


def describe_roster(roster: Roster, values: Mapping[str, str]) -> list[str]:
    """Return lines with each subject's files, and its ``values`` in the tests."""
    folder, roster = shortened(roster)
    lines = [f"Subjects, with their files in {folder}:" if roster else "Subjects:"]
    for name in dict.fromkeys([*values, *roster]):
        taken, others = roster.get(name, ([], []))
        said = values.get(name, "" if taken else "left out")
        lines.append(f"  {name}{f': {said}' if said else ''}")
        lines += [f"    taken        {path}" for path in taken]
        lines += [f"    passed over  {path}" for path in others]
    return lines if len(lines) > 1 else []


def _texts(paths: Iterable[Path]) -> list[str]:
    """Return absolute paths, each once, as text that any file can hold."""
    names = (os.fsencode(os.path.abspath(path)) for path in paths)
    return list(dict.fromkeys(name.decode(errors="replace") for name in names))
