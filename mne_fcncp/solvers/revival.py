"""A way out of local minima: move the least needed component to what is unexplained."""

import numpy as np

from mne_fcncp.solvers.model import (
    Model,
    cross_grams,
    floor_of,
    hadamard,
    row_norms,
    unit_rows,
)
from mne_fcncp.solvers.products import Tensor

_N_POWER_STEPS = 5
# A move is tried if it gains this share of what it costs, as the rest then adapts.
_WORTH_TRYING = 0.25


def revive(
    tensor: Tensor, model: Model, probes: Model, signed: int | None = None
) -> Model | None:
    """Return a new start, or None if no component is worth moving.

    This covers dead components, which cost nothing to drop, and duplicates, which
    others can absorb.
    """
    spare, cost, start = _drop_cheapest(model, signed)
    found = residual_components(tensor, model, probes, signed)
    found = found.take([int(found.weights.argmax())])
    if found.weights[0] ** 2 <= max(_WORTH_TRYING * cost, 1e-10):
        return None
    start.weights[spare] = found.weights[0]
    for factor, profile in zip(start.factors, found.factors, strict=True):
        factor[spare] = profile[0]
    return start


def _drop_cheapest(model: Model, signed: int | None) -> tuple[int, float, Model]:
    """Return a component, the rise in residual without it, and the model without it.

    The others make up for it by least squares, in the one mode where that works best.
    """
    grams = cross_grams(model.factors, model.factors)
    others = np.stack([hadamard(grams, skip=mode) for mode in range(len(grams))])
    inverses = np.linalg.inv(others + 1e-9 * np.eye(model.rank))
    costs = model.weights**2 / inverses.diagonal(axis1=1, axis2=2)
    mode, spare = np.unravel_index(costs.argmin(), costs.shape)
    shares = inverses[mode, spare] / inverses[mode, spare, spare]
    scaled = model.weights[:, None] * model.factors[mode]
    scaled -= np.outer(shares, scaled[spare])
    factors = [factor.copy() for factor in model.factors]
    factors[mode] = unit_rows(scaled, mode == signed)
    weights = row_norms(np.maximum(scaled, floor_of(mode == signed)))
    return int(spare), float(costs.min()), Model(weights, factors)


def residual_components(
    tensor: Tensor, model: Model, probes: Model, signed: int | None
) -> Model:
    """Fit each probe alone to what the model leaves unexplained, by power steps."""
    tensor.impute(model)
    rows = list(probes.factors)
    for _ in range(_N_POWER_STEPS):
        for mode, product in tensor.products(rows, precise=False):
            overlap = hadamard(cross_grams(rows, model.factors), skip=mode)
            unexplained = product - (overlap * model.weights) @ model.factors[mode]
            rows[mode] = unit_rows(unexplained, mode == signed)
    weights = row_norms(np.maximum(unexplained, floor_of(mode == signed)))
    return Model(weights, rows)
