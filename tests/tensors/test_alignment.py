import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_fcncp.tensors import ITPC, Power, TrialPower, site_tensors

AXES = {"freqs": [8, 20], "n_cycles": 3, "times": [0.0, 0.3]}


def at_oslo(subjects, measure=ITPC, **options):
    return site_tensors(measure(**AXES, **options), {"oslo": subjects})[1]["oslo"]


@pytest.mark.parametrize("measure", [ITPC, Power])
@pytest.mark.parametrize("level", [0.0, 3e-3])
def test_a_flat_trial_is_left_out_for_its_channel_only(make_epochs, measure, level):
    clean, epochs = make_epochs(), make_epochs()
    epochs.get_data(copy=False)[0, 1] = level
    expected = at_oslo(clean, measure).values
    expected[:, :, 1] = at_oslo(clean[1:], measure)[:, :, 1]
    assert_allclose(at_oslo(epochs, measure), expected, atol=1e-5 * expected.max())


@pytest.mark.parametrize("kind", ["zero", "constant", "filtered", "tfr", "itc"])
def test_a_constant_channel_is_bad(make_epochs, kind):
    subject = make_epochs(event_id={"cue": 1})
    subject.get_data(copy=False)[:, 1] = 0 if kind == "zero" else 3e-3
    if kind == "filtered":
        subject.filter(None, 30)
    elif kind == "tfr":
        subject = subject.compute_tfr("morlet", [8, 20], n_cycles=3, output="complex")
    elif kind == "itc":
        _, subject = subject.compute_tfr(
            "morlet", [8, 20], n_cycles=3, average=True, return_itc=True
        )
    with pytest.warns(RuntimeWarning, match="Site 'oslo', subject 1: 'Cz' is flat"):
        assert at_oslo(subject).channel.values.tolist() == ["Fp1", "Pz", "Oz"]


def test_an_all_zero_site_is_refused(make_epochs):
    with pytest.raises(ValueError, match=r"'oslo', subject 1: 'Fp1', .* are flat"):
        at_oslo(make_epochs().apply_function(lambda x: 0 * x))


def test_differing_bads_give_the_common_channels_with_a_warning(make_epochs):
    subjects = [make_epochs(0), make_epochs(1), make_epochs(2)]
    expected = at_oslo(subjects).sel(channel=["Fp1", "Oz"])
    subjects[1].info["bads"] = ["Cz"]
    subjects[2].drop_channels("Pz")
    message = "'oslo', subject 2: 'Cz' is bad.*subject 3: 'Pz' is absent.*2 of 4"
    with pytest.warns(RuntimeWarning, match=message):
        assert_allclose(at_oslo(subjects), expected, atol=1e-6)


@pytest.mark.parametrize("missing", ["common", "mask"])
def test_a_channel_that_all_mark_as_bad_goes_quietly(make_epochs, missing):
    subjects = [make_epochs(0), make_epochs(1)]
    for epochs in subjects:
        epochs.info["bads"] = ["Cz"]
    assert "Cz" not in at_oslo(subjects, missing=missing).channel


def test_a_mask_has_nan_exactly_where_data_lack(make_epochs):
    subjects = [make_epochs(seed) for seed in range(3)]
    expected = at_oslo(subjects).values
    subjects[0].drop_channels("Pz")
    subjects[1].info["bads"] = ["Cz"]
    subjects[1].get_data(copy=False)[:, 1] = np.nan
    subjects[2] = subjects[2]["right"]
    expected[0, :, 2] = expected[1, :, 1] = expected[2, 0] = np.nan
    tensor = at_oslo(subjects, missing="mask")
    assert_allclose(tensor, expected, atol=1e-6)
    assert tensor.attrs["missing"] == "mask"
    assert tensor.n_trials.values[2].tolist() == [0, 6]
    trials = at_oslo(subjects, TrialPower, missing="mask")
    assert np.isnan(trials).all(["frequency", "time"]).sum() == 24


def test_a_new_subject_needs_the_fitted_channels_or_a_mask(make_epochs):
    new = make_epochs(1)
    new.info["bads"] = ["Cz"]
    with pytest.raises(ValueError, match=r"Subject 1: .*'Cz' is bad.*mask"):
        ITPC(**AXES).fit(make_epochs()).transform(new)
    tensor = ITPC(**AXES, missing="mask").fit(make_epochs()).transform(new)
    assert np.isnan(tensor.values[0, 0, :, 0, 0]).tolist() == [0, 1, 0, 0]


@pytest.mark.parametrize("odd", [0, 2])
def test_channel_order_and_case_do_not_matter(make_epochs, odd):
    subjects = [make_epochs(seed) for seed in range(3)]
    expected = at_oslo(subjects)
    subjects[odd].reorder_channels(["Oz", "Fp1", "Pz", "Cz"]).rename_channels(str.upper)
    assert at_oslo(subjects).identical(expected)


def test_channels_that_differ_only_in_case_stay_apart(make_epochs):
    tensor = at_oslo(make_epochs(names=["A1", "a1", "B", "C"]))
    assert_array_equal(tensor, at_oslo(make_epochs()))


@pytest.mark.filterwarnings("ignore:.*holds the same trials")  # on purpose
def test_conditions_are_matched_by_name(make_epochs):
    recoded = make_epochs(event_id={"left": 7, "right": 1})
    recoded.event_id = {"right": 1, "left": 7}
    tensor = at_oslo([recoded, make_epochs()])
    assert tensor.condition.values.tolist() == ["left", "right"]
    assert_array_equal(tensor[0], tensor[1])


def test_conditions_may_be_tags_in_a_chosen_order(make_epochs):
    epochs = make_epochs(event_id={"a/left": 1, "a/right": 2, "v/left": 3})
    tensor = at_oslo(epochs, conditions=["right", "left"])
    assert tensor.n_trials.values.tolist() == [[4, 8]]
    assert_array_equal(tensor[0, 1], at_oslo({"left": epochs["left"]})[0, 0])


def test_a_lacking_condition_is_refused_by_name(make_epochs):
    subjects = [make_epochs(), make_epochs(1).drop(range(1, 12, 2))]
    with pytest.raises(ValueError, match=r"'oslo', subject 2: .*condition 'right'"):
        at_oslo(subjects)
    with pytest.raises(ValueError, match=r"'oslo', subject 1: .*'up'"):
        at_oslo(subjects, conditions=["left", "up"], missing="mask")
    with pytest.raises(ValueError, match=r"its conditions are \['left', 'right'\]"):
        at_oslo(subjects, conditions="Left")


@pytest.mark.parametrize(
    ("picks", "expected"),
    [
        (None, "A E F"),
        ("meg", "E F"),
        (["eeg", "eog"], "A B"),
        (["f", "A"], "F A"),
        (np.array([0, -1]), "A F"),
        (slice(1, 3), "B C"),
    ],
)
def test_picks(make_epochs, picks, expected):
    types = ["eeg", "eog", "stim", "misc", "mag", "grad"]
    tensor = at_oslo(make_epochs(names="ABCDEF", types=types), picks=picks)
    assert tensor.channel.values.tolist() == expected.split()


@pytest.mark.parametrize("picks", ["meg", ["Cz", "nose"], [4], [], 0.5])
def test_picks_that_select_nothing_are_refused(make_epochs, picks):
    with pytest.raises(ValueError, match=r"Site 'oslo', subject 1: .*pick"):
        at_oslo(make_epochs(), picks=picks)


def test_positions_come_from_a_subject_that_has_them(make_epochs):
    placed = make_epochs().set_montage(mne.channels.make_standard_montage("biosemi32"))
    info = ITPC(**AXES).fit([make_epochs(1), placed]).info_
    assert_array_equal(info["chs"][0]["loc"], placed.info["chs"][0]["loc"])
