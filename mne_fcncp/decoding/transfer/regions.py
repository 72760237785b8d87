"""Starting reduction layers that mean the same thing on every cap.

Each dimension of the common space begins as one region of the scalp. Without that,
the shared layer would have nothing to transfer until every site had learnt its own
layers from its own trials.
"""

from collections.abc import Sequence

import mne
import numpy as np

from mne_fcncp.decoding.transfer.manifold import orthonormalise
from mne_fcncp.inputs.channels import (
    channel_keys,
    find_channels,
    sensor_positions,
    ten_five_montage,
)
from mne_fcncp.inputs.montages import on_sphere
from mne_fcncp.inputs.placement import CENTRE, head_positions, locate_info
from mne_fcncp.progress import log_level


def sensor_directions(
    info: mne.Info | None, any_spelling: bool = True
) -> np.ndarray | None:
    """Return unit vectors from the head's centre to the sensors, if they are known.

    Sensors without a position are looked up by name, or with ``any_spelling`` also by
    a name such as ``EEG T3-REF``.
    """
    if info is None:
        return None
    placed, positions = head_positions(info)
    if not placed.all() and (own := locate_info(info)).numbered:
        if not own.positions.any(axis=1).all():
            return None
        positions = own.positions
    elif not placed.all():
        cap = ten_five_montage()
        names = list(info.ch_names)
        # Without the old names: MNE's aliases would put T5 and T6 at T9 and T10.
        known = [
            name for name in cap.ch_names if channel_keys([name]) == [name.lower()]
        ]
        for row, index in enumerate(find_channels(names, known)):
            if any_spelling and index >= 0:
                names[row] = known[index]
        info = mne.create_info(names, 1.0, "eeg")
        with log_level("error"):
            try:
                info.set_montage(cap, match_case=False, match_alias=True)
            except ValueError:
                return None
        positions = sensor_positions(info)[1]
    return on_sphere(positions - CENTRE)


def starting_maps(
    n_channels: int, directions: np.ndarray | None, dims: Sequence[int]
) -> list[np.ndarray]:
    """Return a map for each of ``dims`` that the cap is large enough for.

    Without ``directions`` a channel's number stands for its place, which suits sites
    that have the same channels in the same order.
    """
    sensors = _centres(n_channels) if directions is None else directions
    maps, so_far = [], np.eye(n_channels)
    for size in (size for size in dims if size <= n_channels):
        # Bumps that overlap their neighbours a little, whatever their number. Far
        # from every sensor they keep a tail, so that the nearest ones stand in.
        distances = 2 - 2 * sensors @ _centres(size).T
        bumps = (1 + distances * size / 4) ** -3.0
        maps.append(orthonormalise(so_far.T @ (bumps / np.linalg.norm(bumps, axis=0))))
        so_far = so_far @ maps[-1]
    return maps


def _centres(count: int) -> np.ndarray:
    """Spread points evenly over the upper half of the unit sphere, in a spiral."""
    heights = (np.arange(count) + 0.5) / count
    angles = np.arange(count) * np.pi * (3 - np.sqrt(5))
    radii = np.sqrt(1 - heights**2)
    return np.c_[radii * np.cos(angles), radii * np.sin(angles), heights]
