"""Which components are responses: confirmed by most searches, and distinct."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mne_fcncp.federation.joint.descent import Descent
from mne_fcncp.federation.joint.rules import LEVEL, N_SEARCHES, ONE_MODE, SAME, TWINS
from mne_fcncp.messaging.sums import Totals
from mne_fcncp.solvers.evidence import CUMULANTS, p_value
from mne_fcncp.solvers.model import (
    Matrix,
    Stack,
    cross_grams,
    gram_of,
    hadamard,
    unit_rows,
)

MAJORITY = N_SEARCHES // 2 + 1
# One model's profiles, and the directions of its components.
Start = tuple[list[Stack], Matrix]


def is_majority(shares: np.ndarray) -> np.ndarray:
    """Tell which shares of the searches are more than half."""
    return shares > 0.5


def p_values_of(totals: Totals) -> np.ndarray:
    """Return the p-values of tests over all sites, from the totals of their terms."""
    return p_value(*(totals[name] for name in CUMULANTS))


def majority_p_values(p_values: np.ndarray) -> np.ndarray:
    """Return the p-value that most searches reach, of those on the last axis."""
    return np.sort(p_values, axis=-1)[..., MAJORITY - 1]


@dataclass(frozen=True)
class Searches:
    """The components of all searches, with their signs, weights and tests.

    These are (n_searches, rank). The p-values are over all sites, and corrected for
    a search's rank.
    """

    profiles: list[Stack]
    directions: Matrix
    weights: Matrix
    p_values: Matrix

    @classmethod
    def empty(cls, like: Sequence[Stack]) -> Self:
        """Return searches that could not be made."""
        nothing = np.empty((N_SEARCHES, 0))
        return cls([profile[:, :0] for profile in like], nothing, nothing, nothing)

    @property
    def rank(self) -> int:
        """The number of components in each search."""
        return self.weights.shape[1]

    @property
    def confirmed(self) -> np.ndarray:
        """Which components pass their test."""
        return (self.p_values < LEVEL) & (self.weights > 0)

    def usual_count(self) -> int:
        """Return how many components most searches confirmed, at least."""
        return int(np.sort(self.confirmed.sum(axis=1))[-MAJORITY])


def vote(searches: Searches) -> Start:
    """Return a start for each response that most searches have confirmed."""
    voters = np.nonzero(searches.confirmed)[0]
    parts = [profile[searches.confirmed] for profile in searches.profiles]
    weights = searches.weights[searches.confirmed]
    signs = searches.directions[searches.confirmed]
    groups = _gather(_alike(hadamard(cross_grams(parts, parts)), signs, signs), weights)
    elected = [len(set(voters[members])) >= MAJORITY for members in groups]
    return _start(parts, signs, groups[elected] * weights)


def merge_twins(fit: Descent) -> Start:
    """Return the components of a fit, with the most alike twins merged.

    Phase coherence saturates, so a strong response is not of rank one, and spare
    components split it. The parts overlap in frequency and time. They divide it either
    by subjects, and then have one scalp map, or over the scalp, and then have the same
    subjects. Or they differ in a single mode, as a response's head and tail do.
    """
    parts = [rows[0] for rows in fit.best_first()[0]]
    own = slice(int(fit.background), None)
    overlaps, weights = fit.overlaps[0, own, own], np.sqrt(fit.energies[0, own])
    sizes = np.sqrt(overlaps.diagonal().clip(1e-30))
    subjects = overlaps / np.outer(sizes, sizes)
    scalp, *others = map(gram_of, parts)
    likeness = hadamard([np.maximum(subjects, scalp), *others])
    but_one = np.sort([subjects, scalp, *others], axis=0)[1:].prod(axis=0)
    signs = fit.directions[0, own]
    groups = _gather(_alike(likeness, signs, signs) | (but_one >= ONE_MODE), weights)
    return _start(parts, signs, groups * (weights + 1e-30))


@dataclass(frozen=True)
class StandIns:
    """Each search's version of each component of a model, made without its test data.

    ``rows``, (rank, n_searches), says where that is in ``profiles``, or is -1 if the
    search did not find it. ``congruences`` and ``p_values`` have the same shape.
    """

    profiles: list[Stack]
    rows: np.ndarray
    congruences: Matrix
    p_values: Matrix

    def scores(self) -> dict[str, np.ndarray]:
        """Return, by component, the share of searches that found it, and how well."""
        searched = 1.0 if self.profiles[0].shape[1] else np.nan
        return {
            "found": searched * (self.rows >= 0).mean(axis=1),
            "congruence": searched * np.sort(self.congruences)[:, -MAJORITY],
            "p_value": searched * majority_p_values(self.p_values),
        }


def stand_ins(
    model: Sequence[Stack], signs: np.ndarray, searches: Searches
) -> StandIns:
    """Put together each search's confirmed parts of each component of one ``model``.

    A confirmed part that belongs to none stays, so that it cannot leak into the others.
    """
    own = [profile[0] for profile in model]
    shape = len(own[0]), N_SEARCHES
    profiles = [p * searches.confirmed[..., None] for p in searches.profiles]
    rows, congruences, p_values = np.full(shape, -1), np.zeros(shape), np.ones(shape)
    for search, weights in enumerate(searches.weights):
        parts = [profile[search] for profile in profiles]
        likeness = hadamard(cross_grams(own, parts))
        likeness *= _alike(likeness, signs, searches.directions[search])
        belongs = (likeness > 0) & (likeness == likeness.max(axis=0, initial=0))
        for component in np.flatnonzero(belongs.any(axis=1)):
            members = np.flatnonzero(belongs[component])
            whole = _merged(parts, belongs[component, None] * weights)
            congruence = hadamard(cross_grams(own, whole))[component, 0]
            for part, row in zip(parts, whole, strict=True):
                part[members], part[members[0]] = 0, row[0]
            congruences[component, search] = min(congruence, 1)
            if congruence >= SAME:
                rows[component, search] = members[0]
                p_values[component, search] = searches.p_values[search, members].min()
    return StandIns(profiles, rows, congruences, p_values)


def is_flat(model: Sequence[Stack]) -> np.ndarray:
    """Tell which components are the background but for their scalp map.

    A faulty electrode looks like that, and it may well be faulty in several subjects.
    """
    cosines = [rows[0].sum(axis=1) / rows.shape[2] ** 0.5 for rows in model[1:]]
    return hadamard(cosines) >= SAME


def stability(model: Sequence[Stack], others: Sequence[Sequence[Stack]]) -> np.ndarray:
    """Return each component's mean congruence with its like in the other models."""
    if not others:
        return np.full(model[0].shape[1], np.nan)
    likeness = [hadamard(cross_grams(model, other))[0] for other in others]
    return np.minimum(np.max(likeness, axis=2), 1).mean(axis=0)


def _alike(likeness: Matrix, signs: np.ndarray, other_signs: np.ndarray) -> np.ndarray:
    """Tell twins. An increase and a decrease are none, unless they are one pattern."""
    return likeness >= np.where(np.outer(signs, other_signs) < 0, SAME, TWINS)


def _start(parts: Sequence[Matrix], signs: np.ndarray, shares: Matrix) -> Start:
    """Return the model of `_merged`, in the directions of the stronger parts."""
    directions = np.where(shares @ signs < 0, -1.0, 1.0)
    return [rows[None] for rows in _merged(parts, shares)], directions[None]


def _gather(alike: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Let the strongest part take those that are like it, then the strongest left.

    Returns the members of each group, (n_groups, n_parts). A twin of a twin is not
    taken: a chain of neighbours could join distinct responses.
    """
    groups, free = [], np.full(len(weights), True)
    for leader in np.argsort(-weights, kind="stable"):
        if free[leader]:
            groups.append(free & alike[leader])
            free = free & ~groups[-1]
    return np.array(groups, bool).reshape(len(groups), len(weights))


def _merged(parts: Sequence[Matrix], shares: Matrix) -> list[Matrix]:
    """Return a component for each row of ``shares``: that mixture of the parts."""
    return [unit_rows(shares @ rows) for rows in parts]
