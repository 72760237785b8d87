"""The grand average over subjects, at one site or many."""

from collections.abc import Mapping, Sequence
from typing import Any

from mne.utils import logger

from mne_fcncp.decomposition.averages import Averages
from mne_fcncp.decomposition.fcncp import FCNCP
from mne_fcncp.decomposition.joint import JointNCP
from mne_fcncp.evaluation.calls import MapCall, NoCommonElectrode, planned
from mne_fcncp.federation.effects.spec import PlannedAverage
from mne_fcncp.progress import log_level


def grand_average(
    measure: Any,
    X: Any,
    groups: Any = None,
    *,
    column: str | None = None,
    participants: Any = None,
    levels: Mapping[str, Sequence[Any]] | None = None,
    verbose: bool | str | int | None = None,
) -> Averages:
    """Average the subjects' ERPs and time-frequency maps, by condition and group.

    Every subject counts equally, as in `mne.grand_average`. Across sites, the result
    has the electrodes that two sites or more have, each with the subjects who have it.
    ERPs of unlike sampling rates are resampled to the lowest.

    Parameters
    ----------
    measure : ITPC | ERSP | Power | None
        What the maps hold, and the reference of the ERPs. None is debiased ITPC.
    X : dict | list | xarray.DataArray
        The subjects, or their tensor: for several sites, a dict by site. ERPs need
        `mne.Epochs`.
    groups : path-like | pandas.DataFrame | array-like | dict | None
        As in `compare_groups`. Give this or ``column`` to average by group too.
    column : str | None
        The table's column that holds the groups. If only ``groups`` is given, it is
        ``"group"``.
    participants : list of str | dict | None
        As in `compare_groups`.
    levels : dict of str to list | None
        The categories of ``column``. They choose and order the groups.
    verbose : bool | str | int | None
        MNE's log level.

    Returns
    -------
    Averages
        MNE objects by condition, such as ``tfr["left"]`` and ``evoked["left"]``, and by
        group, such as ``tfr["left/patient"]``, with standard errors and counts.

    See Also
    --------
    compare_conditions, compare_groups : Test what the averages show.

    Examples
    --------
    >>> from mne_fcncp import ITPC
    >>> from mne_fcncp.datasets import simulate_epochs
    >>> from mne_fcncp.evaluation import grand_average
    >>> sites = simulate_epochs(2, n_subjects=3, random_state=0).sites
    >>> averages = grand_average(ITPC(freqs=[6, 20]), sites)
    >>> averages.evoked["left"].nave
    6
    """
    if column is None and groups is not None:
        column = "group"
    plan = planned(PlannedAverage, column=column, levels=levels)
    call = MapCall(measure, X, averaging=True)
    with log_level(verbose):
        samples = call.samples({column: groups} if column else {}, participants)
        return call.average(plan, samples)


def fit_with_averages(model: FCNCP | JointNCP, sites: dict[str, Any]) -> Any:
    """Fit ``model``, and put the grand averages in its record, from the same pass."""
    call = MapCall(None, sites, averaging=True, found=model._fit(sites))
    try:
        samples = call.samples({}, None)
        model.record_.averages = call.average(planned(PlannedAverage), samples)
    except NoCommonElectrode as reason:  # which FCNCP does not need
        logger.info(f"There are no grand averages. {reason}")
    return model
