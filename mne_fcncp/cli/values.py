"""The values of options, from what users type."""

import glob
import math
import re
from collections.abc import Sequence
from pathlib import Path

_MOST_POINTS = 10_000  # on one axis
# MNE splits epochs over 2 GB into files, and reads them all through the first.
_FIRST_PARTS = (
    (re.compile(r"(?<=[-_]epo)-\d+(?=\.fif(\.gz)?$)"), ""),
    (re.compile(r"(?<=_split-)\d+(?=_epo\.fif(\.gz)?$)"), "01"),
)


def parse_sites(entries: Sequence[str]) -> dict[str, list[Path]]:
    """Return each site's files, from ``NAME=PATTERN``; a name may be repeated."""
    sites: dict[str, list[Path]] = {}
    owners: dict[Path, str] = {}
    for entry in entries:
        name, _, pattern = entry.partition("=")
        if not (name.strip() and pattern):
            raise ValueError(
                f"--site is {entry!r}. Give a name and its files, as in "
                "--site oslo='oslo/*-epo.fif'."
            )
        for path in _matching_files(name, pattern):
            if (owner := owners.get(path.resolve())) is None:
                owners[path.resolve()] = name
                sites.setdefault(name, []).append(path)
            elif owner != name:
                raise ValueError(
                    f"Sites {owner!r} and {name!r} both have {path}, which would make "
                    "their components look shared. Give each file to one site."
                )
    if len(sites) < 2:
        raise ValueError(
            f"The only site is {name!r}. Give --site for two sites or more; "
            "for one site, use mne_fcncp.NCP in Python."
        )
    return sites


def _matching_files(site: str, pattern: str) -> list[Path]:
    whole = Path(pattern).expanduser()
    if whole.is_dir():
        raise ValueError(
            f"Site {site!r}: {whole} is a folder. Name its files, as in "
            f"'{whole / '*-epo.fif'}'."
        )
    found = [whole] if whole.is_file() else glob.glob(str(whole), recursive=True)
    files = {path for path in map(Path, found) if not path.is_dir()}
    if not files:
        raise FileNotFoundError(
            f"Site {site!r}: no file matches {pattern!r}. Check the pattern; a "
            f"relative one starts from {Path.cwd()}."
        )
    return sorted(
        path
        for path in files
        if not any(
            (first := path.with_name(part.sub(mark, path.name))) != path
            and first in files
            for part, mark in _FIRST_PARTS
        )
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
