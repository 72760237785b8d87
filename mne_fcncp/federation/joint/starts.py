"""Where the coordinator's descents begin."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from mne_fcncp.federation.joint.rules import SEARCH_RANK
from mne_fcncp.solvers.model import Stack, gram_of, hadamard, row_norms
from mne_fcncp.tensors.modes import folded

if TYPE_CHECKING:
    from mne_fcncp.federation.joint.descent import Descent

N_PROBES = 4
_SWAPS = [(0, 0), (0, 1), (0, 2), (1, 0)]  # which spare component, for which probe


def search_directions(n_components: int | str, signed: bool) -> np.ndarray:
    """Return the sign of each of a search's components. Signed data get both alike."""
    signs = [1.0, -1.0] if signed else [1.0]
    if isinstance(n_components, str):
        return np.repeat(signs, SEARCH_RANK // len(signs))
    return np.repeat(signs, n_components + N_PROBES)


def random_profiles(
    rank: int, n_models: int, axes: Mapping[str, Sequence], rng: np.random.Generator
) -> list[Stack]:
    """Draw starts that do not depend on the order of the sites' channels."""
    profiles = []
    for mode, axis in axes.items():
        rows = rng.random((n_models, rank, len(axis)))
        if isinstance(axis[0], str):
            by_name = np.argsort(folded(np.array(axis), mode), kind="stable")
            rows = rows[..., np.argsort(by_name)]
        rows **= 3  # cubed, the rows start less alike than uniform ones
        profiles.append(rows / row_norms(rows)[..., None])
    return profiles


def with_background(profiles: Sequence[Stack]) -> list[Stack]:
    """Put a flat component before the others, to take up a floor of noise."""
    return [
        np.hstack([np.full((len(p), 1, p.shape[2]), p.shape[2] ** -0.5), p])
        for p in profiles
    ]


def swapped(probed: "Descent", rank: int) -> list[Stack]:
    """Return a model's first ``rank`` components, and new starts made from them.

    The others were fitted to its residual. In each new start, one of the strongest of
    those takes the place of a component that the rest can best make up for.
    """
    (energies,), profiles = probed.energies, [stack[0] for stack in probed.profiles]
    gram = hadamard([gram_of(rows[:rank]) for rows in profiles])
    costs = energies[:rank] / np.linalg.inv(gram + 1e-9 * np.eye(rank)).diagonal()
    spare = np.argsort(costs, kind="stable")
    found = np.argsort(-energies[rank:], kind="stable")
    orders = np.tile(np.arange(rank), (1 + len(_SWAPS), 1))
    for order, (old, new) in zip(orders[1:], _SWAPS, strict=True):
        order[spare[min(old, rank - 1)]] = rank + found[new]
    return [rows[orders] for rows in profiles]
