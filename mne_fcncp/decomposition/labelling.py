"""From a solver's result to `Components`."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from mne.utils import logger
from sklearn.base import clone

from mne_fcncp.decomposition.components import Components
from mne_fcncp.progress import warn
from mne_fcncp.solvers.problem import Solution
from mne_fcncp.solvers.starts import DEAD_WEIGHT
from mne_fcncp.tensors.delay import at_site
from mne_fcncp.tensors.labelled import SCALINGS, is_signed, tensor_info
from mne_fcncp.tensors.loadings import FEWEST_SUBJECTS, USE_ERSP, carried
from mne_fcncp.tensors.modes import axis_of, public_name


def label_components(
    solution: Solution,
    tensor: xr.DataArray,
    measure: Any,
    site: str | None = None,
    agreement: Sequence[float] = (),
) -> Components:
    """Attach the tensor's labels to a solution whose first components are shared."""
    model = solution.model
    if dead := np.flatnonzero(model.weights < DEAD_WEIGHT).tolist():
        warn(
            f"{'' if site is None else f'Site {site!r}: '}the data do not support the "
            f"components {dead}, whose weight is zero. Use fewer components"
            f"{', fewer shared ones' * (dead[0] < len(agreement))} or less sparsity."
        )
    scores = {"strength": model.weights}
    if site is not None:
        scores["agreement"] = np.full(model.rank, np.nan)
        scores["agreement"][: len(agreement)] = agreement
    scores["restart_stability"] = solution.restart_stability
    scores["resample_stability"] = solution.resample_stability
    weights, n_shared = solution.norm * model.weights, len(agreement)
    found = make_components(
        tensor, weights, model.factors, scores, measure, site, n_shared
    )
    if len(found.coords.get("subject", ())) >= FEWEST_SUBJECTS:
        tell_if_dominated(found.measure, carried(found.factors["subject"]), site)
    if cancelled := np.flatnonzero(found._cancelled()).tolist():
        logger.warning(
            f"{'Others' if site is None else f'Site {site!r}: others'} largely cancel "
            f"the components {cancelled}, which may be noise. Try fewer components."
        )
    return found


def tell_if_dominated(measure: Any, flags: np.ndarray, site: str | None = None) -> None:
    """Point to ERSP if single subjects carry half of the components of power."""
    if measure == "Power" and 0 < len(flags) <= 2 * flags.sum():
        logger.warning(
            f"{'Single' if site is None else f'Site {site!r}: single'} subjects carry "
            f"{flags.sum()} of the {len(flags)} components. {USE_ERSP}"
        )


def make_components(
    tensor: xr.DataArray,
    weights: np.ndarray,
    factors: Sequence[np.ndarray],
    scores: dict[str, np.ndarray],
    measure: Any,
    site: str | None,
    n_shared: int,
) -> Components:
    """Attach the tensor's labels to factors of unit rows, in the order of its modes."""
    modes = [public_name(dim) for dim in tensor.dims]
    # New subjects are scaled as this site's were, and not among themselves.
    if hasattr(measure, "scalings") and SCALINGS in tensor.attrs:
        measure = clone(measure).set_params(scalings=json.loads(tensor.attrs[SCALINGS]))
    n_trials = tensor.coords.get("n_trials")
    return Components(
        weights=weights,
        factors={m: f.T.copy() for m, f in zip(modes, factors, strict=True)},
        coords={mode: axis_of(tensor, mode) for mode in modes},
        info=tensor_info(tensor),
        site=site,
        n_shared=n_shared,
        measure=tensor.attrs.get("measure"),
        n_trials=None if n_trials is None else n_trials.to_numpy().copy(),
        signed=is_signed(tensor),
        _scores=scores,
        _transformer=at_site(measure, site),
    )


def fitted_measure(measure: Any, components: Mapping[str, Components]) -> Any:
    """Return a model's measure: with one site's scalings, and all sites' delays."""
    if measure is None or not components:
        return measure
    own = components[min(components)]._transformer
    return clone(own).set_params(delay=measure.delay)
