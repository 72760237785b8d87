"""Tensors of several sites, on one frequency axis and one time axis."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr
from mne.utils import logger
from sklearn.base import clone

from mne_fcncp.inputs.electrodes import require_same_electrodes
from mne_fcncp.inputs.sites import is_tensor
from mne_fcncp.inputs.subjects import site_prefix
from mne_fcncp.omitted import Omitted
from mne_fcncp.progress import log_level, warn
from mne_fcncp.tensors.alignment import without_rare_channels
from mne_fcncp.tensors.delay import at_site, for_sites
from mne_fcncp.tensors.ersp import ERSP
from mne_fcncp.tensors.labelled import tensor_info
from mne_fcncp.tensors.measurement import Measurement
from mne_fcncp.tensors.measures import ITPC
from mne_fcncp.tensors.modes import find_labels, is_text
from mne_fcncp.tensors.ready import check_tensor
from mne_fcncp.tensors.recordings import Outline
from mne_fcncp.tensors.transformer import Measure, flatten


def site_tensors(
    measure: Measure, sites: Mapping[Any, Any]
) -> tuple[Measure, dict[Any, xr.DataArray]]:
    """Compute each site's tensor, on axes that are valid for all sites.

    Sites may differ in channels, conditions, sampling rate and epoch window. All are
    checked before any is computed, and their order does not matter.

    Parameters
    ----------
    measure : ITPC | ERSP | Power | TrialPower
        What to compute. It is left unchanged.
    sites : dict of str to list of subjects
        Each site's subjects. With the key ``None``, messages name no site.

    Returns
    -------
    resolved : ITPC | ERSP | Power | TrialPower
        An unfitted copy of ``measure`` whose ``freqs``, ``n_cycles`` and ``times``
        are plain lists, so that it puts any new subject on the same axes.
    tensors : dict of str to xarray.DataArray
        Each site's tensor.
    """
    resolved, measured = measure_sites(measure, sites, erp=False)
    return resolved, {site: own.tensor for site, own in measured.items()}


def measure_sites(
    measure: Measure, sites: Mapping[Any, Any], folds: bool = False, erp: bool = True
) -> tuple[Measure, dict[Any, Measurement]]:
    """Do what `site_tensors` does and, in the same pass, take any folds and ERPs."""
    if not isinstance(measure, Measure):
        raise TypeError(
            f"measure must be an ITPC(), ERSP(), Power() or TrialPower(), got "
            f"{measure!r}."
        )
    if not isinstance(sites, Mapping) or not sites:
        raise ValueError(
            "sites must be a dict of site name -> list of subjects, with at least one "
            f"site; got a {type(sites).__name__} without any."
        )
    with log_level(measure.verbose):
        measure, needs = for_sites(measure, sites), measure._needs()
        listed = {n: at_site(measure, n)._survey(X, n, needs) for n, X in sites.items()}
        outlines = [one for _, headers in listed.values() for one in flatten(headers)]
        resolved = clone(measure).set_params(**measure._settings(outlines))
        fitted = {name: at_site(clone(resolved), name) for name in sites}
        for name, (_, headers) in listed.items():
            fitted[name]._fit(headers)
        found = {n: fitted[n]._fit_measure(*listed[n], folds, erp) for n in sites}
        measure._check_sample([one for _, survey in found.values() for one in survey])
    return resolved, {name: measurement for name, (measurement, _) in found.items()}


def outline_sites(measure: Measure, sites: Mapping[Any, Any]) -> list[Outline]:
    """Outline all sites' recordings by their headers."""
    measure, needs = for_sites(measure, sites), measure._needs()
    surveys = [at_site(measure, n)._survey(X, n, needs)[1] for n, X in sites.items()]
    return [one for survey in surveys for one in flatten(survey)]


def to_tensors(
    by_site: Mapping[Any, Any], measure: Any, n_jobs: int | None
) -> tuple[Any, dict[Any, xr.DataArray]]:
    """Return the measure with its axes fixed, if one was needed, and the tensors."""
    resolved, measured = to_measurements(
        by_site, measure, n_jobs, folds=False, erp=False
    )
    return resolved, {site: own.tensor for site, own in measured.items()}


def to_measurements(
    by_site: Mapping[Any, Any],
    measure: Any,
    n_jobs: int | None,
    *,
    folds: bool,
    erp: bool = True,
    fitting: bool = True,
) -> tuple[Any, dict[Any, Measurement]]:
    """Measure subjects and check ready tensors: for ``fitting`` components, or not."""
    subjects = {site: data for site, data in by_site.items() if not is_tensor(data)}
    resolved = None
    measured = {site: Measurement(data) for site, data in by_site.items()}
    if subjects:
        measure = ITPC(debias=True) if measure is None else _check_measure(measure)
        if fitting and isinstance(getattr(measure, "debias", None), Omitted):
            warn(
                "Using plain ITPC, which has a noise floor: this measure is not "
                "debiased, unlike the default one. Pass ITPC(..., debias=True), or "
                "debias=False if you want plain ITPC."
            )
        if fitting and isinstance(measure, ERSP) and measure.baseline is None:
            logger.warning(
                "Log power has an offset that depends on the data's unit, and the "
                "strongest components will describe that. To find responses, give ERSP "
                "a baseline."
            )
        if measure.n_jobs is None:
            measure.set_params(n_jobs=n_jobs)
        folds &= len(subjects) == len(by_site)
        measure = for_sites(measure, by_site)
        resolved, found = measure_sites(measure, subjects, folds, erp)
        measured |= found
        for name, value in resolved.get_params().items():
            if isinstance(value, Omitted):  # what was used, and is told only once
                resolved.set_params(**{name: value()})
    for site, data in subjects.items():
        if isinstance(data, Mapping) and len(data) > 1:
            warn(
                f"{site_prefix(site)}: the dict is taken for one subject, with the "
                f"conditions {list(data)}. If these are subjects, pass a list of its "
                "values; if they are conditions, put the dict in a list."
            )
    for site, own in measured.items():
        tensor = check_tensor(own.tensor, _where(site), fitting=fitting)
        own = replace(own, tensor=tensor)
        measured[site] = own.rearranged(partial(without_rare_channels, site=site))
    return resolved, measured


def _check_measure(measure: Any) -> Any:
    if isinstance(measure, type) or not hasattr(measure, "fit_transform"):
        raise ValueError(
            f"measure is {measure!r}. Pass ITPC(), ERSP(), Power() or TrialPower()."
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
