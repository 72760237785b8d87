"""A site's trials, summed in groups, so that some can test what others have fitted.

Nothing here is clipped at zero, so noise averages to zero for any number of trials.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mne_fcncp.solvers.evidence import Evidence, by_flips, linear_scores
from mne_fcncp.solvers.model import Matrix, Stack, gram_of, hadamard, khatri_rao
from mne_fcncp.tensors.axes import Axes
from mne_fcncp.tensors.groups import N_GROUPS, Grid

_HALVES = {"odd": np.s_[::2], "even": np.s_[1::2], "whole": np.s_[:]}


@dataclass(frozen=True)
class Folds:
    """A site's phase consistency or dB, with a row per subject and condition.

    ``odd``, ``even`` and ``whole`` are (n_rows, n_channels, n_freqs, n_times) on a
    thinned grid, with NaN for a bad channel or fewer than two trials. ``sums``,
    (n_rows, n_groups, n_parts, n_channels, n_freqs, n_times), are the real and
    imaginary sums of unit phasors or, as one part, the sums of dB from each trial's own
    baseline. ``counts``, (n_rows, n_groups, n_channels), are the trials in them.
    The two splines, (n_thinned, size), lead back to the tensor's axes.

    The sums are in half precision, whose rounding is a thousandth of their noise.
    """

    odd: np.ndarray
    even: np.ndarray
    whole: np.ndarray
    sums: np.ndarray
    counts: np.ndarray
    frequency_spline: np.ndarray
    time_spline: np.ndarray

    @staticmethod
    def n_bytes(n_maps: int, n_trials: int, grid: Grid) -> float:
        """Return the memory that so many rows times channels take."""
        return 4.0 * n_maps * (3 + min(n_trials, N_GROUPS)) * math.prod(grid.shape)

    @classmethod
    def empty(
        cls,
        n_rows: int,
        n_channels: int,
        n_trials: int,
        grid: Grid,
        axes: Axes,
        n_parts: int = 2,
    ) -> Self:
        """Return room for rows of up to ``n_trials``, to be filled by `fill`."""
        shape, n_groups = (n_channels, *grid.shape), min(n_trials, N_GROUPS)
        return cls(
            *(np.full((n_rows, *shape), np.nan, np.float32) for _ in _HALVES),  # type: ignore[call-arg]
            np.zeros((n_rows, n_groups, n_parts, *shape), np.float16),
            np.zeros((n_rows, n_groups, n_channels), np.float32),
            *grid.splines(axes),
        )

    def fill(
        self, row: int, usable: np.ndarray, sums: np.ndarray, counts: np.ndarray
    ) -> None:
        """Set the ``usable`` channels of a row, from an `Estimate`."""
        self.sums[row, : len(sums)][:, :, usable] = sums
        self.counts[row, : len(sums)][:, usable] = counts
        for name, groups in _HALVES.items():
            totals = sums[groups].sum(axis=0), counts[groups].sum(axis=0)
            getattr(self, name)[row, usable] = _measure(*totals)

    def take(self, rows: np.ndarray, channels: np.ndarray) -> Self:
        """Return these rows and channels. A channel numbered -1 is missing."""
        if (rows.tolist(), channels.tolist()) == tuple(
            list(range(size)) for size in self.whole.shape[:2]
        ):
            return self
        taken = {name: getattr(self, name)[np.ix_(rows, channels)] for name in _HALVES}
        for maps in taken.values():
            maps[:, channels < 0] = np.nan
        sums = np.stack([self.sums[row].take(channels, axis=2) for row in rows])
        sums[:, :, :, channels < 0] = 0
        counts = self.counts[rows][..., channels] * (channels >= 0)
        return replace(self, **taken, sums=sums, counts=counts)

    @property
    def splines(self) -> list[Matrix]:
        """The splines of frequency and of time."""
        return [self.frequency_spline, self.time_spline]

    def expanded(self, maps: np.ndarray) -> np.ndarray:
        """Return ``maps``, such as ``whole``, on the tensor's frequencies and times."""
        return self.frequency_spline.T @ maps @ self.time_spline

    def maps(self, row: int, groups: np.ndarray) -> np.ndarray:
        """Return a row's maps from some groups of trials, for each row of that mask."""
        chosen = groups[:, : self.sums.shape[1]].astype(np.float32)
        sums = np.tensordot(chosen, self.sums[row].astype(np.float32), 1)
        return _measure(sums, chosen @ self.counts[row])

    def n_flips(self, left_out: np.ndarray | None) -> int:
        """Return how many terms `evidence` usually has, over all rows."""
        filled = self.counts.any(axis=2).sum(axis=0)
        if left_out is None:
            return int(filled[self.sums.shape[2] - 1 :].sum())
        return int(np.median(left_out[:, : len(filled)] @ filled))

    def evidence(
        self,
        profiles: Sequence[Stack],
        left_out: np.ndarray | None,
        in_turn: bool = False,
    ) -> Evidence:
        """Test each model on the groups of trials that its row of ``left_out`` marks.

        A group's term is the consistency of its trials with all that the model kept. If
        nothing is phase-locked, its sign is arbitrary, whatever was made of those. For
        one model that has seen none of the trials, ``left_out`` is None: each group
        is then compared with all before it. A term of dB is just the group's sum.
        ``in_turn`` is as for `by_flips`.
        """
        (n_models, rank, _), filters = profiles[0].shape, self._filters(profiles)
        terms = np.zeros((n_models, len(self.sums), rank, self.sums.shape[1]))
        n_pairs = np.zeros(terms.shape[:2])
        for row, own in enumerate(self.sums):
            sums = own.astype(np.float32).reshape(*own.shape[:3], -1)
            for model, (tested, others) in enumerate(self._pairs(sums, left_out)):
                cross = np.einsum("gpci,gpci->gci", tested, others)
                projected = np.vecdot(filters[model] @ cross.mT, profiles[0][model])
                terms[model, row, :, : len(cross)] = projected.T
            counts = self.counts[row].max(axis=1)
            n_pairs[:, row] = [np.sum(a * b) for a, b in self._pairs(counts, left_out)]
        has = self.counts.sum(axis=1) > 0
        return by_flips(self._grams(profiles, has), terms, n_pairs, in_turn)

    def scores(self, maps: np.ndarray, profiles: Sequence[Stack]) -> Stack:
        """Regress ``maps``, such as ``whole``, on each model: NaN for an empty row."""
        has, filters = ~np.isnan(maps[..., 0, 0]), self._filters(profiles, np.float64)
        projections = [
            np.vecdot(filters @ np.nan_to_num(own).reshape(len(own), -1).T, profiles[0])
            for own in maps
        ]
        found = linear_scores(self._grams(profiles, has), np.stack(projections, -1))
        return np.where(has.any(axis=1), found, np.nan)

    def _filters(self, profiles: Sequence[Stack], dtype: type = np.float32) -> Stack:
        """Return the components' maps, as weights on the thinned grid."""
        pairs = zip(profiles[1:], self.splines, strict=True)
        thinned = [np.vstack(profile @ spline.T) for profile, spline in pairs]
        return khatri_rao(thinned).astype(dtype).reshape(*profiles[0].shape[:2], -1)

    def _grams(self, profiles: Sequence[Stack], has: np.ndarray) -> np.ndarray:
        """Return each row's Gram product, over the channels that it ``has``."""
        scalp = (profiles[0][:, None] * has[:, None]) @ profiles[0].mT[:, None]
        return scalp * hadamard([gram_of(profile) for profile in profiles[1:]])[:, None]

    def _pairs(
        self, sums: np.ndarray, left_out: np.ndarray | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield, by model, the groups that are tested and what multiplies each."""
        if self.sums.shape[2] == 1:
            for tested in (
                [slice(None)] if left_out is None else left_out[:, : len(sums)]
            ):
                yield sums[tested], np.ones_like(sums[:1])
        elif left_out is None:
            yield sums[1:], sums.cumsum(axis=0)[:-1]
        else:
            left_out = left_out[:, : len(sums)]
            kept = np.tensordot((~left_out).astype(np.float32), sums, 1)
            for tested, others in zip(left_out, kept, strict=True):
                yield sums[tested], others[None]


def _measure(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the mean dB of summed trials, or the mean cosine between their phases."""
    n = counts[..., None, None]
    if sums.shape[-4] == 1:
        return sums.sum(axis=-4) / np.where(n > 0, n, np.nan)
    return (np.square(sums).sum(axis=-4) - n) / np.where(n > 1, n * (n - 1), np.nan)
