import pickle
from contextlib import ExitStack
from itertools import combinations

import joblib
import mne
import numpy as np
import pytest
from mne.time_frequency import tfr_array_morlet
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from threadpoolctl import threadpool_info, threadpool_limits

from mne_fcncp.datasets import add_response
from mne_fcncp.tensors import ITPC, Power, TrialPower, tensor_info, workers

FREQS = np.array([8.0, 12.0, 20.0])
AXES = {"freqs": FREQS, "n_cycles": 3, "times": np.arange(-50, 101, 5) / 100}
MEASURES = [ITPC, Power, TrialPower]


def mne_tfr(epochs, output):
    return tfr_array_morlet(epochs.get_data(), 100.0, FREQS, 3, decim=5, output=output)


def test_the_tensor_is_labelled(make_epochs):
    tensor = ITPC(**AXES).fit_transform([make_epochs(), make_epochs(1, n_trials=9)])
    assert tensor.dims == ("subject", "condition", "channel", "frequency", "time")
    assert tensor.values.flags.c_contiguous
    assert tensor.subject.values.tolist() == ["1", "2"]
    assert tensor.n_trials.values.tolist() == [[6, 6], [5, 4]]
    assert tensor.attrs == {"measure": "ITPC"}
    assert (tensor.frequency.units, tensor.time.units) == ("Hz", "s")


def test_debiased_itpc_is_the_mean_cosine_over_pairs_of_trials(make_epochs):
    epochs = make_epochs()
    phases = mne_tfr(epochs["left"], "phase")
    expected = np.mean([np.cos(a - b) for a, b in combinations(phases, 2)], axis=0)
    tensor = ITPC(**AXES, debias=True).fit_transform(epochs)
    assert tensor.measure == "Debiased ITPC"
    assert_allclose(tensor[0, 0], expected.clip(0), atol=1e-5)


def test_power_equals_mne(make_epochs):
    epochs = make_epochs()
    mean = Power(**AXES).fit_transform(epochs).sel(condition="right")[0]
    assert_allclose(mean, mne_tfr(epochs["right"], "avg_power"), rtol=1e-9)
    trials = TrialPower(**AXES).fit_transform(epochs)
    assert trials.dims == ("trial", "channel", "frequency", "time")
    assert_allclose(trials, mne_tfr(epochs, "power"), rtol=1e-9)


@pytest.mark.parametrize("measure", MEASURES)
def test_a_new_subject_may_have_another_rate_window_and_order(make_epochs, measure):
    def record(**options):
        epochs = make_epochs(**options)
        rng = np.random.default_rng(0)
        freqs, phases = rng.uniform(5, 25, (2, 12, 4, 9, 1))
        epochs.get_data(copy=False)[:] = np.cos(
            2 * np.pi * freqs * epochs.times + phases
        ).sum(axis=2)
        return epochs

    fitted = measure(FREQS, n_cycles=3, times=[0.013, 0.2, 0.555])
    expected = fitted.fit_transform(record(sfreq=250.0))
    other = record(sfreq=512.0, window=(-0.4, 1.3))
    found = fitted.transform(other.reorder_channels(other.ch_names[::-1]))
    assert_allclose(found, expected, atol=1e-4 * expected.values.max())


@pytest.mark.parametrize("scale", [1e6, 1e-8, 1e-20])
def test_units_change_nothing_but_the_scale_of_power(make_epochs, scale):
    epochs, scaled = make_epochs(), make_epochs().apply_function(lambda x: x * scale)
    assert_allclose(
        ITPC().fit_transform(scaled), ITPC().fit_transform(epochs), atol=1e-5
    )
    expected = Power().fit_transform(epochs) * scale**2
    assert_allclose(Power().fit_transform(scaled), expected, rtol=1e-9)


@pytest.mark.parametrize("measure", [Power, TrialPower])
def test_channel_types_get_comparable_power_fixed_at_fit(make_epochs, measure):
    epochs = make_epochs(types=["mag", "grad", "eeg", "eeg"])
    epochs.get_data(copy=False)[:] *= np.array([1e-8, 1e-6, 1, 1])[:, None]
    fitted = measure(**AXES).fit(epochs)
    tensor = fitted.transform(epochs)
    assert_array_equal(tensor, clone(fitted).fit_transform(epochs))
    eeg = tensor.sel(channel=["Pz", "Oz"]).mean()
    assert_allclose([tensor.sel(channel=c).mean() for c in ("Fp1", "Cz")], [eeg, eeg])
    louder = epochs.copy().apply_function(lambda x: 2 * x, picks="mag")
    ratio = fitted.transform(louder) / tensor
    assert_allclose(ratio.sel(channel="Fp1"), 4)
    assert_allclose(ratio.sel(channel="Pz"), 1)


def test_real_meg_and_eeg_work_together(data_path):
    evokeds = mne.read_evokeds(data_path / "meg-eeg" / "sample-ave.fif.gz")
    epochs = mne.EpochsArray(np.stack([e.data for e in evokeds]), evokeds[0].info)
    tensor = Power([20, 30], n_cycles=2, times=[0.3]).fit_transform(epochs)
    info = tensor_info(tensor)
    assert set(info.get_channel_types()) == {"mag", "grad", "eeg"}
    assert not set(info.ch_names) & set(epochs.info["bads"])
    for kind in ("mag", "grad", "eeg"):
        part = tensor[0, 0, np.array(info.get_channel_types()) == kind]
        assert_allclose(part.mean(), tensor.mean())
        mne.viz.plot_topomap(part[:, 0, 0].values, tensor_info(part), show=False)


def test_trial_power_takes_split_and_concatenated_epochs(make_epochs):
    first, second = make_epochs(), make_epochs(1)
    first.get_data(copy=False)[3, 1] = 0
    measure = TrialPower(**AXES)
    whole = measure.fit_transform(first)
    assert_allclose(measure.fit_transform([first[i] for i in (5, 3)]), whole[[5, 3]])
    assert_allclose(measure.fit_transform([first[3]]), whole[[3]])
    both = measure.fit_transform([first, second])
    assert_allclose(both, np.concatenate([whole, measure.transform(second)]))


def test_trial_power_is_cross_validated_over_epochs(make_epochs):
    epochs = add_response(make_epochs(), 12, 0.3, [1e-4] * 4, gains={"right": 0})
    pipeline = make_pipeline(
        TrialPower([12], times=[0.3]),
        FunctionTransformer(lambda x: np.log(x.values.reshape(len(x), -1))),
        LogisticRegression(),
    )
    assert cross_val_score(pipeline, epochs, epochs.events[:, 2], cv=3).min() == 1


@pytest.mark.parametrize("measure", MEASURES)
def test_scikit_learn_habits(make_epochs, measure):
    epochs = make_epochs()
    before = epochs.get_data()
    estimator = measure(range(8, 12), times=[0, 0.1])
    with pytest.raises(NotFittedError):
        estimator.transform(epochs)
    tensor = (
        make_pipeline(estimator).set_output(transform="pandas").fit_transform(epochs)
    )
    assert estimator.freqs == range(8, 12)
    assert tensor.identical(pickle.loads(pickle.dumps(estimator)).transform([epochs]))
    assert tensor.identical(clone(estimator).fit_transform(iter([epochs])))
    assert_array_equal(epochs.get_data(), before)


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        (ITPC(missing="drop"), '"common" or "mask"'),
        (ITPC(debias="no"), "True or False"),
        (ITPC(conditions=["left", "left"]), "each condition once"),
        (Power(sfreq=0), "sfreq must be"),
    ],
)
def test_bad_settings_are_refused(make_epochs, measure, message):
    with pytest.raises((TypeError, ValueError), match=message):
        measure.fit(make_epochs())


def test_a_tensor_too_large_for_memory_is_refused(make_epochs):
    measure = Power(np.linspace(8, 20, 10**6), times=np.linspace(0, 1, 10**6))
    with pytest.raises(MemoryError, match=r"GiB.*fewer times"):
        measure.fit_transform(make_epochs())


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["threading", "loky", "dask"])
def test_workers_give_the_same_tensor(make_epochs, backend):
    subjects = [make_epochs(seed, 600, names="abcdefgh") for seed in range(2)]
    measure = ITPC(range(8, 40), times=[0, 0.5])
    expected = measure.fit_transform(subjects)
    with ExitStack() as stack:
        if backend == "dask":
            distributed = pytest.importorskip("distributed")
            cluster = distributed.LocalCluster(
                n_workers=1,
                threads_per_worker=2,
                processes=False,
                protocol="tcp://",
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
            )
            stack.enter_context(distributed.Client(stack.enter_context(cluster)))
        stack.enter_context(joblib.parallel_config(backend))
        assert workers.plan_workers(2) == ((1, 2) if backend == "threading" else (2, 1))
        assert measure.set_params(n_jobs=2).transform(subjects).identical(expected)


def test_threads_take_the_place_of_blas_threads(adjustable_blas):
    def blas_threads(_=None):
        return {p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"}

    with threadpool_limits(2):
        assert workers.plan_workers(None) == (1, 2)
        assert workers.map_blocks(blas_threads, 2, 1, 2) == [{1}, {1}]
        assert blas_threads() == {2}


def test_the_progress_bar_follows_the_log_level(make_epochs, capsys):
    ITPC(**AXES).fit_transform(make_epochs())
    assert capsys.readouterr() == ("", "")
    ITPC(**AXES, verbose=True).fit_transform(make_epochs())
    assert "ITPC" in capsys.readouterr().err
