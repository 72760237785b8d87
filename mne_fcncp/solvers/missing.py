"""Tensors with missing entries, fitted by expectation-maximisation."""

import copy
import math
from typing import Any, Self

import numpy as np

from mne_fcncp.solvers.batch import Gaps
from mne_fcncp.solvers.model import Matrix, Model, khatri_rao
from mne_fcncp.solvers.products import Products, Tensor

# A gap costs a component about as much time and memory as this many entries cost all.
_GAP_COST = 16


def with_missing(array: np.ndarray, rank: int) -> Tensor:
    """Return the solver's view of an array whose NaN entries are missing.

    Each sweep starts by filling them from the model. The error of the filled tensor
    bounds that of the observed entries from above, so the latter never rises.
    """
    missing = pattern = np.isnan(array)
    modes = list(range(array.ndim))  # those along which the pattern changes
    for mode in reversed(range(array.ndim)):
        first = pattern.take([0], mode)
        if len(modes) > 2 and (pattern == first).all():
            pattern = first.squeeze(mode)
            modes.remove(mode)
    if _GAP_COST * rank * pattern.sum() > array.size:
        return IncompleteTensor(array)
    known = Tensor(np.ascontiguousarray(np.where(missing, 0, array)))
    return GappyTensor(known, Gaps(np.where(pattern, np.nan, 0)), modes)


class GappyTensor(Tensor):
    """A tensor that lacks whole blocks, as with bad channels. Nothing is written in.

    ``known`` has zeros there, and ``gaps`` says where they are in ``modes``.
    """

    def __init__(self, known: Tensor, gaps: Gaps, modes: list[int]) -> None:
        self.known, self.gaps, self.modes = known, gaps, modes
        self.shape, self.size, self.norm = known.shape, known.size, known.norm
        self.room = min(known.room, math.prod(self.shape) // (_GAP_COST * gaps.count))
        self._order = modes + [n for n in range(len(self.shape)) if n not in modes]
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
        own, mode = _weighted(model), self._order[-1]
        terms = self._in_gaps(own, mode, own) - 2 * self._in_gaps(own, mode, self._fill)
        return np.vecdot(own[mode], terms).sum(axis=-1)

    def _in_gaps(self, factors: list[Matrix], mode: int, fill: list[Matrix]) -> Any:
        factors, fill = ([f[n] for n in self._order] for f in (factors, fill))
        return self.gaps.product(factors, self._order.index(mode), fill)


def _weighted(model: Model) -> list[Matrix]:
    return [model.weights[..., None] * model.factors[0], *model.factors[1:]]


class IncompleteTensor(Tensor):
    """A tensor with scattered NaN entries, which hold the values of one model."""

    def __init__(self, array: np.ndarray) -> None:
        missing = np.isnan(array)
        filled = np.array(array, dtype=np.float64, order="C")
        filled[missing] = 0
        super().__init__(filled)
        self._keep_single, self.room = False, 0
        missing = self._as_matrix(missing)
        self._gappy = np.flatnonzero(missing.any(axis=1))
        self._gaps = missing[self._gappy]

    def for_worker(self) -> Self:
        """Return a copy: filling writes to the matrix, which workers would share."""
        own = copy.copy(self)
        own._matrix = np.array(self._matrix)
        return own

    def impute(self, model: Model) -> None:
        """Fill missing entries from ``model``."""
        rows, columns = self._halves(model)
        fill = (self.norm * rows.T) @ columns
        np.copyto(fill, self._matrix[self._gappy], where=~self._gaps)
        self._matrix[self._gappy] = fill

    def unobserved(self, model: Model) -> float:
        """Return what missing entries add to ``|model|^2 - 2 <tensor, model>``."""
        rows, columns = self._halves(model)
        guess = (rows.T @ columns) * self._gaps
        inner = np.vdot(guess, self._matrix[self._gappy]) / self.norm
        return float(np.vdot(guess, guess) - 2 * inner)

    def _halves(self, model: Model) -> tuple[Matrix, Matrix]:
        """Return the two matrices whose product is the model in rows with gaps."""
        rows = khatri_rao([model.factors[mode] for mode in self._rows])
        columns = khatri_rao([model.factors[mode] for mode in self._columns])
        return model.weights[:, None] * rows[:, self._gappy], columns
