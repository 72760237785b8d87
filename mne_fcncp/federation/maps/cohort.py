"""One site's subjects in one average or test, and the sums of their maps."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from mne_fcncp.federation.maps.axes import CommonAxes
from mne_fcncp.solvers.model import Matrix
from mne_fcncp.solvers.whole_map import SiteMaps


class Moments(NamedTuple):
    """What an estimate and its error follow from. Each field adds up over sites.

    A cell of an average is a condition in a group. A test has one cell, whose
    ``sums`` and ``weights`` are those of a regression on the tested column, and whose
    ``free`` are the ``counts`` less what the other columns cost. The first three
    fields are (n_channels, n_cells), and the others also have frequency and time.
    """

    counts: Matrix
    free: Matrix
    weights: Matrix
    sums: np.ndarray
    squares: np.ndarray

    def estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean or the slope, and its standard error; NaN if unknown."""
        weights = np.where(self.weights > 1e-9, self.weights, np.nan)[..., None, None]
        df = np.where(self.free > 1.5, self.free - 1, np.nan)[..., None, None]
        estimate = self.sums / weights
        residual = np.maximum(self.squares - estimate * self.sums, 0)
        return estimate, np.sqrt(residual / df / weights)


@dataclass(frozen=True)
class Cohort:
    """The ``subjects`` of a site that are in an average or test.

    ``maps`` and ``erps`` are the site's own, (n_subjects, n_conditions, n_channels,
    n_freqs, n_times), with one frequency for ERPs. ``conditions`` and ``channels``
    have the place there of each common one, or -1, and ``has`` tells which of these
    channels each subject gives. ``columns`` are the groups of an average, or the design
    of a test, which also has the ``weights`` of the site's conditions.
    """

    maps: np.ndarray
    erps: np.ndarray
    conditions: np.ndarray
    channels: np.ndarray
    subjects: np.ndarray
    has: np.ndarray
    columns: Matrix
    weights: np.ndarray

    @classmethod
    def empty(cls, axes: CommonAxes, n_columns: int) -> Self:
        """Return that of a party without subjects, whose terms are all zero."""
        n_channels, *rest = axes.shape
        return cls(
            np.empty((0, 1, 1, *rest)),
            np.empty((0, 1, 1, 1, len(axes.samples))),
            np.full(len(axes.conditions), -1),
            np.full(n_channels, -1),
            np.empty(0, int),
            np.empty((0, n_channels), bool),
            np.empty((0, n_columns)),
            np.ones(1),
        )

    def of(self, values: np.ndarray, condition: int) -> np.ndarray:
        """Return one of the site's conditions on the common electrodes."""
        found = values[self.subjects[:, None], condition, self.channels]
        return np.where(self.has[..., None, None] & (condition >= 0), found, np.nan)

    def by_cell(self, values: np.ndarray) -> Moments:
        """Sum ``maps`` or ``erps`` by condition and, within that, by group."""
        counts, sums, squares = [], [], []
        for condition in self.conditions:
            own = self.of(values, condition).astype(float, copy=False)
            counts.append(np.isfinite(own[..., 0, 0]).T @ self.columns)
            np.nan_to_num(own, copy=False)
            sums.append(np.tensordot(self.columns, own, (0, 0)).swapaxes(0, 1))
            squares.append(np.tensordot(self.columns, own**2, (0, 0)).swapaxes(0, 1))
        n = np.hstack(counts)
        return Moments(n, n, n, np.hstack(sums), np.hstack(squares))

    def sizes(self) -> np.ndarray:
        """Count the subjects of each cell, in the order of `by_cell`."""
        has = [~np.isnan(self.of(self.maps[..., :1, :1], c)) for c in self.conditions]
        return np.hstack([own.any(axis=(1, 2, 3)) @ self.columns for own in has])

    def outcomes(self) -> SiteMaps:
        """Return each subject's tested map, with the design."""
        weighted = (
            self.weights[c] * self.of(self.maps, c).astype(float, copy=False)
            for c in np.flatnonzero(self.weights).tolist()
        )
        outcomes = sum(weighted, np.zeros(()))
        return SiteMaps(outcomes, self.columns[:, -1], self.columns[:, :-1])


def regression(site: SiteMaps) -> Moments:
    """Return the sums of a regression of every point of the map on the design."""
    n_channels, *rest = site.outcomes.shape[1:]
    counts, free, weights = np.zeros((3, n_channels, 1))
    sums, squares = np.zeros((2, n_channels, 1, *rest))
    for channels, subjects, tested, maker in site.adjusted():
        residuals = np.tensordot(maker, site.outcomes[np.ix_(subjects, channels)], 1)
        counts[channels], free[channels] = len(tested), round(maker.trace())
        weights[channels] = tested @ tested
        sums[channels, 0] = np.tensordot(tested, residuals, 1)
        squares[channels, 0] = np.square(residuals).sum(axis=0)
    return Moments(counts, free, weights, sums, squares)
