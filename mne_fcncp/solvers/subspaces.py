"""A tensor in the leading directions of its modes, for a search at less cost.

Wavelet maps are smooth in frequency and time, so most directions of those modes hold
next to nothing. Others hold noise alone, which shows as a flat floor in the spectrum.
"""

import math
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from mne_fcncp.solvers.gaps import GappyTensor
from mne_fcncp.solvers.model import Matrix
from mne_fcncp.solvers.products import Products, Tensor
from mne_fcncp.solvers.variance import leading_directions

# Below this many entries, the products are a small part of a sweep.
_SMALLEST = 200_000
_LONGEST = 500  # entries of a mode whose directions are worth finding
_BLOCK = 2**17


class ProjectedTensor(Tensor):
    """``core`` expanded in orthonormal ``bases``, (n_kept, size) by mode.

    It stands for a tensor of the norm ``norm``, of which it holds the share ``kept``.
    """

    def __init__(
        self, core: Tensor, bases: dict[int, Matrix], norm: float, kept: float = 1.0
    ) -> None:
        sizes = dict(enumerate(core.shape)) | {n: b.shape[1] for n, b in bases.items()}
        self.shape, self.size, self.norm = tuple(sizes.values()), core.size, norm
        self.room, self._core, self._bases, self._kept = core.room, core, bases, kept

    def products(self, factors: list[Matrix], precise: bool) -> Products:
        """Yield each mode with its MTTKRP, (rank, size)."""
        rows = [self._project(factors, mode) for mode in range(len(factors))]
        for mode, product in self._core.products(rows, precise):
            product = self._kept * product
            yield mode, product @ self._bases[mode] if mode in self._bases else product
            rows[mode] = self._project(factors, mode)

    def _project(self, factors: list[Matrix], mode: int) -> Matrix:
        basis = self._bases.get(mode)
        return factors[mode] if basis is None else factors[mode] @ basis.T


def projected(tensor: Tensor, rank: int, fixed: Collection[int] = ()) -> Tensor:
    """Return a cheaper stand-in for models up to ``rank``, or else ``tensor`` itself.

    The modes in ``fixed`` are left whole, as are those in which gaps lie.
    """
    if isinstance(tensor, GappyTensor):
        known = projected(tensor.known, rank, {*fixed, *tensor.gaps})
        same = known is tensor.known
        return tensor if same else GappyTensor(known, tensor.gaps)
    if type(tensor) is not Tensor or not tensor.room or tensor.size < _SMALLEST:
        return tensor
    core, bases = compress(tensor, rank, fixed)
    if not bases:
        return tensor
    small = Tensor(core)
    small.room = tensor.room  # its models go on to the tensor itself
    return ProjectedTensor(small, bases, tensor.norm, small.norm)


def compress(
    tensor: Tensor, rank: int, fixed: Collection[int]
) -> tuple[np.ndarray, dict[int, Matrix]]:
    """Return the tensor, at unit norm, in fewer directions; and those, by mode."""
    (core, order), scale = tensor.as_stored(), 1 / tensor.norm
    bases: dict[int, Matrix] = {}
    residual = 0.0
    for axis, mode in reversed(list(enumerate(order))):
        size = core.shape[axis]
        if mode in fixed or not 8 <= size <= _LONGEST:
            continue
        fibres = core.reshape(math.prod(core.shape[:axis]), size, -1)
        basis, residual = leading_directions(_gram(fibres, scale), rank, residual)
        if len(basis) <= (0.8 if bases else 0.6) * size:
            bases[mode] = basis
            shape = (*core.shape[:axis], len(basis), *core.shape[axis + 1 :])
            core, scale = _multiply(bases[mode], fibres, scale).reshape(shape), 1.0
    return (core if bases else scale * core).transpose(np.argsort(order)), bases


def orthonormal(
    array: np.ndarray, splines: Sequence[Matrix]
) -> tuple[np.ndarray, dict[int, Matrix]]:
    """Return the core and bases of the maps that ``splines`` draw through ``array``.

    There is a spline, (n_points, size), for each of the last two modes.
    """
    (rows, left), (columns, right) = (np.linalg.qr(spline.T) for spline in splines)
    core = left.astype(array.dtype) @ array @ right.T.astype(array.dtype)
    return core, {array.ndim - 2: rows.T, array.ndim - 1: columns.T}


def _blocks(fibres: np.ndarray, scale: float) -> Iterator[tuple[tuple, np.ndarray]]:
    """Yield parts of (before, size, after), scaled, in float32, and with size last."""
    n_before, size, n_after = fibres.shape
    width, height = _BLOCK // size, max(1, _BLOCK // size // n_after)
    for first in range(0, n_before, height):
        for start in range(0, n_after, width):
            at = np.s_[first : first + height, :, start : start + width]
            part = fibres[at].swapaxes(1, 2)
            yield at, np.multiply(part, scale, out=np.empty(part.shape, np.float32))


def _gram(fibres: np.ndarray, scale: float) -> Matrix:
    gram = np.zeros((fibres.shape[1],) * 2)
    for _, block in _blocks(fibres, scale):
        rows = block.reshape(-1, len(gram))
        gram += rows.T @ rows
    return gram


def _multiply(basis: Matrix, fibres: np.ndarray, scale: float) -> np.ndarray:
    out = np.empty((len(fibres), len(basis), fibres.shape[2]), np.float32)
    for at, block in _blocks(fibres, scale):
        rows = block.reshape(-1, basis.shape[1]) @ basis.T.astype(np.float32)
        out[at] = rows.reshape(*block.shape[:2], -1).swapaxes(1, 2)
    return out
