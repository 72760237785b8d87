"""Regressions over one site or several: the same machines here as across hospitals."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from mne_fcncp.decomposition.comparison import Comparison
from mne_fcncp.decomposition.components import Components
from mne_fcncp.decomposition.fcncp import FCNCP
from mne_fcncp.decomposition.joint import JointNCP
from mne_fcncp.decomposition.joint_scoring import conclusion_of, place
from mne_fcncp.evaluation import scores as scoring
from mne_fcncp.evaluation.effects import conclude
from mne_fcncp.evaluation.groups import read_variable
from mne_fcncp.federation.effects.coordinator import EffectsCoordinator
from mne_fcncp.federation.effects.design import Sample, all_conditions
from mne_fcncp.federation.effects.messages import Basis, Source
from mne_fcncp.federation.effects.site import EffectsSite, Scorer, Scores
from mne_fcncp.federation.effects.spec import PlannedTest
from mne_fcncp.federation.joint.layout import own_modes
from mne_fcncp.inputs.participants import level_key
from mne_fcncp.inputs.sites import split_sites
from mne_fcncp.inputs.subjects import reusable
from mne_fcncp.messaging.transports.in_process import run
from mne_fcncp.tensors.delay import at_site
from mne_fcncp.tensors.measurement import Measurement
from mne_fcncp.tensors.modes import find_labels
from mne_fcncp.tensors.problem import FitSettings
from mne_fcncp.tensors.regions import SiteRegions


@dataclass(frozen=True)
class Measured:
    """One site's subjects ``X``, measured as a fitted model measured its own."""

    X: Any
    tensor: xr.DataArray
    has_folds: bool
    scorer: Scorer | None = None
    regions: SiteRegions | None = None


def sample_of(
    name: str,
    tests: Sequence[PlannedTest],
    X: Any,
    tensor: xr.DataArray,
    table: Any,
    has_folds: bool,
) -> Sample:
    """Return a site's subjects, with the columns that the tests need."""
    sources = {column: table for test in tests for column in test.columns}
    return describe_sample(name, X, tensor, has_folds, sources, None)


def comparisons(
    party: EffectsCoordinator | EffectsSite, sites: Sequence[EffectsSite] = ()
) -> list[Comparison]:
    """Return a finished party's tests of scores, with those of the ``sites`` here."""
    sites, results = [party] if isinstance(party, EffectsSite) else sites, []
    for number, test in enumerate(party.tests):
        if test.has_maps:
            continue
        own = {s.name: s.parts[number].summary() for s in sites if s is party}
        result = conclude(test, number, party.outcome, own)
        results.append(
            replace(result, scores=_pool(sites, number)) if sites else result
        )
    return results


def run_here(
    tests: Sequence[PlannedTest],
    sites: Sequence[EffectsSite],
    n_components: int,
    fitted: bool,
) -> list[Comparison]:
    """Run the machines to their end, and return the results with all sites' scores."""
    return comparisons(settle_here(tests, sites, n_components, fitted), sites)


def settle_here(
    tests: Sequence[PlannedTest],
    sites: Sequence[EffectsSite],
    n_components: int = 0,
    fitted: bool = False,
) -> EffectsCoordinator:
    """Run the machines to their end, and return the coordinator."""
    by_name = {site.name: site for site in sites}
    coordinator = EffectsCoordinator(tests, list(by_name), n_components, fitted=fitted)
    run(coordinator, by_name)
    return coordinator


def kinds_of(model: JointNCP | FCNCP | Components) -> list[str]:
    """Return the kind of each component that can be tested."""
    if isinstance(model, FCNCP):
        return ["shared"] * max(model.n_shared_.values())
    return model.summary()["kind"].tolist()


def measure_sites(
    model: JointNCP | FCNCP, sites: Any, fitted: bool, settings: FitSettings
) -> dict[str, Measured]:
    """Measure each site's subjects. ``fitted`` says whether the model saw them."""
    found = {}
    for name, X in split_sites(sites, None).items():
        X = reusable(X)
        with _at(name):
            if isinstance(model, JointNCP):
                found[name] = _measure_joint(model, name, X)
            elif name in model.components_:
                own = model.components_[name]
                inputs = own, X, scoring.aligned(own, X, folds=True), fitted, settings
                found[name] = measure_own(*inputs, shared=True)
            else:
                raise ValueError(
                    f"the model has the scalp maps of {list(model.components_)} only, "
                    "and FCNCP scores a site on its own. Name the sites as in fitting."
                )
    if not found:
        raise ValueError("X has no site. Pass a dict of site -> subjects.")
    return found


def _measure_joint(model: JointNCP, site: str, X: Any) -> Measured:
    found, places = place(model._run_, at_site(model.measure_, site), X, folds=True)
    tensor, folds = found.tensor, found.folds

    def scorer(basis: Basis, blind: bool) -> Scores:
        conclusion = conclusion_of(model._run_)
        return scoring.joint_scores(conclusion, places, tensor, folds, basis)

    return Measured(X, tensor, folds is not None, scorer)


def measure_own(
    components: Components,
    X: Any,
    found: Measurement,
    fitted: bool,
    settings: FitSettings,
    *,
    shared: bool,
) -> Measured:
    """Measure subjects for a site's own components, or only for its ``shared`` ones."""
    tensor, folds = found.tensor, found.folds

    def scorer(basis: Basis, blind: bool) -> Scores:
        inputs = components, tensor, folds, basis, blind and fitted, settings
        if shared:
            return scoring.shared_scores(*inputs)
        return scoring.own_scores(*scoring.fair_profiles(*inputs), tensor, folds, basis)

    return Measured(X, tensor, folds is not None, scorer)


def describe_sample(
    name: str,
    X: Any,
    tensor: xr.DataArray,
    has_folds: bool,
    sources: Mapping[str, Any],
    participants: Any,
) -> Sample:
    """Return a site's subjects, with each column read from its source."""
    modes = own_modes(tensor)
    tensor = tensor.transpose(*modes, ...)
    with _at(name):
        if name and modes[0] == "trial":
            raise ValueError(
                "the tensor holds single trials, and a test across sites is one of "
                "subjects. Use the measure ITPC, ERSP or Power."
            )
        columns, meanings, units = {}, {}, {}
        for column, table in sources.items():
            read = read_variable(table, column, participants, X, tensor)
            columns[column], (meanings[column], units[column]) = read
    peaks = np.fmax.reduce(tensor.data, tuple(range(len(modes), tensor.ndim)))
    usable, n_trials = ~np.isnan(peaks).reshape(len(tensor), -1), None
    if "n_trials" in tensor.coords:
        rows = xr.DataArray(peaks, dims=modes)
        counts = tensor["n_trials"].variable.set_dims(rows.sizes).transpose(*modes)
        n_trials = counts.to_numpy().reshape(usable.shape).astype(float)
    labels = [[str(label) for label in tensor[mode].to_numpy()] for mode in modes]
    subjects, conditions, *_ = *labels, ["all"]
    floored = "ITPC" in str(tensor.attrs.get("measure", "ITPC"))  # or it may be
    source: Source = "floored" if floored else "plain"
    sample = Sample(
        subjects, conditions, usable, n_trials, columns, source, meanings, units
    )
    return sample.with_trials() if has_folds else sample


@contextmanager
def _at(site: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, FileNotFoundError) as error:
        if site and len(error.args) == 1 and not str(error).startswith("Site "):
            error.args = (f"Site {site!r}: {error}",)
        raise


def _pool(sites: Sequence[EffectsSite], number: int) -> xr.DataArray:
    """Return the sites' scores in one array, with what a regression on them needs."""
    conditions = all_conditions(site.sample.conditions for site in sites)
    values, columns = [], []
    for site in sites:
        part, places = (
            site.parts[number],
            find_labels(conditions, site.sample.conditions),
        )
        values.append(np.where(places[:, None] < 0, np.nan, part.scores[:, places]))
        columns.append(_coordinates(site, number))
    coords: dict[str, Any] = {
        name: ("subject", np.concatenate([own[name] for own in columns]))
        for name in columns[0]
        if all(name in own for own in columns)
    }
    subjects = [label for site in sites for label in site.sample.subjects]
    if len(set(subjects)) < len(subjects):
        subjects = [f"{s.name}/{label}" for s in sites for label in s.sample.subjects]
    test = sites[0].tests[number]
    axes: dict[str, Any] = {"subject": subjects, "condition": conditions}
    axes[test.kind] = test.regions or range(values[0].shape[2])
    coords |= {dim: np.array(axis) for dim, axis in axes.items()}
    return xr.DataArray(np.concatenate(values), coords, list(axes), "score")


def _coordinates(site: EffectsSite, number: int) -> dict[str, np.ndarray]:
    part, test = site.parts[number], site.tests[number]
    found = {"site": np.full(len(part.rows), site.name)} if site.name else {}
    found["included"] = part.rows
    for column in reversed(test.columns):
        values = part.variables.numbers.get(column)
        if values is None:
            text = part.variables.named(column, part.levels.get(column, []))
            spelling = {
                level_key(level): level for level in part.levels.get(column, [])
            }
            values = np.array([spelling.get(level_key(v), v) for v in text], str)
            if column not in part.levels and not any(text):  # numbers at other sites
                values = np.full(len(text), np.nan)
        name = "group" if test.has_groups and column == test.column else column
        is_taken = name in [*found, "subject", "condition", test.kind]
        found[name + "_" * is_taken] = values
    return found
