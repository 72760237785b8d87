"""Which subjects a site can use, so that no sum singles out a few of them.

A site sends sums of scores, weighted by the columns of its tests' designs. Whoever has
them can also form any combination of those columns. So a few subjects are exposed if
some combination is zero for everyone else: a small group, a rare category, two columns
or two tests that differ in a few subjects, or nearly as many columns as subjects.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import orth

from mne_fcncp.solvers.model import Matrix

_ZERO = 1e-8
# A search that is longer than this is given up, and everybody counts as exposed.
_MOST_TRIES = 5000


def safe_subjects(
    designs: Sequence[Matrix],
    complete: Sequence[np.ndarray],
    min_cell: int,
    is_useful: Callable[[int, np.ndarray], bool],
) -> list[np.ndarray]:
    """Return, for each test, which of the ``complete`` subjects may enter it.

    ``designs`` are (n_subjects, n_columns), with an intercept. The site stays out of a
    test if what is left is not useful, or if earlier tests would lose too much.
    """
    kept: list[np.ndarray] = []
    for number, (design, rows) in enumerate(zip(designs, complete, strict=True)):
        alone = _repair([design], [rows], min_cell)
        joined = _repair(designs[: number + 1], kept + alone, min_cell)
        works = all(
            (after == before).all() or is_useful(n, after)
            for n, (before, after) in enumerate(zip([*kept, rows], joined, strict=True))
        )
        gains = np.sum(joined) > np.sum(kept)
        kept = joined if works and gains else [*kept, np.zeros_like(rows)]
    return kept


def safe_electrodes(
    designs: Matrix, mapped: Matrix, has: np.ndarray, min_cell: int
) -> np.ndarray:
    """Return what of ``has``, (n_subjects, n_channels), may enter sums of maps.

    ``designs`` are the columns of all tests, which are safe, and ``mapped`` those that
    weight maps. Both are zero for a subject who is not in that test. The subjects who
    have an electrode must not be a small cell. Nor must those who lack it: its
    neighbours tell what its sum would be with them, and so what they would add.
    """
    patterns, which = np.unique(has.T & mapped.any(axis=1), axis=0, return_inverse=True)
    scaled = mapped / np.maximum(abs(mapped).max(axis=0), _ZERO)
    for kept in patterns:
        while (
            found := exposed(np.hstack([designs, mapped * kept[:, None]]), min_cell)
        ).any() and kept.any():
            if not (found & kept).any():  # the most similar subject joins them
                distances = np.linalg.norm(scaled - scaled[found][0], axis=1).round(9)
                found[np.where(kept, distances, np.inf).argmin()] = True
            kept &= ~found
    return patterns[which.ravel()].T


def _repair(
    designs: Sequence[Matrix], kept: list[np.ndarray], min_cell: int
) -> list[np.ndarray]:
    while True:
        blocks = [d * rows[:, None] for d, rows in zip(designs, kept, strict=True)]
        if not (found := exposed(np.hstack(blocks), min_cell)).any():
            return kept
        kept = [rows & ~found for rows in kept]


def exposed(columns: Matrix, min_cell: int) -> np.ndarray:
    """Mark fewer than ``min_cell`` rows that a combination singles out, if any are.

    Without such rows the matrix loses rank, so they include a row of every basis.
    """
    used = np.abs(columns).sum(axis=1) > 0
    if min_cell < 2 or not used.any():
        return np.zeros_like(used)
    norms = np.linalg.norm(columns, axis=0)
    rows = orth(columns[:, norms > 0] / norms[norms > 0], _ZERO / 100)
    common_first = np.argsort(np.vecdot(rows, rows).round(12), kind="stable")
    everyone = [row for row in common_first.tolist() if used[row]]
    queue: list[frozenset[int]] = [frozenset()]
    seen = set(queue)
    for removed in queue:  # it grows, so the smallest sets come first
        left = [row for row in everyone if row not in removed]
        bases = _disjoint_bases(rows, left, min_cell - len(removed))
        if not bases:
            return np.isin(range(len(used)), list(removed))
        if len(removed) + len(bases) < min_cell:
            larger = [s for row in bases[-1] if (s := removed | {row}) not in seen]
            seen.update(larger)
            queue += larger
        if len(queue) > _MOST_TRIES:
            return used
    return np.zeros_like(used)


def _disjoint_bases(rows: Matrix, left: list[int], most: int) -> list[list[int]]:
    """Return up to ``most`` sets of rows that each span all. Early rows go first."""
    bases: list[list[int]] = []
    while len(bases) < most:
        rest, basis = rows[left], []
        for _ in range(rows.shape[1]):
            norms = np.linalg.norm(rest, axis=1)
            if not (norms > _ZERO).any():
                return bases
            first = int(np.argmax(norms > max(_ZERO, 1e-3 * norms.max())))
            direction = rest[first] / norms[first]
            rest = rest - np.outer(rest @ direction, direction)
            basis.append(left[first])
        bases.append(basis)
        left = [row for row in left if row not in basis]
    return bases
