"""Which components of a batch are responses: reproducible, and distinct."""

from collections.abc import Sequence

import numpy as np

from mne_fcncp.messaging.sums import Totals
from mne_fcncp.solvers.batch import Stack, gram_of
from mne_fcncp.solvers.evidence import p_value
from mne_fcncp.solvers.model import hadamard

# The ranks that "auto" tries, side by side.
RANKS = (1, 2, 4, 6, 8, 12, 16)
# The chance that noise alone gives a component that counts as reproducible.
LEVEL = 0.025
# The congruence from which a component found on half the data stands for another.
SAME = 0.7
# The likeness from which two components are parts of one response.
_TWINS = 0.28
# The fringe of a response: the most of its weight that it has, its least overlap with
# it in any mode, and its least likeness in all the others.
_FRINGE_WEIGHT, _FRINGE_OVERLAP, _FRINGE_LIKENESS = 0.35, 0.05, 0.6
# With fewer subjects than this, in effect, a component is one person's.
_FEWEST_SUBJECTS = 1.3


def held_out_p_values(totals: Totals, profiles: Sequence[Stack]) -> np.ndarray:
    """Return each component's p-value over all sites, corrected for their number."""
    found = p_value(totals["statistic"], totals["variance"], totals["third"])
    live = profiles[0].any(axis=-1)
    return np.where(live, np.minimum(found * live.sum(), 1), 1)


def distinct_responses(
    totals: Totals, profiles: Sequence[Stack], reproducible: np.ndarray
) -> list[dict[int, bool]]:
    """Return each model's responses, strongest first, each by its strongest component.

    With each comes whether it is in one piece.

    Phase coherence saturates, so a strong response is not of rank one, and spare
    components split it. The parts overlap in frequency and time. They divide it either
    by subjects, and then have one scalp map, or over the scalp, and then have the same
    subjects. A weak part may also be a mere fringe, off to one side in a single mode.
    """
    loadings = totals["loadings"]
    weights = np.sqrt(loadings.diagonal(axis1=1, axis2=2).clip(1e-30))
    subjects = loadings / weights[..., None] / weights[:, None]
    scalp, *others = map(gram_of, profiles)
    ordered = np.sort([scalp, *others], axis=0)
    alike = (hadamard([np.maximum(subjects, scalp), *others]) >= _TWINS) | (
        (weights[:, None] <= _FRINGE_WEIGHT * weights[..., None])
        & (ordered[0] >= _FRINGE_OVERLAP)
        & (ordered[1:].prod(axis=0) >= _FRINGE_LIKENESS)
    )
    if "squares" in totals:
        in_effect = totals["squares"] ** 2 / totals["fourths"].clip(1e-300)
        reproducible = reproducible & (in_effect >= _FEWEST_SUBJECTS)
    responses = []
    for model, order in enumerate(np.argsort(-weights, kind="stable")):
        order = order[reproducible[model, order]]
        twins = np.triu(alike[model][np.ix_(order, order)], 1)
        first, alone = ~twins.any(axis=0), ~twins.any(axis=1)
        responses.append(dict(zip(order[first], alone[first], strict=True)))
    return responses


def find_partners(
    profiles: Sequence[Stack], batch: Sequence[Stack]
) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each component of one model, the most congruent one in ``batch``.

    Returns its model and component, (rank, 2), and the congruence, (rank,).
    """
    likeness = hadamard(
        [own[0] @ other.mT for own, other in zip(profiles, batch, strict=True)]
    )
    flat = likeness.swapaxes(0, 1).reshape(likeness.shape[1], likeness[:, :1].size or 1)
    places = np.divmod(flat.argmax(axis=1), max(likeness.shape[2], 1))
    return np.column_stack(places), np.minimum(flat.max(axis=1), 1)
