"""Repeated sweeps, with extrapolation, in float32 first and float64 last."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from mne_fcncp.solvers.hals import sweep
from mne_fcncp.solvers.model import Model, join, separate
from mne_fcncp.solvers.penalties import Penalties
from mne_fcncp.solvers.products import Tensor

# Changes of the squared relative error below this drown in float32's rounding.
_SINGLE_RESOLUTION = 1e-8
_GROWTH, _SHRINKAGE = 1.1, 1.5


@dataclass
class Pace:
    """Decides, step by step, how far to extrapolate and when to stop.

    The reach grows while the objective falls. A step that raises it is rejected, and
    the next one starts without momentum. With ``finish``, float32 steps are followed
    by float64 steps, and only those can converge.
    """

    tol: float
    finish: bool = True
    precise: bool = False
    converged: bool = False
    momentum: float = 0.0
    reach: float = 0.5
    n_calm: int = 0
    comparable: bool = False  # whether the last step had the present precision
    objective: float = 0.0
    errors: list[float] = field(default_factory=list)

    def accepts(self, objective: float, errors: Sequence[float]) -> bool:
        """Judge a step by its objective and each tensor's relative error."""
        if self.momentum > 0 and objective > self.objective:
            self.momentum, self.reach = 0.0, self.reach / _SHRINKAGE
            return False
        self.momentum = self.reach = min(1.0, self.reach * _GROWTH)
        self.settle(objective, errors)
        return True

    def settle(self, objective: float, errors: Sequence[float]) -> None:
        """Take note of an accepted step, and see whether it ends the stage."""
        calm = self.comparable and all(map(self._calm, self.errors, errors))
        # A step without momentum rises only by rounding: float32 is used up.
        rounding = self.comparable and not self.precise and objective > self.objective
        self.n_calm = self.n_calm + 1 if calm else 0
        self.objective, self.errors, self.comparable = objective, list(errors), True
        if self.n_calm < 2 and not rounding:  # one calm step may be a turning point
            return
        if self.precise or not self.finish:
            self.converged = True
        else:
            self.precise, self.comparable, self.momentum = True, False, 0.0

    def _calm(self, before: float, now: float) -> bool:
        """Apply equation 12, or its nearest that the precision resolves."""
        resolution = 1e-15 if self.precise else _SINGLE_RESOLUTION
        return abs(now - before) < self.tol or abs(now**2 - before**2) < resolution


def descend(
    tensor: Tensor,
    model: Model,
    penalties: Penalties,
    pace: Pace,
    max_iter: int,
    on_sweep: Callable[[Model], None] | None = None,
) -> Model:
    """Sweep until ``pace`` has converged, or ``max_iter`` times."""
    previous = model
    for _ in range(max_iter):
        start = model.extrapolate(previous, pace.momentum, penalties.signed)
        trial = sweep(tensor, start, penalties, pace.precise)
        if pace.accepts(penalties.objective(trial), [trial.error]):
            previous, model = model, trial
        if on_sweep is not None:
            on_sweep(model)
        if pace.converged:
            break
    return model


@dataclass
class Run:
    """A descent that shares its sweeps with others, and the error after each."""

    model: Model
    previous: Model
    pace: Pace
    max_iter: int
    errors: list[float] = field(default_factory=list)

    @property
    def finished(self) -> bool:
        """Whether it has converged or used up its sweeps."""
        return self.pace.converged or len(self.errors) >= self.max_iter


def descend_together(
    tensor: Tensor,
    runs: Sequence[Run],
    penalties: Penalties,
    on_sweep: Callable[[], object] | None = None,
    n_sweeps: float = math.inf,
) -> None:
    """Advance all ``runs`` as `descend` would in float32, until one is finished.

    It stops sooner after ``n_sweeps``.
    """
    model, previous = join([r.model for r in runs]), join([r.previous for r in runs])
    while n_sweeps and not any(run.finished for run in runs):
        n_sweeps -= 1
        momenta = [run.pace.momentum for run in runs]
        start = model.extrapolate(previous, momenta, penalties.signed)
        trial = sweep(tensor, start, penalties, precise=False)
        losses = np.ravel(penalties.loss(trial)).tolist()
        errors = np.sqrt(np.ravel(trial.residual)).tolist()
        accepted = []
        for run, loss, error in zip(runs, losses, errors, strict=True):
            accepted.append(run.pace.accepts(loss, [error]))
            run.errors.append(run.pace.errors[0])
        model, previous = (
            _either(accepted, trial, model),
            _either(accepted, model, previous),
        )
        if on_sweep is not None:
            on_sweep()
    ranks = [run.model.rank for run in runs]
    for run, *pair in zip(
        runs, separate(model, ranks), separate(previous, ranks), strict=True
    ):
        run.model, run.previous = pair


def _either(chosen: list[bool], first: Model, second: Model) -> Model:
    """Take each of the joined models from ``first`` if chosen, else from ``second``."""
    if len(set(chosen)) == 1:
        return first if chosen[0] else second
    where, pairs = np.array(chosen), zip(first.factors, second.factors, strict=True)
    return Model(
        np.where(where[:, None], first.weights, second.weights),
        [np.where(where[:, None, None], a, b) for a, b in pairs],
        np.where(where, first.residual, second.residual),
    )
