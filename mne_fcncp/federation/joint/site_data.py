"""A site's subjects as the solver sees them: whole, compressed, and in panels."""

from functools import cached_property

import numpy as np
import xarray as xr

from mne_fcncp.federation.joint.layout import as_rows, own_modes
from mne_fcncp.federation.joint.loadings import same_direction, update_loadings
from mne_fcncp.federation.joint.rules import N_SEARCHES, PANEL_SIZE, SEARCH_RANK
from mne_fcncp.solvers.evidence import Evidence, by_shifts
from mne_fcncp.solvers.gaps import with_gaps
from mne_fcncp.solvers.model import Matrix, Stack, row_norms
from mne_fcncp.solvers.products import SideBySide, Tensor
from mne_fcncp.solvers.subspaces import (
    ProjectedTensor,
    compress,
    orthonormal,
    projected,
)
from mne_fcncp.tensors.folds import Folds
from mne_fcncp.tensors.groups import N_GROUPS

_N_PASSES = 5
_ROWS_AND_CHANNELS = (0, 1)  # only the maps are smooth enough to compress


def left_out(n_entries: int, n_parts: int) -> np.ndarray:
    """Tell which entries each search leaves out, (n_searches, n_entries).

    Entries are dealt into parts one by one, then two by two, as far as all get some.
    """
    division, part = np.divmod(np.arange(N_SEARCHES)[:, None], n_parts)
    n_together = 1 + division % max(n_entries // n_parts, 1)
    return np.arange(n_entries) // n_together % n_parts == part


# A quarter of the groups of trials. Phase coherence is a mean over pairs of trials, so
# the search has 9/16 of the pairs, and its test 6/16.
LEFT_OUT_GROUPS = left_out(N_GROUPS, 4)


class SiteData:
    """One site's tensor, with a row per subject and condition.

    With ``folds``, the searches leave out trials, and otherwise half of the subjects.
    ``shared`` marks the channels that are in the exchange.
    """

    def __init__(
        self, tensor: xr.DataArray, folds: Folds | None, shared: np.ndarray
    ) -> None:
        self.rows, self.folds, self._shared = as_rows(tensor), folds, shared
        self.n_subjects = tensor.sizes[own_modes(tensor)[0]]

    def tensor(self, data: str) -> tuple[Tensor, np.ndarray]:
        """Return the data of this name, and their squared norm in the exchange."""
        if data == "panels":
            return self._panels
        return self.exact if data == "exact" else self.rough, self.energy

    @cached_property
    def exact(self) -> Tensor:
        """The tensor itself."""
        return with_gaps(self.rows)

    @cached_property
    def rough(self) -> Tensor:
        """The tensor in its maps' leading directions."""
        return projected(self.exact, SEARCH_RANK, _ROWS_AND_CHANNELS)

    @cached_property
    def energy(self) -> np.ndarray:
        """The tensor's squared norm."""
        return np.sum([self._energy_of(maps) for maps in self.rows])

    @cached_property
    def left_out_rows(self) -> np.ndarray:
        """Without trials: the rows that are left out, (n_searches, n_rows)."""
        return left_out(self.n_subjects, 2).repeat(len(self.rows) // self.n_subjects, 1)

    def by_subject(self, values: np.ndarray) -> np.ndarray:
        """Add up each subject's rows, on the last axis."""
        shape = self.n_subjects, len(self.rows) // self.n_subjects
        return values.reshape(*values.shape[:-1], *shape).sum(axis=-1)

    def can_test(self) -> bool:
        """Tell whether there are enough trials or subjects to leave some out."""
        if self.folds is None:
            return self.n_subjects > 1
        return bool(self.folds.counts.sum(axis=1).max() >= 4)

    def evidence(
        self, searches: list[Stack], directions: Matrix, in_turn: bool
    ) -> tuple[Evidence, Matrix]:
        """Judge each search's components by the rows or trials that it left out.

        Also returns their sizes: the mean loadings in the panels that were fitted. A
        component is tested in the direction that it has there. See `by_flips` for
        ``in_turn``.
        """
        grams, projections = self._panels[0].normal_equations(searches)
        inputs = 0 * projections, projections, grams[:, 0] * same_direction(directions)
        loadings = update_loadings(*inputs, directions, _N_PASSES)
        sizes = loadings.mean(axis=-1) * row_norms(searches[0])
        if self.folds is not None:
            found = self.folds.evidence(searches, LEFT_OUT_GROUPS, in_turn)
            return found.oriented(sizes), sizes
        found = by_shifts(self.rough, searches, sizes, in_turn)
        rows = self.left_out_rows[:, None]
        return Evidence(*(rows * values for values in found)), sizes

    @cached_property
    def _panels(self) -> tuple[Tensor, np.ndarray]:
        """For each search, means of a few subjects, times the root of their number."""
        means = self._panel_means()
        if self.folds is None:
            scale = (whole := Tensor(means)).norm
            core, bases = compress(whole, SEARCH_RANK, (0, 1, 2))
        else:
            (core, bases), scale = orthonormal(means, self.folds.splines), 1.0
        exact = means if self.folds is None else core
        energies = np.array([sum(map(self._energy_of, own)) for own in exact])
        small = SideBySide(core)
        bases = {mode - 1: basis for mode, basis in bases.items()}
        return ProjectedTensor(small, bases, scale * small.norm), energies

    def _panel_means(self) -> np.ndarray:
        """Return (n_searches, n_panels, ...), each search with panels of its own."""
        n_panels = -(-self.n_subjects // PANEL_SIZE)
        like = self.rows if self.folds is None else self.folds.whole
        sums = np.zeros((N_SEARCHES, n_panels, *like.shape[1:]), like.dtype)
        counts = np.zeros(sums.shape, np.float32)
        rng, searches = np.random.default_rng(0), np.arange(N_SEARCHES)
        dealt = np.tile(np.arange(self.n_subjects) % n_panels, (N_SEARCHES, 1))
        dealt = rng.permuted(dealt, axis=1).repeat(len(like) // self.n_subjects, axis=1)
        for row, panels in enumerate(dealt.T):
            for search, maps in zip(searches, self._searched(row), strict=True):
                known = ~np.isnan(maps)
                sums[search, panels[search]] += np.where(known, maps, 0)
                counts[search, panels[search]] += known
        for own, n in zip(sums, counts, strict=True):  # in place, to spare memory
            # What none of a panel's subjects has is filled in from the other panels.
            usual = own.sum(axis=0) / np.maximum(n.sum(axis=0), 1)
            own[...] = np.where(n > 0, own / np.maximum(n, 1), usual)
            own *= np.sqrt(n.max(axis=tuple(range(1, n.ndim)), keepdims=True))
        return sums

    def _searched(self, row: int) -> list[np.ndarray]:
        """Return a row's maps as each search sees them, or NaN."""
        if self.folds is not None:
            return list(self.folds.maps(row, ~LEFT_OUT_GROUPS))
        nothing = np.full_like(self.rows[row], np.nan)
        return [
            nothing if out else self.rows[row] for out in self.left_out_rows[:, row]
        ]

    def _energy_of(self, maps: np.ndarray) -> float:
        values = maps[self._shared].astype(float, copy=False)
        values[np.isnan(values)] = 0
        return float(np.vdot(values, values))
