"""One sweep of hierarchical alternating least squares (equations 5 and 7)."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mne_fcncp.solvers.model import Matrix, Model, hadamard, row_norms, unit_rows
from mne_fcncp.solvers.penalties import Penalties
from mne_fcncp.solvers.products import Tensor


def sweep(
    tensor: Tensor,
    model: Model,
    penalties: Penalties,
    precise: bool,
    n_passes: int | None = None,
) -> Model:
    """Update every mode once. Each step minimises the objective, so it cannot rise."""
    tensor.impute(model)
    n_passes = n_passes or count_passes(tensor)
    weights, factors = model.weights, list(model.factors)
    grams = [factor @ factor.mT for factor in factors]
    for mode, product in tensor.products(factors, precise):
        gram = hadamard(grams, skip=mode)
        weights, factors[mode] = update_mode(
            Model(weights, factors), mode, product, gram, penalties, n_passes
        )
        grams[mode] = factors[mode] @ factors[mode].mT
    return with_residual(tensor, Model(weights, factors), mode, product, gram)


def count_passes(tensor: Tensor) -> int:
    """Return how often to go over a mode's components for one MTTKRP.

    A pass costs about as much as the products of 25,000 entries per mode, so large
    tensors can afford one more.
    """
    return 3 if tensor.size > 500_000 * len(tensor.shape) else 2


def evaluate(tensor: Tensor, model: Model) -> Model:
    """Return ``model`` with its residual, taken in float64."""
    tensor.impute(model)
    gram = hadamard([factor @ factor.T for factor in model.factors], skip=0)
    return with_residual(tensor, model, 0, tensor.product(model.factors, 0), gram)


def with_residual(
    tensor: Tensor, model: Model, mode: int, product: Matrix, gram: Matrix
) -> Model:
    """Return ``model`` with its residual, from one mode's MTTKRP and Gram product."""
    scaled = model.weights[..., None] * model.factors[mode]
    residual = 1 + np.vecdot(scaled, gram @ scaled - 2 * product).sum(axis=-1)
    residual = np.maximum(residual - tensor.unobserved(model), 0)
    return replace(model, residual=residual if residual.ndim else float(residual))


def update_mode(
    model: Model,
    mode: int,
    product: Matrix,
    gram: Matrix,
    penalties: Penalties,
    n_passes: int,
) -> tuple[np.ndarray, Matrix]:
    """Return new weights and the new factor of ``mode``.

    The other factors have unit rows, so ``gram`` has a unit diagonal and the
    denominators of equations 5 and 7 drop out.
    """
    rank, factor = model.rank, model.factors[mode].copy()
    weights = model.weights.copy()
    # mixing[r] @ stack is the MTTKRP of component r less what the others explain.
    stack = np.concatenate([weights[..., None] * factor, product], axis=-2)
    mixing = np.zeros((*weights.shape, 2 * rank))
    np.negative(gram, out=mixing[..., :rank])
    flat = mixing.reshape(*weights.shape[:-1], -1)
    flat[..., :: 2 * rank + 1], flat[..., rank :: 2 * rank + 1] = 0, 1
    if mode in penalties.sparsity:
        stack[..., rank:, :] -= penalties.threshold(mode, model.factors)
    price = penalties.price(model.factors, skip=mode)
    anchors = penalties.anchors.get(mode, ())
    n_shared, shrinks = len(anchors), bool(penalties.sparsity.keys() - {mode})
    by_row: list[np.ndarray] = [mixing, stack, price[..., None]]
    multiply: Any = np.ndarray.dot
    if weights.ndim > 1:  # row r of all the joined models at once
        by_row, multiply = [a.swapaxes(0, 1)[:, :, None] for a in by_row], np.matmul
    private = list(zip(*(rows[n_shared:rank] for rows in by_row), strict=True))
    zeros = np.zeros(by_row[1].shape[1:])
    for _ in range(n_passes):
        for r, anchor in enumerate(anchors):  # equation 7
            target = mixing[r].dot(stack)
            factor[r] = _pull(weights[r] * target, anchor, penalties.rho)
            weights[r] = max(target.dot(factor[r]) - price[r], 0)
            np.multiply(factor[r], weights[r], out=stack[r])
        for mix, row, cost in private:  # equation 5
            np.maximum(multiply(mix, stack), zeros, out=row)
            if shrinks:
                row *= 1 - cost / np.maximum(row_norms(row)[..., None], cost + 1e-300)
    scaled = stack[..., n_shared:rank, :]
    weights[..., n_shared:] = norms = row_norms(scaled)
    alive = norms[..., None] > 1e-100  # below, the squares underflow
    np.divide(
        scaled,
        norms[..., None],
        out=factor[..., n_shared:, :],
        where=bool(alive.all()) or alive,
    )
    return weights, factor


def update_rows(
    factor: Matrix, product: Matrix, gram: Matrix, n_passes: int = 1, floor: float = 0.0
) -> Matrix:
    """Approach the non-negative least-squares ``factor`` a row at a time, in place.

    This is equation 5 for factors of any scale, without penalties. Entries stay at
    ``floor`` or above. With none, a component that has vanished is left as it is.
    """
    rows = np.flatnonzero(gram.diagonal() > (0 if floor else 1e-12))
    for r in np.tile(rows, n_passes):
        step = (product[r] - gram[r] @ factor) / gram[r, r]
        np.maximum(factor[r] + step, floor, out=factor[r])
    return factor


def _pull(target: np.ndarray, anchor: np.ndarray, rho: float) -> np.ndarray:
    """Return the non-negative unit vector that best serves the data and the anchor."""
    if rho == math.inf:
        return anchor
    target += rho / 2 * anchor
    row = np.maximum(target, 0)
    norm = math.sqrt(row.dot(row))
    return row / norm if norm else unit_rows(target[None])[0]
