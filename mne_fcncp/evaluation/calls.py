"""One call of a test or of the grand average, with all sites in this process."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from mne_fcncp.decomposition.averages import Averages
from mne_fcncp.decomposition.comparison import Comparison, marked
from mne_fcncp.decomposition.components import Components
from mne_fcncp.decomposition.fcncp import FCNCP
from mne_fcncp.decomposition.joint import JointNCP
from mne_fcncp.decomposition.ncp import NCP
from mne_fcncp.evaluation import across_sites, maps
from mne_fcncp.evaluation.across_sites import Measured
from mne_fcncp.evaluation.groups import is_table
from mne_fcncp.evaluation.one_site import OneSite
from mne_fcncp.evaluation.regions import Regions, of_regions
from mne_fcncp.evaluation.scores import aligned, seeded
from mne_fcncp.federation.effects.design import Sample
from mne_fcncp.federation.effects.site import EffectsSite
from mne_fcncp.federation.effects.spec import PlannedTest
from mne_fcncp.federation.maps.coordinator import MapsCoordinator
from mne_fcncp.federation.maps.site import MapsSite
from mne_fcncp.inputs.parameters import to_plain
from mne_fcncp.inputs.participants import ID
from mne_fcncp.inputs.sites import any_sites
from mne_fcncp.inputs.subjects import reusable
from mne_fcncp.messaging.transports.in_process import run
from mne_fcncp.progress import warn
from mne_fcncp.tensors.labelled import is_change, tensor_info
from mne_fcncp.tensors.measurement import Measurement
from mne_fcncp.tensors.measures import ITPC
from mne_fcncp.tensors.sites import to_measurements

Result = TypeVar("Result", Comparison, Averages)
Plan = TypeVar("Plan", bound=PlannedTest)


class NoCommonElectrode(ValueError):
    """The sites' maps cannot be added up."""


class Call:
    """What all calls share. Unless one is ``across`` sites, its site is ``""``.

    ``on`` is that of its `PlannedTest`, and ``measured`` is filled by `samples`.
    """

    across: bool
    on: Any
    measured: dict[str, Measured]
    _resolved: Any = None  # the measure, unless it is a model's

    def _measure(self) -> dict[str, Measured]:
        raise NotImplementedError

    def _compare(self, test: PlannedTest, samples: dict[str, Sample]) -> Comparison:
        raise NotImplementedError

    def samples(
        self, sources: Mapping[str, Any], participants: Any
    ) -> dict[str, Sample]:
        """Measure the subjects, and read each column from its source."""
        self.measured = self._measure()
        tables = (s for s in sources.values() if s is not None and is_table(s))
        shared = next(tables, None) if self.across else None
        if shared is not None:
            sources = {**sources, ID: shared}
        samples = {
            name: across_sites.describe_sample(
                name,
                own.X,
                own.tensor,
                own.has_folds,
                {column: self._own(source, name) for column, source in sources.items()},
                self._own(participants, name),
            )
            for name, own in self.measured.items()
        }
        if shared is not None:
            _check_distinct(samples)
        return samples

    def _own(self, source: Any, site: str) -> Any:
        return _of_site(source, site) if self.across else source

    def compare(self, test: PlannedTest, samples: dict[str, Sample]) -> Comparison:
        """Run the test, and warn of its notes."""
        return _warned(self._compare(test, samples))

    def _sites(
        self, test: PlannedTest, samples: dict[str, Sample]
    ) -> list[EffectsSite]:
        policy: dict[str, Any] = {"min_cell": 1, "summaries": True}
        return [
            EffectsSite(name, [test], samples[name], own.scorer, own.regions, **policy)
            for name, own in self.measured.items()
        ]

    def _completed(self, result: Result, sites: list[EffectsSite]) -> Result:
        """Add what only this process knows: the measure, and who was left out."""
        of = "averages" if isinstance(result, Averages) else "test"
        left_out = [
            f"Left out of the {of}{f' at site {site.name!r}' * self.across} for lack "
            f"of {what}: {len(names)}, {names[:10]}."
            for site in sites
            for what, lacks in site.parts[0].variables.lacking.items()
            if (names := np.array(site.sample.subjects)[lacks].tolist())
        ]
        notes = left_out + result.notes
        if of == "test" and not sites[0].tests[0].named_conditions:
            notes += maps.unlike_conditions(
                {site.name: site.sample.conditions for site in sites},
                "its mean is over other conditions. Give the test a contrast.",
            )
        return replace(result, notes=notes, _measure=self._resolved)


class ModelCall(Call):
    """A test of components. ``fitted`` says whether the model saw the subjects."""

    on = "components"

    def __init__(
        self,
        model: Components | JointNCP | FCNCP | NCP,
        X: Any,
        fitted: bool,
        n_permutations: int,
        random_state: Any,
        n_jobs: int | None = None,
    ) -> None:
        self.across = isinstance(model, JointNCP | FCNCP)
        if not isinstance(model, Components):
            check_is_fitted(model)
        if self.across and random_state is None:  # as a study's sites do
            random_state = vars(model)["seed_"]
        self._settings = seeded(random_state)
        self._model: Any = model.components_ if isinstance(model, NCP) else model
        self._X = reusable(X)
        self._fitted = fitted
        self._n_permutations, self._n_jobs = n_permutations, n_jobs

    def _measure(self) -> dict[str, Measured]:
        if self.across:
            inputs = self._model, self._X, self._fitted, self._settings
            return across_sites.measure_sites(*inputs)
        self._found = aligned(self._model, self._X, folds=True)
        return {"": Measured(self._X, self._found.tensor, has_folds=False)}

    def _compare(self, test: PlannedTest, samples: dict[str, Sample]) -> Comparison:
        model = self._model
        if self.across:
            result = self._regress(test, samples)
            return marked(result, model.shared_, is_change(model.measure_))
        if test.covariates or test.continuous:
            inputs = model, self._X, self._found, self._fitted, self._settings
            self.measured = {"": across_sites.measure_own(*inputs, shared=False)}
            sample = samples[""].with_trials() if self._found.folds else samples[""]
            result = self._regress(test, {"": sample})
        elif not np.fmax.reduce(self._found.tensor.data, None) > 0:
            raise ValueError("The test needs data that are not all zero.")
        else:
            options = self._fitted, self._n_permutations, self._settings, self._n_jobs
            site = OneSite(model, self._found.tensor, self._found.folds, *options)
            result = site.compare(test, samples[""])
        return marked(result, model.factors, in_decibels=False)

    def _regress(self, test: PlannedTest, samples: dict[str, Sample]) -> Comparison:
        sites, kinds = self._sites(test, samples), across_sites.kinds_of(self._model)
        [result] = across_sites.run_here([test], sites, len(kinds), self._fitted)
        result.table.insert(0, "kind", pd.Series(kinds, dtype=str))
        return self._completed(result, sites)


class RegionsCall(Call):
    """A test of regions."""

    def __init__(self, regions: Regions, X: Any) -> None:
        self._regions, self._X = regions, any_sites(X)
        self.across = None not in self._X

    def _measure(self) -> dict[str, Measured]:
        folds = _has_floor(self._regions.measure)
        self._resolved, found, located = self._regions._measure(self._X, folds=folds)
        self._located = next(iter(located.values()))
        self.on = list(self._located.regions)
        return {
            site or "": Measured(
                self._X[site], own.tensor, bool(own.folds), regions=located[site]
            )
            for site, own in found.items()
        }

    def _compare(self, test: PlannedTest, samples: dict[str, Sample]) -> Comparison:
        sites, located = self._sites(test, samples), self._located
        [result] = across_sites.run_here([test], sites, 0, fitted=False)
        measure = next(iter(self.measured.values())).tensor.attrs.get("measure")
        result = of_regions(result, located.regions.values(), located.axes, measure)
        return self._completed(result, sites)


class MapCall(Call):
    """A test of the whole map or, for ``averaging``, the grand average.

    Sites that were ``found`` already, with their folds and ERPs, are not read again.
    """

    on = "map"

    def __init__(
        self,
        measure: Any,
        X: Any,
        *,
        averaging: bool = False,
        found: Mapping[Any, Measurement] | None = None,
    ) -> None:
        self._of, self._X, self._found = measure, any_sites(X), found or {}
        self.across, self._averaging = None not in self._X, averaging

    def _measure(self) -> dict[str, Measured]:
        if not self._found:
            folds, erp = _has_floor(self._of) and not self._averaging, self._averaging
            self._resolved, self._found = to_measurements(
                self._X, self._of, None, folds=folds, erp=erp, fitting=False
            )
        return {
            site or "": Measured(self._X[site], own.tensor, bool(own.folds))
            for site, own in self._found.items()
        }

    def _compare(self, test: PlannedTest, samples: dict[str, Sample]) -> Any:
        sites = self._sites(test, samples)
        pairs = zip(sites, self._found.values(), strict=True)
        summing = {site.name: MapsSite(site, own) for site, own in pairs}
        effects = across_sites.settle_here([test], sites)
        coordinator = MapsCoordinator(effects)
        run(coordinator, summing)
        if coordinator.axes.cap is None:
            raise NoCommonElectrode(
                "The sites have no electrode in common. Channels match by name, and "
                "electrodes also by position: set a montage, or rename them. For "
                "sensors that cannot be compared, give one site at a time."
            )
        result: Any = maps.conclude(effects, coordinator)[0]
        if self._averaging and not self.across:  # the sensors as they were recorded
            tensor = self._found[None].tensor.sel(channel=result.counts.columns)
            result = replace(result, _info=tensor_info(tensor))
        return self._completed(result, sites)

    def average(self, plan: PlannedTest, samples: dict[str, Sample]) -> Averages:
        """Return the averages, and warn of their notes."""
        return _warned(self._compare(plan, samples))


def _has_floor(measure: Any) -> bool:
    """Tell whether unequal numbers of trials may call for the measure's folds."""
    return measure is None or isinstance(measure, ITPC)


def _warned(result: Result) -> Result:
    for note in result.notes:
        warn(note)
    return result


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


def planned(kind: type[Plan], **keys: Any) -> Plan:
    """Check the arguments of a call that say what is tested or averaged."""
    given = {key: to_plain(value) for key, value in keys.items() if value is not None}
    if isinstance(levels := given.get("levels"), dict):
        given["levels"] = {
            column: [*map(str, own)] if isinstance(own, list) else own
            for column, own in levels.items()
        }
    return kind.from_values(given, keys)
