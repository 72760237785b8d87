"""Random starts, restarts, and new starts for components that are wasted."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from mne_fcncp.solvers.descent import Pace, descend
from mne_fcncp.solvers.model import (
    Model,
    cross_grams,
    hadamard,
    row_norms,
    unit_rows,
)
from mne_fcncp.solvers.penalties import Penalties
from mne_fcncp.solvers.products import Tensor

# Restarts are compared at this tolerance; only the best is taken further.
SEARCH_TOL = 1e-6
# A component with less of the tensor's norm than this is dead.
DEAD_WEIGHT = 1e-6
_DUPLICATE_CONGRUENCE = 0.98
_N_PROBES = 8
POWER = 3


@dataclass(frozen=True)
class Restart:
    """Where one random start led, and the relative error after each sweep."""

    model: Model
    errors: list[float]


def restart(
    tensor: Tensor,
    rank: int,
    penalties: Penalties,
    *,
    n_init: int,
    max_iter: int,
    tol: float,
    seed: int,
    n_jobs: int | None,
    on_sweep: Callable[[], object] | None,
) -> list[Restart]:
    """Descend from ``n_init`` random starts, and return the results, best first."""
    search = partial(
        _search,
        tensor,
        rank,
        penalties,
        _standings(tensor),
        max_iter,
        max(tol, SEARCH_TOL),
    )
    streams = np.random.default_rng(seed).spawn(n_init)
    if n_init == 1 or effective_n_jobs(n_jobs) == 1:
        restarts = [search(rng, on_sweep) for rng in streams]
    else:
        restarts = Parallel(n_jobs)(delayed(search)(rng, None) for rng in streams)
    return sorted(restarts, key=lambda found: penalties.loss(found.model))


def _standings(tensor: Tensor) -> list[np.ndarray]:
    """Rank each mode's entries by their sums.

    Random numbers are dealt out by standing and not by position, so that reordering
    channels or subjects only reorders the result.
    """
    ones = [np.ones((1, size)) for size in tensor.shape]
    tensor.impute(Model(np.zeros(1), ones))
    sums = dict(tensor.products(ones, precise=True))
    return [sums[n][0].argsort(kind="stable").argsort() for n in range(len(ones))]


def _random_model(
    rank: int, standings: list[np.ndarray], rng: np.random.Generator
) -> Model:
    factors = [unit_rows(rng.random((rank, len(s)))[:, s] ** POWER) for s in standings]
    factors = [np.ascontiguousarray(factor) for factor in factors]
    energy = hadamard(cross_grams(factors, factors)).sum()
    return Model(np.full(rank, 0.5 * energy**-0.5), factors)


def _search(
    tensor: Tensor,
    rank: int,
    penalties: Penalties,
    standings: list[np.ndarray],
    max_iter: int,
    tol: float,
    rng: np.random.Generator,
    on_sweep: Callable[[], object] | None,
) -> Restart:
    """Descend from a random start, and revive wasted components while that helps."""
    errors: list[float] = []

    def note(model: Model) -> None:
        errors.append(model.error)
        if on_sweep is not None:
            on_sweep()

    def settle(start: Model) -> Model:
        pace, budget = Pace(tol, finish=False), max_iter - len(errors)
        return descend(tensor, start, penalties, pace, budget, note)

    model = settle(_random_model(rank, standings, rng))
    while len(errors) < max_iter and (wasted := find_wasted(model)):
        probes = _random_model(_N_PROBES, standings, rng)
        revived = settle(revive(tensor, model, wasted, probes))
        if penalties.loss(revived) > penalties.loss(model) - 1e-6:
            break
        model = revived
    return Restart(model, errors)


def find_wasted(model: Model) -> tuple[int, int, int] | None:
    """Return a component, another that can absorb it, and the mode in which it does.

    Two components that agree in all modes but one add up to a single component.
    """
    weakest = int(model.weights.argmin())
    if model.weights[weakest] < DEAD_WEIGHT:
        return weakest, weakest, 0
    grams = cross_grams(model.factors, model.factors)
    likeness = np.triu([hadamard(grams, skip=n) for n in range(len(grams))], k=1)
    mode, kept, spare = np.unravel_index(likeness.argmax(), likeness.shape)
    if likeness[mode, kept, spare] < _DUPLICATE_CONGRUENCE:
        return None
    return int(spare), int(kept), int(mode)


def revive(
    tensor: Tensor, model: Model, wasted: tuple[int, int, int], probes: Model
) -> Model:
    """Free a wasted component, and point it at what the others leave unexplained."""
    spare, kept, mode = wasted
    weights, factors = model.weights.copy(), [f.copy() for f in model.factors]
    if kept != spare:
        merged = weights[[spare, kept]] @ factors[mode][[spare, kept]]
        weights[kept] = np.linalg.norm(merged)
        factors[mode][kept] = merged / weights[kept]
    weights[spare] = 0
    tensor.impute(Model(weights, factors))
    # Power iterations on the residual, from several starts at once.
    rows = list(probes.factors)
    for _ in range(10):
        for n, product in tensor.products(rows, precise=False):
            overlap = hadamard(cross_grams(rows, factors), skip=n) * weights
            unexplained = product - overlap @ factors[n]
            rows[n] = unit_rows(unexplained)
    gains = row_norms(np.maximum(unexplained, 0))
    weights[spare] = gains.max()
    for factor, found in zip(factors, rows, strict=True):
        factor[spare] = found[gains.argmax()]
    return Model(weights, factors)
