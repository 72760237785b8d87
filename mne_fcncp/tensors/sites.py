"""Tensors of several sites, on one frequency axis and one time axis."""

from collections.abc import Mapping
from typing import Any

import mne
import xarray as xr
from sklearn.base import clone

from .transformer import Measure, flatten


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
    with mne.use_log_level(measure.verbose):
        needs = measure._needs()
        surveys = {name: measure._survey(X, name, needs) for name, X in sites.items()}
        outlines = [one for _, survey in surveys.values() for one in flatten(survey)]
        resolved = clone(measure).set_params(**measure._settings(outlines))
        measure._check_counts(outlines)
        fitted = {name: clone(resolved) for name in sites}
        for name, (_, survey) in surveys.items():
            fitted[name]._fit(survey)
        tensors = {name: fitted[name]._fit_tensor(*surveys[name]) for name in sites}
    return resolved, tensors
