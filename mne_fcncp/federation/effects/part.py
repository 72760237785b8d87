"""One site's part of one test: all that it computes, and so all that it can send."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mne_fcncp.federation.effects import least_squares as ls
from mne_fcncp.federation.effects import messages as m
from mne_fcncp.federation.effects.design import Variables, n_tested
from mne_fcncp.messaging.protocol import ProtocolError
from mne_fcncp.messaging.sums import Totals
from mne_fcncp.solvers.model import Matrix

# Numbers this many times those of the other sites may be months against years.
_OTHER_UNIT = 6.0
_CODES = {-1, 0, 1, 2}


class Part:
    """The subjects of a site that enter a test, ``rows``, and their terms."""

    def __init__(self, variables: Variables, rows: np.ndarray, min_cell: int) -> None:
        self.variables, self._offered, self._min_cell = variables, rows, min_cell
        self._test = variables.test
        # The fit tells of all subjects, so those left out here are a cell too.
        self._shows_size = not 0 < np.sum(~rows) < min_cell
        self.admitted = True
        self.levels: dict[str, list[str]] = {}
        self.scores = np.empty((len(rows), 0, 0))
        self.tested: list[bool] = []

    @property
    def rows(self) -> np.ndarray:
        """The subjects that the site offers, or none if it is not ``admitted``."""
        return self._offered & self.admitted

    @property
    def seen(self) -> np.ndarray:
        """The components on which all these subjects have scores."""
        scores = self.scores[self.rows][:, self.variables.places]
        return np.isfinite(scores).all(axis=(0, 1)) & self.rows.any()

    def coding(self) -> m.Coding:
        """Return the names of the categories, and what is held back."""
        rows, held_back = self.rows, "nothing" if self._shows_size else "counts"
        if (rows != self.variables.complete).any():
            held_back = "some" if rows.any() else "all"
        elif not rows.any():
            held_back = "nothing"
        numbers = {}
        for column, values in self.variables.numbers.items():
            codes = set(values[rows].tolist())
            numbers[column] = sorted(map(int, codes)) * (
                len(codes) < 3 and codes < _CODES
            )
        levels = self.variables.levels(rows)
        meanings = {
            column: {name: stated[name] for name in map(str, names) if name in stated}
            for column, names in (levels | numbers).items()
            if (stated := self.variables.meanings[column])
        }
        units = {c: unit for c in numbers if (unit := self.variables.units.get(c))}
        return m.Coding.model_validate(
            {
                "levels": levels if rows.any() else {},
                "numbers": numbers if rows.any() else {},
                "meanings": meanings if rows.any() else {},
                "units": units if rows.any() else {},
                "takes_part": bool(rows.any()),
                "held_back": held_back,
            }
        )

    def tally(self, levels: dict[str, list[str]], n_trials: Matrix | None) -> Totals:
        """Adopt the common coding, and return the terms of the design's check."""
        variables, rows = self.variables, self.rows
        for column in variables.categories:
            if not variables.members(column, levels.get(column, []))[rows].any(1).all():
                raise ProtocolError(f"The levels of {column!r} are not this site's.")
        if rows.any() and variables.numbers.keys() & levels.keys():
            raise ProtocolError("This site has numbers where levels are asked for.")
        self.levels = levels
        x, side = variables.design(levels, rows), variables.weight_per_side
        noise = np.zeros((len(rows), variables.places.max() + 1))
        if n_trials is not None:
            noise = 1 / np.maximum(n_trials, 1)
        sizes, floors = self._log_sizes(), variables.outcomes(noise, rows) / side
        return {
            "n": np.array(float(len(x))),
            "xx": x.T @ x,
            "groups": self.groups().sum(axis=0),
            "noise": np.array(noise[rows][:, variables.places].mean(axis=1).sum()),
            "x_noise": x.T @ floors,
            "noise_squares": np.square(floors).sum(axis=0),
            "sizes": np.array(
                [[sizes.get(c, 0), c in sizes] for c in self._test.columns], float
            ),
        }

    def doubts(self, sizes: Mapping[str, list[float]]) -> list[str]:
        """Return the columns that seem to be in another unit than at other sites."""
        doubted = []
        for column, own in self._log_sizes().items():
            if len(sizes.get(column, [])) != 2:
                raise ProtocolError(f"Expected the sites' sizes of {column!r}.")
            total, count = sizes[column]
            if count > 1 and abs(own - (total - own) / (count - 1)) > np.log(
                _OTHER_UNIT
            ):
                doubted.append(column)
        return doubted

    def _log_sizes(self) -> dict[str, float]:
        return {
            column: float(np.log(np.abs(values[self.rows]).mean()))
            for column, values in self.variables.numbers.items()
            if values[self.rows].any()
        }

    def groups(self) -> Matrix:
        """Return who is in each group, (n_rows, n_groups)."""
        column = self._test.column or ""
        return self.variables.members(column, self.levels.get(column, []))[self.rows]

    def _problems(self) -> Iterator[tuple[Matrix, Matrix, Matrix]]:
        """Yield each component's design, outcomes and scores; empty if not tested."""
        for number, enters in enumerate(self.seen & np.array(self.tested, bool)):
            rows, scores = self.rows & enters, self.scores[..., number]
            yield (
                self.variables.design(self.levels, rows),
                self.variables.outcomes(scores, rows),
                scores[rows][:, self.variables.places],
            )

    def _own_effects(self) -> list[ls.Effect | None]:
        size, within = n_tested(self._test, self.levels), self._test.within
        return [ls.own_effect(x, y, size, within) for x, y, _ in self._problems()]

    def adopt(self, scores: np.ndarray) -> Totals:
        """Take the scores, and return whether they say anything of each effect."""
        self.scores, self.tested = scores, [True] * scores.shape[2]
        return {
            "informed": 1.0 * self.seen * self.variables.varies(self.rows),
            "n_effects": np.array([bool(own) for own in self._own_effects()], float),
        }

    def products(self, tested: list[bool]) -> Totals:
        """Return the first pass's terms, and those of the levels' means."""
        if len(tested) != self.scores.shape[2]:
            raise ProtocolError("Expected one entry for each component.")
        self.tested, terms = tested, []
        for x, y, scores in self._problems():
            sums, counts = scores.sum(axis=0), np.full(scores.shape[1], len(x), float)
            if not self._test.within:
                groups = self.groups()[: len(x)]
                sums = (scores @ self.variables.weights)[:, 0] @ groups
                counts = groups.sum(axis=0)
            terms.append(
                {
                    "xx": x.T @ x,
                    "xy": x.T @ y,
                    "n": len(x),
                    "n_sites": len(x) > 0,
                    "sums": sums * self._shows_size,
                    "counts": counts * self._shows_size,
                    "no_means": len(x) > 0 and not self._shows_size,
                }
            )
        return _stacked(terms)

    def residuals(
        self, coefficients: np.ndarray, inverses: np.ndarray, several: list[bool]
    ) -> Totals:
        """Return the second pass's terms, and those of heterogeneity."""
        size, terms = n_tested(self._test, self.levels), []
        effects = self._own_effects()
        for number, (x, y, _) in enumerate(self._problems()):
            shape = (len(self.tested), x.shape[1])
            due = (*shape, y.shape[1]), (*shape, shape[1])
            if (coefficients.shape, inverses.shape) != due or len(several) != shape[0]:
                raise ProtocolError("The coefficients do not suit the design.")
            own = ls.residual_terms(x, y, coefficients[number], inverses[number], size)
            if self._test.within:
                own = {"squares": own["squares"]}
            effect = effects[number] if several[number] else None
            terms.append(own | ls.heterogeneity_terms(effect, size * y.shape[1]))
        return _stacked(terms)

    def summary(self) -> m.Summary | None:
        """Return the site's own sizes and effects, if it is in the test."""
        if not self.rows.any():
            return None
        df = None
        effects: list[Any] = []
        for seen, effect in zip(self.seen, self._own_effects(), strict=True):
            if effect is None or len(effect.estimate) > 1:
                effects.append("no estimate" if seen else "not measurable here")
                continue
            df, error = effect.df, float(np.sqrt(effect.covariance[0, 0]))
            estimate = float(effect.estimate[0])
            effects.append(m.OwnEffect(estimate=estimate, standard_error=error))
        if not self._shows_size:
            return m.Summary(effects=effects, n_subjects=None, groups={}, df=None)
        names = self.levels.get(self._test.column or "", [])
        groups = dict(zip(names, map(int, self.groups().sum(axis=0)), strict=True))
        n_subjects = int(self.rows.sum())
        return m.Summary(effects=effects, n_subjects=n_subjects, groups=groups, df=df)

    def preview(self, summaries: bool) -> list[str]:
        """Describe the subjects, and what would be sent, for the site's own eyes."""
        variables, rows = self.variables, self.rows
        lines = [f"Subjects in the test: {rows.sum()} of {len(rows)}"]
        for column, text in variables.categories.items():
            names, counts = np.unique(text[text != ""], return_counts=True)
            cells = [f"{name!r} {n}" for name, n in zip(names, counts, strict=True)]
            lines.append(f"{column}: {', '.join(cells) or 'no values'}")
        for column, values in variables.numbers.items():
            unit = variables.units.get(column, "")
            low, high = np.fmin.reduce(values), np.fmax.reduce(values)
            lines.append(f"{column}: numbers from {low:g} to {high:g} {unit}".strip())
        lines += [
            f"Left out for lack of {what}: {lacks.sum()}"
            for what, lacks in variables.lacking.items()
            if lacks.any()
        ]
        if held := np.sum(variables.complete & ~rows):
            lines.append(
                f"Held back: {held}, since the sums of this test, alone or with other "
                f"tests, would single out fewer than {self._min_cell} subjects"
            )
        if not rows.any():
            return [*lines, "Would send: only that the site stays out of this test"]
        summed = "maps" if self._test.has_maps else "scores"
        lines.append(
            "Would send, into totals over sites: sums over these subjects of their "
            f"{summed}, columns and trial counts, and of their products"
        )
        summaries = summaries and not self._test.has_maps
        named = ["how the columns are coded"] * bool(self._test.columns)
        named += ["whether anything is held back"]
        named += ["the effects and their errors"] * summaries
        named += ["the numbers of subjects"] * (summaries and self._shows_size)
        return [*lines, f"Would send, under the site's name: {'; '.join(named)}"]


def _stacked(by_component: list[dict[str, Any]]) -> Totals:
    names = by_component[0] if by_component else ()
    return {k: np.array([terms[k] for terms in by_component], float) for k in names}
