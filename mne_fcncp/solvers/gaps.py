"""Tensors with missing entries, fitted by expectation-maximisation.

Each sweep starts by filling the gaps from the model. The error of the filled tensor
bounds that of the observed entries from above, so the latter never rises. Nothing is
written into the tensor: what the gaps add to a product is computed from the factors.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from mne_fcncp.solvers.model import Matrix, Model, Stack, gram_of, hadamard
from mne_fcncp.solvers.products import Products, Tensor

_AT_ONCE = 2**16  # gaps times components: few enough to stay in the cache


def with_gaps(array: np.ndarray) -> Tensor:
    """Return the solver's view of an array whose NaN entries, if any, are missing."""
    if not np.isnan(array.min()):
        return Tensor(array)
    missing = np.isnan(array)
    zeroed = np.ascontiguousarray(np.where(missing, 0, array))
    return GappyTensor(Tensor(zeroed), find_gaps(missing))


def find_gaps(missing: np.ndarray) -> dict[int, np.ndarray]:
    """Return the gaps' indices, by mode. They span whole the modes that are left out.

    A bad channel is then one gap, whatever the size of its time-frequency map.
    """
    modes = list(range(missing.ndim))
    for mode in reversed(modes.copy()):
        first = missing.take([0], mode)
        if len(modes) > 2 and (missing == first).all():
            missing = first.squeeze(mode)
            modes.remove(mode)
    return dict(zip(modes, np.nonzero(missing), strict=True))


def observed(array: np.ndarray) -> np.ndarray:
    """Tell which entries of the first two modes have any data."""
    return ~np.isnan(np.fmax.reduce(array, axis=tuple(range(2, array.ndim))))


class GappyTensor(Tensor):
    """A tensor that is ``known`` but for ``gaps``, where that has zeros."""

    def __init__(self, known: Tensor, gaps: dict[int, np.ndarray]) -> None:
        self.known, self.gaps = known, gaps
        self.shape, self.size, self.norm = known.shape, known.size, known.norm
        self.room = known.room
        self._fill = [np.zeros((1, size)) for size in self.shape]

    def products(self, factors: list[Matrix], precise: bool) -> Products:
        """Yield each mode with its MTTKRP, (rank, size)."""
        for mode, product in self.known.products(factors, precise):
            yield mode, product + self._in_gaps(factors, mode, self._fill)

    def product(self, factors: list[Matrix], mode: int) -> Matrix:
        """Return the MTTKRP of one mode, in float64."""
        added = self._in_gaps(factors, mode, self._fill)
        return self.known.product(factors, mode) + added

    def for_worker(self) -> Self:
        """Return a copy, which is filled from models of its own."""
        return copy.copy(self)

    def impute(self, model: Model) -> None:
        """Fill missing entries from ``model``."""
        self._fill = _weighted(model)

    def unobserved(self, model: Model) -> Any:
        """Return what missing entries add to ``|model|^2 - 2 <tensor, model>``."""
        own, mode = _weighted(model), len(self.shape) - 1
        terms = self._in_gaps(own, mode, own) - 2 * self._in_gaps(own, mode, self._fill)
        return np.vecdot(own[mode], terms).sum(axis=-1)

    def normal_equations(self, profiles: Sequence[Stack]) -> tuple[np.ndarray, Stack]:
        """Return the regression of each row on ``profiles``, without its gaps."""
        grams, projections = self.known.normal_equations(profiles)
        grams, factors = grams.copy(), [projections, *profiles]
        spanned = self._spanned(factors, 0, factors)
        for row in np.unique(self.gaps.get(0, range(self.shape[0]))):
            own = self.gaps[0] == row if 0 in self.gaps else slice(None)
            entries = [factors[n][..., at[own]] for n, at in self.gaps.items() if n]
            grams[:, row] -= gram_of(hadamard(entries)) * spanned
        return grams, projections

    def _in_gaps(self, factors: list[Stack], mode: int, fill: list[Stack]) -> Stack:
        """Return what the gaps add to the MTTKRP of ``mode``, if they hold ``fill``."""
        spanned, added = (
            self._spanned(factors, mode, fill),
            np.zeros(factors[mode].shape),
        )
        for gaps in self._in_parts(spanned.size // spanned.shape[-1]):
            values = hadamard([fill[n].take(at, -1) for n, at in gaps.items()])
            entries = [factors[n].take(at, -1) for n, at in gaps.items() if n != mode]
            if mode in gaps:
                terms = (spanned @ values) * hadamard(entries)
                added += _sums_by_index(terms, gaps[mode], self.shape[mode])
            else:
                added += ((hadamard(entries) @ values.mT) * spanned) @ fill[mode]
        return added

    def _spanned(self, factors: list[Stack], skip: int, fill: list[Stack]) -> Stack:
        """Return the Gram product of the modes that the gaps span whole."""
        modes = [n for n in range(len(factors)) if n != skip and n not in self.gaps]
        ones = np.ones((*factors[1].shape[:-1], fill[1].shape[-2]))
        return math.prod((factors[n] @ fill[n].mT for n in modes), start=ones)

    def _in_parts(self, n_components: int) -> Iterator[dict[int, np.ndarray]]:
        step = max(256, _AT_ONCE // n_components)
        for first in range(0, len(next(iter(self.gaps.values()))), step):
            yield {mode: at[first : first + step] for mode, at in self.gaps.items()}


def _weighted(model: Model) -> list[Matrix]:
    return [model.weights[..., None] * model.factors[0], *model.factors[1:]]


def _sums_by_index(terms: Stack, index: np.ndarray, size: int) -> Stack:
    """Add up the terms, (..., n_gaps), that have the same index: (..., size)."""
    n_rows = math.prod(terms.shape[:-1])
    places = index + size * np.arange(n_rows)[:, None]
    sums = np.bincount(places.ravel(), terms.ravel(), n_rows * size)
    return sums.reshape(*terms.shape[:-1], size)
