import logging
import re
from ast import literal_eval

import mne
import numpy as np
import pytest
from mne.time_frequency import tfr_array_morlet
from numpy.testing import assert_allclose

from mne_fcncp import ERSP, Power
from mne_fcncp.datasets import add_response, simulate_epochs
from mne_fcncp.tensors.groups import Grid, members_of
from mne_fcncp.tensors.sites import measure_sites

FREQS = np.array([6.0, 10, 20])
WAVELETS = {"freqs": FREQS, "n_cycles": FREQS / 2}


def trials_by_mne(epochs, measure):
    """Return each trial's dB at the measure's times, which must be samples."""
    sfreq, cycles = epochs.info["sfreq"], measure.n_cycles_
    data = epochs.get_data(measure.ch_names_)
    power = tfr_array_morlet(data, sfreq, measure.freqs_, cycles, output="power")
    return 10 * np.log10(power[..., epochs.time_as_index(measure.times_, True)])


def in_baseline(measure):
    start, stop = measure.baseline_
    return (measure.times_ >= start) & (measure.times_ <= stop)


def by_mne(epochs, measure):
    means = np.array(
        [trials_by_mne(epochs[name], measure).mean(0) for name in measure.conditions_]
    )
    return means - means[..., in_baseline(measure)].mean(axis=(0, -1))[..., None]


def scaled(epochs, factor):
    return epochs.copy().apply_function(lambda data: factor * data)


@pytest.fixture(scope="module")
def imagery(data_path):
    (run,) = mne.datasets.eegbci.load_data(1, [4], path=data_path, update_path=False)
    return mne.io.read_raw_edf(run).pick(range(0, 64, 8)).load_data()


@pytest.mark.parametrize(
    ("sfreq", "n_trials", "offset"),
    [(100, 13, 0), (500, 4, 0), (400, 120, 0), (100, 6, 1)],
)
@pytest.mark.filterwarnings("ignore:.*large offsets")
def test_equals_mne_in_any_unit(make_epochs, sfreq, n_trials, offset):
    epochs = make_epochs(n_trials=n_trials, sfreq=sfreq, names=["Cz", "Pz"])
    epochs.apply_function(lambda data: data + offset)
    measure = ERSP([4, 5, 9, 20, 33])
    tensor = measure.fit_transform([epochs, scaled(epochs, 1e6), scaled(epochs, 1e-8)])
    assert (tensor.attrs["measure"], tensor.attrs["signed"]) == ("ERSP", 1)
    for subject in tensor:
        assert_allclose(subject, by_mne(epochs, measure), atol=1e-4, rtol=0)


def test_equals_mne_on_real_eeg(imagery):
    epochs = mne.Epochs(imagery, None, ["T1", "T2"], -1, 2, None, preload=True)
    measure = ERSP(times=np.arange(-0.75, 1.75, 0.025))
    for subject in measure.fit_transform([epochs, scaled(epochs, 1e6)]):
        assert_allclose(subject, by_mne(epochs, measure), atol=1e-4, rtol=0)


def test_defaults_do_not_see_the_edges_of_unfiltered_eeg(imagery):
    onsets = np.arange(400, 18000, 450)
    events = np.column_stack([onsets, 0 * onsets, 0 * onsets + 1])
    short, long = (
        mne.Epochs(imagery, events, None, -0.5 - more, 1 + more, None, preload=True)
        for more in (0, 0.5)
    )
    measure = ERSP([4, 6, 10, 14])
    error = measure.fit_transform(short) - measure.transform(long)
    assert abs(error.mean("channel")).max() < 0.03  # dB


def test_log_power_is_mnes_at_the_highest_rate(make_epochs):
    fast = make_epochs(sfreq=200, window=(-0.5, 0.995), event_id={"all": 1})
    measure = ERSP(**WAVELETS, baseline=None)
    tensor = measure.fit_transform([fast, fast.copy().resample(100)])
    assert tensor.attrs["measure"] == "Log power"
    assert_allclose(tensor[0, 0], trials_by_mne(fast, measure).mean(0), atol=1e-4)
    assert_allclose(tensor[1], tensor[0], atol=0.05)


def test_the_baseline_need_not_be_among_the_times(make_epochs):
    epochs = make_epochs(window=(-1, 1))
    whole = ERSP(**WAVELETS).fit_transform(epochs)
    part = ERSP(**WAVELETS, times=[0.1, 0.5]).fit_transform(epochs)
    assert_allclose(part, whole.sel(time=[0.1, 0.5]), atol=0.2)


@pytest.mark.parametrize("as_tfr", [False, True])
def test_groups_sum_the_change_from_each_trials_own_baseline(make_epochs, as_tfr):
    epochs = make_epochs(n_trials=40, event_id={"all": 1})
    subject = epochs.compute_tfr("morlet", **WAVELETS) if as_tfr else epochs
    resolved, measured = measure_sites(ERSP(**WAVELETS), {"a": [subject]}, folds=True)
    measure = resolved.fit(subject)
    trials, grid = trials_by_mne(epochs, measure), Grid.thinned(measure._axes())
    trials -= trials[..., in_baseline(measure)].mean(axis=-1, keepdims=True)
    sums = np.tensordot(members_of(40).T, trials[:, :, grid.freqs][..., grid.times], 1)
    assert_allclose(measured["a"].folds.sums[0, :, 0], sums, atol=1e-3, rtol=1e-3)
    log_power = ERSP(**WAVELETS, baseline=None)
    assert measure_sites(log_power, {"a": [subject]}, True)[1]["a"].folds is None


@pytest.mark.parametrize("silent", [np.s_[:], np.s_[90:]])
def test_a_trial_that_is_or_falls_silent_is_left_out(make_epochs, silent):
    epochs = make_epochs(event_id={"all": 1})
    measure = ERSP(**WAVELETS)
    whole, rest = measure.fit_transform(epochs), measure.transform(epochs[1:])
    epochs.get_data(copy=False)[0, 1, silent] = 0
    whole[:, :, 1] = rest[:, :, 1]
    assert_allclose(measure.transform(epochs), whole, atol=1e-4)


def test_a_channel_that_always_falls_silent_is_refused(make_epochs):
    epochs = make_epochs()
    epochs.get_data(copy=False)[:, 1, 90:] = 0
    with pytest.raises(ValueError, match="'Cz' is flat for a while"):
        ERSP(**WAVELETS).fit_transform(epochs)


@pytest.mark.parametrize("output", ["power", "complex"])
def test_single_trial_tfrs_give_what_their_epochs_give(make_epochs, output):
    epochs, measure = make_epochs(), ERSP(n_cycles=FREQS / 2)
    tensor = measure.fit_transform(
        epochs.compute_tfr("morlet", **WAVELETS, output=output)
    )
    assert (measure.times_[0], measure.times_[-1]) == (-0.26, 0.76)  # without edges
    assert_allclose(tensor, measure.transform(epochs), atol=1e-4)


@pytest.fixture
def average(make_epochs):
    return make_epochs().compute_tfr("morlet", **WAVELETS, average=True)


def test_averages_may_be_corrected_by_logratio_or_not(average, tmp_path):
    measure = ERSP(times=average.times, baseline=(-0.3, -0.16))
    expected = 10 * np.log10(average.data)
    tensor = measure.fit_transform(average)
    expected -= expected[..., in_baseline(measure)].mean(axis=-1, keepdims=True)
    assert_allclose(tensor[0, 0], expected, atol=1e-9)
    average.apply_baseline((None, -0.1), "logratio").save(tmp_path / "a-tfr.h5")
    assert_allclose(measure.transform(tmp_path / "a-tfr.h5")[0, 0], 10 * average.data)
    with pytest.raises(ValueError, match="The measure ERSP"):
        Power().fit_transform(average)
    with pytest.raises(ValueError, match="without apply_baseline"):
        ERSP(baseline=None).fit(average)
    with pytest.warns(RuntimeWarning, match="assumed and cannot be checked"):
        assert ERSP().fit(average.crop(0)).times_[0] == 0


def test_averages_of_unequal_counts_get_a_warning(make_epochs):
    averages = {
        name: make_epochs(n, n).compute_tfr("morlet", **WAVELETS, average=True)
        for name, n in {"rare": 10, "usual": 40}.items()
    }
    with pytest.warns(RuntimeWarning, match="differ by 0.16 dB"):
        ERSP().fit([averages])
    ERSP().fit(
        [{k: v.apply_baseline((-0.3, -0.2), "logratio") for k, v in averages.items()}]
    )


@pytest.mark.parametrize("mode", ["mean", "ratio", "percent", "zscore", "zlogratio"])
def test_other_corrections_are_refused(average, mode):
    with pytest.raises(ValueError, match='not by mode="logratio"'):
        ERSP().fit(average.apply_baseline((-0.3, -0.1), mode))


@pytest.mark.parametrize(
    ("tmin", "baseline", "lowest"),
    [(-1, (-0.761, -0.16), 4), (-0.5, (-0.261, -0.16), 4), (-0.2, (-0.101, -0.066), 8)],
)
def test_the_default_takes_what_is_clean(make_epochs, caplog, tmin, baseline, lowest):
    epochs = make_epochs(window=(tmin, 1))
    logger = logging.getLogger("mne")
    logger.addHandler(caplog.handler)
    try:
        measure = ERSP(verbose="info").fit(epochs)
    finally:
        logger.removeHandler(caplog.handler)
    assert (measure.baseline_, measure.freqs_[0]) == (baseline, lowest)
    assert f"The baseline is {baseline[0]} to {baseline[1]} s" in caplog.text
    assert ERSP(baseline=(tmin, 0)).fit(epochs).baseline_ == baseline
    # A change of 10 dB that starts at the stimulus leaves the baseline as it is.
    louder = epochs.copy().apply_function(
        lambda x: x * np.where(epochs.times > 0, 3, 1)
    )
    change = measure.transform(louder) - measure.transform(epochs)
    assert change.sel(time=0.5).mean() == pytest.approx(20 * np.log10(3), abs=0.05)


@pytest.mark.filterwarnings("ignore:.*miss any earlier response")
@pytest.mark.parametrize(
    ("tmin", "baseline", "problem"),
    [
        (-1, (-0.5, -0.05), "holds part of the response"),
        (-1, (-0.2, 0), "too short"),
        (-1, (-0.1, 0), "has no time that is clear"),
        (-1, (-0.9, -0.3), "so near the epochs' edge"),
        (-1, (-500, -200), "not in the data"),
        (-0.1, (None, 0), "has no time that is clear"),
        (0, (None, 0), "has no time that is clear"),
    ],
)
def test_the_advice_on_a_bad_baseline_works(make_epochs, tmin, baseline, problem):
    epochs = make_epochs(window=(tmin, 1.5))
    with pytest.raises((ValueError, RuntimeWarning), match=problem) as caught:
        ERSP(baseline=baseline).fit(epochs)
    advice = str(caught.value)
    ERSP(baseline=literal_eval(re.findall(r"se baseline=(\(.*?\))", advice)[0])).fit(
        epochs
    )
    if start := re.search(r"Cut epochs from (\S+) s", advice):
        assert ERSP().fit(make_epochs(window=(float(start[1]), 1))).freqs_[0] == 4


def test_offsets_that_would_show_get_a_warning(make_epochs):
    epochs = make_epochs()
    ERSP().fit(epochs.copy().apply_function(lambda data: data + 1e-4))
    epochs.apply_function(lambda data: data + 4e-4)
    with pytest.warns(RuntimeWarning, match="large offsets"):
        ERSP().fit_transform(epochs)
    ERSP().fit_transform(epochs.apply_baseline())


def test_times_at_the_edge_get_a_warning(make_epochs):
    with pytest.warns(RuntimeWarning, match=r"Use times from -0\.261 to 0\.76 s"):
        ERSP(times=[0, 0.9]).fit(make_epochs())


@pytest.mark.parametrize("baseline", [0, "auto", (0, -1), (None,), (np.nan, 0)])
def test_a_malformed_baseline_is_refused(make_epochs, baseline):
    with pytest.raises(ValueError, match=r"baseline must be \(start, stop\)"):
        ERSP(baseline=baseline).fit(make_epochs())


def test_simulated_induced_responses_change_power_and_leave_phase():
    simulation = simulate_epochs(
        1, 2, 0, 2, montage="biosemi16", induced=True, random_state=0
    )
    subjects, truth = simulation.sites["site_1"], simulation.truth["site_1"]
    assert truth["change"].tolist() == [6, -6]
    tensor = ERSP(truth["frequency"], times=truth["latency"]).fit_transform(subjects)
    maps = tensor.mean(["subject", "condition"]).values
    rise, fall = maps[truth["channel"].argmax(axis=0), [0, 1], [0, 1]]
    assert rise > 2
    assert fall < -2
    assert abs(subjects[0].average().data).max() < 6e-6  # noise of 10 µV in 80 trials


def test_an_induced_response_can_be_added_to_any_epochs(make_epochs):
    epochs, measure = make_epochs(n_trials=40), ERSP([20], times=[0.4])
    changed = add_response(epochs, 20, 0.4, [3, -3, 0, 0], duration=0.4, induced=True)
    change = measure.fit_transform(changed) - measure.transform(epochs)
    assert_allclose(change.mean("condition").squeeze(), [2.5, -2.5, 0, 0], atol=0.5)
