"""A CP model, with one row per component in every factor."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import mul
from typing import Any, Self

import numpy as np

Matrix = np.ndarray
# One factor of several models side by side, (n_models, rank, size). A model of lower
# rank is padded with rows of zeros, which cost nothing in the products.
Stack = np.ndarray


@dataclass(frozen=True)
class Model:
    """Weights (rank,) and unit-norm factors (rank, size) of a unit-norm tensor.

    ``residual`` is the squared relative error, where it is known. With all scale in
    the weights, a component that dies keeps its profiles and nothing overflows.

    Several models can be swept as one, with a leading axis on all three: see `join`.
    """

    weights: np.ndarray
    factors: list[Matrix]
    residual: Any = 1.0

    @property
    def rank(self) -> int:
        """The number of components."""
        return self.weights.shape[-1]

    @property
    def error(self) -> float:
        """The relative error (equation 11)."""
        return float(np.sqrt(self.residual))

    @property
    def gram(self) -> Stack:
        """The inner products of the whole components, (rank, rank)."""
        scales = self.weights[..., None] * self.weights[..., None, :]
        return hadamard([scales, *map(gram_of, self.factors)])

    def take(self, components: Sequence[int] | np.ndarray) -> Self:
        """Return the model with these components, in this order."""
        rows = np.asarray(components, dtype=int)
        factors = [factor[rows] for factor in self.factors]
        return replace(self, weights=self.weights[rows], factors=factors)

    def with_leading_rows(self, rows: dict[int, Matrix]) -> Self:
        """Return the model with the first components of some modes replaced."""
        factors = list(self.factors)
        for mode, leading in rows.items():
            factors[mode] = np.vstack([leading, factors[mode][len(leading) :]])
        return replace(self, factors=factors)

    def extrapolate(
        self, previous: "Model", momentum: Any, signed: int | None
    ) -> "Model":
        """Step on in the direction that led here from ``previous``."""
        momentum = np.reshape(momentum, (*self.weights.shape[:-1], 1))
        if not momentum.any():
            return self
        weights = self.weights + momentum * (self.weights - previous.weights)
        factors = [
            extrapolate_rows(now, previous.factors[n], momentum[..., None], n == signed)
            for n, now in enumerate(self.factors)
        ]
        return Model(np.maximum(weights, 0), factors)


def join(models: Sequence[Model]) -> Model:
    """Put models side by side, padded with rows of zeros. One is left as it is."""
    if len(models) == 1:
        return models[0]
    weights = np.zeros((len(models), max(model.rank for model in models)))
    factors = [np.zeros((*weights.shape, f.shape[1])) for f in models[0].factors]
    for n, model in enumerate(models):
        weights[n, : model.rank] = model.weights
        for stack, factor in zip(factors, model.factors, strict=True):
            stack[n, : model.rank] = factor
    return Model(weights, factors, np.array([model.residual for model in models]))


def separate(joined: Model, ranks: Sequence[int]) -> list[Model]:
    """Undo `join`."""
    if len(ranks) == 1:
        return [joined]
    return [
        Model(joined.weights[n, :r], [f[n, :r] for f in joined.factors], residual)
        for n, (r, residual) in enumerate(
            zip(ranks, joined.residual.tolist(), strict=True)
        )
    ]


def row_norms(matrix: Matrix) -> np.ndarray:
    """Return the Euclidean norm of each row."""
    return np.sqrt(np.vecdot(matrix, matrix))


def floor_of(signed: bool) -> float:
    """Return the least value that an entry of a factor may have."""
    return -np.inf if signed else 0.0


def unit_rows(matrix: Matrix, signed: bool = False) -> Matrix:
    """Return the nearest rows of unit norm: non-negative ones, unless ``signed``."""
    rows = np.maximum(matrix, floor_of(signed))
    norms = row_norms(rows)
    if not norms.all():
        empty = np.flatnonzero(norms == 0)
        rows[empty, matrix[empty].argmax(axis=1)] = norms[empty] = 1
    rows /= norms[:, None]
    return rows


def extrapolate_rows(
    now: Matrix, before: Matrix, momentum: Any, signed: bool = False
) -> Matrix:
    """Step on from ``before`` through ``now``, to rows as `unit_rows` has them."""
    rows = np.maximum(now + momentum * (now - before), floor_of(signed))
    return rows / np.maximum(row_norms(rows), 1e-300)[..., None]  # padding stays zero


def khatri_rao(factors: Sequence[Matrix]) -> Matrix:
    """Return each component's flattened outer product, (rank, product of sizes)."""
    product = factors[0]
    for factor in factors[1:]:
        shape = len(factor), product.shape[1] * factor.shape[1]  # of no rows, too
        product = (product[:, :, None] * factor[:, None, :]).reshape(shape)
    return product


def hadamard(matrices: Sequence[Matrix], skip: int | None = None) -> Matrix:
    """Return the element-wise product of all matrices but number ``skip``."""
    return reduce(mul, [matrix for n, matrix in enumerate(matrices) if n != skip])


def gram_of(rows: Stack) -> Stack:
    """Return the inner products between each model's components, (..., rank, rank)."""
    return rows @ rows.mT


def cross_grams(first: Sequence[Matrix], second: Sequence[Matrix]) -> list[Matrix]:
    """Return, by mode, the inner products between two sets of components."""
    return [a @ b.mT for a, b in zip(first, second, strict=True)]
