"""Whether a column's codes and numbers mean the same at every site."""

from collections.abc import Mapping
from itertools import combinations

from mne_fcncp.federation.effects.messages import Coding
from mne_fcncp.inputs.participants import level_key
from mne_fcncp.inputs.sidecar import is_word, speaks_for_itself

_Names = dict[str, list[str]]  # by site


def common_names(column: str, codings: Mapping[str, Coding], listed: bool) -> _Names:
    """Return the sites' categories, by their meanings if those agree better.

    Categories that the test has ``listed`` keep their names.
    """
    names = {
        site: c.levels[column] for site, c in codings.items() if column in c.levels
    }
    meant = {
        site: sorted({codings[site].meanings.get(column, {}).get(n, n) for n in own})
        for site, own in names.items()
    }
    contested = any(
        level_key(name) == level_key(other)
        and level_key(said) != level_key(other_said)
        and not is_word(name)
        for (_, name, said), (_, other, other_said) in _pairs(column, codings)
    )
    gain = _n_different(names) - _n_different(meant)
    return meant if not listed and (gain > 0 or (gain == 0 and contested)) else names


def compare_legends(
    column: str, codings: Mapping[str, Coding], named: _Names
) -> list[str]:
    """Return a note if descriptions differ; raise `ValueError` if codes or units do."""
    units = {site: c.units[column] for site, c in codings.items() if column in c.units}
    if len(set(units.values())) > 1:
        raise ValueError(
            f"the sites give {column!r} in different units: {units}. Convert the "
            "numbers in the tables, and state the same Units in each participants.json."
        )
    notes = []
    for one, other in _pairs(column, codings):
        (site, name, said), (other_site, other_name, other_said) = one, other
        if said in named.get(site, ()) and other_said in named.get(other_site, ()):
            continue
        text = (
            f"{column!r} has {name!r} for {said!r} at site {site!r}, and "
            f"{other_name!r} for {other_said!r} at site {other_site!r}."
        )
        same_name = level_key(name) == level_key(other_name)
        if same_name == (level_key(said) == level_key(other_said)):
            continue
        if same_name and is_word(name):  # each site describes it in its own way
            continue
        if same_name and speaks_for_itself(*one[1:]) and speaks_for_itself(*other[1:]):
            notes.append(f"{text} They are taken for one category.")
        else:
            raise ValueError(
                f"{text} Give the Levels the same words in each participants.json, and "
                "name categories by those words and not by their codes."
            )
    return notes[:1]


def _pairs(
    column: str, codings: Mapping[str, Coding]
) -> list[tuple[tuple[str, str, str], tuple[str, str, str]]]:
    """Return all pairs of (site, category, meaning) from two different sites."""
    stated = [
        (site, name, said)
        for site, coding in codings.items()
        for name, said in coding.meanings.get(column, {}).items()
    ]
    return [(a, b) for a, b in combinations(stated, 2) if a[0] != b[0]]


def _n_different(names: _Names) -> int:
    return len({level_key(name) for own in names.values() for name in own})
