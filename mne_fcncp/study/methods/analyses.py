"""The tables of a study file that say what is tested and averaged, beside the fit."""

from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from mne_fcncp.federation.effects.spec import PlannedAverage, PlannedTest
from mne_fcncp.inputs.parameters import omitted_if_default
from mne_fcncp.study.methods.base import Method, Table
from mne_fcncp.study.methods.measure_table import MeasureTable
from mne_fcncp.tensors.modes import find_labels
from mne_fcncp.tensors.regions import MOST_REGIONS, Region

if TYPE_CHECKING:
    from mne_fcncp.decomposition.record import Record
    from mne_fcncp.federation.effects.site import EffectsSite

MOST_TESTS = 20


def _repeated(key: str) -> BeforeValidator:
    def check(tables: Any) -> Any:
        if isinstance(tables, dict):
            raise ValueError(f"begin each {key} with [[{key}]], in double brackets")
        return tables

    return BeforeValidator(check)


class AveragesTable(Table):
    """The table ``[averages]``. Empty, it asks for those of each condition."""

    column: str | None = None
    levels: dict[str, list[str]] = Field({})

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.planned()
        return self

    def planned(self) -> PlannedAverage:
        """Return the averages in the form that the tests' checks take."""
        return PlannedAverage.from_values(dict(self), dict(self))


class Analyses(Method):
    """A method with ``[measure]``, ``[[test]]``, ``[[region]]`` and ``[averages]``."""

    measure: MeasureTable = MeasureTable()
    test: Annotated[
        list[PlannedTest], Field(max_length=MOST_TESTS), _repeated("test")
    ] = Field([])
    region: Annotated[
        list[Region], Field(max_length=MOST_REGIONS), _repeated("region")
    ] = Field([])
    averages: AveragesTable | None = None
    _omit_unused = omitted_if_default("test", "region", "averages")

    @property
    def planned(self) -> list[PlannedTest]:
        """The tests, each with the names of its regions, and then any averages."""
        every = {"on": [region.name for region in self.region]}
        tests = [
            t.model_copy(update=every) if t.on == "regions" else t for t in self.test
        ]
        return tests + ([self.averages.planned()] if self.averages else [])

    @property
    def has_maps(self) -> bool:
        """Whether sums of the subjects' maps leave the sites."""
        return any(test.has_maps for test in self.planned)

    @model_validator(mode="after")
    def _check_tests(self) -> Self:
        titles, listed = [test.title for test in self.test], self.measure.conditions
        if self.planned and "subject" not in self.measure.modes:
            raise ValueError(
                f"{'test' if self.test else 'averages'}: a test across sites is one of "
                "subjects, as is an average, and the measure has single trials. Use "
                "the kind 'itpc', 'ersp' or 'power'"
            )
        for number, test in enumerate(self.test):
            if test.title in titles[:number]:
                raise ValueError(
                    f"test[{number}]: two tests are called {test.title!r}. Give each "
                    "its own name"
                )
            named = test.named_conditions
            if listed and named and (find_labels(named, listed) < 0).any():
                raise ValueError(
                    f"test[{number}]: it needs the conditions {named}, and "
                    f"measure.conditions has {listed}. Add them there"
                )
        return self

    @model_validator(mode="after")
    def _check_regions(self) -> Self:
        names = [region.name for region in self.region]
        for number, region in enumerate(self.region):
            if region.name in names[:number]:
                raise ValueError(
                    f"region[{number}]: two regions are called {region.name!r}. Give "
                    "each its own name"
                )
            if not any(region.name in test.regions for test in self.planned):
                raise ValueError(
                    f"region[{number}]: no test is on {region.name!r}. Add a [[test]] "
                    f'with on = "regions" or on = ["{region.name}"], or remove it'
                )
            for key, axis in self._axes().items():
                region.inside(key, axis)
        for number, test in enumerate(self.planned):
            asked = test.regions
            is_known = 0 < len(asked) == len({*asked} & {*names})
            if test.kind == "region" and not is_known:
                raise ValueError(
                    f"test[{number}]: it is on the regions {asked}, and the file has "
                    f"{names}. Name each once, and give each a [[region]] table"
                )
        return self

    def _axes(self) -> dict[str, np.ndarray]:
        """Return the frequencies and times, as far as they are known yet."""
        axes = {"freqs": self.measure.freqs, "times": self.measure.times}
        return {key: np.array(axis) for key, axis in axes.items() if axis is not None}

    def _add_results(
        self, record: "Record", party: Any, sites: list["EffectsSite"]
    ) -> None:
        """Enter what a finished coordinator or site knows of the tests and averages."""
        from mne_fcncp.evaluation import across_sites, maps, regions

        of_scores = iter(across_sites.comparisons(party.effects, sites))
        of_maps = iter(maps.conclude(party.effects, party.maps) if party.maps else ())
        for test in self.planned:
            result: Any = next(of_maps if test.has_maps else of_scores)
            if test.kind == "region":
                label = self.measure.build()._needs().label
                result = regions.of_regions(result, self.region, self._axes(), label)
            if test.kind == "average":
                record.averages = result
            else:
                record.tests[test.title] = result
