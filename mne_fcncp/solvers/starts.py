"""Descents from random starts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from mne_fcncp.solvers.descent import Pace, descend
from mne_fcncp.solvers.model import (
    Model,
    cross_grams,
    hadamard,
    unit_rows,
)
from mne_fcncp.solvers.penalties import Penalties
from mne_fcncp.solvers.products import Tensor
from mne_fcncp.solvers.revival import revive

# Restarts are compared at this tolerance; only the best is taken further.
SEARCH_TOL = 1e-6
# A component with less of the tensor's norm than this is dead.
DEAD_WEIGHT = 1e-6
_LEAST_GAIN = 1e-6
_N_PROBES = 8


@dataclass(frozen=True)
class Restart:
    """Where one random start led, and the best relative error after each sweep."""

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
    tol = max(tol, SEARCH_TOL)
    task = (rank, penalties, standings_of(tensor), max_iter, tol)
    streams = np.random.default_rng(seed).spawn(n_init)
    if n_init == 1 or effective_n_jobs(n_jobs) == 1:
        restarts = [_search(tensor, *task, rng, on_sweep) for rng in streams]
    else:
        search = delayed(_search_in_worker)
        restarts = Parallel(n_jobs)(search(tensor, *task, rng) for rng in streams)
    return sorted(restarts, key=lambda found: penalties.loss(found.model))


def standings_of(tensor: Tensor) -> list[np.ndarray]:
    """Rank each mode's entries by their sums.

    Random numbers are dealt out by standing and not by position, so that reordering
    channels or subjects only reorders the result.
    """
    ones = [np.ones((1, size)) for size in tensor.shape]
    tensor.impute(Model(np.zeros(1), ones))
    sums = dict(tensor.products(ones, precise=True))
    return [sums[n][0].argsort(kind="stable").argsort() for n in range(len(ones))]


def random_model(
    rank: int, standings: list[np.ndarray], rng: np.random.Generator
) -> Model:
    """Draw a start of about half the tensor's norm."""
    # Cubed, the rows start less alike than uniform ones.
    draws = (rng.random((rank, len(s))).take(s, axis=1) ** 3 for s in standings)
    factors = [unit_rows(rows) for rows in draws]
    energy = hadamard(cross_grams(factors, factors)).sum()
    return Model(np.full(rank, 0.5 * energy**-0.5), factors)


def _search_in_worker(tensor: Tensor, *task: Any) -> Restart:
    return _search(tensor.for_worker(), *task)


def _search(
    tensor: Tensor,
    rank: int,
    penalties: Penalties,
    standings: list[np.ndarray],
    max_iter: int,
    tol: float,
    rng: np.random.Generator,
    on_sweep: Callable[[], object] | None = None,
) -> Restart:
    """Descend from a random start, and revive wasted components while that helps."""
    errors: list[float] = []
    best = start = random_model(rank, standings, rng)
    lowest = np.inf

    def note(model: Model) -> None:
        nonlocal best, lowest
        if (loss := penalties.loss(model)) < lowest:
            best, lowest = model, loss
        errors.append(best.error)
        if on_sweep is not None:
            on_sweep()

    while True:
        before, budget = lowest, max_iter - len(errors)
        descend(tensor, start, penalties, Pace(tol, finish=False), budget, note)
        if len(errors) == max_iter or lowest > before - _LEAST_GAIN:
            break
        revived = revive(tensor, best, random_model(_N_PROBES, standings, rng))
        if revived is None:
            break
        start = revived
    return Restart(best, errors)
