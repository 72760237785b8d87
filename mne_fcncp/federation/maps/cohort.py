"""One site's subjects in one average or test, and the sums of their maps."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mne_fcncp.federation.maps.axes import CommonAxes
from mne_fcncp.solvers.model import Matrix
from mne_fcncp.solvers.whole_map import Moments, SiteMaps


@dataclass(frozen=True)
class Cohort:
    """The ``subjects`` of a site that are in an average or test, on common ``axes``.

    ``maps`` and ``erps`` are the site's own, (n_subjects, n_conditions, n_channels,
    n_freqs, n_times), with one frequency for ERPs. ``conditions`` and ``channels``
    have the place there of each common one, or -1, and ``has`` tells which of these
    channels each subject gives. ``columns`` are the groups of an average, or the design
    of a test, which also has the ``weights`` of the site's conditions.
    """

    axes: CommonAxes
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
            axes,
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
