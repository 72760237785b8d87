"""The standard head, and the places on it of the electrodes of known caps.

The head is the unit sphere, with x to the right, y to the nose and Cz on top. Fpz, T7
and Oz are 92 degrees from Cz, as on BioSemi's and Easycap's caps.
"""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import mne
import numpy as np
from scipy.interpolate import RBFInterpolator

from mne_fcncp.inputs.channels import ten_five_montage

Places = dict[str, np.ndarray]

# EGI's nets do not sit on a sphere as the 10-20 system does, so each is held to EGI's
# own equivalents, by electrode number. Its other electrodes follow by interpolation.
_TEN_TWENTY = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 C4 T8 P7 P3 Pz P4 P8 O1 Oz O2"
_EGI = {
    "32": ("1 2 11 3 17 4 12 13 5 6 14 15 7 19 8 16 9 20 10", _TEN_TWENTY),
    "65_1.0": (
        " ".join(map(str, range(1, 61))),
        "F10 AF4 F2 FCz Fp2 Fz FC1 AFz F1 Fp1 AF3 F3 F5 FC5 FC3 C1 F9 F7 FT7 C3 CP1 C5 "
        "T9 T7 TP7 CP5 P5 P3 TP9 P7 P1 P9 PO3 Pz O1 POz Oz PO4 O2 P2 CP2 P4 P10 P8 P6 "
        "CP6 TP10 TP8 C6 C4 C2 T8 FC4 FC2 T10 FT8 FC6 F8 F6 F4",
    ),
    "129": ("22 9 33 24 11 124 122 45 36 104 108 58 52 62 92 96 70 75 83", _TEN_TWENTY),
    "257": (
        "37 18 47 36 21 224 2 69 59 183 202 96 87 101 153 170 116 126 150",
        _TEN_TWENTY,
    ),
}


class KnownCap(NamedTuple):
    """A maker's cap with a numbering of its own, in the order of that numbering.

    ``shape`` is (n_electrodes, 3) as MNE has it, and ``places`` the same on the
    standard head. Plain numbers are not ``distinctive``: any cap may have them.
    """

    title: str
    names: list[str]
    shape: np.ndarray
    places: np.ndarray
    distinctive: bool = True


@cache
def standard_places() -> Places:
    """Return the place of each name of the 10-05 system."""
    template = ten_five_montage().get_positions()["ch_pos"]
    for old_name in ("T3", "T4", "T5", "T6"):
        del template[old_name]
    ten_ten = _directions("easycap-M1") | _directions("biosemi64")
    return _held_to(template, ten_ten) | ten_ten


@cache
def known_caps() -> list[KnownCap]:
    """Return the numbered caps of BioSemi, EGI and Easycap, the smallest first."""
    caps = []
    for size in (16, 32, 64, 128, 160, 256):
        # The small caps have 10-20 names in MNE, and those of their sockets in a BDF.
        names = [f"{'ABCDEFGH'[n // 32]}{n % 32 + 1}" for n in range(size)]
        places = np.array([*_directions(f"biosemi{size}").values()])
        caps.append(KnownCap(f"BioSemi {size}", names, places, places))
    for net, (numbers, equivalents) in _EGI.items():
        shape, standard = _positions(f"GSN-HydroCel-{net}"), standard_places()
        pairs = zip(numbers.split(), equivalents.split(), strict=True)
        anchors = {f"E{number}": standard[name] for number, name in pairs}
        held = _held_to(shape, anchors | {"Cz": standard["Cz"]})
        names = [f"E{n + 1}" for n in range(len(shape))]  # Cz is the last
        arrays = (np.array([*each.values()]) for each in (shape, held))
        caps.append(KnownCap(f"EGI HydroCel {len(names) - 1}", names, *arrays))
    for model in ("M10", "M43"):
        cap = _directions(f"easycap-{model}")
        places = np.array([*cap.values()])
        caps.append(KnownCap(f"Easycap {model}", [*cap], places, places, False))
    return sorted(caps, key=lambda cap: len(cap.names))


def sphere_centre(points: np.ndarray) -> np.ndarray:
    """Return the centre of the sphere that fits ``points``, (n_points, 3), best.

    MNE's `fit_sphere_to_headshape` takes an origin and units for granted.
    """
    mean = points.mean(axis=0)
    design = np.c_[2 * (points - mean), np.ones(len(points))]
    return mean + np.linalg.lstsq(design, ((points - mean) ** 2).sum(axis=1))[0][:3]


def on_sphere(offsets: np.ndarray) -> np.ndarray:
    """Return the directions of ``offsets``, (n_points, 3), as unit vectors."""
    return offsets / np.linalg.norm(offsets, axis=1, keepdims=True).clip(1e-12)


def _positions(montage: str) -> Places:
    return mne.channels.make_standard_montage(montage).get_positions()["ch_pos"]


def _directions(montage: str) -> Places:
    """Return the places of a montage that is a sphere about the origin."""
    cap = _positions(montage)
    return dict(zip(cap, on_sphere(np.array([*cap.values()])), strict=True))


def _held_to(cap: Places, anchors: Mapping[str, np.ndarray]) -> Places:
    """Put a cap on the sphere, and stretch it until it meets the ``anchors``."""
    points = np.array([*cap.values()])
    places = on_sphere(points - sphere_centre(points))
    held = places[[name in anchors for name in cap]]
    shifts = np.array([anchors[name] for name in cap if name in anchors]) - held
    stretch = RBFInterpolator(held, shifts, kernel="linear")
    return dict(zip(cap, on_sphere(places + stretch(places)), strict=True))
