"""A site's trained network, and the kernel by which sites are compared."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from mne_fcncp.decoding.transfer.manifold import tangent_vectors
from mne_fcncp.decoding.transfer.settings import N_KERNEL_FEATURES
from mne_fcncp.inputs.parameters import frozen_generator
from mne_fcncp.packing import register

# Of Gaussian kernels that are averaged. Features have a mean squared norm of 1.
_BANDWIDTHS = (0.5, 1.0, 2.0)


@register
@dataclass(frozen=True, eq=False)
class Network:
    """Reduction maps, the tangent vectors' centre and spread, and the shared layer.

    ``layer`` has the shape (n_classes, n_features + 1), and ends in the bias.
    """

    maps: list[np.ndarray]
    centre: np.ndarray
    spread: float
    layer: np.ndarray

    def features(self, matrices: np.ndarray) -> np.ndarray:
        """Return the input of the shared layer, shape (n_trials, n_features)."""
        maps = [torch.tensor(layer) for layer in self.maps]
        vectors = tangent_vectors(torch.tensor(matrices), maps).numpy()
        return (vectors - self.centre) / self.spread

    def probabilities(self, matrices: np.ndarray) -> np.ndarray:
        """Return class probabilities, shape (n_trials, n_classes)."""
        logits = self.features(matrices) @ self.layer[:, :-1].T + self.layer[:, -1]
        return softmax(logits, axis=1)


def draw_frequencies(n_features: int, seed: int) -> np.ndarray:
    """Return the random Fourier frequencies that every site derives from the seed."""
    count, rng = N_KERNEL_FEATURES // 2, frozen_generator(seed)
    return rng.standard_normal((n_features, count)) / np.resize(_BANDWIDTHS, count)


def kernel_features(features: Tensor, frequencies: Tensor) -> Tensor:
    """Return unit vectors whose inner products approximate the Gaussian kernel.

    The distance between two samples' mean vectors is their maximum mean discrepancy.
    """
    phases = features @ frequencies
    return torch.cat([phases.cos(), phases.sin()], dim=1) / phases.shape[1] ** 0.5
