"""A site's subjects and own channels, regressed on the common profiles."""

from collections.abc import Sequence

import numpy as np

from mne_fcncp.solvers.gaps import observed
from mne_fcncp.solvers.hals import update_rows
from mne_fcncp.solvers.model import Matrix, Model, Stack, floor_of, gram_of, hadamard
from mne_fcncp.solvers.products import Tensor
from mne_fcncp.solvers.regression import solve_normal

# With less of a map's energy on its channels, a row's loading would be mostly noise,
# blown up by the part of the map that it cannot see.
LEAST_SEEN = 1e-3


def fit_rows(
    tensor: Tensor,
    rows: np.ndarray,
    profiles: Sequence[Stack],
    alone: np.ndarray,
    signed: bool,
) -> tuple[Matrix, Matrix, float]:
    """Regress ``tensor``, the solver's view of ``rows``, on one model.

    Its map is unknown at the channels that are ``alone``.
    Returns the loadings, (rank, n_rows), NaN for a row without data; the maps with
    those channels filled in, (rank, n_channels); and the energy explained elsewhere.
    """
    has = observed(rows)
    (grams,), (projections,) = tensor.normal_equations(profiles)
    projected = projections.T
    loadings = np.zeros_like(projected)
    for row, (gram, target) in enumerate(zip(grams, projected, strict=True)):
        seen = gram.diagonal() > LEAST_SEEN
        loadings[row, seen] = solve_normal(
            gram[np.ix_(seen, seen)], target[seen], signed
        )
    explained = np.vdot(loadings, projected)

    maps, *others = (profile[0].copy() for profile in profiles)
    across = hadamard([gram_of(profile) for profile in others])
    if alone.any():
        factors = [loadings.T, maps, *others]
        tensor.impute(Model(np.zeros(len(maps)), factors))  # so that gaps add nothing
        targets = tensor.norm * tensor.product(factors, 1)
    for channel in np.flatnonzero(alone):
        own = loadings * has[:, channel, None]
        maps[:, channel] = solve_normal(own.T @ own * across, targets[:, channel])
    loadings[~has[:, ~alone].any(axis=1)] = np.nan
    return loadings.T, maps, float(explained)


def update_loadings(
    start: Stack, product: Stack, gram: Stack, directions: Matrix, n_passes: int
) -> Stack:
    """Return better loadings, with the signs of ``directions`` unless those are 0."""
    seen = gram.diagonal(axis1=1, axis2=2) > LEAST_SEEN
    signs = np.where(directions < 0, -1.0, 1.0)[..., None]
    inputs = signs * start * seen[..., None], signs * product, gram * signs * signs.mT
    floor = floor_of(not directions.any())
    return signs * update_rows(*inputs, n_passes, free=seen, floor=floor)


def same_direction(directions: Matrix) -> Stack:
    """Tell which pairs of a model's components are not an increase and a decrease."""
    return directions[..., None] * directions[..., None, :] >= 0


def coverage_of(own: Matrix, common: Matrix) -> np.ndarray:
    """Return the share of each map's peak that a site's channels reach."""
    return own.max(axis=1) / common.max(axis=1)


def peak_values(loadings: Matrix, profiles: Sequence[Matrix]) -> Matrix:
    """Return what each component adds to each row at its peak."""
    return loadings * hadamard([profile.max(axis=1) for profile in profiles])[:, None]
