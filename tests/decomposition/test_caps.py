"""Unlike caps and coordinates, from the recordings to the components and reports."""

import warnings
from html import unescape

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_fcncp import FCNCP, ITPC, NCP, JointNCP, Power, read_fcncp
from mne_fcncp.artifacts.detection import _frontal_channels
from mne_fcncp.datasets.simulated_tensors import cap_info, positions
from mne_fcncp.decoding.transfer.regions import sensor_directions
from mne_fcncp.decoding.trials import read_trials
from mne_fcncp.federation.joint.layout import describe
from mne_fcncp.fusion.responses import gather
from mne_fcncp.messaging.codec import pack
from mne_fcncp.study import check_site, init_study
from mne_fcncp.viz import view_of
from mne_fcncp.viz.report.electrodes import electrodes_html

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

AXES = {"freqs": [6.0, 8.0, 10.0], "times": [0.1, 0.25, 0.4], "n_cycles": 3}
MEASURE = ITPC(**AXES, debias=True, missing="mask")
QUICK = {"measure": MEASURE, "n_init": 1, "max_iter": 8, "random_state": 0}
QUARTER = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])


def subjects(montage, peak, first=0, count=3):
    """Return subjects with an 8 Hz burst around the electrode ``peak``."""
    info, times = cap_info(montage, 50), np.arange(-25, 50) / 50
    offsets = positions(info) - positions(info)[info.ch_names.index(peak)]
    gains = np.exp(-(offsets**2).sum(axis=1) / 0.02**2)
    burst = np.sin(2 * np.pi * 8 * times) * np.exp(-(((times - 0.25) / 0.12) ** 2))
    shape = (count, 16, len(gains), len(times))
    data = np.random.default_rng(first).normal(size=shape) + 3 * np.outer(gains, burst)
    return [mne.EpochsArray(1e-5 * own, info.copy(), tmin=-0.5) for own in data]


def moved(recordings, change):
    copies = [epochs.copy() for epochs in recordings]
    for epochs in copies:
        for channel, new in zip(
            epochs.info["chs"], change(positions(epochs.info)), strict=True
        ):
            channel["loc"][:3] = new
    return copies


def bare(recordings):
    return moved(recordings, lambda own: np.nan * own)


def as_in_eeglab(own):
    return 1000 * (own - own.mean(axis=0)) @ QUARTER


@pytest.fixture(scope="module")
def labs():
    return {
        "named": subjects("biosemi32", "C3"),
        "<b>": subjects("biosemi128", "D19", 1),
        "net": moved(subjects("GSN-HydroCel-129", "E36", 2), as_in_eeglab),
    }


@pytest.fixture(scope="module")
def model(labs):
    return JointNCP(1, **QUICK).fit(labs)


def test_three_makers_caps_share_one_response(model):
    assert model.summary()["peak_channel"].tolist() == ["C3"]
    assert model.presence_.all(axis=None)


def test_real_sites_give_the_same_components_in_any_coordinates(data_path):
    files = sorted((data_path / "uci-visual").glob("sub-*/eeg/*_epo.fif"))
    every = [mne.read_epochs(file).decimate(4, verbose="error") for file in files[::3]]
    sites = {"a": every[0::3], "b": every[1::3], "c": every[2::3]}
    changed = {
        "a": moved(sites["a"], as_in_eeglab),
        "b": moved(sites["b"], lambda own: 1.2 * own + [0, 0.02, -0.04]),
        "c": bare(sites["c"]),
    }
    for unlike in (sites, changed):  # so that the smoothing of maps has a part
        unlike["c"] = [e.copy().drop_channels(["OZ", "F3"]) for e in unlike["c"]]
    measure = ITPC(
        [6, 9, 12], n_cycles=2, times=[0.3, 0.4, 0.5], debias=False, missing="mask"
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*is flat|.*are flat")
        plain, found = (
            JointNCP(2, **QUICK | {"measure": measure}).fit(s) for s in (sites, changed)
        )
    assert len(found.coords_["channel"]) == 61
    for mode, profiles in plain.shared_.items():
        assert_allclose(found.shared_[mode], profiles, rtol=0, atol=1e-6)
    for site, loadings in plain.loadings_.items():
        assert_allclose(found.loadings_[site], loadings, rtol=0, atol=1e-6)


@pytest.mark.slow
def test_a_new_lab_is_projected_whatever_its_coordinates(model, labs, tmp_path):
    model.save(tmp_path / "model-fcncp.h5")
    again = read_fcncp(tmp_path / "model-fcncp.h5")
    for new in (labs["<b>"], subjects("easycap-M1", "C3", 5)):
        expected = model.project(new)
        assert expected.min() > 0.5
        for other in (moved(new, as_in_eeglab), bare(new)):
            assert_array_equal(again.project(other), expected)


def test_a_model_that_kept_eeglab_s_coordinates_still_projects(labs):
    """Before 0.3, the cap held directions from a centre that EEGLAB's lacks."""
    sites = {"a": labs["named"], "b": subjects("biosemi32", "C3", 7)}
    old = JointNCP(1, **QUICK).fit(sites)
    expected, layout = old.project(labs["<b>"]), old._run_["arrangement"]["layout"]
    centre = np.array([0, 0, 0.04])
    offsets = (layout["cap"]["positions"] - centre) @ QUARTER - centre
    offsets /= np.linalg.norm(offsets, axis=1, keepdims=True)
    layout["cap"]["positions"] = (centre + 0.095 * offsets).round(3)
    del layout["standard_head"]
    assert_array_equal(old.project(labs["<b>"]), expected)


def test_a_known_cap_s_layout_says_nothing_of_the_head(labs):
    noise = np.random.default_rng(0).normal(0, 0.003, (128, 3))
    head = moved(labs["<b>"], lambda own: own * [0.9, 1.1, 1] + noise)
    sent = [pack(describe(MEASURE.fit_transform(s), True)) for s in (head, labs["<b>"])]
    assert sent[0] == sent[1]


def test_a_few_picked_electrodes_keep_their_places(labs):
    sites = {
        site: MEASURE.fit_transform(labs[site]).sel(channel=names)
        for site, names in {"named": ["C3", "F4"], "<b>": ["C4", "D19"]}.items()
    }
    rows = JointNCP(1, n_init=1).fit(sites)._run_["arrangement"]["rows"]
    assert rows["named"][0] == rows["<b>"][0][::-1] and -1 not in rows["named"][0]


def test_a_guessed_cap_and_few_matches_give_warnings(labs):
    sites = {"named": labs["named"], "bdf": bare(labs["<b>"])}
    with pytest.warns(RuntimeWarning, match="'bdf' has no positions.* BioSemi 128"):
        found = JointNCP(1, **QUICK).fit(sites)
    assert found.summary()["peak_channel"].tolist() == ["C3"]
    sites = {
        "a": [e.pick(range(20)) for e in subjects("biosemi32", "C3", 1)],
        "b": [e.pick(range(14, 32)) for e in subjects("biosemi32", "C3", 2)],
    }
    with pytest.warns(RuntimeWarning, match="only 6 of its") as caught:
        found = JointNCP(1, **QUICK).fit(sites)
    assert sum("only 6" in str(each.message) for each in caught) == 2
    assert "only 6 of its 20" in electrodes_html(view_of(found).caps(), "")


def test_mirrored_positions_give_a_warning_that_names_the_site(labs):
    sites = {
        "a": labs["named"],
        "b": moved(subjects("biosemi16", "C3", 3), lambda own: own * [-1, 1, 1]),
    }
    with pytest.warns(RuntimeWarning, match="Site 'b'.*mirror image"):
        found = JointNCP(1, **QUICK).fit(sites)
    assert found.summary()["peak_channel"].tolist() == ["C3"]


def test_a_subject_with_another_maker_s_cap_is_matched_within_its_site(labs):
    mixed = [labs["<b>"][0], *labs["named"]]
    with pytest.warns(RuntimeWarning, match="BioSemi 128.*32 of the 32"):
        tensor = MEASURE.fit_transform(mixed)
    alone = MEASURE.fit_transform(mixed[:1])
    assert tensor["channel"].values.tolist() == labs["named"][0].ch_names
    assert_allclose(
        tensor[0].sel(channel=["C3", "Cz"]), alone[0].sel(channel=["D19", "A1"])
    )
    # The halves of the trials, on which presence is tested, are matched too.
    other = [*labs["named"][:2], *labs["<b>"][:2]]
    sites = {"a": subjects("biosemi32", "C3", 9), "b": other}
    renamed = [
        e.copy().pick(["D19"]).rename_channels({"D19": "C3"}) for e in labs["<b>"][:2]
    ]
    measure = ITPC(**AXES, debias=True, picks=["C3"])
    with pytest.warns(RuntimeWarning, match="usual one"):
        found = JointNCP(1, **QUICK | {"measure": measure}).fit(sites)
    same = JointNCP(1, **QUICK | {"measure": measure})
    same.fit(sites | {"b": [*other[:2], *renamed]})
    assert_allclose(found.by_site_["p_value"], same.by_site_["p_value"])


def test_unknown_caps_that_share_only_their_numbers_are_refused():
    small, large = subjects("mgh60", "EEG030"), subjects("mgh70", "EEG030", 1)
    for change in (list, bare):
        if change is bare:
            small = [e.copy().pick(range(32)) for e in small]
        with pytest.raises(ValueError, match=r"Subject 1 and .* 4 have unlike caps"):
            MEASURE.fit(change([*small, large[0]]))
    with pytest.raises(ValueError, match="no channel in common"):
        JointNCP(1, **QUICK).fit({"a": bare(small), "b": bare(large)})


@pytest.mark.slow
def test_one_subject_s_larger_cap_changes_nothing(labs):
    large = subjects("biosemi64", "C3", 3)
    cut = large[0].copy().pick(labs["named"][0].ch_names)
    other = subjects("biosemi64", "C3", 4)
    with pytest.warns(RuntimeWarning, match="'a': Left out.*2 of the 4.*24 more"):
        found = JointNCP(1, **QUICK).fit({"a": [*labs["named"], large[0]], "b": other})
    plain = JointNCP(1, **QUICK).fit({"a": [*labs["named"], cut], "b": other})
    assert len(found.coords_["channel"]) == 32
    assert_allclose(found.shared_["channel"], plain.shared_["channel"], atol=1e-9)
    assert "Left out, since fewer than 2" in electrodes_html(view_of(found).caps(), "")
    # In projection, no subject depends on the others.
    wide = JointNCP(1, **QUICK).fit({"a": large, "b": other})
    among = wide.project([*labs["named"], large[0]])[-1]
    assert_allclose(among, wide.project(large[:1])[0], rtol=1e-6)


def test_two_subjects_of_many_are_too_few_for_a_channel():
    tensor = Power(**AXES, missing="mask").fit_transform(subjects("biosemi16", "C3"))
    tensor = tensor.isel(subject=[0, 1, 2] * 8).assign_coords(subject=range(24))
    tensor[2:, :, 0] = tensor[3:, :, 1] = np.nan
    with pytest.warns(RuntimeWarning, match="fewer than 3 of the 24.*: 'Fp1'.$"):
        assert len(NCP(1, n_init=1).fit(tensor).components_.coords["channel"]) == 15


def test_ncp_transforms_another_cap_by_position(labs):
    fitted = NCP(1, **QUICK).fit(labs["named"])
    ratio = fitted.transform(labs["<b>"]) / fitted.transform(labs["named"])
    assert_allclose(ratio, 1, atol=0.3)


def test_coupled_channels_must_be_the_same_electrodes(labs):
    small = subjects("GSN-HydroCel-64_1.0", "E20")
    measure = ITPC(**AXES, debias=True, picks=small[0].ch_names)
    coupled = FCNCP(1, 1, coupled_modes=("channel", "frequency"), measure=measure)
    with pytest.raises(ValueError, match=r"coupled.*HydroCel 64; EGI HydroCel 128"):
        coupled.fit({"a": small, "b": labs["net"]})
    with pytest.warns(RuntimeWarning, match="not the electrodes of those names"):
        ITPC(**AXES, picks=["C3", "C4"]).fit(labs["<b>"])


def test_the_companions_see_the_same_caps(labs):
    net = subjects("GSN-HydroCel-64_1.0", "E20")[0]
    larger = labs["net"][0].copy().pick(net.ch_names)
    with pytest.raises(ValueError, match="unlike caps"):
        read_trials([net, larger])
    with pytest.raises(ValueError, match="Subject 'b' and the others have unlike"):
        gather({"a": {"x": net}, "b": {"x": larger}}, None)
    plain = labs["<b>"][0]
    for (other,) in (moved([plain], as_in_eeglab), bare([plain])):
        expected = sensor_directions(plain.info)
        assert_allclose(sensor_directions(other.info), expected, atol=0.01)
    front = _frontal_channels(labs["net"][0].info, np.arange(129))
    assert {"E9", "E22"} <= set(np.array(labs["net"][0].ch_names)[front])


def test_the_report_lists_every_match(model):
    html = electrodes_html(view_of(model).caps(), "")
    assert "<b>" not in html
    for text in ("BioSemi 128", "EGI HydroCel 128", "D19 as C3", "E36 as C3", "<b>"):
        assert text in unescape(html)


def test_the_check_names_the_cap_and_what_is_left_out(labs, tmp_path):
    (tmp_path / "study.toml").write_text(
        'name = "caps"\nsites = ["a", "b", "c"]\njoint = { n_components = 1 }\n'
        "measure = { freqs = [8, 12], n_cycles = 3, times = [0, 0.1, 0.2] }\n"
    )
    init_study(tmp_path / "study.toml", tmp_path / "kits")
    policy = tmp_path / "kits" / "a" / "policy.toml"
    policy.write_text(policy.read_text().replace("allow = []", 'allow = ["totals"]'))
    own = bare(subjects("biosemi128", "D19", count=5))
    for number, epochs in enumerate(own):
        epochs.info["bads"] = ["A5", "B7"][: 1 + bool(number)]
    with pytest.warns(RuntimeWarning, match="'B7'"):
        text = check_site(tmp_path / "kits" / "a", own)
    assert "Electrodes: 126 (BioSemi 128, going by its numbering alone)" in text
    assert "'A5' is bad" in text
    assert "fewer than 2 of the 5 subjects have data there: 'B7'" in text
