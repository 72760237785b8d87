"""Descents from random starts."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from mne_fcncp.solvers.descent import Pace, Run, descend_together
from mne_fcncp.solvers.model import (
    Model,
    cross_grams,
    hadamard,
    unit_rows,
)
from mne_fcncp.solvers.penalties import Penalties
from mne_fcncp.solvers.products import Tensor
from mne_fcncp.solvers.revival import revive
from mne_fcncp.solvers.subspaces import projected

# A rank, and where its random numbers come from.
Start = tuple[int, np.random.Generator]

# Restarts are compared at this tolerance; only the best is taken further.
SEARCH_TOL = 1e-6
# A component with less of the tensor's norm than this is dead.
DEAD_WEIGHT = 1e-6
_LEAST_GAIN = 1e-6
_N_PROBES = 8
_STARTS_AT_ONCE = 4  # of each rank; more are left for other workers
# On the projection, several starts need only show which is best. At 1e-5, some stall.
_RACE_TOL = 3e-6
# From a minimum on the projection, the tensor's own is a few short steps away.
_POLISH_TOL = 1e-5


@dataclass(frozen=True)
class Restart:
    """Where one random start led, and the best relative error after each sweep."""

    model: Model
    errors: list[float]


def restart(
    tensor: Tensor,
    ranks: Sequence[int],
    penalties: Penalties,
    *,
    n_init: int,
    max_iter: int,
    tol: float,
    seed: int,
    n_jobs: int | None,
    on_sweep: Callable[[], object] | None,
) -> list[list[Restart]]:
    """Descend from ``n_init`` random starts at each rank; return them, best first."""
    rough = projected(tensor, max(ranks))
    tol = max(tol, SEARCH_TOL if rough is tensor or n_init == 1 else _RACE_TOL)
    search = _Search(rough, tensor, penalties, standings_of(tensor), max_iter, tol)
    starts = [
        (rank, rng)
        for rank in ranks
        for rng in np.random.default_rng(seed).spawn(n_init)
    ]
    batches = _in_batches(starts, _STARTS_AT_ONCE * len(ranks), tensor.room)
    if len(batches) == 1 or effective_n_jobs(n_jobs) == 1:
        results = [search(batch, on_sweep) for batch in batches]
    else:
        results = Parallel(n_jobs)(delayed(search.in_worker)(b) for b in batches)
    found = sorted(chain(*results), key=lambda one: penalties.loss(one.model))
    return [[one for one in found if one.model.rank == rank] for rank in ranks]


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


def _in_batches(starts: list[Start], n_most: int, room: int) -> list[list[Start]]:
    """Group the starts that share products. The number of workers has no part in it."""
    batches: list[list[Start]] = []
    used = room
    for start in starts:
        used += start[0]
        if used > room or len(batches[-1]) == n_most:
            batches.append([])
            used = start[0]
        batches[-1].append(start)
    return batches


@dataclass(frozen=True)
class _Search:
    """Takes starts to their minima on ``rough``, and on to those of ``tensor``."""

    rough: Tensor
    tensor: Tensor
    penalties: Penalties
    standings: list[np.ndarray]
    max_iter: int
    tol: float

    def __call__(
        self, starts: list[Start], on_sweep: Callable[[], object] | None = None
    ) -> list[Restart]:
        found = [Restart(random_model(r, self.standings, rng), []) for r, rng in starts]
        runs = {n: self._run(one.model, one) for n, one in enumerate(found)}
        for n, run in self._as_finished(self.rough, runs, on_sweep):
            before = self.penalties.loss(found[n].model) if found[n].errors else np.inf
            found[n] = self._better(found[n], run, before)
            gain = before - self.penalties.loss(run.model)
            if gain >= _LEAST_GAIN and len(found[n].errors) < self.max_iter:
                probes = random_model(_N_PROBES, self.standings, starts[n][1])
                if start := revive(
                    self.rough, run.model, probes, self.penalties.signed
                ):
                    runs[n] = self._run(start, found[n])
        if self.rough is not self.tensor:
            return self._polished(found, on_sweep)
        return found

    def in_worker(self, starts: list[Start]) -> list[Restart]:
        tensor = self.tensor.for_worker()
        rough = tensor if self.rough is self.tensor else self.rough.for_worker()
        return replace(self, rough=rough, tensor=tensor)(starts)

    def _polished(
        self, found: list[Restart], on_sweep: Callable[[], object] | None
    ) -> list[Restart]:
        """Go on with the tensor itself. One sweep shows which start of a rank leads."""
        runs = [self._run(one.model, one) for one in found]
        for run in runs:
            run.pace.tol = max(self.tol, _POLISH_TOL)
        if going := [run for run in runs if not run.finished]:
            descend_together(self.tensor, going, self.penalties, on_sweep, 1)
        by_loss = sorted(runs, key=lambda run: self.penalties.loss(run.model))
        leaders = {run.model.rank: run for run in reversed(by_loss)}
        list(self._as_finished(self.tensor, leaders, on_sweep))
        return [
            Restart(run.model, one.errors + run.errors)
            for one, run in zip(found, runs, strict=True)
        ]

    def _run(self, start: Model, so_far: Restart) -> Run:
        budget = self.max_iter - len(so_far.errors)
        return Run(start, start, Pace(self.tol, finish=False), budget)

    def _as_finished(
        self,
        tensor: Tensor,
        runs: dict[int, Run],
        on_sweep: Callable[[], object] | None,
    ) -> Iterator[tuple[int, Run]]:
        """Take runs out of ``runs`` as they finish. The caller may put new ones in."""
        while runs:
            descend_together(tensor, list(runs.values()), self.penalties, on_sweep)
            for n in [n for n, run in runs.items() if run.finished]:
                yield n, runs.pop(n)

    def _better(self, so_far: Restart, run: Run, lowest: float) -> Restart:
        """Go on from the run's end if that is below ``lowest``, the loss so far."""
        if self.penalties.loss(run.model) >= lowest:
            return Restart(
                so_far.model, so_far.errors + so_far.errors[-1:] * len(run.errors)
            )
        ceiling = max(so_far.errors[-1], run.errors[-1]) if so_far.errors else np.inf
        return Restart(run.model, so_far.errors + [min(e, ceiling) for e in run.errors])
