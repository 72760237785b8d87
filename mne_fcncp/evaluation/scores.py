"""Each subject's score on each component, in each condition."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

from mne_fcncp.decomposition import projection
from mne_fcncp.decomposition.components import Components
from mne_fcncp.inputs.sites import sample_mode
from mne_fcncp.solvers.model import cross_grams, hadamard
from mne_fcncp.solvers.starts import DEAD_WEIGHT
from mne_fcncp.tensors.modes import Mode
from mne_fcncp.tensors.problem import FitSettings, pose_problem

# By mode, profiles of shape (size, n_components).
Profiles = dict[Mode, np.ndarray]


def own_profiles(components: Components) -> Profiles:
    """Return the profiles of every mode but the subjects and conditions."""
    modes = list(components.factors)
    del modes[sample_mode(modes)]
    return {mode: components.factors[mode] for mode in modes if mode != "condition"}


def aligned_tensor(components: Any, X: Any) -> xr.DataArray:
    """Return the tensor of ``X`` on the components' axes, subjects first."""
    if not isinstance(components, Components):
        raise TypeError(
            f"components is a {type(components).__name__}. Pass one site's Components: "
            "model.components_[site] of a fitted FCNCP, or model.components_ of an NCP."
        )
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


def score(tensor: xr.DataArray, profiles: Profiles, alive: np.ndarray) -> xr.DataArray:
    """Regress each subject and condition on the components that are ``alive``."""
    coords = {mode: tensor[str(mode)].to_numpy() for mode in profiles}
    factors = {mode: factor[:, alive] for mode, factor in profiles.items()}
    scores = projection.loadings(tensor, factors, coords)
    return scores.assign_coords(component=np.flatnonzero(alive)).rename("score")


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
