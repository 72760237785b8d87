"""The terms that the objective adds to a tensor's squared relative error."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mne_fcncp.solvers.model import Matrix, Model


@dataclass(frozen=True)
class Penalties:
    """Sparsity by mode, and the pull of the first components towards ``anchors``.

    An infinite ``rho`` holds those components at their anchors. The factor of the mode
    ``signed`` may have either sign, and all others are non-negative.
    """

    sparsity: dict[int, float] = field(default_factory=dict)
    anchors: dict[int, Matrix] = field(default_factory=dict)
    rho: float = 0.0
    signed: int | None = None

    def threshold(self, mode: int, factors: list[Matrix]) -> float:
        """Return half the L1 coefficient of ``mode``, scaled to its size."""
        return self.sparsity.get(mode, 0.0) / factors[mode].shape[-1] ** 0.5

    def price(self, factors: list[Matrix], skip: int | None = None) -> np.ndarray:
        """Return half of each component's L1 penalty per unit of weight."""
        price = np.zeros(factors[0].shape[:-1])
        for mode in self.sparsity.keys() - {skip}:
            price += self.threshold(mode, factors) * factors[mode].sum(axis=-1)
        return price

    def loss(self, model: Model) -> Any:
        """Return the squared relative error plus the sparsity penalty."""
        if not self.sparsity:
            return model.residual
        penalty = 2 * np.vecdot(model.weights, self.price(model.factors))
        return model.residual + (penalty if penalty.ndim else float(penalty))

    def objective(self, model: Model) -> float:
        """Return one site's terms of equation 3."""
        if np.isinf(self.rho):
            return self.loss(model)
        distance = sum(
            float(np.square(model.factors[mode][: len(anchors)] - anchors).sum())
            for mode, anchors in self.anchors.items()
        )
        return self.loss(model) + self.rho / 2 * distance
