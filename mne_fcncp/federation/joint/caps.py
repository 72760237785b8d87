"""A cap as it travels, and one list of electrodes for sites with different caps."""

from collections.abc import Sequence
from typing import Self

import mne
import numpy as np
from pydantic import model_validator
from scipy.spatial.distance import cdist

from mne_fcncp.inputs.channels import sensor_positions
from mne_fcncp.inputs.electrodes import Matching
from mne_fcncp.inputs.placement import is_number, locate_info
from mne_fcncp.messaging.fields import Matrix
from mne_fcncp.messaging.protocol import Message

_REACH = 0.03  # m, over which a map is taken to be smooth


class Cap(Message):
    """Channels' names, types and positions, (n_channels, 3) in m; 0 where unknown."""

    names: list[str]
    types: list[str]
    positions: Matrix

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        n = len(self.names)
        if not n or len(self.types) != n or self.positions.shape != (n, 3):
            raise ValueError("expected a name, a type and a position for each channel")
        if not set(self.types) <= set(mne.io.get_channel_type_constants()):
            raise ValueError("expected MNE's channel types")
        return self

    @classmethod
    def of(cls, names: Sequence[str], info: mne.Info | None) -> Self:
        """Describe channels. Electrodes go on the standard head: shape is personal."""
        if info is None:
            blank = np.zeros((len(names), 3))
            return cls(names=list(names), types=["misc"] * len(names), positions=blank)
        placement, (has, own) = locate_info(info), sensor_positions(info)
        # A helmet is the same for everyone, but an implant's places are one patient's.
        helmet = has & np.isin(placement.types, ["mag", "grad"])
        positions = np.where(helmet[:, None], own.round(3), placement.positions)
        return cls(names=list(names), types=placement.types, positions=positions)

    def info(self) -> mne.Info | None:
        """Return what a scalp map needs, or None if the channels are mere labels."""
        if set(self.types) == {"misc"}:
            return None
        info = mne.create_info(self.names, 1000.0, self.types)
        for channel, position in zip(info["chs"], self.positions, strict=True):
            channel["loc"][:3] = position if position.any() else np.nan
        return info


def common_cap(caps: Sequence[Cap], matching: Matching) -> Cap:
    """Return the channels that two caps or more have, each under its best name."""
    first = [next(iter(member.items())) for member in matching.members]
    names = [caps[k].names[n] for k, n in first]
    numbers, taken = [is_number(cap.names) for cap in caps], set()
    # Of two that are called C3, that of the 10-20 system keeps its name.
    for row in np.argsort([numbers[k][n] for k, n in first], kind="stable"):
        names[row] += f" ({row})" * (names[row] in taken)
        taken.add(names[row])
    placed = [
        max(member.items(), key=lambda item: caps[item[0]].positions[item[1]].any())
        for member in matching.members
    ]
    return Cap(
        names=names,
        types=[caps[k].types[n] for k, n in placed],
        positions=np.array([caps[k].positions[n] for k, n in placed]),
    )


def roughness(cap: Cap | None, has: np.ndarray) -> Matrix:
    """Return, for each channel that a site lacks, its excess over those near it.

    The matrix, (n_lacking, n_channels), applies to maps on ``cap``. Far from the
    channels that the site ``has``, or without positions, it is the excess over zero.
    """
    excess = np.eye(len(has))[~has]
    if cap is not None:
        types, placed = np.array(cap.types), (cap.positions**2).sum(axis=1) > 0
        distances = cdist(cap.positions[~has], cap.positions) / _REACH
        alike = (types[~has, None] == types) & placed[~has, None] & placed & has
        weights = np.exp(-0.5 * distances**2) * alike
        excess -= weights / (weights.sum(axis=1, keepdims=True) + 0.05)
    return excess
