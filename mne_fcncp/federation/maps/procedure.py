"""Averages and whole-map tests from top to bottom, as every party runs them.

Each ``yield`` gives terms and gets their totals over sites. The coordinator runs the
same steps without subjects, and so knows the shapes that are due and the results.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from mne_fcncp.federation.effects.spec import PlannedTest
from mne_fcncp.federation.maps.cohort import Cohort
from mne_fcncp.messaging.codec import MAX_MESSAGE_BYTES
from mne_fcncp.messaging.sums import BOUND, Terms, Totals
from mne_fcncp.solvers.whole_map import Moments, Views, conclude

# The values in one message. Maps that have more go a few electrodes at a time.
BLOCK = MAX_MESSAGE_BYTES // 16
# The largest value that a term is scaled to, so that its rounding is least.
_ROOM = BOUND / 2

Result = TypeVar("Result")
Summing = Generator[Terms, Totals, Result]


@dataclass(frozen=True)
class Found:
    """The totals of one average or test. ``sizes`` are the subjects of each cell."""

    maps: Moments
    sizes: np.ndarray
    erps: Moments | None = None
    statistic: float = np.nan
    p_value: float = np.nan


@dataclass(frozen=True)
class Outcome:
    """By average or test, what was ``found``, or None if no electrode was left.

    ``lone``, (n_tests, n_channels), marks the electrodes that were withheld because a
    total there would have been the terms of one site, which gives no summaries.
    """

    found: list[Found | None]
    lone: np.ndarray


def sum_maps(
    tests: Sequence[PlannedTest], cohorts: Sequence[Cohort], silent: bool
) -> Summing[Outcome]:
    """Yield all of a party's terms. A ``silent`` site gives no summaries."""
    offered = 1.0 * np.array([cohort.has.any(axis=0) for cohort in cohorts])
    cover = yield Terms(exact={"sites": offered, "silent": offered * silent})
    lone = (cover["sites"] == 1) & (cover["silent"] == 1)
    shown = (cover["sites"] > 0) & ~lone

    found: list[Found | None] = []
    for test, cohort, channels in zip(tests, cohorts, shown, strict=True):
        steps = _average if test.kind == "average" else _test
        cohort = replace(cohort, has=cohort.has & channels)
        found.append((yield from steps(cohort)) if channels.any() else None)
    return Outcome(found, lone)


def _average(cohort: Cohort) -> Summing[Found]:
    maps, more = yield from _pooled(cohort.by_cell(cohort.maps), sizes=cohort.sizes())
    erps = None
    if cohort.erps.shape[-1]:
        erps, _ = yield from _pooled(cohort.by_cell(cohort.erps))
    return Found(maps, more["sizes"], erps)


def _test(cohort: Cohort) -> Summing[Found]:
    site = cohort.outcomes()
    size = np.array([cohort.has.any(axis=1).sum()], float)
    maps, more = yield from _pooled(site.moments(), sizes=size)

    assert cohort.axes.cap is not None
    views = Views(maps, cohort.axes.cap.positions)
    statistic, p_value = conclude(maps, views, (yield Terms(exact=site.terms(views))))
    return Found(maps, more["sizes"], None, statistic, p_value)


def _pooled(own: Moments, **more: np.ndarray) -> Summing[tuple[Moments, Totals]]:
    """Add up moments in any unit. Their energy, which goes first, sets the scale."""
    small = {"counts": own.counts, "free": own.free, "weights": own.weights}
    energy = own.squares.sum(axis=(1, 3), keepdims=True)
    totals = yield Terms(exact=small | more | {"energy": energy})

    # No sum of squares exceeds the energy, nor any sum the root of this product.
    energy, weights = totals["energy"], totals["weights"][..., None, None]
    limits = {"sums": np.sqrt(energy * weights), "squares": energy}
    units = {k: np.where(limit > 0, limit / _ROOM, 1) for k, limit in limits.items()}
    large = yield from _in_blocks({k: getattr(own, k) / units[k] for k in units})
    fields = {k: totals[k] for k in small} | {k: large[k] * units[k] for k in units}
    return Moments(**fields), totals


def _in_blocks(arrays: Totals) -> Summing[Totals]:
    """Add up bounded arrays whose first axis is the channels."""
    n_channels = len(next(iter(arrays.values())))
    step = max(BLOCK // sum(array[0].size for array in arrays.values()), 1)
    blocks: list[Totals] = []
    for start in range(0, n_channels, step):
        block = {name: array[start : start + step] for name, array in arrays.items()}
        blocks.append((yield Terms(bounded=block)))
    return {name: np.concatenate([own[name] for own in blocks]) for name in arrays}


class Run:
    """The steps of `sum_maps`: the ``terms`` that are due, and then the ``outcome``."""

    def __init__(self, steps: Summing[Outcome]) -> None:
        self._steps = steps
        self.terms: Terms = next(steps)
        self.outcome: Outcome | None = None

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shapes of the totals that are due."""
        return {k: v.shape for k, v in (self.terms.bounded | self.terms.exact).items()}

    def advance(self, totals: Totals) -> None:
        """Go on with the totals of ``terms``."""
        try:
            self.terms = self._steps.send(totals)
        except StopIteration as end:
            self.outcome = end.value
