"""One site's subjects as the rows of a test's design."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from mne_fcncp.federation.effects.least_squares import centred
from mne_fcncp.federation.effects.messages import WITH_TRIALS, Source
from mne_fcncp.federation.effects.spec import MOST_LEVELS, PlannedTest
from mne_fcncp.inputs.participants import as_numbers, level_key, looks_continuous
from mne_fcncp.inputs.sidecar import speaks_for_itself
from mne_fcncp.solvers.model import Matrix
from mne_fcncp.tensors.modes import find_labels

Levels = Mapping[str, list[str]]
# Phase consistency needs a pair among the odd trials, and one among the even.
_LEAST_TRIALS = 4


@dataclass(frozen=True)
class Sample:
    """What a site knows of its subjects before the fit.

    ``usable`` and ``n_trials`` are (n_subjects, n_conditions). ``columns`` are those of
    the participants table, as text, with ``""`` for a missing value. By column,
    ``meanings`` say what its codes stand for and ``units`` give its unit, where stated.
    """

    subjects: list[str]
    conditions: list[str]
    usable: np.ndarray
    n_trials: np.ndarray | None
    columns: dict[str, list[str]]
    source: Source
    meanings: dict[str, dict[str, str]] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)

    def ciphers(self, column: str) -> dict[str, str]:
        """Return the meanings of a column's codes, unless all are plain words."""
        meanings = self.meanings.get(column, {})
        plain = all(speaks_for_itself(*pair) for pair in meanings.items())
        return {} if plain else meanings

    def describe(self) -> dict[str, str]:
        """Return each subject's values in words, for the site's own eyes."""
        said: dict[str, list[str]] = {subject: [] for subject in self.subjects}
        for column, codes in self.columns.items():
            meanings = self.meanings.get(column, {})
            for subject, code in zip(self.subjects, codes, strict=True):
                meaning = f" ({meanings[code]})" if code in meanings else ""
                said[subject].append(f"{column} = {code or 'n/a'}{meaning}")
        return {subject: ", ".join(values) for subject, values in said.items()}

    def with_trials(self) -> Self:
        """Return the sample of a site that scores odd and even trials."""
        return replace(self, source="linear" if self.source == "plain" else "trials")

    def usable_in(self, test: PlannedTest) -> np.ndarray:
        """Return ``usable``, less what has too few trials for this test."""
        if test.kind != "component" or self.source not in WITH_TRIALS:
            return self.usable
        assert self.n_trials is not None
        return self.usable & (self.n_trials >= _LEAST_TRIALS)


def all_conditions(by_site: Iterable[list[str]]) -> list[str]:
    """Return the conditions that any site has, as they are first spelt."""
    conditions: list[str] = []
    for own in by_site:
        conditions += np.array(own)[find_labels(own, conditions) < 0].tolist()
    return conditions


class Variables:
    """One test's columns at one site, or `ValueError` if they cannot serve it.

    ``numbers`` and ``categories`` hold the columns by kind, and ``complete`` marks the
    subjects who have all of them and all the test's conditions. ``meanings`` has,
    by column, what the sidecar says of each category or number. ``unscored``, by
    subject and condition, marks who lacks an electrode of the test's regions.
    """

    def __init__(
        self,
        test: PlannedTest,
        sample: Sample,
        where: str,
        unscored: np.ndarray | None = None,
    ) -> None:
        self.test, self._where, self._sample = test, where, sample
        names = test.named_conditions or sample.conditions
        self.places = find_labels(names, sample.conditions)
        if (self.places < 0).any():
            raise ValueError(
                f"{where}the test names the conditions {names}, and the data have "
                f"{sample.conditions}. Give them the same names at every site, or "
                "choose among those that all have."
            )
        self.weights = test.weights(len(names))
        self.numbers: dict[str, np.ndarray] = {}
        self.categories: dict[str, np.ndarray] = {}
        self.meanings: dict[str, dict[str, str]] = {}
        self.units = sample.units
        usable = sample.usable_in(test)
        self.lacking = {"a condition": ~usable[:, self.places].all(axis=1)}
        if test.kind == "average":  # each condition has the subjects that it has
            self.lacking = {"data": ~usable.any(axis=1)}
        if unscored is not None:
            lacks = (unscored & usable)[:, self.places].any(axis=1)
            self.lacking["an electrode of a region"] = lacks
        for column in test.columns:
            text = np.array(sample.columns[column], object)
            self.lacking[repr(column)] = self._read(column, text)
        self.complete = ~np.any(list(self.lacking.values()), axis=0)

    def _read(self, column: str, text: np.ndarray) -> np.ndarray:
        """Keep a column as numbers or as categories. Returns where it is missing."""
        test, numbers, known = self.test, as_numbers(text), text != ""
        is_number, tested = ~np.isnan(numbers), column == test.column
        stated = self.meanings[column] = self._sample.meanings.get(column, {})
        codes = text
        coded = stated.keys() >= set(text[known]) and not looks_continuous(text)
        if column in test.levels:
            text = self._as_listed(column, text)
        elif test.continuous if tested else (is_number.any() and not coded):
            if (words := text[known & ~is_number]).size:
                raise ValueError(
                    f"{self._where}{column!r} should hold numbers, and has "
                    f"{str(words[0])!r}. Write a number, or n/a for a missing one. If "
                    "these are categories, list them in levels."
                )
            self.numbers[column] = numbers
            return ~known
        elif looks_continuous(text) or len(set(text[known])) > MOST_LEVELS:
            raise ValueError(
                f"{self._where}{column!r} has {len(set(text[known]))} different "
                "values. If it is a score, set continuous to true. If these are "
                f"categories, list up to {MOST_LEVELS} of them in levels."
            )
        else:
            text = _renamed(text, self._sample.ciphers(column))
        self.categories[column] = text
        pairs = zip(text, codes, strict=True)
        self.meanings[column] = {name: stated[c] for name, c in pairs if c in stated}
        return text == ""

    def _as_listed(self, column: str, text: np.ndarray) -> np.ndarray:
        """Leave out further categories, unless they may be listed ones misspelt."""
        listed = {level_key(level): level for level in self.test.levels[column]}
        stated = self.meanings[column].items()
        text = _renamed(
            text, {c: said for c, said in stated if level_key(said) in listed}
        )
        spelt = np.array([listed.get(level_key(value), "") for value in text], object)
        others = sorted(set(text[spelt == ""]) - {""})
        if others and (lacking := sorted(set(listed.values()) - set(spelt))):
            raise ValueError(
                f"{self._where}{column!r} has {others[:8]}, and lacks {lacking} of the "
                "test's levels. Spell them as the test does, or write n/a for subjects "
                "who are not to be tested."
            )
        return spelt

    @property
    def weight_per_side(self) -> float:
        """What the weights of an outcome add up to, on the heavier of its two sides."""
        return max((sign * self.weights[:, 0]).clip(0).sum() for sign in (1, -1))

    def named(self, column: str, levels: list[str]) -> np.ndarray:
        """Return a column's categories, by their meanings if ``levels`` has those."""
        agreed = set(map(level_key, levels))
        stated = self.meanings.get(column, {}).items()
        names = {
            name: said for name, said in stated if name and level_key(said) in agreed
        }
        return _renamed(self.categories.get(column, np.empty(0, object)), names)

    def levels(self, rows: np.ndarray) -> dict[str, list[str]]:
        """Return the categories that these subjects have."""
        return {name: sorted(set(text[rows])) for name, text in self.categories.items()}

    def members(self, column: str, levels: list[str]) -> Matrix:
        """Return who is in each category, (n_subjects, n_levels)."""
        keys = [level_key(value) for value in self.named(column, levels)]
        if not keys:  # the site has no value, or stays out of the test
            return np.zeros((len(self.complete), len(levels)))
        return 1.0 * (
            np.array(keys)[:, None] == np.array([*map(level_key, levels)], str)
        )

    def _columns(self, levels: Levels) -> Matrix:
        blocks = [np.empty((len(self.complete), 0))]
        for column in self.test.columns:
            if column in levels:  # each category against the last
                blocks.append(self.members(column, levels[column])[:, :-1])
            else:
                numbers = self.numbers.get(column, np.zeros(len(self.complete)))
                blocks.append(np.nan_to_num(numbers)[:, None])
        return np.hstack(blocks)

    def own_design(self) -> Matrix:
        """Return columns that span all that the site's sums are weighted by."""
        columns = self._columns(self.levels(self.complete))
        columns[self.complete] = centred(columns[self.complete])
        columns = np.column_stack([columns, np.ones(len(columns))])
        if self.test.kind == "average":
            return np.hstack([columns * has[:, None] for has in self._sample.usable.T])
        return columns

    def design(self, levels: Levels, rows: np.ndarray) -> Matrix:
        """Return the design of these subjects, with the tested columns last."""
        columns = centred(self._columns(levels)[rows])
        return np.column_stack([columns, *[np.ones(len(columns))] * self.test.within])

    def outcomes(self, values: Matrix, rows: np.ndarray) -> Matrix:
        """Turn (n_subjects, n_conditions) into what is regressed on the design."""
        outcomes = values[rows][:, self.places] @ self.weights
        return outcomes if self.test.within else centred(outcomes)

    def varies(self, rows: np.ndarray) -> bool:
        """Tell whether these subjects hold any information on the effect."""
        if self.test.column is None or self.test.kind == "average":
            return bool(rows.any())
        return len(set((self.numbers | self.categories)[self.test.column][rows])) > 1


def _renamed(text: np.ndarray, names: Mapping[str, str]) -> np.ndarray:
    """Rename categories. Names that differ only in their case get one spelling."""
    spellings = {level_key(name): name for name in names.values()}
    return np.array(
        [spellings[level_key(names[v])] if v in names else v for v in text], object
    )


def n_tested(test: PlannedTest, levels: Levels) -> int:
    """Return how many of the design's columns are tested."""
    return max(len(levels.get(test.column or "", [])) - 1, 1)
