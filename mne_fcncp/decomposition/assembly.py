"""Fitted estimators that `fit` did not make: from files, and from real studies."""

from collections.abc import Sequence
from typing import Any

from mne_fcncp.decomposition.fcncp import FCNCP
from mne_fcncp.decomposition.ncp import NCP
from mne_fcncp.decomposition.parameters import to_parameters
from mne_fcncp.decomposition.results import fitted_attributes
from mne_fcncp.decomposition.saving import read_model
from mne_fcncp.federation.coordinator import Coordinator
from mne_fcncp.federation.settings import Settings
from mne_fcncp.federation.site import Site
from mne_fcncp.storage import PathLike


def read_fcncp(fname: PathLike) -> FCNCP | NCP:
    """Read a saved model.

    Parameters
    ----------
    fname : path-like
        A file that `FCNCP.save` or `NCP.save` wrote.

    Returns
    -------
    FCNCP | NCP
        The fitted estimator.
    """
    return read_model(fname, {"FCNCP": FCNCP, "NCP": NCP})


def assemble_model(
    settings: Settings,
    measure: Any,
    coordinator: Coordinator | None = None,
    sites: Sequence[Site] = (),
) -> FCNCP:
    """Return the model that a finished coordinator, finished sites or both know of."""
    model = FCNCP(measure=measure, **to_parameters(settings))
    model.__dict__.update(fitted_attributes(measure, coordinator, sites))
    return model
