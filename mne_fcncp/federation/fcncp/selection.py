"""The choice of the shared components among the sites' candidates (Algorithm 2)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from mne_fcncp.federation.fcncp.messages import Candidates, Profiles
from mne_fcncp.federation.fcncp.settings import Settings
from mne_fcncp.progress import warn
from mne_fcncp.solvers.match_significance import SIGNIFICANCE, chance_of_groups
from mne_fcncp.solvers.matching import agreement, match_sites
from mne_fcncp.solvers.model import unit_rows
from mne_fcncp.tensors.modes import describe_axis, same_axis

Axis = list[float] | list[str]


@dataclass
class Selection:
    """The sites' candidates, and which of them are shared.

    ``groups`` (component indices) and ``agreement`` (correlations) are
    (n_shared, n_sites); ``p_values`` is (n_shared,).
    """

    candidates: list[Profiles] = field(default_factory=list)
    axes: dict[str, Axis] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)
    groups: np.ndarray = field(default_factory=lambda: np.empty((0, 0), dtype=int))
    agreement: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    p_values: np.ndarray = field(default_factory=lambda: np.empty(0))

    def consensus(self) -> Profiles:
        """Return the mean of the matched profiles: the first global model."""
        members = list(zip(self.candidates, self.groups.T, strict=True))
        return {
            mode: unit_rows(
                np.sum([own[mode][r[:count]] for own, r in members], axis=0)
            )
            for mode, count in self.counts.items()
        }


def select_shared(
    settings: Settings, sites: Sequence[str], replies: Sequence[Candidates]
) -> Selection:
    """Match the sites' components, and keep as many groups as are shared."""
    modes = settings.coupled_modes
    for mode in modes:
        check_same_axis(
            mode, {s: r.axes[mode] for s, r in zip(sites, replies, strict=True)}
        )
    profiles = [[reply.profiles[mode] for mode in modes] for reply in replies]
    groups = match_sites(profiles, min(len(own[0]) for own in profiles))
    counts = settings.shared_counts()
    if counts is None and len(modes) == 1:
        warn(
            f"n_shared='auto' is unreliable with one coupled mode ({modes[0]!r}). "
            "Give n_shared a number, or couple frequency and time."
        )
    n_wanted = None if counts is None else max(counts.values())
    p_values = chance_of_groups(profiles, groups, n_wanted)
    counts = counts or dict.fromkeys(modes, int((p_values < SIGNIFICANCE).sum()))
    groups = groups[: max(counts.values())]
    coupled = np.arange(len(groups))[:, None, None] < np.array(list(counts.values()))
    return Selection(
        candidates=[reply.profiles for reply in replies],
        axes=replies[0].axes,
        counts=counts,
        groups=groups,
        agreement=agreement(profiles, groups).min(axis=2, where=coupled, initial=1),
        p_values=p_values[: len(groups)],
    )


def check_same_axis(mode: str, axes: Mapping[str, ArrayLike]) -> None:
    """Raise `ValueError` unless the sites' axes of ``mode`` agree, up to rounding."""
    (first, reference), *rest = ((s, np.asarray(axis)) for s, axis in axes.items())
    for site, axis in rest:
        if not same_axis(reference, axis, mode):
            raise ValueError(
                f"The coupled mode {mode!r} differs between sites: {first!r} has "
                f"{describe_axis(reference)} and {site!r} has {describe_axis(axis)}. "
                "Give every site the same axis, or leave the mode uncoupled."
            )
