"""Which components are the same: across sites (Algorithm 2), and within one fit."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from mne_fcncp.solvers.model import Matrix, cross_grams, hadamard, row_norms

# One site's profiles: by coupled mode, a matrix (rank, size).
SiteProfiles = Sequence[Matrix]
# Two peaks correlate this well when they are about half their width apart.
TWIN_CORRELATION = 0.7
# Twins can divide a response's electrodes between them, so maps need only overlap.
TWIN_SCALP = 0.25
# Nearly flat profiles, as on a few neighbouring channels, have no shape to correlate.
_TWIN_COSINE = 0.98


def standardize(profiles: Matrix) -> Matrix:
    """Centre and scale rows, so that their inner products are correlations."""
    centred = profiles - profiles.mean(axis=1, keepdims=True)
    return centred / np.maximum(row_norms(centred), 1e-12)[:, None]


def are_twins(
    first: Sequence[Matrix], second: Sequence[Matrix], levels: Mapping[int, float]
) -> np.ndarray:
    """Tell which components are parts of one response: (n_first, n_second), of bool.

    ``first`` and ``second`` are factors with unit rows. Twins reach the correlation
    that ``levels`` gives in each of its modes. Those should be the modes that say what
    a response is (scalp, frequency, time), and not who has it (subjects, conditions).
    """
    alike = [
        (standardize(first[n]) @ standardize(second[n]).T >= level)
        | (first[n] @ second[n].T >= _TWIN_COSINE)
        for n, level in levels.items()
    ]
    return np.logical_and.reduce(alike)


def match_sites(sites: Sequence[SiteProfiles], n_groups: int) -> np.ndarray:
    """Group one component of every site, ``n_groups`` times, best group first.

    Returns the components' indices, (n_groups, n_sites). Groups are drawn one by one,
    by summed correlation; with two sites this is Algorithm 2. With more, each
    component in turn gathers its likes, and the group settles on a consensus.
    """
    rows = [np.hstack([standardize(p) for p in profiles]) for profiles in sites]
    n_sites, most = len(rows), max(len(site) for site in rows)
    padded = np.stack([np.pad(site, ((0, most - len(site)), (0, 0))) for site in rows])
    free = np.arange(most) < np.array([len(site) for site in rows])[:, None]
    groups = np.empty((n_groups, n_sites), dtype=int)
    for group in groups:
        group[:] = _best_group(padded, free)
        free[np.arange(n_sites), group] = False
    return groups


def _best_group(rows: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Return the free components, one per site, that agree most with each other."""
    sites = np.arange(len(rows))
    consensus = rows[free]
    for _ in range(3):
        likeness = np.tensordot(consensus, rows, axes=(1, 2))
        members = np.where(free, likeness, -np.inf).argmax(axis=2)
        chosen = rows[sites, members]
        consensus = chosen.sum(axis=1)
    agreement = np.square(consensus).sum(axis=1) - np.square(chosen).sum(axis=(1, 2))
    return members[agreement.argmax()]


def agreement(sites: Sequence[SiteProfiles], groups: np.ndarray) -> np.ndarray:
    """Correlate each member of each group with the other members' consensus.

    Returns (n_groups, n_sites, n_modes).
    """
    return np.stack(
        [
            np.einsum("kgi,kgi->gk", *members_and_others(mode, groups))
            for mode in zip(*sites, strict=True)
        ],
        axis=-1,
    )


def members_and_others(
    mode: Sequence[Matrix], groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return one mode's standardised members, and the consensus without each.

    Both are (n_sites, n_groups, size).
    """
    members = np.stack([standardize(p[g]) for p, g in zip(mode, groups.T, strict=True)])
    total = members.sum(axis=0)
    return members, np.stack([standardize(total - member) for member in members])


def congruence(reference: Sequence[Matrix], other: Sequence[Matrix]) -> np.ndarray:
    """Return each reference component's congruence with its partner in ``other``.

    Congruence is the product over modes of the cosines of unit rows. Partners are
    assigned one to one; a component left without one scores 0.
    """
    likeness = hadamard(cross_grams(reference, other))
    rows, columns = linear_sum_assignment(likeness, maximize=True)
    scores = np.zeros(len(likeness))
    scores[rows] = np.minimum(likeness[rows, columns], 1)
    return scores
