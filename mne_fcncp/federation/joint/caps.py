"""One list of electrodes for sites with different caps."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import mne
import numpy as np
from pydantic import model_validator
from scipy.spatial.distance import cdist

from mne_fcncp.inputs.channels import channel_keys
from mne_fcncp.messaging.fields import Matrix
from mne_fcncp.messaging.protocol import Message

# A typical head in MNE's head coordinates, in metres.
_CENTRE, _RADIUS = np.array([0, 0, 0.04]), 0.095
# In degrees. Neighbours of the 10-10 system are about 20 apart, and templates put one
# electrode up to 18 apart.
NEAR, _FAR = 12.0, 35.0
_REACH = 0.03  # m, over which a map is taken to be smooth
_NUMBERED = re.compile(r"[a-z ]*\d{2,}|e\d")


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
        """Describe channels. Electrodes go on a sphere, as head shape is personal."""
        if info is None:
            blank = np.zeros((len(names), 3))
            return cls(names=list(names), types=["misc"] * len(names), positions=blank)
        types = info.get_channel_types()
        positions = np.nan_to_num([channel["loc"][:3] for channel in info["chs"]])
        placed = _placed(types, positions)
        positions[placed] = _CENTRE + _RADIUS * _directions(positions[placed])
        # A helmet is the same for everyone, but an implant's places are one patient's.
        positions[~placed & ~np.isin(types, ["mag", "grad"])] = 0
        return cls(names=list(names), types=types, positions=positions.round(3))

    def info(self) -> mne.Info | None:
        """Return what a scalp map needs, or None if the channels are mere labels."""
        if set(self.types) == {"misc"}:
            return None
        info = mne.create_info(self.names, 1000.0, self.types)
        for channel, position in zip(info["chs"], self.positions, strict=True):
            channel["loc"][:3] = position if position.any() else np.nan
        return info


@dataclass
class _Electrode:
    """One place on the scalp, and each cap's channel there, by the cap's number."""

    members: dict[int, int]
    direction: np.ndarray  # zero where unknown


def match_caps(caps: Sequence[Cap]) -> tuple[Cap | None, list[np.ndarray]]:
    """Return the channels that two caps or more have, and each cap's rows among them.

    Channels match by name. Electrodes of caps that are named in different ways match
    by position, nearest first. A channel that only one cap has gets the row -1.
    """
    electrodes, alike = _by_name(caps)
    shared = [e for e in _by_position(electrodes, alike) if len(e.members) > 1]
    rows = [np.full(len(cap.names), -1) for cap in caps]
    names: list[str] = []
    types, positions = [], []
    for row, electrode in enumerate(shared):
        for k, channel in electrode.members.items():
            rows[k][channel] = row
        members = [(caps[k], n) for k, n in sorted(electrode.members.items())]
        # "Fz" says more than "E11".
        members.sort(key=lambda m: bool(_NUMBERED.fullmatch(m[0].names[m[1]].lower())))
        cap, n = members[0]
        names.append(cap.names[n] + f" ({row})" * (cap.names[n] in names))
        cap, n = next((m for m in members if m[0].positions[m[1]].any()), members[0])
        types.append(cap.types[n])
        positions.append(cap.positions[n])
    if not shared:
        return None, rows
    return Cap(names=names, types=types, positions=np.array(positions)), rows


def rows_on(cap: Cap, common: Cap) -> np.ndarray:
    """Return the row in ``common`` of each channel of ``cap``, or -1."""
    _, (theirs, own) = match_caps([common, cap])
    places = {row: n for n, row in enumerate(theirs) if row >= 0}
    return np.array([places.get(row, -1) for row in own])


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


def _by_name(caps: Sequence[Cap]) -> tuple[list[_Electrode], np.ndarray]:
    """Return the electrodes by name, and which pairs of caps are named in one way."""
    electrodes: list[_Electrode] = []
    named: dict[str, list[_Electrode]] = {}
    for k, cap in enumerate(caps):
        placed = _placed(cap.types, cap.positions)[:, None]
        directions = _directions(cap.positions) * placed
        keys, namesakes = channel_keys(cap.names), {}
        for n, key in enumerate(keys):
            found = [
                (_angle(e.direction, directions[n]), e) for e in named.get(key, [])
            ]
            if found:
                namesakes[n] = min(found, key=lambda pair: pair[0])
        # BioSemi's C3 is not that of the 10-20 system, nor is E10 alike on EGI's nets.
        n_far = sum(angle > _FAR for angle, _ in namesakes.values())
        limit = NEAR if n_far > len(namesakes) / 4 else _FAR
        for n, key in enumerate(keys):
            if n in namesakes and namesakes[n][0] <= limit:
                electrode = namesakes[n][1]
                electrode.members[k] = n
                if not electrode.direction.any():
                    electrode.direction = directions[n]
            else:
                electrodes.append(_Electrode({k: n}, directions[n]))
                named.setdefault(key, []).append(electrodes[-1])
    has = np.array(
        [[k in e.members for k in range(len(caps))] for e in electrodes], float
    )
    common = has.T @ has
    return electrodes, common >= np.minimum.outer(*[common.diagonal()] * 2) / 2


def _by_position(electrodes: list[_Electrode], alike: np.ndarray) -> list[_Electrode]:
    directions = np.array([electrode.direction for electrode in electrodes])
    cosines = np.triu(directions @ directions.T, 1)
    pairs = np.argwhere(cosines >= np.cos(np.radians(NEAR)))
    for a, b in pairs[np.argsort(-cosines[tuple(pairs.T)].round(9), kind="stable")]:
        first, second = electrodes[a].members, electrodes[b].members
        if first and second and not alike[np.ix_([*first], [*second])].any():
            first.update(second)
            second.clear()
    return electrodes


def _placed(types: Sequence[str], positions: np.ndarray) -> np.ndarray:
    return np.isin(types, ["eeg", "csd"]) & positions.any(axis=1)


def _directions(positions: np.ndarray) -> np.ndarray:
    offsets = positions - _CENTRE
    return offsets / np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), 1e-9)


def _angle(first: np.ndarray, second: np.ndarray) -> float:
    """Return the degrees between two directions, or 0 if one is unknown."""
    known = first.any() and second.any()
    return (
        float(np.degrees(np.arccos(np.clip(first @ second, -1, 1)))) if known else 0.0
    )
