"""Products of a tensor with its factors (MTTKRP), on a dimension tree."""

import math
import mmap
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from mne_fcncp.solvers.model import Matrix, Model, khatri_rao

Products = Iterator[tuple[int, Matrix]]

# Entries converted to float64 at a time: few enough to stay in the cache.
_BLOCK = 2**17
_MOST_AT_ONCE = 256


def is_mapped(array: np.ndarray) -> bool:
    """Tell whether ``array`` is a view of a memory-mapped file."""
    base: object = array
    while isinstance(base, np.ndarray):
        base = base.base
    return isinstance(base, mmap.mmap)


class Tensor:
    """A tensor as the solver sees it: of unit norm, and known through products.

    The modes are split into two groups, which makes the array, as it lies in memory,
    a matrix. All MTTKRPs of a sweep then cost two matrix products.
    """

    def __init__(self, array: np.ndarray) -> None:
        self.shape: tuple[int, ...] = array.shape
        self.size = array.size  # of what the products go through
        self._order = _memory_order(array)
        self._rows, self._columns = _split(self._order, self.shape)
        self._matrix = self._as_matrix(array)
        self._keep_single = not is_mapped(array)
        self._single: Matrix | None = None
        # How many components may share a product, for less than a copy's memory.
        spare = max(self.size // 4, 2**18) * self._keep_single
        self.room = min(_MOST_AT_ONCE, spare // sum(self._matrix.shape))
        self.norm = math.sqrt(sum(np.vdot(b, b) for _, b in self._double_blocks()))

    def products(self, factors: list[Matrix], precise: bool) -> Products:
        """Yield each mode with its MTTKRP, (rank, size).

        ``factors`` is read anew for each, so the caller updates it as it goes. Unless
        ``precise``, the products are taken in float32. Joined models share them, and
        their padding costs nothing.
        """
        if factors[0].ndim == 2:
            yield from self._products(factors, precise)
            return
        live = factors[0].any(axis=-1)
        rows = [stack[live] for stack in factors]
        for mode, product in self._products(rows, precise):
            padded = np.zeros(factors[mode].shape)
            padded[live] = product
            yield mode, padded
            rows[mode] = factors[mode][live]

    def _products(self, factors: list[Matrix], precise: bool) -> Products:
        for kept, summed in ((self._rows, self._columns), (self._columns, self._rows)):
            yield from self._branch(factors, kept, summed, precise)

    def product(self, factors: list[Matrix], mode: int) -> Matrix:
        """Return the MTTKRP of one mode, in float64."""
        kept, summed = self._rows, self._columns
        if mode not in kept:
            kept, summed = summed, kept
        return dict(self._branch(factors, kept, summed, True))[mode]

    def as_stored(self) -> tuple[np.ndarray, list[int]]:
        """Return the array with its modes in their order in memory, and that order."""
        return self._matrix.reshape([self.shape[n] for n in self._order]), self._order

    def for_worker(self) -> Self:
        """Return a tensor that a worker may use while others use this one."""
        return self

    def impute(self, model: Model) -> None:
        """Fill missing entries from ``model``. A complete tensor has none."""

    def unobserved(self, model: Model) -> Any:
        """Return what missing entries add to ``|model|^2 - 2 <tensor, model>``."""
        return 0.0

    def _as_matrix(self, array: np.ndarray) -> Matrix:
        n_rows = math.prod(self.shape[mode] for mode in self._rows)
        return np.asarray(array).transpose(self._order).reshape(n_rows, -1)

    def _branch(
        self, factors: list[Matrix], kept: list[int], summed: list[int], precise: bool
    ) -> Products:
        matrix, scale = self._operand(precise)
        dtype = np.float64 if precise else matrix.dtype
        first, *rest = (factors[mode] for mode in summed)
        weights = khatri_rao([f.astype(dtype) for f in (first * scale, *rest)])
        over_rows = summed is self._rows
        if matrix.dtype == dtype:
            partial = weights @ (matrix if over_rows else matrix.T)
        elif over_rows:
            partial = sum(weights[:, rows] @ b for rows, b in self._double_blocks())
        else:
            partial = np.hstack([weights @ b.T for _, b in self._double_blocks()])
        return _contract(partial, kept, factors)

    def _operand(self, precise: bool) -> tuple[Matrix, float]:
        """Return the matrix to multiply, and the factor that gives it unit norm."""
        if precise or self._matrix.dtype == np.float32 or not self._keep_single:
            return self._matrix, 1 / self.norm
        if self._single is None:
            self._single = np.empty(self._matrix.shape, np.float32)
            np.multiply(self._matrix, 1 / self.norm, out=self._single)
        return self._single, 1.0

    def _double_blocks(self) -> Iterator[tuple[slice, Matrix]]:
        height = max(64, _BLOCK // self._matrix.shape[1])
        height = min(height, max(1, len(self._matrix) // 4))
        for start in range(0, len(self._matrix), height):
            rows = slice(start, start + height)
            yield rows, self._matrix[rows].astype(np.float64, copy=False)


def _memory_order(array: np.ndarray) -> list[int]:
    """Return the modes from the slowest in memory to the fastest."""
    if array.flags.c_contiguous:
        return list(range(array.ndim))
    return sorted(range(array.ndim), key=lambda mode: -array.strides[mode])


def _split(modes: list[int], sizes: Sequence[int]) -> tuple[list[int], list[int]]:
    """Cut ``modes`` in two where the parts are closest in size."""

    def cost(cut: int) -> int:
        return sum(math.prod(sizes[m] for m in p) for p in (modes[:cut], modes[cut:]))

    cut = min(range(1, len(modes)), key=cost)
    return modes[:cut], modes[cut:]


def _contract(partial: Matrix, modes: list[int], factors: list[Matrix]) -> Products:
    """Reduce ``partial``, (rank, product of the sizes of ``modes``), to each mode."""
    if len(modes) == 1:
        yield modes[0], partial.astype(np.float64, copy=False)
        return
    *outer, inner = modes
    cube = partial.reshape(len(partial), -1, factors[inner].shape[1])
    weights = factors[inner].astype(cube.dtype, copy=False)
    yield from _contract((cube @ weights[:, :, None])[:, :, 0], outer, factors)
    weights = khatri_rao([factors[mode] for mode in outer]).astype(cube.dtype)
    yield from _contract((weights[:, None, :] @ cube)[:, 0], [inner], factors)
