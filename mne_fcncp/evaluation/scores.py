"""Each subject's score on each component, in each condition."""

from collections.abc import Sequence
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
from mne_fcncp.federation.joint.presence import LEAST_COVERAGE
from mne_fcncp.federation.joint.site import JointSite
from mne_fcncp.inputs.sites import sample_mode
from mne_fcncp.solvers.batch import BatchTensor, Stack
from mne_fcncp.solvers.evidence import linear_scores
from mne_fcncp.solvers.model import cross_grams, hadamard
from mne_fcncp.solvers.starts import DEAD_WEIGHT
from mne_fcncp.tensors.folds import Folds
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


def aligned_tensor(components: Components, X: Any) -> xr.DataArray:
    """Return the tensor of ``X`` on the components' axes, subjects first."""
    modes = list(components.factors)
    tensor = projection.new_tensor(X, components._transformer)
    tensor = projection.as_fitted(tensor, modes)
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
            conclusion = dict(site.conclusion)
            return joint_scores(conclusion, places, site.tensor, site.folds, basis)
        assert site.result is not None
        found = label_components(
            site.result, site.tensor, None, site.name, site.agreement
        )
        tensor = aligned_tensor(found, site.tensor)
        settings = seeded(site.settings.random_state)
        return shared_scores(found, tensor, folds, basis, blind, settings)

    return scorer


def joint_scores(
    conclusion: dict[str, Any],
    places: list[list[int]],
    tensor: xr.DataArray,
    folds: Folds | None,
    basis: Basis,
) -> Scores:
    """Return what each component of a joint model adds at its peak over all caps."""
    first, common = int(conclusion["background"]), conclusion["profiles"]
    maps, own = common[0][0, first:], on_own_axes(common, places)[0][0, first:]
    seen = (own.max(axis=1) >= LEAST_COVERAGE * maps.max(axis=1)) & maps.any(axis=1)
    chosen = np.array([[0, first + r] for r in range(len(maps))], int).reshape(-1, 2)
    if basis == "even":
        common, chosen = conclusion["held_out"], np.array(conclusion["partners"])
    lost = chosen[:, 0] < 0
    shape = [tensor.sizes[mode] for mode in own_modes(tensor)]
    values = np.full((len(maps), np.prod(shape)), np.nan)
    if (kept := seen & ~lost).any():
        found = _linear(as_rows(tensor), folds, basis, on_own_axes(common, places))
        peaks = hadamard([profile.max(axis=-1) for profile in common])
        values[kept] = (found * peaks[..., None])[tuple(chosen[kept].T)]
    return Scores(values.T.reshape(shape[0], -1, len(maps)), lost)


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
        odd = folds.frequency_spline.T @ folds.odd @ folds.time_spline
        tensor = tensor.copy(data=odd.clip(0).reshape(tensor.shape))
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
    splines = None
    if folds is not None and basis != "tensor":
        rows, splines = (
            getattr(folds, basis),
            [folds.frequency_spline, folds.time_spline],
        )
    tensor = BatchTensor(rows.astype(np.float64, copy=False), splines)
    has_data = tensor.gaps.observed().any(axis=1)
    return np.where(has_data, linear_scores(tensor, profiles), np.nan)


def blind_profiles(
    tensor: xr.DataArray, profiles: Profiles, settings: FitSettings, n_jobs: int | None
) -> tuple[Profiles, np.ndarray]:
    """Find the components again, without knowing which condition is which.

    The model has one condition profile for all subjects, so it seeks out noise that
    happens to differ between conditions. Here each subject's conditions are separate,
    nameless entries of one mode, and the starts are random: swapping conditions within
    a subject changes nothing, which is what makes permuting them exact.

    Returns the new profiles in the order of their partners in ``profiles``, and their
    congruences with those. A new component that died has NaN.
    """
    own = [factor.T for factor in profiles.values()]
    values = np.ascontiguousarray(tensor)  # the order in memory sets that of a sweep
    stacked = xr.DataArray(values.reshape(-1, *values.shape[2:]))
    problem = pose_problem(stacked, len(own[0]), settings, settings.max_iter, n_jobs)
    model = problem.search()[0].model
    alive = model.weights >= DEAD_WEIGHT
    likeness = hadamard(cross_grams(own, model.factors[1:])) * alive
    rows, partners = linear_sum_assignment(likeness, maximize=True)
    found = [factor[partners].T for factor in model.factors[1:]]
    congruence = np.where(alive, np.minimum(likeness, 1), np.nan)[rows, partners]
    return dict(zip(profiles, found, strict=True)), congruence
