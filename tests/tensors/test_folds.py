import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_fcncp import ITPC, JointNCP, Power
from mne_fcncp.inputs import subjects as reading
from mne_fcncp.solvers.evidence import p_value
from mne_fcncp.tensors.sites import measure_sites

FREQS, TIMES = np.arange(8.0, 21), np.arange(0, 31) / 100


def folds_of(subjects, measure=None):
    measure = measure or ITPC(FREQS, n_cycles=3, times=TIMES, missing="mask")
    return measure_sites(measure, {None: subjects}, folds=True)[1][None].folds


def consistency(epochs):
    """Return the unclipped pairwise phase consistency, from MNE's ITC."""
    _, itc = epochs.compute_tfr(
        "morlet", FREQS, n_cycles=3, average=True, return_itc=True
    )
    n = len(epochs)
    return (n * itc.crop(0, 0.3).data ** 2 - 1) / (n - 1)


@pytest.mark.parametrize("as_tfr", [False, True])
def test_each_half_is_the_unclipped_consistency_of_its_trials(make_epochs, as_tfr):
    epochs = subject = make_epochs(n_trials=22)
    if as_tfr:
        subject = epochs.compute_tfr("morlet", FREQS, n_cycles=3, output="complex")
    folds, right = folds_of([subject]), epochs["right"]
    halves = {"odd": right[::2], "even": right[1::2], "whole": right}
    for name, trials in halves.items():
        thinned, expected = getattr(folds, name)[1], consistency(trials)
        assert thinned.size < expected.size / 3
        filled = folds.frequency_spline.T @ thinned @ folds.time_spline
        assert_allclose(filled[:, ::12, ::30], expected[:, ::12, ::30], atol=1e-4)
        assert np.corrcoef(filled.ravel(), expected.ravel())[0, 1] > 0.9
        assert thinned.min() < 0
    (even,) = folds.maps(1, np.arange(16)[None] % 2 == 1)
    assert_allclose(even, folds.even[1], atol=2e-3)  # from half precision


def test_bad_channels_and_halves_of_one_trial_are_missing(make_epochs):
    first, second = make_epochs(0), make_epochs(1, n_trials=6)
    first.info["bads"] = ["Cz"]
    folds = folds_of([first, second])
    assert np.isnan(folds.odd[:, :, 0, 0]).sum(axis=1).tolist() == [1, 1, 0, 0]
    assert np.isnan(folds.even[:, :, 0, 0]).sum(axis=1).tolist() == [1, 1, 4, 4]


@pytest.mark.parametrize("n_cycles", [3, [3]])
def test_one_number_of_cycles_serves_every_frequency(make_epochs, n_cycles):
    subjects, measure = [make_epochs()], ITPC(FREQS, n_cycles=n_cycles, times=TIMES)
    folds = folds_of(subjects, measure)
    assert_allclose(folds.whole, folds_of(subjects).whole)


def test_power_and_averages_have_no_folds(make_epochs):
    epochs = make_epochs()
    assert folds_of([epochs], Power(FREQS, times=TIMES)) is None
    _, itc = epochs.compute_tfr(
        "morlet", FREQS, n_cycles=3, average=True, return_itc=True
    )
    assert folds_of([itc]) is None


@pytest.mark.parametrize("background", ["drift", "offset"])
def test_folds_agree_with_the_tensor_where_coefficients_are_computed_again(background):
    data = np.random.default_rng(0).standard_normal((600, 2, 1200))
    data = data.cumsum(axis=-1) if background == "drift" else data + 1e4
    epochs = mne.EpochsArray(data, mne.create_info(2, 500.0, "eeg"), tmin=-1)
    measure = ITPC([5, 30], n_cycles=3, times=[0, 0.3], debias=True)
    for subject in (epochs, epochs[:5]):  # in several runs of trials, and in one
        found = measure_sites(measure, {None: [subject]}, folds=True)[1][None]
        assert_allclose(found.folds.whole.clip(0), found.tensor[0], atol=1e-5)


def test_folds_follow_the_tensors_conditions_and_channels(make_epochs):
    epochs, measure = make_epochs(), ITPC(FREQS, n_cycles=3, times=TIMES)
    whole = measure_sites(measure, {None: [epochs]}, folds=True)[1][None]
    found = whole.rearranged(
        lambda t: t.reindex(condition=["right", "left"], channel=["Oz", "Fz", "Cz"])
    )
    measure.set_params(conditions=["right", "left"], picks=["Oz", "Cz"])
    expected = folds_of([epochs], measure)
    assert_allclose(found.folds.odd[:, ::2], expected.odd, atol=1e-6)
    assert_allclose(found.folds.sums[:, :, :, ::2], expected.sums, atol=2e-3)
    assert np.isnan(found.folds.odd[:, 1]).all()
    assert not found.folds.counts[..., 1].any()
    assert set(found.tensor.coords) == set(whole.tensor.coords)


@pytest.mark.slow
@pytest.mark.parametrize("left_out", [None, np.arange(16)[None] % 4 == 0])
def test_noise_passes_the_test_of_flips_no_more_often_than_its_level(
    make_epochs, left_out
):
    names = [f"c{n}" for n in range(400)]  # each is a study of its own
    subjects = [make_epochs(n, 32, names, "misc", window=(-0.3, 0.5)) for n in range(3)]
    folds = folds_of(subjects, ITPC([10, 14], n_cycles=3, times=[0, 0.1], picks="misc"))
    flat = np.full((1, 400, 2), 0.5**0.5)
    found = folds.evidence([np.eye(400)[None], flat, flat], left_out)
    p_values = p_value(*(values.sum(axis=-1) for values in found[2:]))
    assert 0.01 < np.mean(p_values < 0.05) < 0.075


def test_a_fit_with_its_searches_reads_each_files_signals_once(
    make_epochs, tmp_path, monkeypatch
):
    files = [tmp_path / f"{n}-epo.fif" for n in range(4)]
    for n, path in enumerate(files):
        make_epochs(n).save(path)
    read, original = [], reading._read_fif

    def counting(path, signals):
        read.extend([path] * signals)
        return original(path, signals)

    monkeypatch.setattr(reading, "_read_fif", counting)
    JointNCP(1, tol=0.1, random_state=0).fit({"a": files[:2], "b": files[2:]})
    assert read == files
