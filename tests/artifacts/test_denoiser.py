import tracemalloc

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import find_peaks
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from mne_fcncp.artifacts import TensorDenoiser, fitting, read_denoiser, relative_rmse


def epochs_of(raw, **options):
    return mne.make_fixed_length_epochs(raw, 2, **{"preload": True} | options)


def cosine(a, b):
    return a @ b / np.linalg.norm(a) / np.linalg.norm(b)


@pytest.mark.slow
@pytest.mark.parametrize("spectrogram", ["wavelet", "stft"])
@pytest.mark.parametrize("method", ["cp", "tucker", "parafac2", "randomized_cp"])
def test_every_model_finds_the_signed_pattern(
    case, fit_blinks, monkeypatch, method, spectrogram
):
    monkeypatch.setattr(fitting, "N_SAMPLED_FRAMES", 120)  # half of them
    denoiser = fit_blinks(case.raw, method=method, spectrogram=spectrogram)
    blink = denoiser.exclude[0]
    assert cosine(np.abs(case.pattern), case.pattern) < 0.7  # the sign matters
    assert cosine(denoiser.patterns_[blink], case.pattern) > 0.99
    strongest = denoiser.times_[denoiser.activations_[blink].argmax()]
    assert np.abs(case.peaks - strongest).min() < 0.2
    before = relative_rmse(case.clean, case.raw)
    assert relative_rmse(case.clean, denoiser.apply(case.raw)) < before / 3


@pytest.mark.parametrize("method", ["tucker", "parafac2"])
def test_freer_models_fit_closer_than_cp(case, denoiser, fit_blinks, method):
    freer = fit_blinks(case.raw, method=method)
    assert 0 < freer.relative_error_ < denoiser.relative_error_


def test_rank_is_the_highest_with_a_consistent_core(case, fit_blinks):
    denoiser = fit_blinks(case.raw, n_components="core_consistency")
    scores = denoiser.core_consistency_
    assert denoiser.n_components_ == max(r for r in scores if scores[r] >= 50)
    assert scores[max(scores)] < 50
    assert cosine(denoiser.patterns_[denoiser.exclude[0]], case.pattern) > 0.99


def test_orthogonal_projection_is_equation_6(case, denoiser):
    blink, data = denoiser.exclude[:1], case.raw.get_data()
    denoiser.set_params(projection="orthogonal").exclude = blink
    a = denoiser.patterns_[blink].T
    expected = (np.eye(len(a)) - a @ np.linalg.pinv(a)) @ data
    assert_allclose(denoiser.apply(case.raw).get_data(), expected, atol=1e-15)


def test_oblique_projection_nulls_the_pattern_and_spares_more(case, denoiser):
    denoiser.exclude = denoiser.exclude[:1]
    pure = mne.EvokedArray(denoiser.patterns_[denoiser.exclude].T, case.raw.info)
    size = np.abs(pure.data).max()
    assert np.abs(denoiser.apply(pure).data).max() < 1e-10 * size
    once = denoiser.apply(case.raw.copy())
    assert_allclose(denoiser.apply(once.copy())[:][0], once[:][0], atol=1e-15)
    assert_allclose(once.get_data().mean(axis=0), 0, atol=1e-10)  # average reference
    orthogonal = denoiser.set_params(projection="orthogonal").apply(case.raw)
    assert relative_rmse(case.clean, once) < 0.7 * relative_rmse(case.clean, orthogonal)


def test_blinks_split_over_components_are_one_source(simulate, fit_blinks):
    case = simulate(blinks=800e-6)
    denoiser = fit_blinks(case.raw, n_components=8)
    twins = denoiser.exclude
    assert len(twins) > 1
    for denoiser.exclude in (twins, twins[:1], twins[1:2]):
        cleaned = denoiser.apply(case.raw.copy())
        removed = case.raw.get_data() - cleaned.get_data()
        assert np.linalg.matrix_rank(removed, rtol=1e-8) == 1
        assert relative_rmse(case.clean, cleaned) < 0.3


def test_nothing_changes_when_nothing_is_excluded(case):
    original = case.raw.get_data()
    denoiser = TensorDenoiser(random_state=0).fit(case.raw)
    assert denoiser.find_bads_eog(case.raw)[0]
    assert_array_equal(case.raw.get_data(), original)
    for inst in (case.raw, epochs_of(case.raw), epochs_of(case.raw).average()):
        before = inst.get_data().copy()
        assert denoiser.apply(inst) is inst
        assert_array_equal(inst.get_data(), before)


def test_cleaning_commutes_with_epoching_and_averaging(case, denoiser):
    expected = epochs_of(denoiser.apply(case.raw.copy()))
    epochs = denoiser.apply(epochs_of(case.raw))
    evoked = denoiser.apply(epochs_of(case.raw).average())
    assert_allclose(epochs.get_data(), expected.get_data(), atol=1e-15)
    assert_allclose(evoked.data, expected.average().data, atol=1e-15)


def test_exclude_argument_adds_to_the_attribute_for_one_call(case, denoiser):
    blinks = list(denoiser.exclude)
    other = min(set(range(5)) - set(blinks))
    once = denoiser.apply(case.raw.copy(), exclude=[other])
    assert denoiser.exclude == blinks
    denoiser.exclude.append(other)
    assert_array_equal(once.get_data(), denoiser.apply(case.raw).get_data())


@pytest.mark.parametrize("dated", [False, True])
def test_sources_follow_the_blinks_on_the_same_time_axis(case, denoiser, dated):
    case.raw.set_meas_date(1e9 if dated else None)
    case.raw.set_annotations(mne.Annotations(5, 1, "cue", ch_names=[["Cz"]])).crop(2)
    sources = denoiser.get_sources(case.raw)
    blink = sources.get_data(denoiser.exclude[0])[0]
    assert np.corrcoef(blink, case.train[320:])[0, 1] > 0.95
    assert_array_equal(
        *(mne.events_from_annotations(r)[0] for r in (sources, case.raw))
    )
    epochs = epochs_of(case.raw)
    expected = epochs_of(sources).get_data()
    assert_allclose(denoiser.get_sources(epochs).get_data(), expected, atol=1e-9)
    evoked = denoiser.get_sources(epochs.average())
    assert_allclose(evoked.data, expected.mean(axis=0), atol=1e-9)


def test_clone_repeats_the_fit_and_refitting_forgets_exclude(case, denoiser):
    again = clone(denoiser)
    with pytest.raises(NotFittedError):
        again.apply(case.raw)
    assert_array_equal(again.fit(case.raw).patterns_, denoiser.patterns_)
    assert denoiser.exclude
    assert (denoiser.fit(case.raw).exclude, denoiser.labels_) == ([], {})


@pytest.mark.parametrize("method", ["cp", "tucker", "parafac2"])
def test_too_few_sweeps_warn(case, method):
    with pytest.warns(ConvergenceWarning, match="2 sweeps"):
        TensorDenoiser(method=method, max_iter=2, random_state=0).fit(case.raw)


def test_saved_denoiser_cleans_alike(case, fit_blinks, tmp_path):
    case.raw.rename_channels({"Cz": "C/z <b>é"})
    rng = np.random.default_rng(0)
    denoiser = fit_blinks(case.raw, freqs=range(2, 30, 3), random_state=rng)
    denoiser.save(fname := tmp_path / "a-denoiser.h5")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        denoiser.save(fname)
    read = read_denoiser(fname)
    assert read.exclude == denoiser.exclude != []
    assert read.summary().equals(denoiser.summary())
    assert_array_equal(clone(read).fit(case.raw).patterns_, denoiser.patterns_)
    assert_array_equal(*(d.apply(case.raw.copy()).get_data() for d in (read, denoiser)))
    fname.write_bytes(fname.read_bytes()[:2000])
    with pytest.raises(ValueError, match="truncated"):
        read_denoiser(fname)


@pytest.mark.slow
def test_a_long_recording_is_never_copied_whole(simulate, fit_blinks):
    short = simulate(seconds=60).raw
    raw = mne.io.RawArray(np.tile(short.get_data(), 40), short.info)
    size = raw.get_data().nbytes
    tracemalloc.start()
    try:
        denoiser = fit_blinks(raw, n_components=3, method="randomized_cp")
        denoiser.apply(raw)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert denoiser.exclude
    assert peak < size


@pytest.mark.parametrize("with_eog", [True, False])
def test_real_blinks_go_and_the_visual_response_stays(data_path, with_eog):
    raw = mne.io.read_raw_eeglab(data_path / "eeglab/eeglab_data.set", preload=True)
    raw.set_channel_types({"EOG1": "eog", "EOG2": "eog"})
    frontal = raw.copy().pick("FPz").filter(1, 10).get_data()[0]
    peaks, _ = find_peaks(frontal, height=100e-6, distance=32)
    blinks = np.c_[peaks, 0 * peaks, 0 * peaks + 1]
    assert 12 <= len(blinks) <= 18
    squares, _ = mne.events_from_annotations(raw, {"square": 1})
    if not with_eog:
        raw.pick("eeg")
    denoiser = TensorDenoiser(random_state=0).fit(raw)
    denoiser.exclude, _ = denoiser.find_bads_eog(raw)
    both = raw, denoiser.apply(raw.copy())

    def average(events, picks, tmin, tmax, baseline):
        options = {"picks": picks, "baseline": baseline}
        return [
            mne.Epochs(r, events, None, tmin, tmax, **options).average().data
            for r in both
        ]

    before, after = average(blinks, "FPz", -0.5, 0.5, (None, -0.3))
    assert np.abs(after).max() <= 0.2 * np.abs(before).max()
    assert np.linalg.norm(after) <= 0.2 * np.linalg.norm(before)
    responses = average(squares, ["O1", "Oz", "O2"], -0.2, 0.8, (None, 0))
    for before, after in zip(*responses, strict=True):
        assert np.corrcoef(before, after)[0, 1] >= 0.95
