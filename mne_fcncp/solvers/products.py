"""Products of a tensor with its factors (MTTKRP), on a dimension tree."""

import math
import mmap
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from mne_fcncp.solvers.model import Matrix, Model, Stack, gram_of, hadamard, khatri_rao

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
        energy = sum(np.vdot(block, block) for _, block in self._double_blocks())
        self.norm = math.sqrt(energy) or 1.0  # zeros stay as they are

    def products(self, factors: list[Matrix], precise: bool) -> Products:
        """Yield each mode with its MTTKRP, (rank, size).

        ``factors`` is read anew for each, so the caller updates it as it goes. Unless
        ``precise``, the products are taken in float32. Joined models share them, and
        their padding costs nothing.
        """
        if factors[0].ndim == 2:
            yield from self._products(factors, precise)
            return
        live = factors[-1].any(axis=-1)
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

    def normal_equations(self, profiles: Sequence[Stack]) -> tuple[np.ndarray, Stack]:
        """Return the regression of each row, or entry of the first mode, on the others.

        That is its Gram product, (n_models, n_rows, rank, rank), and its inner products
        with the components, (n_models, rank, n_rows), in the array's own units.
        """
        gram = hadamard([gram_of(profile) for profile in profiles])[:, None]
        rows = np.zeros((*profiles[0].shape[:2], self.shape[0]))
        products = self.products([rows, *profiles], precise=True)
        projections = next(product for mode, product in products if mode == 0)
        return gram.repeat(self.shape[0], axis=1), self.norm * projections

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


class SideBySide(Tensor):
    """Tensors of one shape, ``arrays[n]`` for model number n of a stack.

    They share one norm, and their products are in float32.
    """

    def __init__(self, arrays: np.ndarray) -> None:
        self.shape, self.size, self.room = arrays.shape[1:], arrays.size, 0
        self._halves = _split(list(range(len(self.shape))), self.shape)
        self.norm = Tensor(arrays).norm
        n_rows = math.prod(self.shape[mode] for mode in self._halves[0])
        scaled = (arrays / self.norm).astype(np.float32, copy=False)
        self._matrices = scaled.reshape(len(arrays), n_rows, -1)

    def products(self, factors: list[Stack], precise: bool) -> Products:
        """Yield each mode with its MTTKRP, (n_models, rank, size)."""
        rows: list[Matrix] = [stack.reshape(-1, stack.shape[-1]) for stack in factors]
        sides = (
            (*self._halves, self._matrices.mT),
            (*self._halves[::-1], self._matrices),
        )
        for kept, summed, matrices in sides:
            weights = khatri_rao([rows[mode].astype(np.float32) for mode in summed])
            partial = weights.reshape(len(matrices), -1, weights.shape[1]) @ matrices
            for mode, product in _contract(np.vstack(partial), kept, rows):
                yield mode, product.reshape(factors[mode].shape)
                rows[mode] = factors[mode].reshape(product.shape)


def _memory_order(array: np.ndarray) -> list[int]:
    """Return the modes from the slowest in memory to the fastest."""
    if array.flags.c_contiguous:
        return list(range(array.ndim))
    return sorted(range(array.ndim), key=lambda mode: -abs(array.strides[mode]))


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
    size = factors[inner].shape[1]
    cube = partial.reshape(len(partial), partial.shape[1] // size, size)
    weights = factors[inner].astype(cube.dtype, copy=False)
    yield from _contract((cube @ weights[:, :, None])[:, :, 0], outer, factors)
    weights = khatri_rao([factors[mode] for mode in outer]).astype(cube.dtype)
    yield from _contract((weights[:, None, :] @ cube)[:, 0], [inner], factors)
