"""Whether conditions or groups differ in a site's components."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mne_fcncp.decomposition.components import Components
from mne_fcncp.evaluation.groups import assign_groups
from mne_fcncp.evaluation.permutation import Outcome, independent_test, paired_test
from mne_fcncp.evaluation.scores import (
    aligned_tensor,
    blind_profiles,
    own_profiles,
    score,
)
from mne_fcncp.inputs.parameters import check_count
from mne_fcncp.progress import log_level
from mne_fcncp.solvers.match_significance import SIGNIFICANCE
from mne_fcncp.solvers.starts import DEAD_WEIGHT
from mne_fcncp.storage import PathLike
from mne_fcncp.tables import write_csv
from mne_fcncp.tensors.problem import FitSettings

_MAX_PERMUTATIONS = 10**6
# The congruence from which a component found without labels stands for the model's.
_SAME_COMPONENT = 0.8
# The ratio of mean trial counts beyond which the noise floors of ITPC differ.
_UNEQUAL_TRIALS = 1.25


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """A test of every component, corrected for their number.

    `compare_conditions` and `compare_groups` make these; the constructor is not public.

    Attributes
    ----------
    table : pandas.DataFrame
        A row per component: its ``kind``, its mean score in each condition or group
        (``mean_<name>``), ``statistic``, ``effect_size``, ``p_value`` (two-sided) and
        ``p_corrected``. With two levels, signs are those of the first less the second.
        ``congruence`` is that of the tested profiles with the model's. A component
        that could not be tested has NaN.
    scores : xarray.DataArray
        The scores in the units of the tensor, with the dims ``subject, condition,
        component``. `compare_groups` adds the coordinate ``group``.
    method : str
        The statistic, effect size, permutations and correction that were used.
    """

    table: pd.DataFrame
    scores: xr.DataArray
    method: str

    def __repr__(self) -> str:
        return f"{self.method}\n{self.table.to_string(float_format='{:.3g}'.format)}"

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format="{:.3g}".format)
        return f"<p>{escape(self.method)}</p>{table}"

    def to_csv(self, fname: PathLike, *, overwrite: bool = False) -> None:
        """Write the table.

        Parameters
        ----------
        fname : path-like
            The file.
        overwrite : bool
            Whether to replace an existing file.
        """
        write_csv(self.table, fname, overwrite=overwrite)


def compare_conditions(
    components: Components,
    X: Any,
    conditions: Sequence[str] | None = None,
    *,
    refit: bool = True,
    n_permutations: int = 9999,
    random_state: Any = None,
    n_jobs: int | None = None,
    verbose: bool | str | int | None = None,
) -> Comparison:
    """Test each component for a difference between conditions, within subjects.

    Two conditions give a paired t and Cohen's dz; more give a repeated-measures F and
    partial eta squared. Conditions are permuted within subjects.

    Parameters
    ----------
    components : Components
        One site's components.
    X : list | xarray.DataArray
        The site's subjects as in fitting, or their tensor.
    conditions : list of str | None
        The conditions to compare, or None for all.
    refit : bool
        Whether to find the components again without the condition labels, and score
        subjects on those. The model has seen the labels, so testing its own profiles
        on the same subjects is circular. Use False only for subjects it never saw.
    n_permutations : int
        Up to a million. If there are no more than this, all are taken.
    random_state : int | numpy.random.Generator | numpy.random.RandomState | None
        The seed of the permutations and of the refit.
    n_jobs : int | None
        The number of joblib workers for the refit's starts.
    verbose : bool | str | int | None
        MNE's log level.

    Returns
    -------
    Comparison
        The ``table`` of results, the ``scores`` and the ``method``.
    """
    settings = _settings(n_permutations, random_state)
    with log_level(verbose):
        tensor = aligned_tensor(components, X)
    levels = _conditions(tensor, conditions, "conditions", least=2)
    present = ~np.isnan(np.fmax.reduce(tensor.data, tuple(range(2, tensor.ndim))))
    kept = _keep(tensor, present[:, list(levels.values())].all(axis=1), "a condition")
    if kept.sum() < 2 or not np.fmax.reduce(tensor.data, None) > 0:
        raise ValueError(
            f"{kept.sum()} of the subjects have all of {list(levels)}. The test needs "
            "two or more, and data that are not all zero."
        )
    profiles, congruence = own_profiles(components), _own_congruence(components)
    if refit:
        profiles, congruence = blind_profiles(tensor, profiles, settings, n_jobs)
    scores = score(tensor, profiles, ~np.isnan(congruence))
    samples = {name: scores.data[kept, n].T for name, n in levels.items()}
    outcome = paired_test([*samples.values()], n_permutations, settings.random_state)
    if (counts := _phase_trials(tensor)) is not None:
        _check_trials({name: counts[kept, n] for name, n in levels.items()})
    return _conclude(components, scores, samples, outcome, congruence)


def compare_groups(
    components: Components,
    X: Any,
    groups: Any = None,
    *,
    column: str = "group",
    participants: Sequence[str] | None = None,
    contrast: Mapping[str, float] | None = None,
    n_permutations: int = 9999,
    random_state: Any = None,
    verbose: bool | str | int | None = None,
) -> Comparison:
    """Test each component for a difference between groups of a site's subjects.

    Two groups give Welch's t and Hedges' g; more give the Brown-Forsythe F and eta
    squared. Groups are taken in alphabetical order, and permuted between subjects. The
    fit never sees them, so the subjects may be those it was fitted on.

    Parameters
    ----------
    components : Components
        One site's components.
    X : list | xarray.DataArray | ndarray
        The site's subjects (or trials) as in fitting, or their tensor.
    groups : array-like, shape (n_subjects,) | dict | path-like | None
        Each subject's group, in the order of ``X``; a dict of participant -> group; or
        a BIDS ``participants.tsv`` (up to 16 MiB) or its folder. Subjects whose group
        is None, NaN or ``n/a`` are left out, with a warning. None takes the
        ``participants.tsv`` of the BIDS folder that the subjects are from.
    column : str
        The file's column that holds the groups.
    participants : list of str | None
        Each subject's ``participant_id``, in the order of ``X``. None takes them from
        file names, ``info["subject_info"]["his_id"]`` or the tensor's subject labels.
    contrast : dict of str to float | None
        The weight of each condition in a subject's score; None takes their mean.
        ``{"left": 1, "right": -1}`` tests the group by condition interaction.
    n_permutations : int
        Up to a million. If there are no more than this, all are taken.
    random_state : int | numpy.random.Generator | numpy.random.RandomState | None
        The seed of the permutations.
    verbose : bool | str | int | None
        MNE's log level.

    Returns
    -------
    Comparison
        The ``table`` of results, the ``scores`` and the ``method``.
    """
    settings = _settings(n_permutations, random_state)
    with log_level(verbose):
        tensor = aligned_tensor(components, X)
    labels = assign_groups(groups, column, participants, X, tensor)
    congruence = _own_congruence(components)
    scores = score(tensor, own_profiles(components), ~np.isnan(congruence))
    values = _combine_conditions(scores, contrast)
    known = (labels != "") & ~np.isnan(values).any(axis=1)
    kept = _keep(tensor, known, "a group or a condition")
    members = {
        name: kept & (labels == name)
        for name in sorted({*labels[kept]}, key=str.casefold)
    }
    sizes = {name: int(rows.sum()) for name, rows in members.items()}
    if len(sizes) < 2 or min(sizes.values()) < 2:
        raise ValueError(
            f"The groups have the sizes {dict(list(sizes.items())[:8])}. The test "
            "needs two groups or more, of two subjects or more. Check their spelling, "
            "and cut a continuous measure into groups."
        )
    samples = {name: values[rows].T for name, rows in members.items()}
    outcome = independent_test(
        [*samples.values()], n_permutations, settings.random_state
    )
    if (counts := _phase_trials(tensor)) is not None:
        _check_trials({name: counts[rows] for name, rows in members.items()})
    scores = scores.assign_coords(group=(scores.dims[0], labels.astype(str)))
    return _conclude(components, scores, samples, outcome, congruence)


def _settings(n_permutations: Any, random_state: Any) -> FitSettings:
    check_count(n_permutations, "n_permutations", 1, _MAX_PERMUTATIONS)
    return FitSettings.from_parameters({"random_state": random_state})


def _own_congruence(components: Components) -> np.ndarray:
    """Return 1 for each of the model's components, and NaN for those that died."""
    alive = components.weights > DEAD_WEIGHT * components.weights.max()
    return np.where(alive, 1.0, np.nan)


def _conditions(
    tensor: xr.DataArray, wanted: Any, parameter: str, least: int
) -> dict[str, int]:
    """Return the positions of the ``wanted`` conditions, by name."""
    if "condition" not in tensor.dims[1:]:
        raise ValueError(
            f"The tensor has no conditions within its {tensor.dims[0]!r} mode. Name "
            "the modes with xarray.DataArray; for single trials, pass each trial's "
            "condition to compare_groups."
        )
    known = [str(name) for name in tensor["condition"].to_numpy()]
    names = known if wanted is None else [str(n) for n in np.atleast_1d(wanted)]
    if not least <= len(names) == len(set(names) & set(known)):
        raise ValueError(
            f"{parameter} names {names}. Choose at least {least} of {known}, each once."
        )
    return {name: known.index(name) for name in names}


def _combine_conditions(scores: xr.DataArray, contrast: Any) -> np.ndarray:
    """Return one score per subject and component."""
    if contrast is None:
        return scores.data.mean(axis=1) if scores.ndim == 3 else scores.data
    if not (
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
    positions = _conditions(scores, list(contrast), "contrast", least=1).values()
    terms = zip(contrast.values(), positions, strict=True)
    return np.sum([w * scores.data[:, n] for w, n in terms if w], axis=0)


def _keep(tensor: xr.DataArray, kept: np.ndarray, lack: str) -> np.ndarray:
    if not kept.all():
        left_out = tensor[tensor.dims[0]].to_numpy()[~kept].tolist()
        _warn(
            f"Left out of the test for lack of {lack}: {len(left_out)} along "
            f"{tensor.dims[0]!r}, {left_out[:10]}."
        )
    return kept


def _phase_trials(tensor: xr.DataArray) -> np.ndarray | None:
    """Return the trial counts, if they are known and set the measure's noise floor."""
    if "n_trials" in tensor.coords and "ITPC" in str(tensor.attrs.get("measure")):
        return tensor["n_trials"].to_numpy()
    return None


def _check_trials(counts: Mapping[str, np.ndarray]) -> None:
    means = {
        name: round(float(c[c > 0].mean()), 1) for name, c in counts.items() if c.any()
    }
    if means and max(means.values()) > _UNEQUAL_TRIALS * min(means.values()):
        _warn(
            f"The mean trial counts differ: {means}. Fewer trials raise the noise "
            "floor of phase coherence, less so with debias=True, and that can pass for "
            "an effect. Equalise them, as Epochs.equalize_event_counts does."
        )


def _conclude(
    components: Components,
    scores: xr.DataArray,
    samples: Mapping[str, np.ndarray],
    outcome: Outcome,
    congruence: np.ndarray,
) -> Comparison:
    """Put the results under the model's component numbers.

    All that was scored counts in the correction, even what then has no partner in the
    model: which has one depends on the labels.
    """
    columns = {f"mean_{name}": sample.mean(axis=1) for name, sample in samples.items()}
    for name in ("statistic", "effect_size", "p_value", "p_corrected"):
        columns[name] = getattr(outcome, name)
    kinds = components.summary()["kind"]
    tested = kinds.index[congruence >= _SAME_COMPONENT]
    table = pd.DataFrame(columns, index=scores["component"].to_numpy()).loc[tested]
    table = kinds.to_frame().join(table).assign(congruence=congruence)
    scores = scores.sel(component=tested.to_numpy()).reindex(
        component=kinds.index.values
    )
    if untested := kinds.index.difference(tested).tolist():
        _warn(
            f"The components {untested} are not tested: they have no weight, or do not "
            "come back in a fit without the condition labels. Use fewer components."
        )
    if outcome.smallest_p >= SIGNIFICANCE:
        _warn(
            f"No p-value can fall below {outcome.smallest_p:.3g} with so few subjects "
            "or permutations, however large the effect. Go by the effect sizes."
        )
    return Comparison(table, scores, outcome.method)


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=4)
