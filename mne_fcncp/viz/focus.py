"""The part of a map that a figure shows: a named region, or where it is strongest."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mne_fcncp.viz.labels import entry, listed, number

_BOUNDS = {"frequency": ("fmin", "fmax"), "time": ("tmin", "tmax")}
_SMOOTHED = 16  # a peak is sought over one such part of each axis
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Focus:
    """Channels with their weights, and a window: by mode, its first and last value."""

    weights: Mapping[str, float]
    window: Mapping[str, tuple[float, float]]

    @classmethod
    def of_region(cls, region: Mapping[str, Any]) -> Focus:
        """Return the focus of an entry of `Comparison.regions`."""
        window = {mode: (region[a], region[b]) for mode, (a, b) in _BOUNDS.items()}
        return cls(region["channels"], window)

    @classmethod
    def of_peak(cls, strength: xr.DataArray) -> Focus:
        """Return the strongest channel, and where its peak is above half its height."""
        if (after := strength["time"] >= 0).any():
            strength = strength.sel(time=after)
        smooth = _smooth(strength - strength.median())
        peak: Any = smooth.argmax(...)
        high, window = smooth >= min(smooth.max(), smooth.max() / 2), {}
        for mode in [mode for mode in _BOUNDS if mode in peak]:
            through = high.isel({m: n for m, n in peak.items() if m != mode})
            run = (~through).cumsum()
            inside = through[mode][through & (run == run[peak[mode]])]
            window[mode] = float(inside.min()), float(inside.max())
        return cls({str(smooth["channel"][peak["channel"]].item()): 1.0}, window)

    @classmethod
    def of_t(cls, t: xr.DataArray) -> Focus:
        """Return where t is strong in one direction throughout.

        With few subjects the largest single t is a fluke, so its tails are drawn in.
        """
        return cls.of_peak(abs(_smooth(xr.apply_ufunc(np.arcsinh, t))))

    def sides(self) -> list[dict[str, float]]:
        """Return the weights of the channels that are added, and of those taken off."""
        sides = [
            {name: sign * w for name, w in self.weights.items() if sign * w > 0}
            for sign in (1, -1)
        ]
        return [side for side in sides if side]

    def inside(self, values: xr.DataArray) -> dict[str, xr.DataArray]:
        """Mark, by mode, the entries that are in the window."""
        return {
            mode: (low - _ROUNDING <= values[mode]) & (values[mode] <= high + _ROUNDING)
            for mode, (low, high) in self.window.items()
        }

    def mean(self, values: xr.DataArray) -> xr.DataArray:
        """Average over the window."""
        return values.sel(self.inside(values)).mean(list(self.window))

    def spans(self) -> list[str]:
        """Return the window in words, such as "8 to 26 Hz" and "0.5 to 2.5 s"."""
        return [
            f"{number(low)} to " * (low != high) + entry(mode, high)
            for mode, (low, high) in self.window.items()
        ]

    def __str__(self) -> str:
        sides = self.sides()
        if min(self.weights.values()) >= 0 or len(sides) == 2:
            channels = " minus ".join(map(_side_text, sides))
        else:
            channels = f"minus {_side_text(sides[0])}"
        return channels + ("; " if "," in channels else ", ") + ", ".join(self.spans())


def named_regions(tests: Mapping[str, Any]) -> dict[str, tuple[str, Focus]]:
    """Return the name and focus of each region of some tests, by its description."""
    regions = [item for test in tests.values() for item in test.regions.items()]
    found = [(name, Focus.of_region(region)) for name, region in regions]
    return {f"{name} ({focus})": (name, focus) for name, focus in found}


def _smooth(values: xr.DataArray) -> xr.DataArray:
    """Sum over neighbours. The ends of an axis have fewer, and cannot win by noise."""
    sizes = values.sizes.items()
    widths = {mode: size // _SMOOTHED | 1 for mode, size in sizes if mode in _BOUNDS}
    return values.rolling(widths, min_periods=1, center=True).sum()


def _side_text(side: Mapping[str, float]) -> str:
    if np.allclose(list(side.values()), 1 / len(side)):
        return "the mean of " * (len(side) > 1) + listed(list(side))
    terms = " + ".join(f"{w:.3g} " * (w != 1) + name for name, w in side.items())
    return f"({terms})" if len(side) > 1 else terms
