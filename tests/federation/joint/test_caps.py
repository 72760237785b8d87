import mne
import numpy as np
import pytest

from mne_fcncp.datasets.simulated_tensors import cap_info
from mne_fcncp.federation.joint.caps import Cap, common_cap
from mne_fcncp.inputs.electrodes import match_caps


def cap(montage, picks=None):
    info = cap_info(montage, 100)
    info = mne.pick_info(info, mne.pick_channels(info.ch_names, picks or []))
    return Cap.of(info.ch_names, info)


def pairs(first, second):
    rows = match_caps([first, second]).rows
    theirs = dict(zip(rows[1], second.names, strict=True))
    return {n: theirs[r] for n, r in zip(first.names, rows[0], strict=True) if r >= 0}


def test_names_match_in_any_order_and_case_without_positions():
    found = pairs(Cap.of(["Fp1", "Cz", "Oz"], None), Cap.of(["CZ", "Pz", "FP1"], None))
    assert found == {"Fp1": "FP1", "Cz": "CZ"}


def test_an_egi_net_matches_by_position_and_the_common_names_are_the_10_20_ones():
    net, ten_twenty = cap("GSN-HydroCel-129"), cap("biosemi32")
    found = pairs(ten_twenty, net)
    assert len(found) >= 30
    # EGI's own equivalents
    assert [found[name] for name in ("Pz", "Cz", "Fp1")] == ["E62", "Cz", "E22"]
    common = common_cap([net, ten_twenty], match_caps([net, ten_twenty]))
    assert set(common.names) <= set(ten_twenty.names)


def test_a_name_that_means_another_place_is_not_trusted():
    # On BioSemi's 128-channel cap, C3 is near the vertex and to the right.
    found = pairs(cap("biosemi64"), cap("biosemi128"))
    assert found["C3"] == "D19"
    assert found["Cz"] == "A1"


def test_neighbours_within_one_naming_system_stay_apart():
    first, second = (cap("biosemi64", ["Fz", "Pz", name]) for name in ("C1", "Cz"))
    near = second.positions[second.names.index("Cz")] + [-0.005, 0, 0]
    first.positions[first.names.index("C1")] = near
    assert pairs(first, second) == {"Fz": "Fz", "Pz": "Pz"}


def test_the_size_of_a_head_does_not_travel():
    info = cap_info("biosemi16", 100)
    plain = Cap.of(info.ch_names, info).positions
    for channel in info["chs"]:
        channel["loc"][:3] = 1.2 * channel["loc"][:3] - [0, 0, 0.2 * 0.04]
    assert Cap.of(info.ch_names, info).positions == pytest.approx(plain, abs=1.1e-3)
    assert np.ptp(np.linalg.norm(plain - [0, 0, 0.04], axis=1)) < 2e-3


@pytest.mark.parametrize("kind", ["seeg", "ecog", "dbs"])
def test_the_places_of_implanted_electrodes_do_not_travel(kind):
    info = cap_info("biosemi16", 100).set_channel_types({"Cz": kind})
    sent = Cap.of(info.ch_names, info).positions.any(axis=1)
    assert np.array(info.ch_names)[~sent].tolist() == ["Cz"]
