import copy

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_fcncp.fusion import CoupledGenerator


def fit(subjects, **params):
    return CoupledGenerator(3, **params).fit(subjects)


def assert_same(first, second):
    assert_allclose(first.generator_.values, second.generator_.values, atol=2e-3)
    assert_allclose(first.loss_, second.loss_, rtol=1e-3)


def test_every_form_of_a_subject_gives_the_same_fit(plant, tmp_path):
    epochs = plant(n_trials=4).subjects
    lists = [one.average(by_event_type=True) for one in epochs]
    expected = fit(lists)
    mne.write_evokeds(tmp_path / "ann-ave.fif", lists[0])
    epochs[1].save(tmp_path / "bob-epo.fif")
    assert_same(fit(epochs), expected)
    assert_same(
        fit([{"a": one["a"], "b": one["b"].average()} for one in epochs]), expected
    )
    mixed = fit(
        [tmp_path / "ann-ave.fif", str(tmp_path / "bob-epo.fif"), lists[2][::-1]]
    )
    assert_same(mixed, expected)
    assert list(mixed.explained_.index) == ["ann-ave", "bob-epo", "3"]


def test_a_flat_list_is_conditions_or_subjects_by_its_comments(plant):
    subjects = plant().subjects
    assert fit(subjects[0]).mixing_.shape == (1, 2, 3, 2, 60)
    assert fit([subject[0] for subject in subjects]).mixing_.shape == (3, 2, 3, 1, 60)
    with pytest.raises(ValueError, match="could be subjects or conditions"):
        fit(subjects[0] + subjects[1])
    subjects[1][1].info["subject_info"] = {"his_id": "other"}
    with pytest.raises(ValueError, match="could be subjects or conditions"):
        fit([subjects[0][0], subjects[1][1]])


def test_averages_of_unequal_mixtures_are_subjects(plant):
    first, second = plant(n_subjects=2, n_trials=4).subjects
    evokeds = [first.average(), second[1:].average()]
    assert evokeds[0].comment != evokeds[1].comment
    assert fit(evokeds).mixing_.shape == (2, 2, 3, 1, 60)


def test_conditions_match_by_name_or_tag_not_by_code(plant):
    epochs = plant(n_trials=4).subjects
    expected = fit(epochs)
    epochs[1].events[:, 2] = [7, 7, 8, 8, 1, 1, 1, 1]
    epochs[1].event_id = {"b": 1, "a/x": 7, "a/y": 8}
    assert_same(fit(epochs, conditions=["a", "b"]), expected)
    with pytest.raises(ValueError, match=r"Subject '1' has no trials of \['a/x', 'a/y"):
        fit(epochs)


def test_lazy_epochs_count_the_trials_that_survive_and_stay_lazy(plant):
    (epochs,) = plant(n_subjects=1, n_trials=4).subjects
    data = np.hstack(epochs.get_data())
    data[0, 20] = 1.0
    events = epochs.events.copy()
    events[:, 0] = 10 + 60 * np.arange(8)
    raw = mne.io.RawArray(data, epochs.info)
    lazy = mne.Epochs(
        raw, events, epochs.event_id, -0.1, 0.49, None, reject={"eeg": 0.1}
    )
    found = fit(lazy)
    assert [evoked.nave for evoked in found.reconstruct(1).values()] == [3, 4]
    assert (lazy.preload, len(lazy.events)) == (False, 8)
    assert_same(found, fit(epochs[1:]))


def test_channel_order_case_and_extras_do_not_matter_and_input_is_kept(plant):
    subjects = plant().subjects
    expected = fit(subjects)
    extras = mne.create_info(["EOG", "STI", "REF"], 100.0, ["eog", "stim", "ref_meg"])
    for evoked in subjects[1]:
        evoked.reorder_channels(evoked.ch_names[::-1]).rename_channels(str.upper)
        evoked.add_channels([mne.EvokedArray(np.ones((3, 60)), extras, -0.1)], True)
    before = copy.deepcopy(subjects)
    found = fit(subjects)
    assert_allclose(found.maps_, expected.maps_, rtol=1e-6)
    assert_allclose(
        found.reconstruct(2)["a"].data[::-1],
        expected.reconstruct(2)["a"].data,
        rtol=1e-5,
    )
    assert subjects[1][0].ch_names == before[1][0].ch_names
    assert_array_equal(subjects[1][0].data, before[1][0].data)


def test_bad_channels_and_absent_modalities_are_missing_for_that_subject_only(plant):
    subjects = plant().subjects
    for first, second in zip(subjects[0], subjects[1], strict=True):
        first.pick("eeg")
        second.info["bads"] = ["Cz"]
        second.data[5] = np.nan
    found = fit(subjects)
    assert np.isnan(found.maps_).any("component").sum("channel").values.tolist() == [
        16,
        1,
        0,
    ]
    assert np.isnan(found.explained_.loc["1", "mag"])
    assert np.nanmin(found.explained_) > 0.98
    assert "Cz" not in found.reconstruct(2)["a"].ch_names
    assert found.info_.ch_names == subjects[2][0].ch_names


def test_constant_and_partly_bad_channels_are_left_out_with_a_warning(plant):
    subjects = plant().subjects
    for evoked in subjects[1]:
        evoked.data[5] = 1.0
    with pytest.warns(RuntimeWarning, match=r"Subject '2'.*constant channels \['Cz'\]"):
        assert np.isnan(fit(subjects).maps_[1, 5]).all()
    subjects[1][1].info["bads"] = ["Cz"]
    with pytest.warns(RuntimeWarning, match=r"Subject '2'.*\['Cz'\], bad or absent"):
        assert np.isnan(fit(subjects).maps_[1, 5]).all()


def test_different_windows_are_cropped_to_the_common_one(plant):
    subjects = plant().subjects
    cropped = [[e.copy().crop(0, 0.45) for e in subject] for subject in subjects]
    subjects[1][0].crop(0, None)
    subjects[2][1].crop(None, 0.45)
    assert_array_equal(fit(subjects).generator_, fit(cropped).generator_)


def set_entries(evoked, value):
    evoked.data = evoked.data.astype(type(value))
    evoked.data[5, 3] = value


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda e: set_entries(e, np.nan), r"'2', condition 'a': \['Cz'\] hold NaN"),
        (lambda e: set_entries(e, np.inf), r"'2', condition 'a': \['Cz'\] hold NaN"),
        (lambda e: set_entries(e, 1j), "'2', condition 'a': the data are complex"),
        (lambda e: e.data.fill(0), "'2': no good channel varies"),
        (lambda e: e.resample(200), "'2', condition 'a' is sampled at 200 Hz.*100 Hz"),
        (lambda e: e.shift_time(0.004), "'2', condition 'a' is sampled at 100 Hz"),
        (lambda e: e.shift_time(5), "share no time window: subject '2'"),
        (lambda e: e.info["bads"].extend(e.ch_names), "'2': every picked channel"),
        (lambda e: e.set_channel_types({"Cz": "seeg"}), "'2': 'Cz' is of type 'seeg'"),
        (lambda e: setattr(e, "comment", "a"), "'2' has two entries named 'a'"),
    ],
)
def test_unusable_responses_are_refused_by_name(plant, spoil, message):
    subjects = plant().subjects
    for evoked in subjects[1]:
        spoil(evoked)
    with pytest.raises(ValueError, match=message):
        fit(subjects)


def test_other_things_are_refused(info, tmp_path):
    with pytest.raises(TypeError, match=r"got RawArray.*mne\.Epochs"):
        fit(mne.io.RawArray(np.ones((28, 9)), info))
    with pytest.raises(TypeError, match="got ndarray"):
        fit(np.ones((3, 28, 9)))
    with pytest.raises(ValueError, match="X is empty"):
        fit([])
    with pytest.raises(FileNotFoundError, match="Subject 'ann': there is no file"):
        fit({"ann": tmp_path / "ann-ave.fif"})
    (tmp_path / "ann-ave.fif").write_bytes(b"not a FIF file, though named like one")
    with pytest.raises(ValueError, match="Subject 'ann': cannot read"):
        fit({"ann": tmp_path / "ann-ave.fif"})


def test_new_subjects_must_fit_the_model(plant):
    subjects = plant().subjects
    model = fit(subjects)
    with pytest.raises(ValueError, match=r"needs the samples at 100 Hz from -0\.1"):
        model.transform([[evoked.crop(0) for evoked in subjects[0]]])
    with pytest.raises(ValueError, match="none of the model's channels"):
        model.transform(
            [[e.rename_channels(lambda name: f"x{name}") for e in subjects[1]]]
        )


def test_a_constant_channel_is_noticed_after_filtering(plant):
    subjects = plant().subjects
    for evoked in subjects[1]:
        evoked.data[5] = 3e-3
        assert np.ptp(evoked.filter(None, 30).data[5]) > 0  # rounding noise
    with pytest.warns(RuntimeWarning, match=r"constant channels \['Cz'\]"):
        assert np.isnan(fit(subjects).maps_[1, 5]).all()


def test_other_conditions_than_the_fitted_ones_are_refused(plant):
    subjects = plant().subjects
    with pytest.raises(ValueError, match=r"no trials of \['b'\].*fit with conditions="):
        fit(subjects).transform({"new": subjects[0][:1]})
