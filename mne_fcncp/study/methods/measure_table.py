"""The table ``[measure]`` of a study file."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from mne_fcncp.inputs.parameters import Positive, omitted_if_default
from mne_fcncp.study.methods.base import Table

if TYPE_CHECKING:
    from mne_fcncp.tensors.recordings import Outline

MAX_POINTS = 10_000

Names = Annotated[list[str], Field(min_length=1)]


class Range(Table):
    """Evenly spaced values from ``start`` up to and including ``stop``."""

    start: float
    stop: float
    step: Positive

    @model_validator(mode="after")
    def _check_length(self) -> Self:
        if self.stop < self.start:
            raise ValueError(f"stop ({self.stop:g}) lies before start ({self.start:g})")
        if (self.stop - self.start) / self.step >= MAX_POINTS:
            raise ValueError(f"this has over {MAX_POINTS:,} values. Use a larger step")
        return self

    def values(self) -> list[float]:
        """Return the values, without the noise of repeated addition."""
        n_steps = int((self.stop - self.start) / self.step + 1e-6)
        values = np.round(self.start + self.step * np.arange(n_steps + 1), 9)
        return (values + 0.0).tolist()  # no negative zero


def _expand(axis: Any) -> Any:
    return axis.values() if isinstance(axis, Range) else axis


def _check_axis(axis: Range | list[float]) -> list[float]:
    values = _expand(axis)
    if not 0 < len(values) <= MAX_POINTS or (np.diff(values) <= 0).any():
        raise ValueError(f"give 1 to {MAX_POINTS:,} values in increasing order")
    return values


def _check_positive(values: list[float]) -> list[float]:
    if values[0] <= 0:
        raise ValueError(f"there is no wavelet at {values[0]:g} Hz. Start above 0")
    return values


Axis = Annotated[list[float] | Range, AfterValidator(_check_axis)]
Window = Annotated[
    list[float], Field(min_length=2, max_length=2), AfterValidator(_check_axis)
]
Cycles = Annotated[Positive | list[Positive] | Range, AfterValidator(_expand)]


def as_lines(axes: Mapping[str, Any]) -> str:
    """Return the lines of ``[measure]`` that give exactly these values."""
    lines = []
    for key, value in axes.items():
        if np.size(value) > 2 and (step := round(value[1] - value[0], 9)) > 0:
            ends = {"start": value[0], "stop": value[-1], "step": step}
            if np.allclose(np.diff(value), step) and Range(**ends).values() == value:
                value = f"{{ {', '.join(f'{k} = {v}' for k, v in ends.items())} }}"
        if None not in np.ravel(value).tolist():  # TFRs need no rate or baseline
            lines.append(f"{key} = {value}")
    return "\n".join(lines)


class MeasureTable(Table):
    """What each site computes from its recordings."""

    kind: Literal["itpc", "ersp", "power", "trial_power"] = "itpc"
    freqs: Annotated[Axis, AfterValidator(_check_positive)] | None = None
    n_cycles: Cycles | None = None
    times: Axis | None = None
    picks: str | Names | None = None
    conditions: Names | None = None
    missing: Literal["common", "mask"] = "common"
    debias: bool = True
    sfreq: Positive | None = None
    reference: Annotated[str, Field(min_length=1)] | Names | None = None
    baseline: Window | Literal["none"] | None = None
    _settled: bool = False
    _delay: float | dict[str, float] = 0.0  # the sites' own, and so not in the file
    _omit_unused = omitted_if_default("reference", "baseline")

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        n_cycles = np.atleast_1d(_expand(self.n_cycles) or 1)
        n_freqs = len(_expand(self.freqs) or [])
        if len(n_cycles) > 1 and self.freqs is None:
            raise ValueError("n_cycles has several values, so give their freqs too")
        if len(n_cycles) not in (1, n_freqs or 1) or n_cycles.min() <= 0:
            raise ValueError(
                f"n_cycles has {len(n_cycles)} values. Give one positive number, or "
                f"one for each of the {n_freqs} freqs"
            )
        unused = {
            "itpc": ["sfreq", "baseline"],
            "ersp": ["debias"],
            "power": ["debias", "baseline"],
            "trial_power": ["debias", "baseline", "conditions"],
        }
        for key in unused[self.kind]:
            if key in self.model_fields_set:
                raise ValueError(f"{key} does not apply to {self.kind!r}. Remove it")
        return self

    @property
    def left_out(self) -> list[str]:
        """The keys whose values depend on all sites' recordings, until `settled`."""
        keys = ["freqs", "n_cycles", "times"]
        if self.kind in ("power", "trial_power") or self.baseline == "none":
            keys.append("sfreq")
        keys = [key for key in keys if getattr(self, key) is None]
        if self.kind == "ersp" and self.baseline != "none":
            keys.append("baseline")  # even one that is given may be kept from the edge
        return [] if self._settled else keys

    def suiting(self, outlines: Sequence["Outline"]) -> dict[str, Any]:
        """Return the values that Python gives those keys, for these recordings."""
        found = self.build()._settings(outlines)
        found["baseline"] = list(found.get("baseline") or ())
        return {key: found[key] for key in self.left_out}

    def settled(self, axes: Mapping[str, Any]) -> Self:
        """Return the table with values for the keys that it leaves out."""
        table = self.model_copy(update=axes)
        table._settled = True
        return table

    def with_delay(self, delay: float | dict[str, float]) -> Self:
        """Return the table of a measure that corrects this trigger delay."""
        table = self.model_copy()
        table._delay = delay
        return table

    @property
    def modes(self) -> list[str]:
        """The modes of a site's tensor."""
        first = ["trial"] if self.kind == "trial_power" else ["subject", "condition"]
        return [*first, "channel", "frequency", "time"]

    def build(self) -> Any:
        """Return the measure as an estimator."""
        from mne_fcncp.tensors import ERSP, ITPC, Power, TrialPower

        given = {key: value for key, value in self if value is not None}
        given["delay"] = self._delay
        kind, debias = given.pop("kind"), given.pop("debias")
        if self.missing == "common" and "missing" not in self.model_fields_set:
            del given["missing"]  # so that lost channels warn
        if kind == "itpc":
            return ITPC(**given, debias=debias)
        if kind == "ersp":
            window = given.pop("baseline", (None, 0))
            return ERSP(**given, baseline=None if window == "none" else tuple(window))
        return (Power if kind == "power" else TrialPower)(**given)
