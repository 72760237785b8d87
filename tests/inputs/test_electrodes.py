"""The table of caps.

The product finds BioSemi's and Easycap's equivalents by geometry, so their lists here
test it. EGI's it holds as data: the table shows that these survive the matching, and
another test checks the data against the nets' geometry.
"""

import re
from functools import cache
from itertools import combinations

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from mne_fcncp.inputs.channels import sensor_positions, ten_five_montage
from mne_fcncp.inputs.electrodes import few_matches, match_caps, rows_on
from mne_fcncp.inputs.montages import EGI_EQUIVALENTS, on_sphere, sphere_centre
from mne_fcncp.inputs.placement import CENTRE, UNKNOWN, head_positions, locate

NAMED = ["10-05", "biosemi16", "biosemi32", "biosemi64", "easycap-M1"]
NUMBERED = {
    **{f"biosemi{n}": f"BioSemi {n}" for n in (128, 160, 256)},
    **{f"easycap-{model}": f"Easycap {model}" for model in ("M10", "M43")},
    **{f"GSN-HydroCel-{n}": f"EGI HydroCel {n // 2 * 2}" for n in (32, 128, 129, 257)},
    **{f"GSN-HydroCel-{n}_1.0": "EGI HydroCel 64" for n in (64, 65)},
    **dict.fromkeys(["GSN-HydroCel-256", "EGI_256"], "EGI HydroCel 256"),
}


def table(text):
    return dict(pair.split("=") for pair in text.split())


# From BioSemi's layout of 128.
# Easycap says that the midline of M10 is that of the 10-10 system.
BIOSEMI_128 = table(
    "Cz=A1 CPz=A3 PO7=A10 O1=A15 Pz=A19 POz=A21 Oz=A23 Iz=A25 O2=A28 PO8=B7 P8=B11 "
    "TP8=B14 C2=B20 C4=B22 C6=B24 T8=B26 FT8=B27 F8=C7 AF8=C8 Fp2=C16 Fpz=C17 AFz=C19 "
    "Fz=C21 FCz=C23 Fp1=C29 AF7=C30 F7=D7 FT7=D8 C1=D14 C3=D19 C5=D21 T7=D23 TP7=D24 "
    "P7=D31"
)
EGI_32, EGI_64, EGI_128, EGI_256 = (
    {name: f"E{number}" for number, name in table(text).items()}
    for text in EGI_EQUIVALENTS.values()
)
PUBLISHED = {
    "biosemi128": BIOSEMI_128,
    "easycap-M10": table("Cz=1 FCz=2 CPz=5 Fz=8 Pz=14 AFz=20 Fpz=35 Oz=43 Iz=56"),
    "GSN-HydroCel-32": EGI_32,
    **{f"GSN-HydroCel-{n}_1.0": EGI_64 for n in (64, 65)},
    **{f"GSN-HydroCel-{n}": EGI_128 for n in (128, 129)},
    **dict.fromkeys(["GSN-HydroCel-256", "GSN-HydroCel-257", "EGI_256"], EGI_256),
}
QUARTER = Rotation.from_euler("z", 90, degrees=True).as_matrix()
FRAMES = {
    "about the origin": lambda p: p - p.mean(axis=0),
    "in mm": lambda p: 1000 * p,
    "in cm, nose along x": lambda p: 100 * p @ QUARTER + [3, -2, 1],
    "tilted": lambda p: Rotation.from_rotvec([0.5, -0.2, 2]).apply(p) / 0.095,
}


@cache
def montage(name):
    made = ten_five_montage() if name == "10-05" else None
    made = made or mne.channels.make_standard_montage(name)
    info = mne.create_info(made.ch_names, 100, "eeg").set_montage(made)
    return info.ch_names, sensor_positions(info)[1]


def place(names, positions=None):
    positions = np.zeros((len(names), 3)) if positions is None else positions
    return locate(names, ["eeg"] * len(names), positions)


def pairs(first, second):
    members = match_caps([first, second]).members
    return {first.names[m[0]]: second.names[m[1]] for m in members}


def check_pair(caps, *two):
    one, other = two
    first, second = place(*caps[one]), place(*caps[other])
    matching = match_caps([first, second])
    assert not few_matches(dict(zip(two, matching.ways, strict=True)))
    found = {first.names[m[0]]: second.names[m[1]] for m in matching.members}
    own, theirs = (
        PUBLISHED.get(cap, {}) if cap in NUMBERED else standard_names(caps[cap][0])
        for cap in (one, other)
    )
    for name in own.keys() & theirs.keys():
        assert found[own[name]] == theirs[name], (one, other, name)


def standard_names(names):
    usual = {name.lower(): name for name in montage("10-05")[0]}
    return {usual[name.lower()]: name for name in names if name.lower() in usual}


@pytest.fixture(scope="module")
def eeglab(data_path):
    raw = mne.io.read_raw_eeglab(data_path / "eeglab" / "eeglab_data.set")
    locs = mne.channels.read_custom_montage(data_path / "eeglab" / "eeglab_chan32.locs")
    positions = np.array([*locs.get_positions()["ch_pos"].values()])
    return {
        "set": (raw.ch_names, sensor_positions(raw.info)[1]),
        "locs": (locs.ch_names, positions),
    }


@pytest.mark.slow
def test_every_pair_of_built_in_caps():
    caps = {name: montage(name) for name in [*NAMED, *NUMBERED]}
    for one, other in combinations(caps, 2):
        check_pair(caps, one, other)


def test_eeglab_s_real_positions_with_every_cap(eeglab):
    caps = {name: montage(name) for name in [*NAMED, *NUMBERED]} | eeglab
    for one in eeglab:
        for other in caps.keys() - {one}:
            check_pair(caps, one, other)
        for frame in FRAMES.values():
            names, positions = eeglab[one]
            check_same_place(place(names, frame(positions)), place(names, positions))


def test_an_eye_channel_is_not_paired_with_an_electrode_on_the_face(eeglab):
    found = pairs(place(*eeglab["set"]), place(*montage("GSN-HydroCel-257")))
    assert set(eeglab["set"][0]) - found.keys() == {"EOG1", "EOG2"}


def check_same_place(moved, plain):
    """Matching sees only names and places, so equal places give equal pairs."""
    assert (moved.cap, moved.notes) == (plain.cap, ())
    assert_array_equal(moved.positions, plain.positions)


@pytest.mark.parametrize("name", [*NAMED, *NUMBERED])
def test_origin_unit_and_orientation_do_not_matter(name):
    names, positions = montage(name)
    plain = place(names, positions)
    assert plain.cap == NUMBERED.get(name, "10-05 system")
    for frame in FRAMES.values():
        check_same_place(place(names, frame(positions)), plain)


@pytest.mark.parametrize("net", EGI_EQUIVALENTS)
def test_egi_s_equivalents_agree_with_the_geometry_of_the_net(net):
    made = mne.channels.make_standard_montage(net).get_positions()["ch_pos"]
    points = np.array([*made.values()])
    plain = dict(zip(made, on_sphere(points - sphere_centre(points)), strict=True))
    placed = on_sphere(place(*montage(net)).positions - CENTRE)
    cosines = np.vecdot(placed, [*plain.values()])
    assert np.degrees(np.arccos(cosines.min())) < 23  # from Cz to FCz
    for name, own in PUBLISHED[net].items():
        row, number = re.fullmatch(r"(\D+)(\d*)", name).groups()
        twin = row + (number and str(int(number) + (1 if int(number) % 2 else -1)))
        mirrored = plain[PUBLISHED[net][twin]] * [-1, 1, 1]
        if (name, own) != ("AFz", "E20"):  # EGI's choice is beside the midline
            assert_allclose(mirrored, plain[own], atol=0.02, err_msg=name)


@pytest.mark.parametrize("name", ["biosemi64", "biosemi128", "GSN-HydroCel-129"])
def test_a_part_of_a_digitised_cap_is_placed_as_its_template(name):
    names, positions = montage(name)
    rng, plain = np.random.default_rng(7), place(names, positions)
    head = positions * [0.92, 1.08, 1] + rng.normal(0, 0.004, positions.shape)
    for kept in (rng.random(len(names)) < 0.5, positions[:, 1] < -0.02):
        part = place(np.array(names)[kept].tolist(), head[kept] @ QUARTER)
        assert (part.cap, part.notes) == (plain.cap, ())
        assert_array_equal(part.positions, plain.positions[kept])


@pytest.mark.parametrize("name", ["biosemi32", "biosemi128", "GSN-HydroCel-129"])
def test_positions_that_contradict_the_names_are_noticed(name):
    names, positions = montage(name)
    plain, swapped = place(names, positions), positions.copy()
    ends = [positions[:, 0].argmin(), positions[:, 0].argmax()]
    swapped[ends] = swapped[ends[::-1]]
    wrong, mirrored = place(names, swapped), place(names, positions * [-1, 1, 1])
    listed = ", ".join(repr(names[n]) for n in sorted(ends))
    assert f"positions of {listed} do not fit" in wrong.notes[0]
    assert "mirror image" in mirrored.notes[0]
    for cap in (wrong, mirrored):
        assert_array_equal(cap.positions, plain.positions)


@pytest.mark.parametrize(
    ("name", "dropped"),
    [("biosemi128", 0), ("biosemi256", 9), ("GSN-HydroCel-128", 20)],
)
def test_a_maker_s_numbering_is_recognised_without_positions(name, dropped):
    names, positions = montage(name)
    bare = place([*names[dropped:], "EXG1"])
    assert bare.guessed and bare.cap == NUMBERED[name]
    assert_array_equal(bare.positions[:-1], place(names, positions).positions[dropped:])


def test_the_sockets_of_biosemi_64_and_egi_s_vertex_are_known():
    sockets = place([f"{bank}{n}" for bank in "AB" for n in range(1, 33)])
    found = pairs(place(*montage("easycap-M1")), sockets)
    assert table("Fp1=A1 C3=A13 Pz=A31 Cz=B16").items() <= found.items()
    for vertex in ("E129", "VREF", "Vertex Reference"):
        net = place([*montage("GSN-HydroCel-128")[0], vertex])
        assert pairs(place(["Cz"]), net) == {"Cz": vertex}


def test_numbers_that_are_not_recognised_pair_only_on_caps_that_count_alike():
    def counted(n):
        return place([f"Ch{k}" for k in range(1, n + 1)])

    assert len(pairs(counted(64), counted(60))) == 60
    assert not pairs(counted(64), counted(32))
    assert not pairs(place(["C3", "C4", "Cz"]), place(["C3", "C4", "D19", "B22"]))


def test_an_unknown_cap_is_placed_on_its_own_sphere():
    names, positions = montage("biosemi64")
    own = [f"EEG {n:03}" for n in range(64)]
    unknown = place(own, 1000 * (positions - CENTRE))
    assert (unknown.cap, unknown.notes) == (UNKNOWN, ())
    assert pairs(unknown, place(names)) == dict(zip(own, names, strict=True))
    # Turned, it still pairs with its namesakes, and not with another numbering.
    turned = place(own, positions @ QUARTER)
    assert pairs(unknown, turned) == dict(zip(own, own, strict=True))
    assert pairs(unknown, place(own[::-1], positions))[own[0]] == own[-1]


def test_an_unknown_cap_that_is_turned_is_noticed():
    names, positions = montage("mgh70")
    assert not place(names, positions).notes
    assert "turned by 90" in place(names, positions @ QUARTER).notes[0]


def test_the_order_of_channels_does_not_decide_a_tie():
    names, positions = montage("biosemi128")
    small = place(*montage("biosemi64"))
    forwards, backwards = place(names, positions), place(names[::-1], positions[::-1])
    assert pairs(small, forwards) == pairs(small, backwards)


def test_a_new_lab_finds_all_rows_of_a_cap_with_mixed_names():
    dense = place(*montage("biosemi128"))
    ten_twenty = {own: name for name, own in BIOSEMI_128.items() if name[0] not in "CF"}
    mixed = place([ten_twenty.get(name, name) for name in dense.names], dense.positions)
    assert_array_equal(rows_on(dense, mixed), range(128))


def test_only_positions_in_another_frame_are_moved_for_drawing():
    names, positions = montage("biosemi64")
    info = mne.create_info(names, 100, "eeg").set_montage(ten_five_montage())
    own = sensor_positions(info)[1]
    assert_array_equal(head_positions(info)[1], own)
    for frame in FRAMES.values():
        for channel, position in zip(info["chs"], frame(own), strict=True):
            channel["loc"][:3] = position
        assert_allclose(head_positions(info)[1], positions, atol=1e-3)
