"""The paper's speed-up: sweeps on an unconstrained CP approximation of the tensor."""

import numpy as np

from mne_fcncp.solvers.model import Matrix, cross_grams, hadamard, row_norms
from mne_fcncp.solvers.products import Products, Tensor

_N_SWEEPS = 30
# Keeps nearly collinear components from cancelling each other at huge weights.
_RIDGE = 1e-6


class CompressedTensor(Tensor):
    """A tensor that answers imprecise products from a CP approximation of it.

    Precise products use the tensor itself, so a fit ends on exact sweeps.
    """

    def __init__(self, array: np.ndarray, rank: int, seed: int) -> None:
        super().__init__(array)
        rng = np.random.default_rng(seed)
        factors = [rng.standard_normal((rank, size)) for size in self.shape]
        factors = [factor / row_norms(factor)[:, None] for factor in factors]
        for _ in range(_N_SWEEPS):
            for mode, product in super()._products(factors, precise=False):
                gram = hadamard(cross_grams(factors, factors), skip=mode)
                solution = np.linalg.solve(gram + _RIDGE * np.eye(rank), product)
                self._weights = np.maximum(row_norms(solution), 1e-30)
                factors[mode] = solution / self._weights[:, None]
        self._factors = factors

    def _products(self, factors: list[Matrix], precise: bool) -> Products:
        if precise:
            yield from super()._products(factors, precise)
            return
        grams = cross_grams(factors, self._factors)
        for mode, own in enumerate(self._factors):
            yield mode, (hadamard(grams, skip=mode) * self._weights) @ own
            grams[mode] = factors[mode] @ own.T
