"""One sweep of hierarchical alternating least squares (equations 5 and 7)."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from mne_fcncp.solvers.cancellation import gram_factors, penalty
from mne_fcncp.solvers.model import (
    Matrix,
    Model,
    Stack,
    floor_of,
    gram_of,
    hadamard,
    row_norms,
    unit_rows,
)
from mne_fcncp.solvers.penalties import Penalties
from mne_fcncp.solvers.products import Tensor

# From a row's number and its unconstrained optimum to its new values.
Rule = Callable[[int, np.ndarray], np.ndarray]
_VANISHED = 1e-100  # a smaller squared norm would underflow in the next product


def sweep(
    tensor: Tensor,
    model: Model,
    penalties: Penalties,
    precise: bool,
    n_passes: int | None = None,
) -> Model:
    """Update every mode once. Each step minimises the objective, so it cannot rise.

    If signed components cancel, the residual includes their penalty, which a step only
    follows.
    """
    tensor.impute(model)
    n_passes = n_passes or count_passes(tensor)
    weights, factors = model.weights, list(model.factors)
    grams = [gram_of(factor) for factor in factors]
    guard = None if penalties.signed is None else gram_factors(model.gram)
    for mode, product in tensor.products(factors, precise):
        gram = hadamard(grams, skip=mode)
        guarded = gram if guard is None else gram * guard
        weights, factors[mode] = update_mode(
            Model(weights, factors), mode, product, guarded, penalties, n_passes
        )
        grams[mode] = gram_of(factors[mode])
    model = with_residual(tensor, Model(weights, factors), mode, product, gram)
    if guard is None:
        return model
    return replace(model, residual=model.residual + penalty(model.gram).tolist())


def count_passes(tensor: Tensor) -> int:
    """Return how often to go over a mode's components for one MTTKRP.

    A pass costs about as much as the products of 25,000 entries per mode, so large
    tensors can afford one more.
    """
    return 3 if tensor.size > 500_000 * len(tensor.shape) else 2


def evaluate(tensor: Tensor, model: Model) -> Model:
    """Return ``model`` with its residual, taken in float64."""
    tensor.impute(model)
    gram = hadamard([gram_of(factor) for factor in model.factors], skip=0)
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

    The other factors have unit rows, so all scale is in the weights.
    """
    weights, factor = model.weights.copy(), model.factors[mode].copy()
    anchors = penalties.anchors.get(mode, ())
    n_shared, shrinks = len(anchors), bool(penalties.sparsity.keys() - {mode})
    price = penalties.price(model.factors, skip=mode)
    floor = floor_of(mode == penalties.signed)

    def pulled(r: int, target: np.ndarray) -> np.ndarray:  # equation 7
        factor[r] = _pull(weights[r] * target, anchors[r], penalties.rho)
        weights[r] = max(target.dot(factor[r]) - price[r], 0)
        return weights[r] * factor[r]

    def shrunk(r: int, target: np.ndarray) -> np.ndarray:
        row = np.maximum(target, floor)
        cost = price[..., r].reshape(row.shape[:-1])
        return row * (1 - cost / np.maximum(row_norms(row), cost + 1e-300))[..., None]

    rules = dict.fromkeys(range(model.rank * shrinks), shrunk)
    rules |= dict.fromkeys(range(n_shared), pulled)
    if mode in penalties.sparsity:
        product = product - penalties.threshold(mode, model.factors)
    scaled = weights[..., None] * factor
    scaled = update_rows(scaled, product, gram, n_passes, floor=floor, rules=rules)[
        ..., n_shared:, :
    ]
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
    rows: Stack,
    product: Stack,
    gram: Stack,
    n_passes: int = 1,
    *,
    free: np.ndarray | None = None,
    floor: float = 0.0,
    rules: Mapping[int, Rule] = {},
) -> Stack:
    """Return a factor that is nearer to least squares, one row at a time (equation 5).

    This is the update of every method. ``rows`` is (rank, size), or a stack of such.
    Only the ``free`` ones change: by default, those of components that have not
    vanished. Each becomes its unconstrained optimum, cut off at ``floor``, or what its
    entry of ``rules`` makes of that optimum.
    """
    rank, diagonal = gram.shape[-1], gram.diagonal(axis1=-2, axis2=-1)
    live: Any = diagonal > _VANISHED if free is None else free
    scale = np.divide(1, diagonal, out=np.zeros(diagonal.shape), where=live)
    # mixing[r] @ stack is the MTTKRP of component r less what the others explain.
    stack = np.concatenate([rows, product], axis=-2)
    mixing = np.zeros((*diagonal.shape, 2 * rank))
    np.multiply(gram, -scale[..., None], out=mixing[..., :rank])
    flat = mixing.reshape(*diagonal.shape[:-1], -1)
    flat[..., :: 2 * rank + 1], flat[..., rank :: 2 * rank + 1] = ~live, scale
    mixes, outs, multiply = mixing, stack, cast(Any, np.ndarray.dot)
    if stack.ndim > 2:  # row r of all the models at once
        mixes, outs = (array.swapaxes(0, 1)[:, :, None] for array in (mixing, stack))
        multiply, live = np.matmul, live.any(axis=0)
    steps = [(r, mixes[r], outs[r], rules.get(r)) for r in live.nonzero()[0].tolist()]
    floors = np.full(outs.shape[1:], floor)  # faster than a number
    for r, mix, row, rule in steps * n_passes:
        if rule is None:
            np.maximum(multiply(mix, stack), floors, out=row)
        else:
            row[...] = rule(r, multiply(mix, stack))
    return stack[..., :rank, :]


def _pull(target: np.ndarray, anchor: np.ndarray, rho: float) -> np.ndarray:
    """Return the non-negative unit vector that best serves the data and the anchor."""
    if rho == math.inf:
        return anchor
    target += rho / 2 * anchor
    row = np.maximum(target, 0)
    norm = math.sqrt(row.dot(row))
    return row / norm if norm else unit_rows(target[None])[0]
