"""Which sites enter each test, so that its totals give no site away."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

from mne_fcncp.federation.effects import messages as m
from mne_fcncp.federation.effects.legends import common_names
from mne_fcncp.federation.effects.spec import PlannedTest
from mne_fcncp.inputs.participants import level_key
from mne_fcncp.messaging.subtraction import shield

_HELD_BACK = {
    "counts": "its number of subjects{means}, since the few who are left out would be "
    "a small cell",
    "some": "a few subjects whom the sums would single out, and its number of "
    "subjects{means}",
    "all": "all its subjects, since the sums would single out a small cell",
    "alone": "all its subjects, since it gives no summaries, and its own figures would "
    "follow from the totals of tests that differ in their sites. It takes part if its "
    "policy allows 'summaries'",
    "group": "all its subjects, since it has one group and gives no summaries, and the "
    "totals by group would show the size and mean of such a site. It takes part if its "
    "policy allows 'summaries'",
}


def admit(
    tests: Sequence[PlannedTest], books: Mapping[str, m.Codebook]
) -> list[dict[str, m.Coding]]:
    """Return each test's codings, so that no site without summaries is given away."""
    by_test = [
        dict(zip(books, codings, strict=True))
        for codings in zip(*(book.codings for book in books.values()), strict=True)
    ]
    silent = silent_sites(books)
    by_test = [
        _without(own, _shown_by_group(test, own, silent), "group")
        for test, own in zip(tests, by_test, strict=True)
    ]
    present = shield(silent, [taking_part(own) for own in by_test])
    return [
        _without(own, own.keys() - sites, "alone")
        for own, sites in zip(by_test, present, strict=True)
    ]


def silent_sites(books: Mapping[str, m.Codebook]) -> set[str]:
    """Return the sites that give no summaries."""
    return {site for site, book in books.items() if not book.gives_summaries}


def taking_part(codings: Mapping[str, m.Coding]) -> dict[str, m.Coding]:
    """Return the codings of the sites that are in a test."""
    return {site: coding for site, coding in codings.items() if coding.takes_part}


def _without(
    codings: Mapping[str, m.Coding], sites: set[str], why: Literal["alone", "group"]
) -> dict[str, m.Coding]:
    out = m.Coding(levels={}, numbers={}, takes_part=False, held_back=why)
    return {**codings, **dict.fromkeys(sites.intersection(taking_part(codings)), out)}


def _groups(test: PlannedTest, codings: Mapping[str, m.Coding]) -> dict[str, set[str]]:
    """Return the groups of each site that is in the test."""
    present, column = taking_part(codings), test.column or ""
    names = common_names(column, present, listed=column in test.levels)
    return {site: set(map(level_key, names.get(site, []))) for site in present}


def _sole_holders(groups: Mapping[str, set[str]], among: Iterable[str]) -> set[str]:
    """Return the sites that have a group which no other of ``among`` has."""
    sites = groups.keys() & among
    counts = Counter(group for site in sites for group in groups[site])
    return {site for site in sites if any(counts[g] == 1 for g in groups[site])}


def _shown_by_group(
    test: PlannedTest, codings: Mapping[str, m.Coding], silent: set[str]
) -> set[str]:
    """Return the silent sites of one group, if the totals by group would show one.

    They say nothing of the difference between groups, so little is lost. All leave, to
    hide one another in other tests. A single one is hidden by `may_be_named` instead.
    """
    groups = _groups(test, codings)
    single = {site for site in groups.keys() & silent if len(groups[site]) == 1}
    is_run = test.kind == "average" or any(len(own) > 1 for own in groups.values())
    shown = is_run and len(single) > 1 and single & _sole_holders(groups, silent)
    return single if shown else set()


def withheld(
    test: PlannedTest, codings: Mapping[str, m.Coding], silent: set[str]
) -> list[str]:
    """Say what the sites keep out of a test: each reason once, with its sites."""
    means = "" if test.has_maps else " and its part of the means"
    return [
        f"{_subject(sites)} withheld {what.format(means=means)}."
        for why, what in _HELD_BACK.items()
        if (sites := [site for site in codings if codings[site].held_back == why])
    ] + _still_shown(test, codings, silent)


def _still_shown(
    test: PlannedTest, codings: Mapping[str, m.Coding], silent: set[str]
) -> list[str]:
    """Say what the totals by group show of silent sites that the test cannot spare."""
    groups = _groups(test, codings)
    # Beside a single silent site, no other names its figures.
    among = silent if len(groups.keys() & silent) > 1 else groups
    if len(groups) < 2 or not (shown := _sole_holders(groups, among) & silent):
        return []
    return [
        f"{_subject(sorted(shown))} has a group that no other site without summaries "
        "has. That group's size and mean there are not withheld: they can follow from "
        "the totals by group."
    ]


def _subject(sites: list[str]) -> str:
    names = ", ".join(map(repr, sites))
    return f"Each of the sites {names}" if len(sites) > 1 else f"Site {names}"
