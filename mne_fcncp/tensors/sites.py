"""Tensors of several sites, on one frequency axis and one time axis."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr
from mne.utils import logger
from sklearn.base import clone

from mne_fcncp.inputs.electrodes import require_same_electrodes
from mne_fcncp.inputs.sites import is_tensor
from mne_fcncp.inputs.subjects import site_prefix
from mne_fcncp.progress import log_level
from mne_fcncp.tensors.alignment import without_rare_channels
from mne_fcncp.tensors.labelled import tensor_info
from mne_fcncp.tensors.measures import ITPC
from mne_fcncp.tensors.modes import find_labels, is_text
from mne_fcncp.tensors.ready import check_tensor
from mne_fcncp.tensors.transformer import Measure, flatten


def site_tensors(
    measure: Measure, sites: Mapping[Any, Any]
) -> tuple[Measure, dict[Any, xr.DataArray]]:
    """Compute each site's tensor, on axes that are valid for all sites.

    Sites may differ in channels, conditions, sampling rate and epoch window. All are
    checked before any is computed, and their order does not matter.

    Parameters
    ----------
    measure : ITPC | Power | TrialPower
        What to compute. It is left unchanged.
    sites : dict of str to list of subjects
        Each site's subjects. With the key ``None``, messages name no site.

    Returns
    -------
    resolved : ITPC | Power | TrialPower
        An unfitted copy of ``measure`` whose ``freqs``, ``n_cycles`` and ``times``
        are plain lists, so that it puts any new subject on the same axes.
    tensors : dict of str to xarray.DataArray
        Each site's tensor.
    """
    if not isinstance(measure, Measure):
        raise TypeError(
            f"measure must be an ITPC(), Power() or TrialPower(), got {measure!r}."
        )
    if not isinstance(sites, Mapping) or not sites:
        raise ValueError(
            "sites must be a dict of site name -> list of subjects, with at least one "
            f"site; got a {type(sites).__name__} without any."
        )
    with log_level(measure.verbose):
        needs = measure._needs()
        surveys = {name: measure._survey(X, name, needs) for name, X in sites.items()}
        outlines = [one for _, survey in surveys.values() for one in flatten(survey)]
        resolved = clone(measure).set_params(**measure._settings(outlines))
        measure._check_sample([one for _, survey in surveys.values() for one in survey])
        fitted = {name: clone(resolved) for name in sites}
        for name, (_, survey) in surveys.items():
            fitted[name]._fit(survey)
        tensors = {name: fitted[name]._fit_tensor(*surveys[name]) for name in sites}
    return resolved, tensors


def to_tensors(
    by_site: Mapping[Any, Any], measure: Any, n_jobs: int | None
) -> tuple[Any, dict[Any, xr.DataArray]]:
    """Return the measure with its axes fixed, if one was needed, and the tensors."""
    subjects = {site: data for site, data in by_site.items() if not is_tensor(data)}
    resolved = None
    measured: dict[Any, xr.DataArray] = {}
    if subjects:
        measure = ITPC(debias=True) if measure is None else _check_measure(measure)
        if isinstance(measure, ITPC) and not measure.debias:
            logger.info(
                "Using plain ITPC, which has a noise floor. ITPC(..., debias=True) "
                "removes it, and is what measure=None uses."
            )
        if measure.n_jobs is None:
            measure.set_params(n_jobs=n_jobs)
        resolved, measured = site_tensors(measure, subjects)
    for site, data in subjects.items():
        if isinstance(data, Mapping) and len(data) > 1:
            warnings.warn(
                f"{site_prefix(site)}: the dict is taken for one subject, with the "
                f"conditions {list(data)}. If these are subjects, pass a list of its "
                "values; if they are conditions, put the dict in a list.",
                RuntimeWarning,
                stacklevel=2,
            )
    tensors = {
        site: check_tensor(measured.get(site, data), _where(site))
        for site, data in by_site.items()
    }
    return resolved, {s: without_rare_channels(t, s) for s, t in tensors.items()}


def _check_measure(measure: Any) -> Any:
    if isinstance(measure, type) or not hasattr(measure, "fit_transform"):
        raise ValueError(
            f"measure is {measure!r}. Pass ITPC(...), Power(...) or TrialPower(...)."
        )
    return clone(measure)


def _where(site: str | None) -> str:
    return "Cannot fit: " if site is None else f"Site {site!r}: "


def in_one_order(
    tensors: dict[str, xr.DataArray], modes: Sequence[str]
) -> dict[str, xr.DataArray]:
    """Put named entries of coupled modes in the same order at every site."""
    reference = tensors[min(tensors)]
    if "channel" in modes:
        infos = {site: i for site, t in tensors.items() if (i := tensor_info(t))}
        for site in infos:
            who = f"The channel mode is coupled, and sites {min(infos)!r} and {site!r}"
            require_same_electrodes(infos[min(infos)], infos[site], who)
    for mode in modes:
        if not all(
            mode in t.dims and is_text(t[mode].values) for t in tensors.values()
        ):
            continue
        for site, tensor in tensors.items():
            order = find_labels(reference[mode].values, tensor[mode].values, mode)
            if sorted(order) == list(range(tensor.sizes[mode])) != order.tolist():
                tensors[site] = tensor.isel({mode: order})
    return tensors
