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
# A profile whose neighbouring samples correlate less has no values between them.
_SMOOTH = 0.5
# The share of its height at which a profile's width is taken.
_FOOT = 0.1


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
                per_pair = per_pair * _chance_in_mode(
                    still_open, consensus[k, step:], observed[step, k]
                )
            by_site.append(1 - np.prod(1 - per_pair))
        chances.append(max(by_site))
        if n_wanted is None and chances[-1] >= SIGNIFICANCE:
            break
    return np.maximum.accumulate(np.array(chances))


def _chance_in_mode(profiles: Matrix, references: Matrix, level: float) -> Matrix:
    """Return each pair's chance to correlate at ``level``, (n_profiles, n_references).

    A smooth profile may lie between samples. But it tends to lie whole on its axis, so
    its own width is taken off the room in which it moves. A rough one, as on a coarse
    axis or a list of names, moves by whole samples: peaks one sample wide meet exactly.
    """
    hits = _shifted_correlations(profiles, references) >= level - 1e-9
    rows = standardize(profiles)
    foot = _FOOT * rows.max(axis=1) + (1 - _FOOT) * rows.min(axis=1)
    room = np.maximum((rows <= foot[:, None]).mean(axis=1), 0.5)
    smooth = np.einsum("ri,ri->r", rows, np.roll(rows, 1, axis=1)) >= _SMOOTH
    return np.where(
        smooth[:, None],
        np.minimum(hits.mean(axis=2) / room[:, None], 1),
        hits[..., ::_OVERSAMPLING].mean(axis=2),
    )


def _shifted_correlations(profiles: Matrix, references: Matrix) -> np.ndarray:
    """Correlate every pair at every shift: (n_profiles, n_references, n_shifts)."""
    size = profiles.shape[1]
    spectra = fft.rfft(standardize(profiles))[:, None] * fft.rfft(references).conj()
    if size % 2 == 0:
        spectra[..., -1] /= 2  # the longer transform counts this bin twice
    return _OVERSAMPLING * fft.irfft(spectra, _OVERSAMPLING * size)
