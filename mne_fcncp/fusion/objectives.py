"""The three models' losses and gradients, as functions of the generator alone.

Every model minimises ``sum_b |X_b - X~_b G S_b|^2`` over blocks ``b`` (equations 2 and
3 of Olsen et al., 2024); they differ in what ``G`` and ``S_b`` may be. The best ``S_b``
for a given ``G`` is found exactly, so the gradient with ``S_b`` held fixed is the
gradient of the whole (Danskin's theorem).
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh

from mne_fcncp.fusion.active_set import Array, Support, solve_nonnegative


def unit_maps(data: Array) -> Array:
    """Scale each time point's map to unit norm; a map of zeros stays zero."""
    norms = np.linalg.norm(data, axis=0)
    return data / np.where(norms > 0, norms, 1.0)


def principal_axes(blocks: Sequence[Array], n_components: int) -> Array:
    """Return the group PCA's leading time courses, (n_samples, n_components)."""
    stacked = np.concatenate(blocks)
    n_samples = stacked.shape[1]
    if len(stacked) < n_samples:
        return np.linalg.svd(stacked, full_matrices=False)[2][:n_components].T
    leading = (n_samples - n_components, n_samples - 1)
    return eigh(stacked.T @ stacked, subset_by_index=leading)[1][:, ::-1]


def common_polarity(blocks: Sequence[Array]) -> Array:
    """Return a sign per sample that turns all maps to the side of their sum."""
    scores, signs = principal_axes(blocks, 1)[:, 0], np.zeros(0)
    for _ in range(100):  # each round lengthens the sum, so few are needed
        previous, signs = signs, np.where(scores < 0, -1.0, 1.0)
        if np.array_equal(signs, previous):
            break
        scores = np.sum([(block @ signs) @ block for block in blocks], axis=0)
    # Of the two opposite answers, take the one that leaves the strong maps as they are.
    return signs if scores.sum() >= 0 else -signs


def _orthogonal_rows(data: Array) -> Array:
    """Rotate the channels to at most ``n_samples`` orthogonal rows.

    No loss changes, since each sees a block only through ``X' X``.
    """
    if data.shape[0] <= data.shape[1]:
        return np.linalg.eigh(data @ data.T)[1].T @ data
    energies, axes = np.linalg.eigh(data.T @ data)
    return np.sqrt(np.maximum(energies, 0.0))[:, None] * axes.T


class Objective:
    """Blocks ``X_b``, (n_channels, n_samples), and the samples that may generate."""

    def __init__(self, blocks: Sequence[Array], window: Support) -> None:
        self.blocks = [_orthogonal_rows(block) for block in blocks]
        self.energy = float(sum(np.vdot(block, block) for block in self.blocks))
        self.generating = [
            block if window.all() else block.compress(window, axis=1)
            for block in self.blocks
        ]
        self.polarity = np.ones(window.sum())

    def sources(self, generator: Array) -> list[Array]:
        """Return each block's source maps ``X~ G``, (n_rows, n_components)."""
        return [block @ generator for block in self.generating]

    def generator_gradient(self, source_gradients: Sequence[Array]) -> Array:
        """Carry gradients with respect to the sources back to the generator."""
        pairs = zip(source_gradients, self.generating, strict=True)
        return np.sum([gradient.T @ block for gradient, block in pairs], axis=0).T

    def mixing(self, generator: Array) -> Array:
        """Return the best ``S_b'``, (n_blocks, n_samples, n_components)."""
        raise NotImplementedError

    def __call__(self, generator: Array) -> tuple[float, Array]:
        """Return the squared error at the best mixing, and its gradient."""
        raise NotImplementedError


class SparsePCA(Objective):
    """Each ``S_b`` has orthonormal rows (equation 5). Penalties are not included."""

    def __init__(self, blocks: Sequence[Array], window: Support) -> None:
        super().__init__(blocks, window)
        self._norms = [np.linalg.norm(block, axis=1)[:, None] for block in self.blocks]

    def mixing(self, generator: Array) -> Array:
        """Return the Procrustes rotations, zero along sources that are empty."""
        rotations = []
        for block, source in zip(self.blocks, self.sources(generator), strict=True):
            left, values, right = np.linalg.svd(block.T @ source, full_matrices=False)
            rotations.append((left * (values > 1e-12 * values[0])) @ right)
        return np.array(rotations)

    def __call__(self, generator: Array) -> tuple[float, Array]:
        """Return the squared error at the best mixing, and its gradient."""
        loss, gradients = self.energy, []
        for norms, source in zip(self._norms, self.sources(generator), strict=True):
            # With orthogonal rows, X' Z has the singular values of diag(norms) Z, which
            # saves two of the four passes over the data.
            left, values, right = np.linalg.svd(norms * source, full_matrices=False)
            loss += np.vdot(source, source) - 2 * values.sum()
            gradients.append(2 * (source - norms * (left @ right)))
        return float(loss), self.generator_gradient(gradients)


class Archetypes(Objective):
    """The columns of each ``S_b`` are non-negative and sum to one."""

    def __init__(self, blocks: Sequence[Array], window: Support) -> None:
        super().__init__(blocks, window)
        self._supports: dict[int, Support] = {}

    def moments(self, sources: Sequence[Array]) -> tuple[Array, Array]:
        """Return ``Z' Z`` and ``X' Z`` for each block's sources ``Z``."""
        pairs = zip(self.blocks, sources, strict=True)
        return (
            np.array([source.T @ source for source in sources]),
            np.array([block.T @ source for block, source in pairs]),
        )

    def error(
        self, sources: Sequence[Array], products: Array, mixing: Array
    ) -> tuple[float, Array]:
        """Return the squared error at ``mixing``, and its gradient in the generator."""
        loss, gradients = self.energy - 2 * np.vdot(products, mixing), []
        for block, source, weights in zip(self.blocks, sources, mixing, strict=True):
            fitted = source @ (weights.T @ weights)
            loss += np.vdot(source, fitted)
            gradients.append(2 * (fitted - block @ weights))
        return float(loss), self.generator_gradient(gradients)

    def mixing(self, generator: Array) -> Array:
        """Return the best ``S_b'``, (n_blocks, n_samples, n_components)."""
        return self._best_mixing(*self.moments(self.sources(generator)))

    def __call__(self, generator: Array) -> tuple[float, Array]:
        """Return the squared error at the best mixing, and its gradient."""
        sources = self.sources(generator)
        grams, products = self.moments(sources)
        return self.error(sources, products, self._best_mixing(grams, products))

    def _best_mixing(self, grams: Array, products: Array) -> Array:
        return solve_nonnegative(
            grams, products, self._support(1, products), sum_to_one=True
        )

    def _support(self, polarity: int, products: Array) -> Support:
        """Return the last solution's support, which is nearly the next one's."""
        last = self._supports.get(polarity)
        if last is None or last.shape != products.shape:
            last = self._supports[polarity] = np.ones(products.shape, dtype=bool)
        return last


class DirectionalArchetypes(Archetypes):
    """Unit maps generate, and a reconstruction's length and polarity are free.

    For a unit reconstruction ``r``, ``-(x' r)^2`` is ``|x - (x' r) r|^2 - |x|^2``. The
    directional loss is therefore the squared error less ``energy``, once each column
    of ``S_b`` carries that factor: it is non-negative or non-positive, of any sum.

    The generating maps are first given a common polarity. Otherwise opposite maps could
    cancel in an archetype, which could then point anywhere, far from all the data.
    """

    def __init__(self, blocks: Sequence[Array], window: Support) -> None:
        super().__init__(blocks, window)
        self.polarity = common_polarity(self.generating)
        self.generating = [unit_maps(b) * self.polarity for b in self.generating]

    def _best_mixing(self, grams: Array, products: Array) -> Array:
        positive, negative = (
            sign
            * solve_nonnegative(
                grams, sign * products, self._support(sign, products), sum_to_one=False
            )
            for sign in (1, -1)
        )
        advantage = np.einsum("bpk,bpk->bp", products, positive - negative)
        return np.where(advantage[..., None] >= 0, positive, negative)
