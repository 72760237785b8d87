"""Whether conditions or groups differ, in components, regions or the whole map."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mne_fcncp.decomposition.comparison import Comparison
from mne_fcncp.decomposition.components import Components
from mne_fcncp.decomposition.fcncp import FCNCP
from mne_fcncp.decomposition.joint import JointNCP
from mne_fcncp.decomposition.ncp import NCP
from mne_fcncp.evaluation.calls import Call, MapCall, ModelCall, RegionsCall, planned
from mne_fcncp.evaluation.groups import is_table
from mne_fcncp.evaluation.regions import Regions
from mne_fcncp.federation.effects.design import Sample, all_conditions
from mne_fcncp.federation.effects.spec import PlannedTest
from mne_fcncp.inputs.parameters import check_count
from mne_fcncp.inputs.participants import ID, column_key, looks_continuous
from mne_fcncp.progress import log_level
from mne_fcncp.tensors.modes import find_labels
from mne_fcncp.tensors.transformer import Measure

_MAX_PERMUTATIONS = 10**6


def compare_conditions(
    components: Components | JointNCP | FCNCP | NCP | Regions | Measure,
    X: Any,
    conditions: Sequence[str] | None = None,
    *,
    covariates: Any = None,
    table: Any = None,
    participants: Any = None,
    levels: Mapping[str, Sequence[Any]] | None = None,
    refit: bool = True,
    n_permutations: int = 9999,
    random_state: Any = None,
    n_jobs: int | None = None,
    verbose: bool | str | int | None = None,
) -> Comparison:
    """Test components, regions or the whole map for a difference between conditions.

    Two conditions give a paired t and Cohen's dz; more give an F and partial eta
    squared. For one site's components without covariates, conditions are permuted
    within subjects. Otherwise p-values are those of least squares, except for the whole
    map, which takes two conditions. Unequal numbers of trials make no effect if ``X``
    has single trials; a tensor of ITPC then gets no p-values.

    Parameters
    ----------
    components : JointNCP | FCNCP | NCP | Components | Regions | ITPC | ERSP | Power
        What is tested. A fitted model, or one site's components, gives a row for each
        component: of an `~mne_fcncp.FCNCP`, the shared ones. `Regions` give a row for
        each region. A measure gives one row, for the whole map: that test shows that
        there is an effect, and not where.
    X : dict | list | xarray.DataArray
        The subjects as in fitting, or their tensor: for several sites, a dict by site.
    conditions : list of str | None
        The conditions to compare, or None for all.
    covariates : list of str | dict | None
        Columns of ``table`` to adjust for, or a dict of name -> values.
    table : path-like | pandas.DataFrame | dict | None
        The table of participants, or a dict of them by site. None takes the
        ``participants.tsv`` of the subjects' BIDS folder, if there are covariates.
    participants : list of str | dict | None
        As in `compare_groups`.
    levels : dict of str to list | None
        The categories of a covariate that is coded by numbers.
    refit : bool
        Whether the model has seen these subjects. If so, they are scored on profiles
        that were fitted without the condition labels and, if trial counts differ,
        without the scored trials. Use False only for subjects it never saw.
    n_permutations : int
        Up to a million. If there are no more than this, all are taken.
    random_state : int | numpy.random.Generator | numpy.random.RandomState | None
        The seed of the permutations and of the refit.
    n_jobs : int | None
        The number of joblib workers for the starts of one site's refit.
    verbose : bool | str | int | None
        MNE's log level.

    Returns
    -------
    Comparison
        The ``table`` of results, the ``scores`` and the ``method``.

    See Also
    --------
    compare_groups : For groups, interactions and continuous variables.
    """
    call = _call(components, X, refit, n_permutations, random_state, n_jobs)
    with log_level(verbose):
        sources = _covariates(covariates, table)
        samples = call.samples(sources, participants)
        names = _conditions(call, samples, conditions, "conditions", least=2)
        test = planned(
            PlannedTest,
            conditions=names,
            covariates=list(sources),
            levels=levels,
            on=call.on,
        )
        return call.compare(test, samples)


def compare_groups(
    components: Components | JointNCP | FCNCP | NCP | Regions | Measure,
    X: Any,
    groups: Any = None,
    *,
    column: str = "group",
    covariates: Any = None,
    continuous: bool | None = None,
    participants: Any = None,
    levels: Mapping[str, Sequence[Any]] | None = None,
    contrast: Mapping[str, float] | None = None,
    n_permutations: int = 9999,
    random_state: Any = None,
    verbose: bool | str | int | None = None,
) -> Comparison:
    """Test components, regions or the whole map for an effect of group, or of a score.

    For one site's components without covariates, groups are permuted between subjects,
    with Welch's t for two and the Brown-Forsythe F for more. Otherwise this is least
    squares with an intercept per site and robust (HC3) errors, except for the whole
    map, which takes two groups or a score. A fit never sees the groups, so the subjects
    may be those it was fitted on. Unequal numbers of trials are treated as in
    `compare_conditions`.

    Parameters
    ----------
    components : JointNCP | FCNCP | NCP | Components | Regions | ITPC | ERSP | Power
        What is tested. A fitted model, or one site's components, gives a row for each
        component: of an `~mne_fcncp.FCNCP`, the shared ones. `Regions` give a row for
        each region. A measure gives one row, for the whole map: that test shows that
        there is an effect, and not where.
    X : dict | list | xarray.DataArray | ndarray
        The subjects (at one site, also trials) as in fitting, or their tensor: for
        several sites, a dict by site.
    groups : path-like | pandas.DataFrame | array-like | dict | None
        A BIDS ``participants.tsv`` (up to 16 MiB), its folder, or such a table; each
        subject's group, in the order of ``X``; or a dict of participant -> group. A
        table's codes are read as its ``participants.json`` explains them. For
        several sites, a dict of these by site, or one table for all. Subjects whose
        value is None, NaN or ``n/a`` are left out, with a warning. None takes the
        ``participants.tsv`` of the BIDS folder that the subjects are from.
    column : str
        The table's column that holds the groups, or the continuous variable.
    covariates : list of str | dict | None
        Columns of the table to adjust for, or a dict of name -> values in any form
        that ``groups`` takes. Numbers enter as they are, and text as categories.
    continuous : bool | None
        Whether ``column`` holds a number, such as age, and not groups. None assumes so
        if it has more than five different numbers, and one of them occurs only once.
    participants : list of str | dict | None
        Each subject's ``participant_id``, in the order of ``X``; for several sites, a
        dict by site. None takes them from file names,
        ``info["subject_info"]["his_id"]`` or the tensor's subject labels.
    levels : dict of str to list | None
        By column, its categories. They choose and order the groups, which are otherwise
        in alphabetical order, and make categories of a covariate's numbers.
    contrast : dict of str to float | None
        The weight of each condition in a subject's score; None takes their mean.
        ``{"left": 1, "right": -1}`` tests the group by condition interaction.
    n_permutations : int
        Up to a million. If there are no more than this, all are taken.
    random_state : int | numpy.random.Generator | numpy.random.RandomState | None
        The seed of the permutations and of any refit.
    verbose : bool | str | int | None
        MNE's log level.

    Returns
    -------
    Comparison
        The ``table`` of results, the ``scores`` and the ``method``.

    See Also
    --------
    compare_conditions : For differences within subjects.
    """
    call = _call(components, X, True, n_permutations, random_state)
    _check_contrast(contrast)
    with log_level(verbose):
        others = _covariates(covariates, groups, call.across)
        samples = call.samples(others | {column: groups}, participants)
        if contrast is not None:
            _conditions(call, samples, list(contrast), "contrast", least=1)
        if continuous is None:
            cells = np.concatenate([own.columns[column] for own in samples.values()])
            continuous = column not in (levels or {}) and looks_continuous(cells)
        test = planned(
            PlannedTest,
            on=call.on,
            column=column,
            continuous=bool(continuous),
            contrast=contrast,
            covariates=list(others),
            levels=levels,
        )
        return call.compare(test, samples)


def _call(scored: Any, X: Any, fitted: bool, n_permutations: int, *more: Any) -> Call:
    """Return the call that suits what is ``scored``."""
    check_count(n_permutations, "n_permutations", 1, _MAX_PERMUTATIONS)
    if isinstance(scored, Components | JointNCP | FCNCP | NCP):
        return ModelCall(scored, X, fitted, n_permutations, *more)
    if isinstance(scored, Regions | Measure):
        return (RegionsCall if isinstance(scored, Regions) else MapCall)(scored, X)
    raise TypeError(
        f"components is a {type(scored).__name__}. Pass a fitted JointNCP, FCNCP or "
        "NCP, or one site's Components: model.components_[site]. Or pass Regions or, "
        "for the whole map, a measure such as ERSP()."
    )


def _covariates(covariates: Any, table: Any, by_site: bool = True) -> dict[str, Any]:
    """Return where each covariate is to be read."""
    if isinstance(covariates, pd.DataFrame):
        names = [name for name in covariates if column_key(name) != ID]
        return {str(name): covariates.rename(columns=str) for name in names}
    if isinstance(covariates, Mapping):
        return {str(name): values for name, values in covariates.items()}
    names = [] if covariates is None else np.atleast_1d(covariates).tolist()
    if not all(isinstance(name, str) for name in names):
        raise ValueError(
            f"covariates starts with {names[:3]}. Give names of the table's columns, "
            "or a dict of name -> values, such as {'age': ages}."
        )
    tables = table.values() if by_site and isinstance(table, Mapping) else [table]
    if names and not all(map(is_table, tables)):
        raise ValueError(
            f"covariates names the columns {names}, but there is no table. Pass a "
            "participants.tsv or a DataFrame, or give a dict of name -> values."
        )
    return dict.fromkeys(names, table)


def _conditions(
    call: Call, samples: Mapping[str, Sample], wanted: Any, parameter: str, least: int
) -> list[str]:
    """Return the conditions to test. Each site checks later that it has them."""
    if (
        not call.across
        and "condition" not in (dims := call.measured[""].tensor.dims)[1:]
    ):
        raise ValueError(
            f"The tensor has no conditions within its {dims[0]!r} "
            "mode. Name the modes with xarray.DataArray; for single trials, pass each "
            "trial's condition to compare_groups."
        )
    known = all_conditions(sample.conditions for sample in samples.values())
    names = known if wanted is None else [str(n) for n in np.atleast_1d(wanted)]
    if not least <= len(names) == len(set(find_labels(names, known).tolist()) - {-1}):
        raise ValueError(
            f"{parameter} names {names}. Choose at least {least} of {known}, each once."
        )
    return names


def _check_contrast(contrast: Any) -> None:
    if contrast is not None and not (
        isinstance(contrast, Mapping)
        and all(
            isinstance(w, Real) and np.isfinite(float(w)) for w in contrast.values()
        )
        and any(contrast.values())
    ):
        raise ValueError(
            f"contrast is {contrast!r}. Give a dict of condition -> weight, such as "
            "{'left': 1, 'right': -1}."
        )
