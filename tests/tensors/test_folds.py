import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_fcncp import ITPC, Power
from mne_fcncp.tensors import site_tensors
from mne_fcncp.tensors.folds import Folds

FREQS, TIMES = np.arange(8.0, 21), np.arange(0, 31) / 100


def folds_of(subjects, measure=None):
    measure = measure or ITPC(FREQS, n_cycles=3, times=TIMES, missing="mask")
    measure, tensors = site_tensors(measure, {None: subjects})
    return Folds.measure(measure, subjects, None, tensors[None])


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
    groups = folds.groups[1]
    pairs = (groups.sum(axis=0) ** 2 - (groups**2).sum(axis=0)).sum(axis=0) / 2
    assert_allclose(pairs, folds.even[1], atol=1e-5)


def test_bad_channels_and_halves_of_one_trial_are_missing(make_epochs):
    first, second = make_epochs(0), make_epochs(1, n_trials=6)
    first.info["bads"] = ["Cz"]
    folds = folds_of([first, second])
    assert np.isnan(folds.odd[:, :, 0, 0]).sum(axis=1).tolist() == [1, 1, 0, 0]
    assert np.isnan(folds.even[:, :, 0, 0]).sum(axis=1).tolist() == [1, 1, 4, 4]


@pytest.mark.parametrize("n_cycles", [3, [3]])
def test_one_number_of_cycles_serves_every_frequency(make_epochs, n_cycles):
    subjects, measure = [make_epochs()], ITPC(FREQS, n_cycles=n_cycles, times=TIMES)
    folds = Folds.measure(measure, subjects, None, measure.fit_transform(subjects))
    assert_allclose(folds.whole, folds_of(subjects).whole)


def test_power_and_averages_have_no_folds(make_epochs):
    epochs = make_epochs()
    assert folds_of([epochs], Power(FREQS, times=TIMES)) is None
    _, itc = epochs.compute_tfr(
        "morlet", FREQS, n_cycles=3, average=True, return_itc=True
    )
    assert folds_of([itc]) is None
