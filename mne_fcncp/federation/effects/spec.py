"""A test, as it is named before anyone has seen a result."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mne_fcncp.inputs.parameters import Checked, omitted_if_default
from mne_fcncp.inputs.participants import level_key

MOST_LEVELS = 200
_Name = Annotated[str, Field(min_length=1, max_length=200)]
_Names = Annotated[list[_Name], Field(max_length=MOST_LEVELS)]
Kind = Literal["component", "region", "map", "average"]


class PlannedTest(Checked):
    """One ``[[test]]`` of a study file, or one call of a ``compare_`` function.

    ``conditions`` alone are compared within subjects. ``column`` of the participants
    table holds groups or, with ``continuous``, a number. It is tested on the mean over
    conditions, on their ``contrast``, or on the difference of two ``conditions``.
    ``levels`` fixes the spelling and the order of a column's categories. It is ``on``
    the components, the whole map, all regions, or the regions of these names.
    """

    name: str = Field("", max_length=200, description="text of up to 200 characters")
    conditions: _Names = Field([], description="a list of conditions")
    column: _Name | None = Field(None, description="the name of a column")
    continuous: bool = Field(False, description="true or false")
    contrast: dict[str, float] = Field(
        {}, description="a dict of condition -> weight, such as {left = 1, right = -1}"
    )
    covariates: _Names = Field([], description="a list of names of columns")
    levels: dict[str, _Names] = Field(
        {}, description="a dict of column -> list of its categories, as text"
    )
    on: Literal["components", "regions", "map"] | _Names = Field(
        "components", description='"components", "regions", "map" or a list of regions'
    )
    _omit_unused = omitted_if_default("on")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.kind == "map" and self.n_outcomes > 1:
            raise ValueError(
                f"The test has the conditions {self.conditions}, and that of the whole "
                "map compares two. Name two of them."
            )
        if self.column is None and len(self.conditions) < 2 and self.kind != "average":
            raise ValueError(
                f"The test has the conditions {self.conditions} and no column. Name "
                "at least 2 conditions, or a column of the participants table."
            )
        if self.column is None and (self.contrast or self.continuous):
            raise ValueError("contrast and continuous need a column. Name one.")
        if self.column and self.conditions and (self.contrast or self.n_outcomes > 1):
            raise ValueError(
                f"The test has a column and the conditions {self.conditions}. Name one "
                "or two conditions, or give their weights in contrast, but not both."
            )
        if self.contrast and not any(self.contrast.values()):
            raise ValueError("All weights of contrast are 0. Give one that is not.")
        lists = {"conditions": self.conditions, "column and covariates": self.columns}
        for column, levels in self.levels.items():
            is_number = self.continuous and column == self.column
            if column not in self.columns:
                raise ValueError(
                    f"levels gives {levels} for {column!r}, but the test's column and "
                    f"covariates are {self.columns}. Spell the name as it is there."
                )
            if is_number or len(levels) < 2:
                raise ValueError(
                    f"levels gives {levels} for {column!r}. Give two or more, for the "
                    "column of groups or for a covariate."
                )
            lists[f"The levels of {column!r}"] = levels
        for what, names in lists.items():
            if len(set(map(level_key, names))) < len(names):
                raise ValueError(f"{what} name {names}. Name each once.")
        return self

    @property
    def kind(self) -> Kind:
        """What a row of the result is."""
        if self.on == "components":
            return "component"
        return "map" if self.on == "map" else "region"

    @property
    def has_maps(self) -> bool:
        """Whether the subjects' maps are summed, and not scores."""
        return self.kind in ("map", "average")

    @property
    def regions(self) -> list[str]:
        """The regions that are tested, once ``on`` lists them."""
        return self.on if isinstance(self.on, list) else []

    def n_scores(self, n_components: int) -> int:
        """Return how many scores a subject has in each condition."""
        return n_components if self.kind == "component" else len(self.regions)

    def groups(self, levels: Mapping[str, list[str]]) -> list[str]:
        """Return the groups among the agreed ``levels``, or one without a name."""
        return levels.get(self.column or "", []) if self.has_groups else [""]

    def compared(self, levels: Mapping[str, list[str]]) -> list[str]:
        """Return the conditions or groups that are compared; none for a score."""
        return self.conditions if self.within else levels.get(self.column or "", [])

    @property
    def columns(self) -> list[str]:
        """The columns of the participants table that the test needs."""
        return self.covariates + ([self.column] if self.column else [])

    @property
    def within(self) -> bool:
        """Whether conditions are compared within subjects."""
        return self.column is None

    @property
    def has_groups(self) -> bool:
        """Whether groups of subjects are compared."""
        return not self.within and not self.continuous

    @property
    def n_outcomes(self) -> int:
        """How many numbers stand for a subject and component."""
        return max(len(self.conditions) - 1, 1)

    @property
    def named_conditions(self) -> list[str]:
        """The conditions that the test needs; none if it takes the mean of all."""
        return self.conditions or [name for name, w in self.contrast.items() if w]

    def weights(self, n_conditions: int) -> np.ndarray:
        """Return what turns scores into outcomes, (n_conditions, n_outcomes)."""
        if self.contrast:
            return np.array([[w] for w in self.contrast.values() if w], float)
        if len(self.conditions) > 1:
            return np.vstack([np.eye(self.n_outcomes), -np.ones(self.n_outcomes)])
        return np.full((n_conditions, 1), 1 / n_conditions)

    @property
    def outcome(self) -> str:
        """What is tested, in words."""
        if self.contrast:
            return " ".join(f"{w:+g} {name}" for name, w in self.contrast.items() if w)
        joint = " minus " if len(self.conditions) == 2 else ", "
        return joint.join(self.conditions) or "the mean over conditions"

    def described(self, levels: list[str]) -> dict[str, Any]:
        """Return what a report needs to word a result for these ``levels``."""
        outcome = self.outcome if self.column and self.named_conditions else ""
        return {
            "levels": levels,
            "column": self.column,
            "outcome": outcome,
            "covariates": self.covariates,
        }

    @property
    def title(self) -> str:
        """The test's name or, if it has none, a description."""
        tested = " against ".join(self.conditions)
        if self.column:
            tested = self.column + f", on {self.outcome}" * bool(self.named_conditions)
        where = {"region": " in regions", "map": " in the whole map"}.get(self.kind, "")
        return self.name or tested + where


class PlannedAverage(PlannedTest):
    """The grand averages of all conditions, also by the groups of ``column``.

    They go through a test's checks, so that their subjects and sites are settled
    together with the tests', and no difference between the two is a small cell.
    """

    name: str = "Grand averages"

    @property
    def kind(self) -> Kind:
        """What the result is."""
        return "average"
