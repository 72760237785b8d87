"""Responses that a site's fit has split into twins, and how they are made whole.

With components to spare, a fit describes a strong response once for some subjects or
conditions and again for the others. Only the site can tell such twins from distinct
responses, because the coordinator does not see the scalp.
"""

from collections.abc import Collection, Hashable, Sequence

import numpy as np

from mne_fcncp.inputs.sites import sample_mode
from mne_fcncp.solvers.descent import Pace, descend
from mne_fcncp.solvers.matching import TWIN_CORRELATION, TWIN_SCALP, are_twins
from mne_fcncp.solvers.model import Matrix, Model, cross_grams, hadamard, unit_rows
from mne_fcncp.solvers.penalties import Penalties
from mne_fcncp.solvers.problem import Problem
from mne_fcncp.solvers.revival import residual_components
from mne_fcncp.solvers.starts import DEAD_WEIGHT, SEARCH_TOL, random_model, standings_of

_N_PROBES = 16


def twin_levels(dims: Sequence[Hashable], coupled: Collection[int]) -> dict[int, float]:
    """Return the modes in which twins agree, and how well, for `are_twins`."""
    return {
        n: TWIN_SCALP if mode == "channel" and n not in coupled else TWIN_CORRELATION
        for n, mode in enumerate(dims)
        if n in coupled or (n != sample_mode(dims) and mode != "condition")
    }


def candidate_profiles(model: Model, levels: dict[int, float] | None) -> list[Matrix]:
    """Return the factors to be matched. With ``levels``, each response is there once.

    The rows of twins and of dead components are flat, and so match nothing.
    """
    spare = model.weights < DEAD_WEIGHT
    if levels is not None:
        model, twins = _join_twins(model, levels)
        spare |= twins
    return [np.where(spare[:, None], f.shape[1] ** -0.5, f) for f in model.factors]


def _join_twins(
    model: Model, levels: dict[int, float], n_shared: int | None = None
) -> tuple[Model, np.ndarray]:
    """Add each component's weaker twins to it; return the model and those twins' mask.

    The twins stay in the model, for the caller to drop. With ``n_shared``, only the
    first components take twins, however strong, and they do not take each other.
    A twin of a twin is not taken: a chain of neighbours could join distinct responses.
    """
    twins = are_twins(model.factors, model.factors, levels)
    weights, factors = model.weights.copy(), [f.copy() for f in model.factors]
    leaders = np.argsort(-weights, kind="stable")
    if n_shared is not None:
        leaders = leaders[leaders < n_shared]
    free = np.arange(model.rank) >= (n_shared or 0)
    taken = np.zeros(model.rank, bool)
    for r in leaders:
        free[r] = False
        if taken[r] or not (own := twins[r] & free).any():
            continue
        free, taken = free & ~own, taken | own
        parts = model.take([r, *np.flatnonzero(own)])
        # Loadings may have either sign. Sums of the other profiles never do.
        rows = [unit_rows(parts.weights[None] @ f, signed=True) for f in parts.factors]
        weights[r] = hadamard(cross_grams(rows, parts.factors))[0] @ parts.weights
        for factor, row in zip(factors, rows, strict=True):
            factor[r] = row[0]
    return Model(weights, factors, model.residual), taken


def make_whole(
    problem: Problem,
    model: Model,
    levels: dict[int, float],
    n_shared: int,
    penalties: Penalties,
) -> Model:
    """Return a model of lower rank in which no shared component has a private twin.

    A spare component can grow into a new twin, so each joining is followed by a refit.
    """
    while True:
        joined, taken = _join_twins(model, levels, n_shared)
        if not taken.any():
            return model
        start = joined.take(np.flatnonzero(~taken))
        pace = Pace(SEARCH_TOL, finish=False)
        model = descend(problem.tensor, start, penalties, pace, problem.max_iter)


def fill_rank(problem: Problem, model: Model, coupled: Collection[int]) -> Model:
    """Spend the components that `make_whole` has freed on what is still unexplained.

    The model's own components stay as they are, and none gets a twin, on any scalp.
    """
    if model.rank == problem.rank:
        return model
    rng, standings = np.random.default_rng(problem.seed), standings_of(problem.tensor)
    levels = dict.fromkeys(coupled, TWIN_CORRELATION)
    while model.rank < problem.rank:
        probes = random_model(_N_PROBES, standings, rng)
        found = residual_components(
            problem.tensor, model, probes, problem.penalties.signed
        )
        gains = np.maximum(found.weights - problem.penalties.price(found.factors), 0)
        gains[are_twins(found.factors, model.factors, levels).any(axis=1)] = 0
        best = gains.argmax()
        pairs = zip(model.factors, found.factors, strict=True)
        model = Model(
            np.append(model.weights, gains[best]),
            [np.vstack([factor, rows[best]]) for factor, rows in pairs],
        )
    return model
