"""The values of options, from what users type."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

_MOST_POINTS = 10_000  # on one axis
_QUOTES = "'\""  # cmd.exe passes single quotes on


Files = Annotated[
    list[Path],
    Argument(help="One epochs or TFR file per subject, a pattern, or a BIDS folder."),
]
Participants = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="The participants table, for the study's tests.",
        show_default="the participants.tsv found with the files",
    ),
]
Delay = Annotated[
    float,
    Option(
        metavar="SECONDS",
        help="By how much the site's stimuli follow their triggers, to correct that.",
    ),
]
Task = Annotated[
    list[str] | None,
    Option(metavar="LABEL", help="The task to take from a BIDS folder."),
]
Session = Annotated[
    list[str] | None,
    Option(
        metavar="LABEL", help="The session to take from it; repeat to join several."
    ),
]
Processing = Annotated[
    list[str] | None,
    Option(
        metavar="LABEL",
        help="Its files with this label after proc-. Default: the cleanest.",
    ),
]


def parse_subjects(paths: Sequence[Any], **choice: Sequence[str] | None) -> list[Any]:
    """Return one site's subjects, from files, patterns and folders."""
    from mne_fcncp.inputs.subjects import list_sources

    labels = {key: [x.strip(_QUOTES) for x in own or ()] for key, own in choice.items()}
    return list_sources(paths, labels)


def parse_sites(
    entries: Sequence[str], **choice: Sequence[str] | None
) -> dict[str, list[Any]]:
    """Return each site's subjects, from ``NAME=PATTERN``; a name may be repeated.

    A label in ``choice`` is for all folders, or as ``NAME=LABEL`` for one site's.
    """
    from mne_fcncp.inputs.files import as_path
    from mne_fcncp.inputs.subjects import blame, site_prefix

    paths: dict[str, dict[Path, Path]] = {}
    for entry in entries:
        name, _, pattern = entry.partition("=")
        if name[:1] in _QUOTES and pattern.endswith(name[:1]):
            name = name[1:]
        if not (name.strip() and pattern):
            raise ValueError(
                f"--site is {entry!r}. Give a name and its files, as in "
                "--site oslo='oslo/*-epo.fif'."
            )
        path = as_path(pattern)
        paths.setdefault(name, {}).setdefault(path.resolve(), path)
    if len(paths) < 2:
        raise ValueError(
            f"The only site is {name!r}. Give --site for two sites or more; "
            "for one site, use mne_fcncp.NCP in Python."
        )
    sites = {}
    labels = {
        key: _by_site(own, f"--{key}", list(paths)) for key, own in choice.items()
    }
    for name, given in paths.items():
        with blame(site_prefix(name)):
            own = {key: found[name] for key, found in labels.items()}
            sites[name] = _each_once(parse_subjects(list(given.values()), **own))
    _check_owners(sites)
    return sites


def _by_site(
    entries: Sequence[str] | None, option: str, sites: list[str]
) -> dict[str, list[str]]:
    """Return each site's own labels, or else those that name no site."""
    labels: dict[str, list[str]] = {}
    for entry in entries or ():
        name, _, label = entry.strip(_QUOTES).rpartition("=")
        if name and name not in sites:
            raise ValueError(f"{option} names the site {name!r}. Choose from {sites}.")
        labels.setdefault(name, []).append(label)
    return {site: labels.get(site, labels.get("", [])) for site in sites}


def _each_once(subjects: list[Any]) -> list[Any]:
    """Drop the files that an earlier entry gave, and refuse those that are missing."""
    found: dict[Any, Any] = {}
    for subject in subjects:
        if isinstance(subject, Path) and not subject.exists():
            raise FileNotFoundError(
                f"no file matches {str(subject)!r}. Check the path; a relative one "
                f"starts from {Path.cwd()}."
            )
        key = subject.resolve() if isinstance(subject, Path) else subject
        found.setdefault(key, subject)
    return list(found.values())


def _check_owners(sites: dict[str, list[Any]]) -> None:
    from mne_fcncp.inputs.files import later_parts
    from mne_fcncp.inputs.subjects import files_of

    owners: dict[Path, str] = {}
    for name, subjects in sites.items():
        files = [path for subject in subjects for path in files_of(subject)]
        for path in [*files, *sorted(later_parts(files))]:
            if (owner := owners.setdefault(path.resolve(), name)) != name:
                raise ValueError(
                    f"Sites {owner!r} and {name!r} both have {path}, which would make "
                    "their components look shared. Give each file to one site."
                )


def parse_axis(text: str | None, option: str, step: float) -> list[float] | None:
    """Return the points of ``FIRST:LAST[:STEP]``, both ends included, or of a list."""
    if text is None:
        return None
    if ":" not in text:
        return _numbers(text, ",", option)
    first, last, step, *more = [*_numbers(text, ":", option), step]
    if len(more) > 1 or last < first or step <= 0:
        raise ValueError(
            f"{option} is {text!r}. Give FIRST:LAST or FIRST:LAST:STEP, rising and "
            "with a step above 0."
        )
    n_steps = (last - first) / step + 1e-9
    if n_steps >= _MOST_POINTS:
        raise ValueError(
            f"{option} is {text!r}, which has more than {_MOST_POINTS:,} points. Use a "
            "larger step, and give frequencies in Hz and times in seconds."
        )
    return [round(first + n * step, 10) + 0.0 for n in range(int(n_steps) + 1)]


def parse_baseline(text: str) -> tuple[float | None, ...] | None:
    """Return ``FIRST:LAST``, or the pair as Python writes it; None for ``none``."""
    ends = [end.strip() for end in re.split("[:,]", text.lower().strip("()[] "))]
    if ends == ["none"]:
        return None
    if len(ends) != 2:
        raise ValueError(
            f"--baseline is {text!r}. Give FIRST:LAST in seconds, as in "
            "--baseline=-0.5:-0.2, or none."
        )
    return tuple(
        None if end in ("", "none") else _numbers(end, ":", "--baseline")[0]
        for end in ends
    )


def _numbers(text: str, separator: str, option: str) -> list[float]:
    try:
        numbers = [float(part) for part in text.split(separator)]
    except ValueError:
        numbers = [math.nan]
    if not all(map(math.isfinite, numbers)):
        raise ValueError(
            f"{option} is {text!r}. Give numbers without units, as FIRST:LAST, "
            "FIRST:LAST:STEP or a list with commas."
        )
    return numbers


def parse_count(text: str, option: str, least: int, word: str) -> int | str:
    """Return a whole number of at least ``least``, or ``word``."""
    if text.strip().lower() == word:
        return word
    if not (text.strip().isdecimal() and int(text) >= least):
        raise ValueError(
            f"{option} is {text!r}. Use a whole number of {least} or more, or {word}."
        )
    return int(text)


def parse_ranks(entries: Sequence[str], sites: Sequence[str]) -> dict[str, int | str]:
    """Return the sites' ranks, from ``RANK`` for all and ``NAME=RANK`` for one."""
    ranks = {}
    for entry in entries:
        name, _, rank = entry.rpartition("=")
        if name and name not in sites:
            raise ValueError(
                f"--n-components names the site {name!r}. Choose from {list(sites)}."
            )
        ranks[name] = parse_count(rank, "--n-components", 1, "pca")
    if lacking := [site for site in sites if site not in ranks and "" not in ranks]:
        raise ValueError(
            f"--n-components gives no rank for {lacking}. Add NAME=RANK for each, or "
            "one RANK for all the others."
        )
    return {site: ranks[site if site in ranks else ""] for site in sites}


def parse_joint_rank(entries: Sequence[str]) -> int | str:
    """Return the one rank of a model of all sites."""
    if len(entries) > 1 or "=" in entries[0]:
        raise ValueError(
            "--method joint fits one model to all sites. Give --n-components once, "
            "without a site's name: a number, or auto."
        )
    return parse_count(entries[0], "--n-components", 1, "auto")


def parse_delays(entries: Sequence[str] | None, sites: list[str]) -> dict[str, float]:
    """Return the trigger delays, from ``SECONDS`` for all and ``NAME=SECONDS``."""
    delays = {}
    for site, texts in _by_site(entries, "--delay", sites).items():
        try:
            (delays[site],) = map(float, texts or ["0"])
        except ValueError:
            raise ValueError(
                f"--delay is {' and '.join(map(repr, texts))} for site {site!r}. Give "
                f"one number of seconds, as in --delay {site}=0.06."
            ) from None
    return delays if entries else {}


def parse_tables(entries: Sequence[str], sites: list[str]) -> dict[str, Path]:
    """Return the sites' participants tables, from ``NAME=FILE``."""
    tables = {}
    for entry in entries:
        name, _, path = entry.strip(_QUOTES).partition("=")
        if name not in sites or name in tables or not path:
            raise ValueError(
                f"--participants is {entry!r}. Give NAME=FILE, once for a site, with a "
                f"name from {sites}."
            )
        tables[name] = Path(path.strip(_QUOTES))
    return tables
