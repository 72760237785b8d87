import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_fcncp.artifacts import TensorDenoiser, relative_rmse


def cleaned(raw, fit_blinks):
    denoiser = fit_blinks(raw)
    assert denoiser.exclude
    return denoiser.apply(raw.copy())


@pytest.mark.parametrize("unit", [1e6, 1e-9])
def test_units_do_not_matter(case, denoiser, fit_blinks, unit):
    scaled = mne.io.RawArray(case.raw.get_data() * unit, case.raw.info)
    result = cleaned(scaled, fit_blinks).get_data() / unit
    assert_allclose(result, denoiser.apply(case.raw).get_data(), atol=1e-7)


def test_offsets_and_drifts_do_not_matter(case, denoiser, fit_blinks):
    offsets, slopes = np.random.default_rng(0).standard_normal((2, 20, 1))
    data = case.raw.get_data() + 2e-2 * offsets + 5e-6 * slopes * case.raw.times
    drifting = fit_blinks(mne.io.RawArray(data, case.raw.info))
    expected = denoiser.apply(case.raw.copy())
    assert relative_rmse(expected, drifting.apply(case.raw)) < 0.05


def test_channel_order_and_case_do_not_matter(case, denoiser):
    names = case.raw.ch_names
    other = case.raw.copy().reorder_channels(names[::-1]).rename_channels(str.upper)
    result = denoiser.apply(other).get_data()[::-1]
    assert_allclose(result, denoiser.apply(case.raw).get_data(), atol=1e-15)


def test_types_of_different_scale_are_cleaned_together(case, fit_blinks):
    info = mne.create_info(case.raw.ch_names, 160, ["eeg", "mag"] * 10)
    units = np.array([1, 1e-8] * 10)[:, None]
    raw, clean = (
        mne.io.RawArray(r.get_data() * units, info) for r in (case.raw, case.clean)
    )
    result = cleaned(raw, fit_blinks)
    for kind in ("eeg", "mag"):
        assert relative_rmse(clean, result, picks=kind) < 0.3


def test_bad_flat_and_other_channels_are_left_alone(case, fit_blinks):
    raw = case.raw.set_channel_types(
        {"O1": "misc", "O2": "stim"}, on_unit_change="ignore"
    )
    raw.info["bads"] = ["Cz"]
    raw["Cz"], raw["Pz"] = np.nan, 1e-3
    with pytest.warns(RuntimeWarning, match="'Pz' is constant"):
        result = cleaned(raw, fit_blinks)
    others = ["O1", "O2", "Cz", "Pz"]
    assert_array_equal(result.get_data(others), raw.get_data(others))
    assert relative_rmse(case.clean, result, picks=["Fp1", "Fp2"]) < 0.7


def test_a_channel_that_goes_bad_later_does_not_spread(case, denoiser):
    case.raw["F3"] = noise = np.random.default_rng(0).standard_normal(case.raw.n_times)
    case.raw.info["bads"] = ["F3"]
    denoiser.apply(case.raw)
    assert_array_equal(case.raw.get_data("F3")[0], noise)
    assert relative_rmse(case.clean, case.raw) < 0.3


def test_nan_is_refused_until_annotated_and_never_spreads(case, fit_blinks):
    case.raw["Cz", 1600:1760] = np.nan
    case.raw.crop(2)
    with pytest.raises(ValueError, match=r"'Cz' is nan at 8\.000 s.*annotate_nan"):
        fit_blinks(case.raw)
    denoiser = fit_blinks(case.raw.set_annotations(mne.Annotations(8, 1, "BAD_nan")))
    assert not ((denoiser.times_ >= 8) & (denoiser.times_ < 9)).any()
    with pytest.warns(RuntimeWarning, match="160 samples were not cleaned"):
        denoiser.apply(case.raw)
    assert np.isnan(case.raw.get_data()).sum() == 160
    assert relative_rmse(case.clean.crop(2), case.raw) < 0.3


def test_a_jump_between_joined_runs_is_no_component(case, fit_blinks):
    shifted = case.raw.get_data() + np.linspace(-0.01, 0.01, 20)[:, None]
    joined = mne.concatenate_raws(
        [case.raw.copy(), mne.io.RawArray(shifted, case.raw.info)]
    )
    denoiser = fit_blinks(joined)
    assert relative_rmse(case.clean, denoiser.apply(case.raw)) < 0.3


def test_mostly_zero_padding_does_not_matter(case, fit_blinks):
    padded = np.pad(case.raw.get_data(), ((0, 0), (0, 6000)))
    denoiser = fit_blinks(mne.io.RawArray(padded, case.raw.info))
    assert relative_rmse(case.clean, denoiser.apply(case.raw)) < 0.3


def test_a_file_is_fitted_without_loading_it(case, denoiser, fit_blinks, tmp_path):
    case.raw.save(tmp_path / "a_raw.fif", fmt="double")
    raw = mne.io.read_raw_fif(tmp_path / "a_raw.fif")
    assert_allclose(fit_blinks(raw).patterns_, denoiser.patterns_)
    assert not raw.preload
    with pytest.raises(ValueError, match=r"load_data\(\)"):
        denoiser.apply(raw)


def test_epochs_that_drop_on_loading_are_not_changed(case, fit_blinks):
    case.raw["Cz", 400] = 1.0
    events = mne.make_fixed_length_events(case.raw, duration=2, stop=28)
    epochs = mne.Epochs(case.raw, events, None, 0, 2, None, reject={"eeg": 1e-2})
    denoiser = fit_blinks(epochs)
    assert len(epochs.events) == len(events)
    assert len(denoiser.times_) == 16 * (len(events) - 1)
    assert denoiser.exclude


def test_another_reference_is_noticed(case, denoiser):
    with pytest.warns(RuntimeWarning, match="re-referenced"):
        denoiser.apply(case.raw.copy().set_eeg_reference(["Cz"]))
    case.raw.set_eeg_reference(projection=True).apply_proj()
    with pytest.raises(ValueError, match=r"Average EEG reference.*apply_proj"):
        denoiser.apply(case.raw)


def test_excluding_the_whole_space_is_refused(case, fit_blinks):
    raw = case.raw.pick(["Fp1", "C3"])
    denoiser, before = fit_blinks(raw, n_components=8), raw.get_data()
    with pytest.raises(ValueError, match="nothing would be left"):
        denoiser.apply(
            raw,
            exclude=[denoiser.exclude[0], np.abs(denoiser.patterns_[:, 0]).argmin()],
        )
    assert_array_equal(raw.get_data(), before)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("n_components", value) for value in (1, 0.95, 10**9, "pca", None)),
        *(("freqs", value) for value in ([0, 5], [5, 80], [5, np.nan], 5, "alpha")),
        ("method", "ica"),
        ("spectrogram", "multitaper"),
        ("projection", None),
        ("max_iter", 0),
        ("tol", np.nan),
        ("random_state", -1),
    ],
)
def test_bad_parameters_are_refused_by_name(case, name, value):
    with pytest.raises(ValueError, match=rf"{name} is .*\. Use "):
        TensorDenoiser(**{name: value}).fit(case.raw)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda raw: raw.get_data(), "type ndarray"),
        (lambda raw: mne.make_fixed_length_epochs(raw).average(), "Raw or Epochs"),
        (lambda raw: raw.crop(0, 1), "at least 2 s"),
        (lambda raw: raw.set_annotations(mne.Annotations(0, 30, "bad")), "0.00 s"),
        (lambda raw: mne.make_fixed_length_epochs(raw, 0.2), "too short"),
        (lambda raw: raw.pick("Cz"), "at least 2"),
        (lambda raw: raw.apply_function(lambda x: 0 * x), "0 of the 20"),
        (lambda raw: raw.apply_hilbert(), "complex"),
        (lambda raw: mne.io.RawArray(raw[:][0], mne.create_info(20, 160)), "misc"),
    ],
)
def test_unusable_recordings_are_refused(case, change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        TensorDenoiser().fit(change(case.raw))


def test_bad_calls_are_refused(case, denoiser):
    for exclude in ([5], [-1], [0.5], "0", ([0], np.zeros(5)), np.ones(5, bool)):
        with pytest.raises(ValueError, match="from 0 to 4"):
            denoiser.apply(case.raw, exclude=exclude)
    with pytest.raises(ValueError, match="It is a correlation"):
        denoiser.find_bads_eog(case.raw, threshold=3.0)
    with pytest.raises(ValueError, match="no channel 'EOG'"):
        denoiser.find_bads_eog(case.raw, "EOG")
    with pytest.raises(ValueError, match="below 80 Hz"):
        denoiser.find_bads_line(case.raw, 100)
    with pytest.raises(ValueError, match="no channel 'Cz'"):
        denoiser.apply(case.raw.drop_channels("Cz"))


def test_a_constant_channel_is_noticed_after_filtering(case, fit_blinks):
    case.raw["Pz"] = 3e-3
    raw = case.raw.filter(None, 40)
    assert np.ptp(raw.get_data("Pz")) > 0  # rounding noise
    with pytest.warns(RuntimeWarning, match="'Pz' is constant"):
        assert "Pz" not in fit_blinks(raw).info_.ch_names
