"""Several models of one tensor, side by side, so that they share every product.

A batch's factors are stacks, (n_models, rank, size). A model of lower rank is padded
with rows of zeros, which cost nothing in the products.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from mne_fcncp.solvers.model import Matrix, hadamard, khatri_rao
from mne_fcncp.solvers.products import Tensor
from mne_fcncp.solvers.variance import leading_directions

Stack = np.ndarray

_SHORTEST_COMPRESSED, _LONGEST_COMPRESSED = 8, 1000
_USUAL_RANK = 12  # a site compresses once, for all ranks


def gram_of(stack: Stack) -> Stack:
    """Return each model's inner products between components, (n_models, rank, rank)."""
    return stack @ stack.mT


def update_stack(
    stack: Stack, product: Stack, gram: Stack, n_passes: int, free: np.ndarray
) -> Stack:
    """Return ``stack`` after HALS passes over its ``free`` rows, (n_models, rank)."""
    diagonal = np.where(free, gram.diagonal(axis1=1, axis2=2), np.inf)[..., None]
    mixing = (gram / diagonal * (1 - np.eye(stack.shape[1])))[:, :, None]
    target = np.where(free[..., None], product / diagonal, stack)
    stack = stack.copy()
    for r in np.flatnonzero(free.any(axis=0)).tolist() * n_passes:
        np.maximum(target[:, r] - (mixing[:, r] @ stack)[:, 0], 0, out=stack[:, r])
    return stack


class Gaps:
    """The missing entries of a tensor, and what a model puts in them.

    Bad channels and absent conditions leave whole maps out. These are indexed by the
    first two modes alone, so that the cost does not grow with the size of a map.
    """

    def __init__(self, array: np.ndarray) -> None:
        self.shape = array.shape
        holes = np.isnan(array.min(axis=tuple(range(2, array.ndim))))
        whole_maps = all(np.isnan(array[tuple(at)]).all() for at in np.argwhere(holes))
        self.index = np.nonzero(holes if whole_maps else np.isnan(array))
        self.count = len(self.index[0])
        self._scatter = [
            sparse.csr_array(
                (np.ones(self.count), (index, np.arange(self.count))),
                shape=(size, self.count),
            )
            for index, size in zip(self.index, self.shape, strict=False)
        ]

    def product(
        self, factors: Sequence[Stack], mode: int, fill: Sequence[Stack] | None = None
    ) -> Stack | float:
        """Return what the gaps add to the MTTKRP of ``mode``.

        They hold the values of the models ``fill``, or else of ``factors`` themselves.
        """
        if not self.count:
            return 0.0
        entries = self._entries(factors)
        values = hadamard(entries if fill is None else self._entries(fill))
        fill = fill or factors
        rest = self._rest(factors, mode, fill)
        if mode >= len(entries):
            return ((hadamard(entries) @ values.mT) * rest) @ fill[mode]
        terms = (rest @ values) * hadamard(entries, skip=mode)
        summed = self._scatter[mode] @ terms.reshape(-1, self.count).T
        return summed.T.reshape(factors[mode].shape)

    def observed(self) -> np.ndarray:
        """Tell which entries of the first two modes have any data."""
        lacking = np.zeros(self.shape[:2])
        np.add.at(lacking, self.index[:2], 1)
        return lacking < math.prod(self.shape[2 : len(self.index)])

    def row_grams(self, profiles: Sequence[Stack]) -> np.ndarray:
        """Return the Gram products over what each entry of the first mode has.

        ``profiles`` are the other modes' factors. Returns (n_models, size, rank, rank).
        """
        whole = hadamard([gram_of(profile) for profile in profiles])
        grams = np.repeat(whole[:, None], self.shape[0], axis=1)
        rest = self._rest([whole, *profiles], 0, [whole, *profiles])
        for row in np.unique(self.index[0]):
            own = self.index[0] == row
            parts = zip(profiles, self.index[1:], strict=False)
            values = hadamard([profile[..., index[own]] for profile, index in parts])
            grams[:, row] -= gram_of(values) * rest
        return grams

    def _entries(self, factors: Sequence[Stack]) -> list[Stack]:
        return [f.take(at, -1) for f, at in zip(factors, self.index, strict=False)]

    def _rest(
        self, factors: Sequence[Stack], skip: int, fill: Sequence[Stack]
    ) -> Stack:
        """Return the Gram product of the modes that the gaps span whole."""
        spanned = set(range(len(self.index), len(factors))) - {skip}
        ones = np.ones((*factors[1].shape[:-1], fill[1].shape[-2]))
        return math.prod(
            (factors[mode] @ fill[mode].mT for mode in sorted(spanned)), start=ones
        )


class BatchTensor:
    """A tensor, known through its products with a batch. NaN entries count as zero.

    With ``bases``, (n_kept, size) for each mode after the second, ``array`` is a core:
    the tensor is ``scale`` times its expansion in them, and products are in float32.
    """

    def __init__(
        self,
        array: np.ndarray,
        bases: Sequence[Matrix] | None = None,
        scale: float = 1.0,
        gaps: Gaps | None = None,
    ) -> None:
        self.gaps = gaps or Gaps(array)
        if self.gaps.count:
            array = np.where(np.isnan(array), 0, array)
        self.array, self.bases, self.scale = array, bases, scale
        self._matrix = array.reshape(math.prod(array.shape[:2]), -1)
        blocks = bases is None and array.dtype != np.float64 and array.any()
        self._in_blocks = Tensor(self._matrix) if blocks else None

    @cached_property
    def energies(self) -> Matrix:
        """The squared norm of each map, for the first two modes' entries."""
        found, triangles = [], [np.linalg.qr(basis.T).R for basis in self.bases or ()]
        for maps in self.array:
            maps = maps.astype(np.float64, copy=False)
            if self.bases is not None:
                maps = _along_maps(maps, triangles)
            flat = maps.reshape(len(maps), -1)
            found.append(np.vecdot(flat, flat))
        return self.scale**2 * np.array(found)

    def compressed(self) -> Self:
        """Return the tensor in its maps' leading directions. Smooth maps have few."""
        scale = math.sqrt(self.energies.sum()) or 1.0
        sizes = self.array.shape[2:]
        worthwhile = range(_SHORTEST_COMPRESSED, _LONGEST_COMPRESSED + 1)
        grams = {n: np.zeros((s, s)) for n, s in enumerate(sizes) if s in worthwhile}
        for maps in self.array:
            maps = (maps / scale).astype(np.float32)
            for n, gram in grams.items():
                fibres = np.moveaxis(maps, n + 1, -1).reshape(-1, len(gram))
                gram += fibres.T @ fibres
        bases, residual = [np.eye(size) for size in sizes], 0.0
        for n, gram in reversed(grams.items()):
            bases[n], residual = leading_directions(gram, _USUAL_RANK, residual)
        core = np.empty((*self.array.shape[:2], *map(len, bases)), np.float32)
        single = [basis.astype(np.float32) for basis in bases]
        for row, maps in enumerate(self.array):
            core[row] = _along_maps((maps / scale).astype(np.float32), single)
        return type(self)(core, bases, scale, self.gaps)

    def filters(self, maps: Sequence[Stack]) -> tuple[np.ndarray, Matrix]:
        """Return which components are not padding, and their flattened maps."""
        live = maps[0].sum(axis=-1) > 0
        rows = [factor[live] for factor in maps]
        if self.bases is None:
            return live, khatri_rao(rows)
        pairs = zip(rows, self.bases, strict=True)
        return live, khatri_rao(
            [(r @ basis.T).astype(np.float32) for r, basis in pairs]
        )

    def over_maps(self, maps: Sequence[Stack]) -> np.ndarray:
        """Sum over the modes after the second: (n_models, rank, first, second)."""
        live, filters = self.filters(maps)
        out = np.zeros((*live.shape, len(self._matrix)))
        out[live] = self._times(filters, 0)
        out *= self.scale
        return out.reshape(*live.shape, *self.array.shape[:2])

    def over_rows(self, first: Stack, second: Stack) -> np.ndarray:
        """Sum over the first two modes. `map_product` takes the result further."""
        live = second.any(axis=-1)
        out = np.zeros((*live.shape, self._matrix.shape[1]))
        out[live] = self._times(khatri_rao([first[live], second[live]]), 1)
        out *= self.scale
        return out.reshape(*live.shape, *self.array.shape[2:])

    def map_product(self, summed: np.ndarray, maps: Sequence[Stack], n: int) -> Stack:
        """Return the MTTKRP of ``maps[n]``, from the result of `over_rows`."""
        summed = np.moveaxis(summed, 2 + n, 2)
        for other in reversed(range(len(maps))):
            if other != n:
                rows = maps[other]
                rows = rows if self.bases is None else rows @ self.bases[other].T
                flat = summed.reshape(*rows.shape[:2], -1, rows.shape[2])
                summed = (flat @ rows[..., None]).reshape(summed.shape[:-1])
        return summed if self.bases is None else summed @ self.bases[n]

    def _times(self, weights: Matrix, kept: int) -> Matrix:
        if self._in_blocks is not None:
            return self._in_blocks.norm * self._in_blocks.product([weights] * 2, kept)
        matrix = self._matrix if kept else self._matrix.T
        return weights.astype(matrix.dtype, copy=False) @ matrix


def _along_maps(maps: np.ndarray, matrices: Sequence[Matrix]) -> np.ndarray:
    """Multiply each mode of ``maps`` but the first by its matrix, (new size, size)."""
    for matrix in reversed(matrices):
        product = maps.reshape(-1, maps.shape[-1]) @ matrix.T
        maps = np.moveaxis(product.reshape(*maps.shape[:-1], -1), -1, 1)
    return maps
