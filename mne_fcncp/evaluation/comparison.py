"""Whether conditions or groups differ in a model's components, at one site or many."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from mne_fcncp.decomposition.comparison import Comparison, marked
from mne_fcncp.decomposition.components import Components
from mne_fcncp.decomposition.fcncp import FCNCP
from mne_fcncp.decomposition.joint import JointNCP
from mne_fcncp.decomposition.ncp import NCP
from mne_fcncp.evaluation import across_sites
from mne_fcncp.evaluation.groups import is_table
from mne_fcncp.evaluation.one_site import OneSite
from mne_fcncp.evaluation.scores import aligned, seeded
from mne_fcncp.federation.effects.design import Sample
from mne_fcncp.federation.effects.site import EffectsSite
from mne_fcncp.federation.effects.spec import PlannedTest
from mne_fcncp.inputs.parameters import check_count, to_plain
from mne_fcncp.inputs.participants import ID, column_key, looks_continuous
from mne_fcncp.progress import log_level
from mne_fcncp.tensors.labelled import is_change
from mne_fcncp.tensors.modes import find_labels

_MAX_PERMUTATIONS = 10**6


def compare_conditions(
    components: Components | JointNCP | FCNCP | NCP,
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
    """Test each component for a difference between conditions, within subjects.

    Two conditions give a paired t and Cohen's dz; more give an F and partial eta
    squared. At one site, conditions are permuted within subjects. Across sites, or with
    covariates, p-values are those of least squares. Unequal numbers of trials make no
    effect if ``X`` has single trials; a tensor of ITPC then gets no p-values.

    Parameters
    ----------
    components : JointNCP | FCNCP | NCP | Components
        A fitted model, or one site's components. Of an `~mne_fcncp.FCNCP`, the shared
        components are tested.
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
    call = _Call(components, X, refit, n_permutations, random_state, n_jobs)
    with log_level(verbose):
        sources = _covariates(covariates, table)
        samples = call.samples(sources, participants)
        names = _conditions(call, samples, conditions, "conditions", least=2)
        test = _plan(conditions=names, covariates=list(sources), levels=levels)
        return call.run(test, samples)


def compare_groups(
    components: Components | JointNCP | FCNCP | NCP,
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
    """Test each component for a difference between groups, or a slope on a score.

    Across sites, with covariates or with a continuous variable, this is least squares
    with an intercept per site and robust (HC3) errors. Otherwise groups are permuted
    between subjects, with Welch's t for two and the Brown-Forsythe F for more. The fit
    never sees the groups, so the subjects may be those it was fitted on. Unequal
    numbers of trials are treated as in `compare_conditions`.

    Parameters
    ----------
    components : JointNCP | FCNCP | NCP | Components
        A fitted model, or one site's components. Of an `~mne_fcncp.FCNCP`, the shared
        components are tested.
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
    call = _Call(components, X, True, n_permutations, random_state, None)
    _check_contrast(contrast)
    with log_level(verbose):
        others = _covariates(covariates, groups, call.across)
        samples = call.samples(others | {column: groups}, participants)
        if contrast is not None:
            _conditions(call, samples, list(contrast), "contrast", least=1)
        if continuous is None:
            cells = np.concatenate([own.columns[column] for own in samples.values()])
            continuous = column not in (levels or {}) and looks_continuous(cells)
        test = _plan(
            column=column,
            continuous=bool(continuous),
            contrast=contrast,
            covariates=list(others),
            levels=levels,
        )
        return call.run(test, samples)


@dataclass
class _Call:
    """What both functions share. One site's own components have the site ``""``."""

    model: Any
    X: Any
    fitted: bool
    n_permutations: int
    random_state: Any
    n_jobs: int | None

    def __post_init__(self) -> None:
        check_count(self.n_permutations, "n_permutations", 1, _MAX_PERMUTATIONS)
        if not isinstance(self.model, Components | JointNCP | FCNCP | NCP):
            raise TypeError(
                f"components is a {type(self.model).__name__}. Pass a fitted JointNCP, "
                "FCNCP or NCP, or one site's Components: model.components_[site]."
            )
        self.across = isinstance(self.model, JointNCP | FCNCP)
        if not isinstance(self.model, Components):
            check_is_fitted(self.model)
        if self.across and self.random_state is None:  # as a study's sites do
            self.random_state = vars(self.model)["seed_"]
        self.settings = seeded(self.random_state)
        self.model = (
            self.model.components_ if isinstance(self.model, NCP) else self.model
        )
        self.X = list(self.X) if isinstance(self.X, Iterator) else self.X

    def samples(
        self, sources: Mapping[str, Any], participants: Any
    ) -> dict[str, Sample]:
        """Measure the subjects, and read each column from its source."""
        if not self.across:
            self.found = aligned(self.model, self.X, folds=True)
            inputs = self.X, self.found.tensor, False, sources, participants
            return {"": across_sites.describe_sample("", *inputs)}
        self.measured = across_sites.measure_sites(
            self.model, self.X, self.fitted, self.settings
        )
        shared = next(
            (s for s in sources.values() if s is not None and is_table(s)), None
        )
        if shared is not None:
            sources = {**sources, ID: shared}
        samples = {
            name: across_sites.describe_sample(
                name,
                own.X,
                own.tensor,
                own.has_folds,
                {column: _of_site(source, name) for column, source in sources.items()},
                _of_site(participants, name),
            )
            for name, own in self.measured.items()
        }
        if shared is not None:
            _check_distinct(samples)
        return samples

    def run(self, test: PlannedTest, samples: dict[str, Sample]) -> Comparison:
        """Run the test that suits the call, and warn of its notes."""
        if self.across or test.covariates or test.continuous:
            result = self._regress(test, samples)
        elif not np.fmax.reduce(self.found.tensor.data, None) > 0:
            raise ValueError("The test needs data that are not all zero.")
        else:
            options = self.fitted, self.n_permutations, self.settings, self.n_jobs
            site = OneSite(self.model, self.found.tensor, self.found.folds, *options)
            result = site.compare(test, samples[""])
        for note in result.notes:
            warnings.warn(note, RuntimeWarning, stacklevel=3)
        if self.across:
            return marked(result, self.model.shared_, is_change(self.model.measure_))
        return marked(result, self.model.factors, in_decibels=False)

    def _regress(self, test: PlannedTest, samples: dict[str, Sample]) -> Comparison:
        if not self.across:
            inputs = self.model, self.X, self.found, self.fitted, self.settings
            own = across_sites.measure_own(*inputs, shared=False)
            self.measured = {"": own}
            samples = {"": samples[""].with_trials() if own.has_folds else samples[""]}
        sites = [
            EffectsSite(
                name, [test], samples[name], own.scorer, min_cell=1, summaries=True
            )
            for name, own in self.measured.items()
        ]
        kinds = across_sites.kinds_of(self.model)
        [result] = across_sites.run_here([test], sites, len(kinds), self.fitted)
        result.table.insert(0, "kind", pd.Series(kinds, dtype=str))
        left_out = [
            f"Left out of the test{f' at site {site.name!r}' * self.across} for lack "
            f"of {what}: {len(names)}, {names[:10]}."
            for site in sites
            for what, lacks in site.parts[0].variables.lacking.items()
            if (names := np.array(site.sample.subjects)[lacks].tolist())
        ]
        return replace(result, notes=left_out + result.notes)


def _of_site(source: Any, site: str) -> Any:
    """Return a site's entry of a dict by site, or the table that serves all sites."""
    if is_table(source):
        return source
    by_site = to_plain(dict.fromkeys(source)) if isinstance(source, Mapping) else {}
    if site not in by_site:
        raise ValueError(
            f"Site {site!r} has no entry in a {type(source).__name__} that was given "
            "for all sites. Give groups, tables, covariates' values and participants "
            "as a dict of site -> that site's own."
        )
    return next(value for name, value in source.items() if str(name) == site)


def _check_distinct(samples: Mapping[str, Sample]) -> None:
    """Refuse one table for all sites if two of them have a ``sub-01``."""
    homes: dict[str, str] = {}
    for site, sample in samples.items():
        for participant in sample.columns[ID]:
            if homes.setdefault(participant, site) != site:
                raise ValueError(
                    f"The sites {homes[participant]!r} and {site!r} both have a "
                    f"participant {participant!r}, so one table cannot serve both. "
                    "Pass a dict of site -> table."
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
    call: _Call, samples: Mapping[str, Sample], wanted: Any, parameter: str, least: int
) -> list[str]:
    """Return the conditions to test. Each site checks later that it has them."""
    if not call.across and "condition" not in call.found.tensor.dims[1:]:
        raise ValueError(
            f"The tensor has no conditions within its {call.found.tensor.dims[0]!r} "
            "mode. Name the modes with xarray.DataArray; for single trials, pass each "
            "trial's condition to compare_groups."
        )
    known = across_sites.all_conditions(list(samples.values()))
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


def _plan(**keys: Any) -> PlannedTest:
    given = {key: to_plain(value) for key, value in keys.items() if value is not None}
    if isinstance(levels := given.get("levels"), dict):
        given["levels"] = {
            column: [*map(str, own)] if isinstance(own, list) else own
            for column, own in levels.items()
        }
    return PlannedTest.from_values(given, keys)
