"""Regions: some electrodes, a band and a window, and each subject's mean there."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

import mne
import numpy as np
import xarray as xr
from pydantic import Field, model_validator

from mne_fcncp.inputs.channels import channel_keys, find_channels, quoted
from mne_fcncp.inputs.electrodes import find_electrodes
from mne_fcncp.inputs.notes import Note, tell
from mne_fcncp.inputs.parameters import Checked, to_plain
from mne_fcncp.inputs.subjects import blame, site_prefix
from mne_fcncp.tensors.labelled import tensor_info
from mne_fcncp.tensors.measurement import Measurement
from mne_fcncp.tensors.modes import axis_of, describe_axis, tolerance
from mne_fcncp.tensors.subject_maps import subject_maps

MOST_REGIONS = 200
_Hertz = Annotated[float | None, Field(description="a frequency in Hz")]
_Seconds = Annotated[float | None, Field(description="a time in seconds")]
# By the measure's parameter: the keys of a region's bounds on that axis, and the unit.
_BOUNDS = {"freqs": ("fmin", "fmax", "Hz"), "times": ("tmin", "tmax", "s")}


class Region(Checked):
    """One ``[[region]]`` of a study file, or one entry of `Regions`.

    Both bounds are included, and one that is None is the end of the axis.
    """

    name: str = Field(
        min_length=1, max_length=200, description="text of 1 to 200 characters"
    )
    channels: str | list[str] | dict[str, float] = Field(
        description="a list of electrodes, or a dict of electrode -> weight"
    )
    fmin: _Hertz = None
    fmax: _Hertz = None
    tmin: _Seconds = None
    tmax: _Seconds = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        electrodes = {channel_keys([name])[0] for name in self._names}
        if len(electrodes) < len(self._names) or not self.weights:
            raise ValueError(
                f"channels is {self.channels!r}. Name one electrode or more, each "
                "once, and not all with the weight 0."
            )
        for first, last, _ in _BOUNDS.values():
            low, high = self._bounds(first, last)
            if low > high:
                raise ValueError(f"{first} ({low:g}) is above {last} ({high:g}).")
        return self

    @property
    def weights(self) -> dict[str, float]:
        """The weight of each electrode. A list stands for its mean."""
        if isinstance(self.channels, dict):
            return {name: weight for name, weight in self.channels.items() if weight}
        return {name: 1 / len(self._names) for name in self._names}

    @property
    def _names(self) -> list[str]:
        return [self.channels] if isinstance(self.channels, str) else [*self.channels]

    def _bounds(self, first: str, last: str) -> tuple[float, float]:
        low, high = getattr(self, first), getattr(self, last)
        return -math.inf if low is None else low, math.inf if high is None else high

    def inside(self, key: str, axis: np.ndarray) -> np.ndarray:
        """Mark the ``"freqs"`` or ``"times"`` that are in the region, if any are."""
        first, last, unit = _BOUNDS[key]
        (low, high), slack = self._bounds(first, last), tolerance(axis)
        if not (found := (axis >= low - slack) & (axis <= high + slack)).any():
            raise ValueError(
                f"The region {self.name!r} has {first} = {low:g} and {last} = {high:g} "
                f"{unit}, and none of the measure's {key}, {describe_axis(axis, key)}, "
                f"lies there. Change the region, or the measure's {key}."
            )
        return found

    def on_axes(self, axes: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """Return the weights and the bounds, as far as the measure's axes reach."""
        found: dict[str, Any] = {"channels": self.weights}
        for key, (first, last, _) in _BOUNDS.items():
            low, high = self._bounds(first, last)
            found[first] = max(low, float(axes[key].min()))
            found[last] = min(high, float(axes[key].max()))
        return found

    def cuts(self, axes: Mapping[str, np.ndarray]) -> list[str]:
        """Say which bounds lie more than a step beyond the measure's axes."""
        sentences, reached = [], self.on_axes(axes)
        for key, (*bounds, unit) in _BOUNDS.items():
            step = np.diff(axes[key]).max(initial=0) + tolerance(axes[key])
            sentences += [
                f"the region {self.name!r} has {bound} = {asked:g} {unit}, but the "
                f"measure's {key} end at {reached[bound]:g} {unit}, and so does the "
                "region."
                for bound in bounds
                if (asked := getattr(self, bound)) is not None
                and abs(asked - reached[bound]) > step
            ]
        return sentences


def read_regions(regions: Any) -> list[Region]:
    """Check a dict of name -> region, as users give it."""
    keys = [key for key in Region.model_fields if key != "name"]
    if not isinstance(regions, Mapping) or not 0 < len(regions) <= MOST_REGIONS:
        raise ValueError(
            f"regions must be a dict of 1 to {MOST_REGIONS} regions by name, such as "
            "{'alpha': {'channels': ['O1', 'O2'], 'fmin': 8, 'fmax': 12}}."
        )
    found = []
    for name, given in to_plain(regions).items():
        with blame(f"Region {name!r}"):
            if not isinstance(given, dict) or not {"channels"} <= {*given} <= {*keys}:
                raise ValueError(
                    f"it is {given!r}. Give a dict with 'channels', and any of "
                    f"{quoted(keys[1:])}."
                )
            found.append(Region.from_values(given | {"name": name}, given))
    return found


def axes_of(maps: xr.DataArray) -> dict[str, np.ndarray]:
    """Return the frequencies and times, under the names of a measure's parameters."""
    return {"freqs": axis_of(maps, "frequency"), "times": axis_of(maps, "time")}


class SiteRegions:
    """The regions at one site, or `ValueError` if one is off the measure's axes.

    By region, ``absent`` says which electrodes the site lacks. ``notes`` have these
    sentences, and say which electrodes stand in for others and where a region is cut.
    """

    def __init__(
        self, regions: Sequence[Region], measurement: Measurement, site: str | None
    ) -> None:
        self._measurement, self.site = measurement, site
        self.regions = {region.name: region for region in regions}
        maps = subject_maps(measurement, site)
        self.axes = axes_of(maps)
        self.absent: dict[str, str] = {}
        self.notes = [Note(cut) for r in regions for cut in r.cuts(self.axes)]
        self._channels = {region.name: self._find(region, maps) for region in regions}
        self._scores = self._means(maps)

    def _find(self, region: Region, maps: xr.DataArray) -> np.ndarray:
        """Return where the region's electrodes are, or -1, also on a numbered cap."""
        names, own = list(region.weights), axis_of(maps, "channel").astype(str)
        found = by_name = find_channels(names, own.tolist())
        if info := tensor_info(maps):
            found = find_electrodes(mne.create_info(names, 1.0, "eeg"), info)
        if lacking := np.array(names)[found < 0].tolist():
            text = self.absent[region.name] = (
                f"the region {region.name!r} cannot be scored, for lack of a good "
                f"channel {quoted(lacking)}. Check the names, interpolate the channel, "
                "or choose electrodes that every cap has."
            )
            self.notes.append(Note(text))
        elif (found != by_name).any():
            pairs = ", ".join(map("{} is {}".format, names, own[found]))
            text = f"in the region {region.name!r}, by position, {pairs}."
            self.notes.append(Note(text, warn=False))
        kinds = info.get_channel_types() if info else []
        types = sorted({kind for n, kind in enumerate(kinds) if n in found})
        if len(types) > 1 and not lacking and maps.attrs.get("measure") == "Power":
            text = (
                f"the region {region.name!r} adds the power of {quoted(types)}, whose "
                "units differ, so one type hides the rest. Give each its own region."
            )
            self.notes.append(Note(text))
        return found

    def _means(self, maps: xr.DataArray) -> xr.DataArray:
        scores = np.full((*maps.shape[:2], len(self.regions)), np.nan)
        for number, (name, region) in enumerate(self.regions.items()):
            freqs, times = (region.inside(*axis) for axis in self.axes.items())
            if (channels := self._channels[name]).min() >= 0:
                values = maps.isel(channel=channels, frequency=freqs, time=times).values
                means = values.mean(axis=(-2, -1), dtype=float)
                scores[..., number] = means @ list(region.weights.values())
        coords = {str(dim): maps[dim].values for dim in maps.dims[:2]}
        coords["region"] = np.array(list(self.regions))
        return xr.DataArray(scores, coords, list(coords), "score")

    def scores(self, *, unclipped: bool = False) -> xr.DataArray:
        """Return (subject, condition, region), with NaN where an electrode lacks."""
        if not unclipped:
            return self._scores
        return self._means(subject_maps(self._measurement, self.site, unclipped=True))

    def lacking(self, names: list[str]) -> np.ndarray:
        """Mark, by subject and condition, who lacks a region that others here have."""
        missing = self._scores.sel(region=names).isnull().values
        return (missing & ~missing.all(axis=(0, 1))).any(axis=2)


def tell_notes(*sites: SiteRegions) -> None:
    """Warn of what the sites lack, once for all that lack the same."""
    tell((site_prefix(own.site), note) for own in sites for note in own.notes)
