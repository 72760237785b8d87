import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_fcncp.tensors import ITPC, Power, TrialPower, site_tensors

FREQS = np.array([8.0, 20.0])


def tfr(epochs, method="morlet", **options):
    return epochs.compute_tfr(method, FREQS, n_cycles=3, decim=5, **options)


def averages(epochs, which, method="morlet"):
    return {
        name: tfr(epochs[name], method, average=True, return_itc=True)[which]
        for name in epochs.event_id
    }


@pytest.mark.parametrize("debias", [False, True])
@pytest.mark.filterwarnings("ignore:.*holds the same trials")  # on purpose
def test_every_kind_of_subject_gives_the_same_itpc(make_epochs, debias):
    epochs = make_epochs()
    by_name = {name: epochs[name] for name in ("right", "left")}
    subjects = [epochs, by_name, tfr(epochs, output="complex"), averages(epochs, 1)]
    tensor = ITPC(n_cycles=3, debias=debias).fit_transform(subjects)
    assert_allclose(tensor, tensor[[3] * 4], atol=1e-5)
    assert (tensor.n_trials == 6).all()


def test_every_kind_of_subject_gives_the_same_power(make_epochs):
    epochs = make_epochs()
    subjects = [epochs, tfr(epochs), tfr(epochs, output="complex")]
    tensor = Power(n_cycles=3).fit_transform([*subjects, averages(epochs, 0)])
    assert_allclose(tensor, tensor[[3] * 4], rtol=1e-9)
    trials = TrialPower(n_cycles=3).fit_transform(subjects)
    assert_allclose(trials, np.concatenate([subjects[1].data] * 3), rtol=1e-9)


@pytest.mark.parametrize(("measure", "which"), [(Power, 0), (ITPC, 1)])
def test_multitaper_coefficients_are_combined_as_mne_does(make_epochs, measure, which):
    epochs = make_epochs()
    tensor = measure().fit_transform(tfr(epochs, "multitaper", output="complex"))
    expected = averages(epochs, which, "multitaper")["left"].data
    assert_allclose(tensor[0, 0], expected, rtol=1e-9)


def test_averages_over_unequal_conditions_match(make_epochs):
    subjects = [tfr(make_epochs(n_trials=n), average=True) for n in (9, 12)]
    tensor = Power().fit_transform(subjects)
    assert tensor.n_trials.values.tolist() == [[9], [12]]


@pytest.mark.filterwarnings("ignore:.*holds the same trials")  # on purpose
def test_lazy_epochs_count_after_dropping_and_stay_lazy():
    data = 1e-5 * np.random.default_rng(0).standard_normal((2, 3000))
    data[0, 420] = 1.0
    raw = mne.io.RawArray(data, mne.create_info(2, 100.0, "eeg"))
    events = mne.make_fixed_length_events(raw, start=2, stop=22, duration=2)
    lazy, loaded = (
        mne.Epochs(raw, events, tmax=1.0, reject={"eeg": 1e-3}, preload=preload)
        for preload in (False, True)
    )
    tensor = ITPC().fit_transform([lazy, loaded])
    assert tensor.n_trials.values.tolist() == [[9], [9]]
    assert_array_equal(tensor[0], tensor[1])
    assert not lazy.preload
    assert len(lazy.events) == 10


def spoilt(subject, value):
    data = subject.data if hasattr(subject, "freqs") else subject.get_data(copy=False)
    data[0, 1, ..., 10] = value
    return subject


def emptied(epochs):
    return epochs.drop(range(len(epochs)), verbose="error")


@pytest.mark.parametrize(
    ("measure", "change", "message"),
    [
        (ITPC, lambda e: e[:3], "'right' has one trial.*ITPC needs repeated trials"),
        (ITPC, lambda e: e.average(), "Evoked.*ITPC needs repeated trials"),
        (
            ITPC,
            lambda e: mne.io.RawArray(e.get_data()[0], e.info),
            "Raw.*ITPC needs repeated trials",
        ),
        (ITPC, lambda e: e.get_data(), "got ndarray. A subject is"),
        (ITPC, emptied, "no trials.*drop_log"),
        (ITPC, lambda e: e.apply_hilbert(), "complex"),
        (ITPC, tfr, 'phase needs output="complex"'),
        (ITPC, lambda e: averages(e, 0), "does not hold ITC"),
        (Power, lambda e: averages(e, 1), "holds ITC, not power"),
        (Power, lambda e: tfr(e).apply_baseline((None, 0)), "negative.*baseline"),
        (ITPC, lambda e: spoilt(e, np.nan), "'Cz' holds NaN or infinite"),
        (Power, lambda e: spoilt(e, np.inf), "'Cz' holds NaN or infinite"),
        (Power, lambda e: spoilt(tfr(e), np.nan), "'Cz' holds NaN or infinite"),
        (TrialPower, lambda e: tfr(e, average=True), "needs single trials"),
        (TrialPower, lambda e: {"left": e}, "Give a list of Epochs"),
    ],
)
def test_unfit_subjects_are_refused_by_name(make_epochs, measure, change, message):
    sites = {"oslo": [make_epochs(1), change(make_epochs())]}
    match = f"^Site 'oslo', subject 2: .*{message}"
    with pytest.raises((TypeError, ValueError), match=match):
        site_tensors(measure(FREQS, n_cycles=3, times=[-0.3, 0]), sites)
