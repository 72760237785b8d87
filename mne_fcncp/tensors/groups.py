"""Sums over groups of trials, on a thinned grid, taken while a measure is computed."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.interpolate import make_interp_spline

from mne_fcncp.tensors.axes import Axes

# Trials are dealt in turn to this many groups. A test flips the signs of whole groups,
# so fewer would leave a small site too few flips, and more would cost memory.
N_GROUPS = 16
# The widest step of the thinned grid, in deviations of a wavelet.
_FREQUENCY_STEP, _TIME_STEP = 1.0, 1.5


@dataclass(frozen=True)
class Grid:
    """Which frequencies and times are kept, as masks. Wavelet maps are smooth."""

    freqs: np.ndarray
    times: np.ndarray

    @classmethod
    def thinned(cls, axes: Axes) -> Self:
        """Return the fewest points from which splines can fill in a map."""
        widths = axes.freqs / axes.n_cycles
        step = _TIME_STEP / (2 * np.pi * widths.max())
        return cls(
            _thinned(axes.freqs, _FREQUENCY_STEP * widths),
            _thinned(axes.times, np.full(len(axes.times), step)),
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of frequencies and times that are kept."""
        return int(self.freqs.sum()), int(self.times.sum())

    def splines(self, axes: Axes) -> tuple[np.ndarray, np.ndarray]:
        """Return what leads back to all frequencies and times, (n_kept, size) each."""
        return _spline(axes.freqs, self.freqs), _spline(axes.times, self.times)


def members_of(n_trials: int) -> np.ndarray:
    """Return 1 where a trial is in a group, (n_trials, n_groups)."""
    n_groups = min(n_trials, N_GROUPS)
    return np.eye(n_groups, dtype=np.float32)[np.arange(n_trials) % n_groups]


class GroupSums:
    """Collects the parts of some trials' values, such as the real and the imaginary.

    ``members`` is as in `members_of`, for these trials. ``sums`` is (n_parts, n_freqs,
    n_times, n_channels, n_groups), on the ``grid``.
    """

    def __init__(
        self, grid: Grid, members: np.ndarray, n_parts: int, n_channels: int
    ) -> None:
        self._grid, self._members = grid, members
        self._rows, self._columns = grid.freqs.cumsum() - 1, grid.times.cumsum() - 1
        shape = n_parts, *grid.shape, n_channels, members.shape[1]
        self.sums = np.zeros(shape, np.float32)

    def store(
        self,
        freqs: slice,
        times: np.ndarray,
        parts: np.ndarray,
        scales: np.ndarray | None = None,
    ) -> None:
        """Set the sums there, from (part, frequency, time, channel, trial) values.

        They are first multiplied by ``scales``, which is the same for all parts.
        """
        rows, columns = np.ix_(self._grid.freqs[freqs], self._grid.times[times])
        values = parts[:, rows, columns]
        if scales is not None:
            values *= scales[rows, columns]
        sums = values.reshape(-1, len(self._members)) @ self._members
        at = self._rows[freqs][rows], self._columns[times][columns]
        self.sums[:, *at] = sums.reshape(*values.shape[:-1], sums.shape[-1])

    def add(
        self,
        freqs: slice,
        times: np.ndarray,
        channels: np.ndarray,
        trials: np.ndarray,
        parts: np.ndarray,
    ) -> None:
        """Add single values, (part, frequency, n), at n times, channels and trials."""
        rows, own = self._grid.freqs[freqs], self._grid.times[times]
        groups = self._members.argmax(axis=1)[trials[own]]
        at = self._rows[freqs][rows, None], self._columns[times[own]], channels[own]
        for sums, values in zip(self.sums, parts, strict=True):
            np.add.at(sums, (*at, groups), values[rows][:, own].astype(np.float32))


def _thinned(axis: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Mark the fewest points, with both ends, that are at most ``steps`` apart."""
    kept = [0]
    while (last := kept[-1]) < len(axis) - 1:
        reach = np.searchsorted(axis, axis[last] + 1.001 * steps[last], "right") - 1
        kept.append(max(int(reach), last + 1))
    return np.isin(range(len(axis)), kept)


def _spline(axis: np.ndarray, kept: np.ndarray) -> np.ndarray:
    if kept.all():
        return np.eye(len(axis))
    degree = min(3, kept.sum() - 1)
    return make_interp_spline(axis[kept], np.eye(kept.sum()), degree)(axis).T
