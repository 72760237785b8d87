"""Grand averages against MNE's, on the pooled subjects."""

from functools import partial

import mne
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mne_fcncp import ERSP, ITPC, Power
from mne_fcncp.evaluation import compare_groups, grand_average
from mne_fcncp.federation.maps import procedure

AXES = {"freqs": [8.0, 12.0, 20.0], "n_cycles": 2, "times": [0.1, 0.2, 0.3]}
ITPC = partial(ITPC, debias=True)


def same(ours, theirs):
    theirs = theirs.copy().pick(ours.ch_names)
    atol = 1e-9 * abs(theirs.data).max()
    np.testing.assert_allclose(ours.times, theirs.times, atol=1e-9)
    np.testing.assert_allclose(ours.data, theirs.data, 1e-6, atol)
    assert ours.nave == theirs.nave


def power_of(epochs):
    options = {"n_cycles": 2, "average": True, "decim": slice(60, 81, 10)}
    return epochs.compute_tfr("morlet", AXES["freqs"], **options)


@pytest.fixture
def subjects(make_epochs):
    return [make_epochs(seed, n_trials=8 + 2 * seed) for seed in range(7)]


@pytest.mark.parametrize("n_sites", [1, 3])
def test_averages_and_errors_equal_those_of_the_pooled_subjects(subjects, n_sites):
    sites = {f"site {k}": subjects[k::n_sites] for k in range(n_sites)}
    found = grand_average(Power(**AXES), sites if n_sites > 1 else subjects)
    assert list(found.tfr) == list(found.evoked) == ["left", "right"]
    for name in found.tfr:
        erps = [epochs[name].average() for epochs in subjects]
        maps = [power_of(epochs[name]) for epochs in subjects]
        same(found.evoked[name], mne.grand_average(erps))
        same(found.tfr[name], mne.grand_average(maps))
        for ours, own in ((found.evoked_error, erps), (found.tfr_error, maps)):
            errors = stats.sem([one.data for one in own])
            np.testing.assert_allclose(ours[name].data, errors, rtol=1e-6)
    assert (found.counts == 7).all(axis=None)


@pytest.mark.parametrize("measure", [ITPC, ERSP, partial(ERSP, baseline=None)])
def test_every_measure_is_averaged_a_few_electrodes_at_a_time(
    subjects, measure, monkeypatch
):
    monkeypatch.setattr(procedure, "BLOCK", 40)
    tensor = measure(**AXES).fit_transform(subjects).sel(condition="right")
    found = grand_average(measure(**AXES), [subjects[:3], subjects[3:]])
    np.testing.assert_allclose(found.tfr["right"].data, tensor.mean("subject"), 1e-9)
    np.testing.assert_allclose(found.tfr_error["right"].data, stats.sem(tensor), 1e-6)
    assert found.unit == ("" if measure is ITPC else "dB")


def test_groups_are_averaged_also_if_each_site_has_one(subjects):
    sites = {"clinic": subjects[:3], "campus": subjects[3:]}
    groups = {"clinic": ["patient"] * 3, "campus": ["control"] * 3 + [None]}
    with pytest.warns(RuntimeWarning, match="averages at site 'campus' for lack of"):
        found = grand_average(ITPC(**AXES), sites, groups)
    members = {"": subjects[:6], "/patient": subjects[:3], "/control": subjects[3:6]}
    for ending, own in members.items():
        expected = mne.grand_average([epochs["left"].average() for epochs in own])
        same(found.evoked[f"left{ending}"], expected)
    assert found.cells.loc["right/control"].tolist() == ["right", "control", 3]


def test_each_electrode_and_condition_has_the_subjects_who_have_it(make_epochs):
    caps = {"a": ["Fp1", "Cz", "Pz"], "b": ["pz", "CZ", "Oz"], "c": ["Cz", "Oz", "T7"]}
    sites = {
        site: [make_epochs(3 * k + n, names=names) for n in range(3)]
        for k, (site, names) in enumerate(caps.items())
    }
    sites["a"][0].info["bads"] = ["Pz"]
    sites["c"][0] = sites["c"][0]["left"]
    found = grand_average(ITPC(**AXES, missing="mask"), sites)
    counts = {"Cz": [9, 8], "Pz": [5, 5], "Oz": [6, 5]}
    assert found.counts.to_dict("list") == counts
    at_pz = [e["left"].average("Pz").data[0] for e in sites["a"][1:]]
    at_pz += [e["left"].average("pz").data[0] for e in sites["b"]]
    np.testing.assert_allclose(
        found.evoked["left"].get_data("Pz")[0], np.mean(at_pz, axis=0), atol=1e-15
    )


def test_erps_of_unlike_rates_and_windows_meet_on_the_slowest_axis(make_epochs):
    sites = {}
    for sfreq, window in ((100, (-0.5, 1.0)), (256, (-0.75, 0.75))):
        epochs = make_epochs(sfreq=sfreq, window=window)
        epochs._data = 1e-4 * epochs._data + 1e-5 * np.sin(40 * epochs.times)
        sites[sfreq] = [epochs]
    evoked = grand_average(ITPC(**AXES), sites).evoked["left"]
    assert evoked.info["sfreq"] == pytest.approx(100)
    assert evoked.times[[0, -1]] == pytest.approx([-0.5, 0.75])
    inner = evoked.copy().crop(-0.4, 0.5)
    np.testing.assert_allclose(1e5 * inner.data[0], np.sin(40 * inner.times), atol=1e-3)


def test_power_of_mixed_sensors_is_in_their_own_units(make_epochs):
    types = ["eeg", "eeg", "mag", "grad"]
    subjects = [make_epochs(n, names="ABCD", types=types) for n in range(4)]
    for epochs in subjects:
        epochs._data *= np.array([1, 1, 1e-8, 1e-6])[:, None]
    found = grand_average(Power(**AXES), [subjects[:2], subjects[2:]]).tfr["left"]
    expected = mne.grand_average([power_of(epochs["left"]) for epochs in subjects])
    np.testing.assert_allclose(found.data, expected.data, rtol=1e-6)
    assert found.get_channel_types() == types


def test_one_sites_averages_keep_its_own_positions(subjects):
    for epochs in subjects:
        epochs.set_montage("easycap-M1")
    found = grand_average(ITPC(**AXES), subjects)
    for average in (found.evoked["left"], found.tfr["left"]):
        places = [[c["loc"][:3] for c in e.info["chs"]] for e in (average, subjects[0])]
        np.testing.assert_allclose(*places)


def test_tensors_and_tfrs_have_maps_and_no_erps(subjects):
    tensor = ITPC(**AXES).fit_transform(subjects)
    found = grand_average(None, {"a": tensor[:3], "b": tensor[3:]})
    np.testing.assert_allclose(found.tfr["left"].data, tensor[:, 0].mean("subject"))
    assert found.evoked == {}
    tfrs = [{"left": power_of(epochs["left"])} for epochs in subjects]
    expected = mne.grand_average([own["left"] for own in tfrs])
    same(grand_average(Power(), tfrs).tfr["left"], expected)


def test_real_groups_equal_mnes_grand_average(data_path):
    root = data_path / "uci-visual"
    table = pd.read_csv(root / "participants.tsv", sep="\t")[::2]
    folders = [root / name for name in table["participant_id"]]
    measure = ITPC([10], times=[0.5], picks=["Oz", "P3", "P4"])
    found = grand_average(measure, [folders[::2], folders[1::2]], column="group")
    files = [next(f.glob("eeg/*_epo.fif")) for f in folders]
    for group, rows in table.reset_index().groupby("group").groups.items():
        erps = [mne.read_epochs(files[row])["match"].average() for row in rows]
        same(found.evoked[f"match/{group}"], mne.grand_average(erps))


def test_what_cannot_be_added_up_is_refused(subjects, make_epochs):
    others = [make_epochs(n, names=["F3", "F4"]) for n in range(10, 12)]
    with pytest.raises(ValueError, match="no electrode in common"):
        grand_average(ITPC(**AXES), [subjects, others])
    tensor = ITPC(**AXES).fit_transform(subjects)
    with pytest.raises(ValueError, match="'a' and 'b' differ in their times"):
        grand_average(None, {"a": tensor, "b": tensor[..., 1:]})
    with pytest.raises(ValueError, match=r"Site 'a': the tensor has the modes \['0'"):
        grand_average(None, {"a": tensor.values})
    with pytest.raises(ValueError, match="X is empty"):
        grand_average(None, {})


def test_a_site_with_other_conditions_is_named(subjects, make_epochs):
    events = {"LEFT": 1, "right": 2, "rest": 3}
    sites = {
        "a": subjects[:6],
        "b": [make_epochs(n, event_id=events) for n in range(6, 12)],
    }
    groups, measure = dict.fromkeys(sites, ["x", "y"] * 3), ERSP(**AXES)
    with pytest.warns(
        RuntimeWarning, match="'a' lacks 'rest' .* not in those averages"
    ):
        assert len(grand_average(measure, sites).notes) == 1
    with pytest.warns(RuntimeWarning, match="'a' lacks 'rest' .* test a contrast"):
        compare_groups(measure, sites, groups)
    assert not compare_groups(measure, sites, groups, contrast={"left": 1}).notes
