"""From components of a magnitude tensor to signed patterns and their removal.

A magnitude tensor says at which times and frequencies a component is active, but not
with which sign it reaches each channel. The complex coefficients at those times and
frequencies do: their cross-spectrum is the component's spatial covariance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.csgraph import connected_components

from mne_fcncp.packing import register
from mne_fcncp.solvers.model import Matrix, row_norms

# Patterns with at least this cosine are one source, which the model split in time or
# frequency. Their difference is noise, and removing it too would remove brain signal.
_SAME_SOURCE = 0.9
_SHRINKAGE = 0.01  # of the mean variance, added to every channel
_MILD_CONTRAST = 3.0
_NEGLIGIBLE_SHARE = 0.02


def cross_spectra(coefficients: np.ndarray, activity: np.ndarray) -> np.ndarray:
    """Return each component's cross-spectrum, (rank, n_channels, n_channels).

    A coefficient counts for a component by the component's share of its power.
    """
    power = np.square(activity).reshape(len(activity), -1)
    shares = power / np.maximum(power.sum(axis=0), np.finfo(float).tiny)
    cells = coefficients.reshape(len(coefficients), -1).T.astype(np.complex64, "C")
    spectra = []
    for share in shares.astype(np.float32):
        kept = share > _NEGLIGIBLE_SHARE
        part = cells[kept] * share[kept, None]
        spectra.append(part.T @ part.conj())
    return np.array(spectra)


@register
@dataclass(frozen=True)
class Subspaces:
    """The components' cross-spectra, of channels divided by ``scales``.

    ``sustained`` marks the components that are active most of the time. What the
    methods return is in the units of the recording.
    """

    spectra: np.ndarray
    scales: np.ndarray
    sustained: np.ndarray

    def pick(self, channels: np.ndarray) -> "Subspaces":
        """Return the same for some of the channels."""
        spectra = self.spectra[:, channels][:, :, channels]
        return Subspaces(spectra, self.scales[channels], self.sustained)

    @cached_property
    def twins(self) -> np.ndarray:
        """For each pair of components, whether they have one pattern.

        A twin must never count as background: the filter would try to keep it, and
        so let the artifact through.
        """
        alone = np.eye(len(self.spectra), dtype=bool)
        # Contrasts between twins push their patterns apart, so start with mild ones.
        rough = _alike([self._pattern(r, r, _MILD_CONTRAST) for r in alone])
        return rough | _alike(list(map(self._pattern, alone, rough)))

    def sources(self) -> tuple[Matrix, Matrix]:
        """Return each component's pattern, and the filter that passes it unchanged."""
        alone = np.eye(len(self.spectra), dtype=bool)
        patterns = np.array(list(map(self._pattern, alone, self.twins)))
        filters = [
            _least_variance(pattern[None], self._background(twins))[0]
            for pattern, twins in zip(patterns, self.twins, strict=True)
        ]
        return patterns * self.scales, np.array(filters) / self.scales

    def projection(self, exclude: Sequence[int], kind: str) -> tuple[Matrix, Matrix]:
        """Return A and F such that ``I - A.T @ F`` removes the excluded components.

        With F the pseudoinverse of A this is equation 6. The oblique F is the
        pseudoinverse in the metric of the other components' covariance, which takes
        the least of them along (after Ille, Berg and Scherg 2002).
        """
        excluded = np.isin(np.arange(len(self.spectra)), exclude)
        _, values, basis = np.linalg.svd(self._span(excluded), full_matrices=False)
        basis = filters = basis[values > 1e-3]
        total = self.spectra.sum(axis=0).real
        if len(basis) >= np.linalg.matrix_rank(total, rtol=1e-7, hermitian=True):
            raise ValueError(
                f"Components {list(exclude)} span every spatial dimension of the "
                "recording, so nothing would be left. Exclude fewer."
            )
        if kind == "oblique":
            background = self._background(self._with_twins(excluded))
            filters = _least_variance(basis, background)
        return basis * self.scales, filters / self.scales

    def _pattern(
        self, group: np.ndarray, twins: np.ndarray, shrinkage: float = _SHRINKAGE
    ) -> np.ndarray:
        """Return the unit pattern in which ``group`` most exceeds its background."""
        own = self.spectra[group].sum(axis=0).real
        background, last = self._background(twins, shrinkage), len(own) - 1
        _, contrast = eigh(own, background, subset_by_index=[last, last])
        pattern = background @ contrast[:, 0]
        pattern /= np.linalg.norm(pattern)
        return pattern * np.sign(pattern[np.abs(pattern).argmax()])

    def _span(self, excluded: np.ndarray) -> Matrix:
        """Return unit patterns of the sources that the excluded components make up."""
        _, source_of = connected_components(self.twins & np.outer(excluded, excluded))
        root = np.linalg.cholesky(self._background(self._with_twins(excluded)))
        whitener = np.linalg.inv(root)
        brief, lasting = [], []
        for source in np.unique(source_of[excluded]):
            group = source_of == source
            if self.sustained[group].any():
                lasting.append(whitener @ self.spectra[group].sum(axis=0) @ whitener.T)
            else:
                brief.append(self._pattern(group, self._with_twins(group)))
        waves = [_wave_directions(spectrum) @ root.T for spectrum in _pooled(lasting)]
        patterns = np.vstack([*brief, *waves])
        return patterns / row_norms(patterns)[:, None]

    def _with_twins(self, components: np.ndarray) -> np.ndarray:
        return self.twins @ components

    def _background(self, without: np.ndarray, shrinkage: float = _SHRINKAGE) -> Matrix:
        """Return the other components' covariance, at unit scale and invertible."""
        covariance = self.spectra[~without].sum(axis=0).real
        identity = np.eye(len(covariance))
        return covariance / (covariance.diagonal().mean() or 1) + shrinkage * identity


def _wave_directions(spectrum: np.ndarray) -> Matrix:
    """Return a cross-spectrum's main direction, or two if its phase varies by channel.

    Mains interference does that: its sine and cosine have a pattern each. This is for
    sustained activity only; in a few brief events, phases would differ by chance.
    """
    powers, waves = np.linalg.eigh(spectrum)
    both = np.array([waves[:, -1].real, waves[:, -1].imag])
    _, sizes, directions = np.linalg.svd(both, full_matrices=False)
    if sizes[1] ** 2 * powers[-1] > max(2 * powers[-2], 1e-3 * powers[-1]):
        return directions
    return np.linalg.eigh(spectrum.real)[1].T[-1:]


def _pooled(spectra: list[np.ndarray]) -> list[np.ndarray]:
    """Add up cross-spectra that share a direction.

    Components of one hum can have unlike patterns that lie in one plane.
    """
    pools: list[np.ndarray] = []
    for spectrum in spectra:
        directions = _wave_directions(spectrum)
        for pool in pools:
            if np.linalg.norm(_wave_directions(pool) @ directions.T, 2) >= _SAME_SOURCE:
                pool += spectrum
                break
        else:
            pools.append(spectrum.copy())
    return pools


def _alike(patterns: Sequence[np.ndarray]) -> np.ndarray:
    return np.abs(np.inner(patterns, patterns)) >= _SAME_SOURCE


def _least_variance(patterns: Matrix, covariance: Matrix) -> Matrix:
    """Return filters that pass one of ``patterns`` each, and the least of the rest."""
    weighted = np.linalg.solve(covariance, patterns.T).T
    return np.linalg.solve(weighted @ patterns.T, weighted)
