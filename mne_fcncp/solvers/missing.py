"""Tensors with missing entries, fitted by expectation-maximisation."""

import copy
from typing import Self

import numpy as np

from mne_fcncp.solvers.model import Matrix, Model, khatri_rao
from mne_fcncp.solvers.products import Tensor


class IncompleteTensor(Tensor):
    """A tensor whose NaN entries are missing.

    Each sweep starts by filling them from the model. The error of the filled tensor
    bounds that of the observed entries from above, so the latter never rises.
    """

    def __init__(self, array: np.ndarray) -> None:
        missing = np.isnan(array)
        filled = np.array(array, dtype=np.float64, order="C")
        filled[missing] = 0
        super().__init__(filled)
        self._keep_single = False
        missing = self._as_matrix(missing)
        self._gappy = np.flatnonzero(missing.any(axis=1))
        self._gaps = missing[self._gappy]
        self._whole_rows = bool(self._gaps.all())
        self._filled_from = Model(np.zeros(1), [np.zeros((1, n)) for n in self.shape])

    def for_worker(self) -> Self:
        """Return a copy: filling writes to the matrix, which workers would share."""
        own = copy.copy(self)
        own._matrix = np.array(self._matrix)
        return own

    def impute(self, model: Model) -> None:
        """Fill missing entries from ``model``."""
        rows, columns = self._halves(model)
        fill = (self.norm * rows.T) @ columns
        if not self._whole_rows:
            np.copyto(fill, self._matrix[self._gappy], where=~self._gaps)
        self._matrix[self._gappy] = fill
        self._filled_from = model

    def unobserved(self, model: Model) -> float:
        """Return what missing entries add to ``|model|^2 - 2 <tensor, model>``."""
        rows, columns = self._halves(model)
        if self._whole_rows:  # the usual case needs Gram matrices only
            old_rows, old_columns = self._halves(self._filled_from)
            energy = np.vdot(rows @ rows.T, columns @ columns.T)
            return float(
                energy - 2 * np.vdot(rows @ old_rows.T, columns @ old_columns.T)
            )
        guess = (rows.T @ columns) * self._gaps
        inner = np.vdot(guess, self._matrix[self._gappy]) / self.norm
        return float(np.vdot(guess, guess) - 2 * inner)

    def _halves(self, model: Model) -> tuple[Matrix, Matrix]:
        """Return the two matrices whose product is the model in rows with gaps."""
        rows = khatri_rao([model.factors[mode] for mode in self._rows])
        columns = khatri_rao([model.factors[mode] for mode in self._columns])
        return model.weights[:, None] * rows[:, self._gappy], columns
