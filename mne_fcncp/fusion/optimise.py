"""Starts for the generator, and its optimisation by L-BFGS-B."""

from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, minimize

from mne_fcncp.fusion.active_set import Array
from mne_fcncp.fusion.objectives import (
    DirectionalArchetypes,
    Objective,
    SparsePCA,
    principal_axes,
)
from mne_fcncp.inputs.parameters import (
    Checked,
    Count,
    NonNegative,
    Seed,
    frozen_generator,
)

# Annealing stages only lead to the next stage, so they need little precision.
_STAGE_TOL = 1e-6


class Settings(Checked):
    """The parameters of `CoupledGenerator` that define the model, checked."""

    model: Literal["sparse_pca", "archetypal", "directional"]
    formulation: Literal["multimodal_multisubject", "multimodal", "group"]
    n_components: Count
    l1: NonNegative
    l2: NonNegative
    n_init: Count
    max_iter: Count
    tol: NonNegative
    random_state: Seed


class Solution(NamedTuple):
    """A generator, (n_generating, n_components), and how it was reached."""

    generator: Array
    history: list[float]  # the objective after each iteration
    converged: bool


def solve(
    objective: Objective, settings: Settings, l1s: Sequence[float]
) -> list[Solution]:
    """Return the best of ``n_init`` starts for each of the rising ``l1s``.

    The archetypal models have no penalties, and give one solution.
    """
    n_components, n_init = settings.n_components, settings.n_init
    limits = settings.max_iter, settings.tol
    rng = frozen_generator(settings.random_state)
    n_samples = objective.generating[0].shape[1]
    if isinstance(objective, SparsePCA):
        starts = [principal_axes(objective.generating, n_components)] + [
            np.linalg.qr(rng.standard_normal((n_samples, n_components)))[0]
            for _ in range(n_init - 1)
        ]
        paths = [
            list(sparse_path(objective, s, l1s, settings.l2, *limits)) for s in starts
        ]
    else:
        starts = [extreme_samples(objective, n_components)] + [
            one_sample_each(rng.permutation(n_samples)[:n_components], n_samples)
            for _ in range(n_init - 1)
        ]
        paths = [[fit_archetypes(objective, s, *limits)] for s in starts]
    return [
        min(rivals, key=lambda solution: solution.history[-1])
        for rivals in zip(*paths, strict=True)
    ]


def varimax(generator: Array) -> Array:
    """Rotate the columns so that each is large at few samples (Kaiser, 1958)."""
    rotated, criterion = generator, 0.0
    for _ in range(100):
        ascent = rotated**3 - rotated * np.mean(rotated**2, axis=0)
        left, values, right = np.linalg.svd(generator.T @ ascent)
        if values.sum() <= criterion * (1 + 1e-6):
            break
        rotated, criterion = generator @ left @ right, values.sum()
    return rotated


def extreme_samples(objective: Objective, n_components: int) -> Array:
    """Start each archetype at one sample, extreme among the principal components.

    Each pick is the sample furthest from the earlier picks' affine hull or, for
    directions, from their span.
    """
    axes = principal_axes(objective.generating, n_components)
    scores = axes * np.linalg.norm(np.concatenate(objective.sources(axes)), axis=0)
    picks: list[int] = []
    rest = scores
    if not isinstance(objective, DirectionalArchetypes):
        picks.append(int(np.argmax(np.sum((scores - scores.mean(0)) ** 2, axis=1))))
        rest = scores - scores[picks[0]]
    while len(picks) < n_components:
        distances = np.sum(rest**2, axis=1)
        distances[picks] = -1.0
        picks.append(int(np.argmax(distances)))
        if distances[picks[-1]] > 0:
            pick = rest[picks[-1]]
            rest = rest - np.outer(rest @ pick, pick) / (pick @ pick)
    return one_sample_each(picks, len(scores))


def one_sample_each(picks: ArrayLike, n_samples: int) -> Array:
    """Return the generator whose columns are the samples ``picks``."""
    return (np.arange(n_samples)[:, None] == np.asarray(picks)).astype(float)


def on_simplex(objective: Objective, weights: Array) -> tuple[float, Array]:
    """Return the loss and its gradient at ``G = weights / weights.sum(axis=0)``."""
    sums = np.maximum(weights.sum(axis=0), 1e-12)
    generator = weights / sums
    loss, gradient = objective(generator)
    return loss, (gradient - np.sum(gradient * generator, axis=0)) / sums


def fit_archetypes(
    objective: Objective, start: Array, max_iter: int, tol: float
) -> Solution:
    """Minimise over generators whose columns are non-negative and sum to one."""
    weights, history, converged = _minimise(
        lambda weights: on_simplex(objective, weights), start, max_iter, tol
    )
    return Solution(weights / weights.sum(axis=0), history, converged)


def elastic_net(
    objective: Objective, parts: Array, l1: float, l2: float
) -> tuple[float, Array]:
    """Return equation 4 and its gradient at ``G = parts[0] - parts[1]``.

    With both parts non-negative, the l1 norm is their sum, and so is smooth.
    """
    generator = parts[0] - parts[1]
    loss, gradient = objective(generator)
    gradient = gradient + 2 * l2 * generator
    loss += l1 * parts.sum() + l2 * np.vdot(generator, generator)
    return float(loss), np.array([l1 + gradient, l1 - gradient])


def fit_sparse(
    objective: Objective, start: Array, l1: float, l2: float, max_iter: int, tol: float
) -> Solution:
    """Minimise equation 4 from ``start``."""
    parts, history, converged = _minimise(
        lambda parts: elastic_net(objective, parts, l1, l2),
        np.maximum([start, -start], 0.0),
        max_iter,
        tol,
    )
    return Solution(parts[0] - parts[1], history, converged)


def sparse_path(
    objective: Objective,
    start: Array,
    l1s: Sequence[float],
    l2: float,
    max_iter: int,
    tol: float,
) -> Iterator[Solution]:
    """Yield a solution for each of the rising ``l1s``, annealing up from zero.

    Each stage starts where the last ended, and none is more than ten times the last.
    """
    rough = max(tol, _STAGE_TOL)
    solution = fit_sparse(
        objective, start, 0.0, l2, max_iter, tol if l1s[0] == 0 else rough
    )
    # Without the l1 term every rotation is as good. A small l1 would take many
    # iterations to turn the generator towards a sparse one; varimax does so for free.
    generator, reached = varimax(solution.generator), 0.0
    for l1 in l1s:
        if l1 > 0:
            for stage in (l1 / 100, l1 / 10):
                if stage > 1.01 * reached:
                    generator = fit_sparse(
                        objective, generator, stage, l2, max_iter, rough
                    ).generator
            solution = fit_sparse(objective, generator, l1, l2, max_iter, tol)
            generator, reached = solution.generator, l1
        yield solution


def _minimise(
    evaluate: Callable[[Array], tuple[float, Array]],
    start: Array,
    max_iter: int,
    tol: float,
) -> tuple[Array, list[float], bool]:
    """Minimise over non-negative arrays, until an iteration gains less than tol."""

    def flat(values: Array) -> tuple[float, Array]:
        loss, gradient = evaluate(values.reshape(start.shape))
        return loss, gradient.ravel()

    history: list[float] = []
    result = minimize(
        flat,
        start.ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(0.0, np.inf),
        callback=lambda intermediate_result: history.append(intermediate_result.fun),
        options={"maxiter": max_iter, "maxfun": 50 * max_iter, "ftol": tol, "gtol": 0},
    )
    # Status 2 is a line search that finds nothing lower, as at a loss of zero.
    return result.x.reshape(start.shape), history or [result.fun], result.status != 1
