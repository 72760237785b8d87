"""How likely a match between sites is by chance, given that profiles are smooth."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from mne_fcncp.solvers.matching import (
    SiteProfiles,
    agreement,
    members_and_others,
    standardize,
)
from mne_fcncp.solvers.model import Matrix

SIGNIFICANCE = 0.05
# Shifts per sample. Whole samples alone are too few to resolve small probabilities.
_OVERSAMPLING = 8


def chance_of_groups(
    sites: Sequence[SiteProfiles], groups: np.ndarray, n_wanted: int | None = None
) -> np.ndarray:
    """Return a p-value for each of the first ``n_wanted`` groups of `match_sites`.

    Without ``n_wanted``, they go up to the first group that is not significant.

    A site's agreement with a group is its weakest correlation, over the modes, with
    the other sites' consensus. Under the null the site's profiles keep their shapes
    but lie anywhere: each is shifted circularly, mode by mode. The p-value is the
    chance that any pairing still open at that step agrees as well, at the site where
    that chance is greatest, and is no less than that of the groups before.
    """
    observed = agreement(sites, groups).min(axis=2)
    others = [members_and_others(m, groups)[1] for m in zip(*sites, strict=True)]
    chances: list[float] = []
    for step in range(len(groups) if n_wanted is None else n_wanted):
        by_site = []
        for k, profiles in enumerate(sites):
            per_pair = np.ones(1)
            for own, consensus in zip(profiles, others, strict=True):
                still_open = np.delete(own, groups[:step, k], axis=0)
                shifted = _shifted_correlations(still_open, consensus[k, step:])
                per_pair = per_pair * (shifted >= observed[step, k] - 1e-9).mean(axis=2)
            by_site.append(1 - np.prod(1 - per_pair))
        chances.append(max(by_site))
        if n_wanted is None and chances[-1] >= SIGNIFICANCE:
            break
    return np.maximum.accumulate(np.array(chances))


def _shifted_correlations(profiles: Matrix, references: Matrix) -> np.ndarray:
    """Correlate every pair at every shift: (n_profiles, n_references, n_shifts)."""
    size = profiles.shape[1]
    spectra = fft.rfft(standardize(profiles))[:, None] * fft.rfft(references).conj()
    if size % 2 == 0:
        spectra[..., -1] /= 2  # the longer transform counts this bin twice
    return _OVERSAMPLING * fft.irfft(spectra, _OVERSAMPLING * size)
