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
EGI_EQUIVALENTS = {
    "GSN-HydroCel-32": """
        1=Fp1 2=Fp2 3=F3 4=F4 5=C3 6=C4 7=P3 8=P4 9=O1 10=O2 11=F7 12=F8 13=T7 14=T8
        15=P7 16=P8 17=Fz 19=Pz 20=Oz
    """,
    "GSN-HydroCel-65_1.0": """
        1=F10 2=AF4 3=F2 4=FCz 5=Fp2 6=Fz 7=FC1 8=AFz 9=F1 10=Fp1 11=AF3 12=F3 13=F5
        14=FC5 15=FC3 16=C1 17=F9 18=F7 19=FT7 20=C3 21=CP1 22=C5 23=T9 24=T7 25=TP7
        26=CP5 27=P5 28=P3 29=TP9 30=P7 31=P1 32=P9 33=PO3 34=Pz 35=O1 36=POz 37=Oz
        38=PO4 39=O2 40=P2 41=CP2 42=P4 43=P10 44=P8 45=P6 46=CP6 47=TP10 48=TP8 49=C6
        50=C4 51=C2 52=T8 53=FC4 54=FC2 55=T10 56=FT8 57=FC6 58=F8 59=F6 60=F4
    """,
    "GSN-HydroCel-129": """
        2=AF8 3=AF4 4=F2 6=FCz 9=Fp2 11=Fz 13=FC1 15=Fpz 16=AFz 19=F1 22=Fp1 23=AF3
        24=F3 26=AF7 27=F5 28=FC5 29=FC3 30=C1 33=F7 34=FT7 36=C3 37=CP1 41=C5 42=CP3
        45=T7 46=TP7 47=CP5 51=P5 52=P3 55=CPz 58=P7 60=P1 62=Pz 65=PO7 67=PO3 70=O1
        72=POz 75=Oz 77=PO4 83=O2 85=P2 87=CP2 90=PO8 92=P4 93=CP4 96=P8 97=P6 98=CP6
        102=TP8 103=C6 104=C4 105=C2 108=T8 111=FC4 112=FC2 116=FT8 117=FC6 122=F8
        123=F6 124=F4
    """,
    "GSN-HydroCel-257": """
        2=F8 5=F2 10=AF8 12=AF4 15=FCz 18=Fp2 20=AFz 21=Fz 24=FC1 26=Fpz 29=F1 34=AF3
        36=F3 37=Fp1 42=FC3 44=C1 46=AF7 47=F7 48=F5 49=FC5 59=C3 62=FT7 64=C5 66=CP3
        69=T7 76=CP5 79=CP1 81=CPz 84=TP7 86=P5 87=P3 88=P1 96=P7 97=PO7 101=Pz 109=PO3
        116=O1 119=POz 126=Oz 140=PO4 142=P2 143=CP2 150=O2 153=P4 161=PO8 162=P6
        164=CP4 170=P8 172=CP6 179=TP8 183=C4 185=C2 194=C6 202=T8 206=FC4 207=FC2
        211=FT8 213=FC6 222=F6 224=F4
    """,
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
    for net, equivalents in EGI_EQUIVALENTS.items():
        shape, standard = _positions(net), standard_places()
        pairs = (pair.split("=") for pair in equivalents.split())
        anchors = {f"E{number}": standard[name] for number, name in pairs}
        held = _held_to(shape, anchors | {"Cz": standard["Cz"]})
        names = [f"E{n + 1}" for n in range(len(shape))]  # Cz is the last
        points, places = (np.array([*each.values()]) for each in (shape, held))
        caps.append(KnownCap(f"EGI HydroCel {len(names) - 1}", names, points, places))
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
    """Return the directions of ``offsets``, a row each, as unit vectors."""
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
