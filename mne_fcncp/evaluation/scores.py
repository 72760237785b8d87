"""Each subject's score on each component, in each condition."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

from mne_fcncp.decomposition import projection
from mne_fcncp.decomposition.components import Components
from mne_fcncp.decomposition.labelling import label_components
from mne_fcncp.federation.effects.messages import Basis
from mne_fcncp.federation.effects.site import Scorer, Scores
from mne_fcncp.federation.fcncp.site import Site
from mne_fcncp.federation.joint.layout import as_rows, on_own_axes, own_modes
from mne_fcncp.federation.joint.messages import Conclusion
from mne_fcncp.federation.joint.responses import is_majority
from mne_fcncp.federation.joint.rules import LEAST_COVERAGE
from mne_fcncp.federation.joint.site import JointSite
from mne_fcncp.federation.joint.site_data import LEFT_OUT_GROUPS
from mne_fcncp.inputs.sites import sample_mode
from mne_fcncp.solvers.evidence import linear_scores
from mne_fcncp.solvers.gaps import observed, with_gaps
from mne_fcncp.solvers.model import (
    Matrix,
    Stack,
    cross_grams,
    floor_of,
    hadamard,
    unit_rows,
)
from mne_fcncp.solvers.starts import DEAD_WEIGHT
from mne_fcncp.tensors.alignment import on_electrodes_of
from mne_fcncp.tensors.folds import Folds
from mne_fcncp.tensors.labelled import is_signed
from mne_fcncp.tensors.measurement import Measurement
from mne_fcncp.tensors.modes import Mode
from mne_fcncp.tensors.problem import FitSettings, pose_problem

# By mode, profiles of shape (size, n_components).
Profiles = dict[Mode, np.ndarray]
# The congruence from which a component found again stands for the model's.
SAME_COMPONENT = 0.8


def own_profiles(components: Components) -> Profiles:
    """Return the profiles of every mode but the subjects and conditions."""
    modes = list(components.factors)
    del modes[sample_mode(modes)]
    return {mode: components.factors[mode] for mode in modes if mode != "condition"}


def aligned(components: Components, X: Any, *, folds: bool) -> Measurement:
    """Measure ``X`` on the components' axes, subjects first."""
    found = projection.new_measurement(X, components._transformer, folds=folds)
    return found.rearranged(partial(_on_axes_of, components))


def _on_axes_of(components: Components, tensor: xr.DataArray) -> xr.DataArray:
    modes = list(components.factors)
    tensor = on_electrodes_of(projection.as_fitted(tensor, modes), components.info)
    if set(tensor.dims) != set(map(str, modes)):
        raise ValueError(
            f"X has the modes {list(tensor.dims)}, and the components have {modes}. "
            "Make the tensor as in fitting."
        )
    axes = {mode: components.coords[mode] for mode in own_profiles(components)}
    tensor = projection.align(tensor, axes, "they are treated as missing.")
    return tensor.transpose(str(modes[sample_mode(modes)]), ..., *map(str, axes))


def scorer_of(site: JointSite | Site, folds: Folds | None = None) -> Scorer:
    """Return what scores a site's subjects, once that site has finished its fit."""

    def scorer(basis: Basis, blind: bool) -> Scores:
        if isinstance(site, JointSite):
            places = site.arrangement.rows[site.name]
            conclusion = site.outcome.conclusion
            return joint_scores(conclusion, places, site.tensor, site.folds, basis)
        assert site.result is not None
        found = label_components(
            site.result, site.tensor, None, site.name, site.agreement
        )
        tensor = _on_axes_of(found, site.tensor)
        settings = seeded(site.settings.random_state)
        return shared_scores(found, tensor, folds, basis, blind, settings)

    return scorer


def joint_scores(
    conclusion: Conclusion,
    places: list[list[int]],
    tensor: xr.DataArray,
    folds: Folds | None,
    basis: Basis,
) -> Scores:
    """Return what each component of a joint model adds at its peak over all caps."""
    common, reported = conclusion.profiles, conclusion.reported
    own = on_own_axes(common, places)
    maps = common[0][0, reported]
    seen = own[0][0, reported].max(axis=1) >= LEAST_COVERAGE * maps.max(axis=1)
    if folds is not None and basis == "even":
        values, lost = _held_out_scores(conclusion, places, folds)
    else:
        values = _linear(as_rows(tensor), folds, basis, own) * _peaks(common)
        values, lost = values[0, reported], np.zeros(len(maps), bool)
    values[lost | ~seen | ~maps.any(axis=1)] = np.nan
    n_subjects = tensor.sizes[own_modes(tensor)[0]]
    return Scores(values.T.reshape(n_subjects, -1, len(maps)), lost)


def _held_out_scores(
    conclusion: Conclusion, places: list[list[int]], folds: Folds
) -> tuple[np.ndarray, np.ndarray]:
    """Score each search's stand-ins on the trials that it left out, and average.

    Returns (n_components, n_rows), and which components lack stand-ins.
    """
    stand_ins, n_rows = np.array(conclusion.stand_ins, int), len(folds.whole)
    found = stand_ins >= 0
    scores = np.full((*stand_ins.shape, n_rows), np.nan)
    for search in np.flatnonzero(found.any(axis=0)):
        maps = folds.even
        if not conclusion.halves:
            groups = LEFT_OUT_GROUPS[search, None]
            maps = np.vstack([folds.maps(row, groups) for row in range(n_rows)])
        common = [profile[search, None] for profile in conclusion.held_out]
        (values,) = folds.scores(maps, on_own_axes(common, places)) * _peaks(common)
        scores[found[:, search], search] = values[stand_ins[found[:, search], search]]
    shares = found.mean(axis=1)
    enough = shares > 0 if conclusion.halves else is_majority(shares)
    return np.ma.masked_invalid(scores).mean(axis=1).filled(np.nan), ~enough


def _peaks(profiles: Sequence[Stack]) -> Stack:
    return hadamard([profile.max(axis=-1, keepdims=True) for profile in profiles])


def shared_scores(
    components: Components,
    tensor: xr.DataArray,
    folds: Folds | None,
    basis: Basis,
    blind: bool,
    settings: FitSettings,
) -> Scores:
    """Return what each of a site's shared components adds at its own peak."""
    profiles, congruence = fair_profiles(
        components, tensor, folds, basis, blind, settings
    )
    values, lost = own_scores(profiles, congruence, tensor, folds, basis)
    values = values * hadamard([profile.max(axis=0) for profile in profiles.values()])
    shared = slice(components.n_shared)
    return Scores(values[..., shared], (lost & is_alive(components))[shared])


def own_scores(
    profiles: Profiles,
    congruence: np.ndarray,
    tensor: xr.DataArray,
    folds: Folds | None,
    basis: Basis,
) -> Scores:
    """Return linear scores on the profiles that stand for a site's components."""
    values = regress(tensor, profiles, ~np.isnan(congruence), folds, basis, linear=True)
    values = values.reindex(component=range(len(congruence)))
    lost = ~(congruence >= SAME_COMPONENT)
    scores = values.to_numpy().reshape(len(tensor), -1, len(lost))
    return Scores(np.where(lost, np.nan, scores), lost)


def seeded(random_state: Any) -> FitSettings:
    """Return the settings of a refit."""
    return FitSettings.from_parameters({"random_state": random_state})


def is_alive(components: Components) -> np.ndarray:
    """Tell which components have any weight."""
    return components.weights > DEAD_WEIGHT * components.weights.max(initial=0)


def fair_profiles(
    components: Components,
    tensor: xr.DataArray,
    folds: Folds | None,
    basis: Basis,
    blind: bool,
    settings: FitSettings,
    n_jobs: int | None = None,
) -> tuple[Profiles, np.ndarray]:
    """Return profiles on which a test is not circular, and their congruences."""
    profiles = own_profiles(components)
    if folds is not None and basis == "even":
        odd = folds.expanded(folds.odd)
        tensor = tensor.copy(
            data=odd.clip(floor_of(is_signed(tensor))).reshape(tensor.shape)
        )
    elif not blind:
        return profiles, np.where(is_alive(components), 1.0, np.nan)
    return blind_profiles(tensor, profiles, settings, n_jobs)


def regress(
    tensor: xr.DataArray,
    profiles: Profiles,
    alive: np.ndarray,
    folds: Folds | None,
    basis: Basis,
    *,
    linear: bool,
) -> xr.DataArray:
    """Regress each subject and condition on the components that are ``alive``."""
    factors = {mode: factor[:, alive] for mode, factor in profiles.items()}
    if linear:
        kept = tensor.dims[: -len(factors)]
        rows = tensor.to_numpy().reshape(-1, *tensor.shape[len(kept) :])
        stacks = [factor.T[None] for factor in factors.values()]
        if len(stacks) == 1:  # the solver wants two modes
            rows, stacks = rows[..., None], [*stacks, np.ones((1, alive.sum(), 1))]
        found = _linear(rows, folds, basis, stacks)[0].T
        scores = xr.DataArray(
            found.reshape(*tensor.shape[: len(kept)], -1),
            {dim: tensor[dim].to_numpy() for dim in kept if dim in tensor.coords},
            [*kept, "component"],
        )
    else:
        coords = {mode: tensor[str(mode)].to_numpy() for mode in profiles}
        scores = projection.loadings(tensor, factors, coords)
    return scores.assign_coords(component=np.flatnonzero(alive)).rename("score")


def _linear(
    rows: np.ndarray, folds: Folds | None, basis: Basis, profiles: Sequence[Stack]
) -> Stack:
    """Return scores of any sign, (n_models, rank, n_rows); NaN without data."""
    if folds is not None and basis != "tensor":
        return folds.scores(getattr(folds, basis), profiles)
    found = linear_scores(*with_gaps(rows).normal_equations(profiles))
    return np.where(observed(rows).any(axis=1), found, np.nan)


def blind_profiles(
    tensor: xr.DataArray, profiles: Profiles, settings: FitSettings, n_jobs: int | None
) -> tuple[Profiles, np.ndarray]:
    """Find the components again, without knowing which condition is which.

    The model has one condition profile for all subjects, so it seeks out noise that
    happens to differ between conditions. Here each subject's conditions are separate,
    nameless entries of one mode, and the starts are random: swapping conditions within
    a subject changes nothing, which is what makes permuting them exact.

    Returns the new profiles in the order of their partners in ``profiles``, and their
    congruences with those. A new component that died, or was merged, has NaN.
    """
    own = [factor.T for factor in profiles.values()]
    values = np.ascontiguousarray(tensor)  # the order in memory sets that of a sweep
    stacked = xr.DataArray(values.reshape(-1, *values.shape[2:]), attrs=tensor.attrs)
    problem = pose_problem(stacked, len(own[0]), settings, settings.max_iter, n_jobs)
    model = problem.search()[0].model
    factors, alive = _without_twins(model.factors[1:], model.weights)
    likeness = hadamard(cross_grams(own, factors)) * alive
    rows, partners = linear_sum_assignment(likeness, maximize=True)
    found = [factor[partners].T for factor in factors]
    congruence = np.where(alive, np.minimum(likeness, 1), np.nan)[rows, partners]
    return dict(zip(profiles, found, strict=True)), congruence


def _without_twins(
    factors: Sequence[Matrix], weights: np.ndarray
) -> tuple[list[Matrix], np.ndarray]:
    """Merge each component into a stronger one that it resembles. Tell which remain.

    With spare components, a fit splits a response between twins. Each would get a
    random part of every score.
    """
    alive, merged = weights >= DEAD_WEIGHT, [factor.copy() for factor in factors]
    alike = hadamard(cross_grams(factors, factors)) >= SAME_COMPONENT
    for component in np.argsort(-weights):
        if alive[component] and (twins := alike[component] & alive).sum() > 1:
            for factor in merged:
                factor[component] = unit_rows(weights[None, twins] @ factor[twins])
            alive[twins], alive[component] = False, True
    return merged, alive
