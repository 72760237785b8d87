"""A site's work under joblib's Dask backend, on a local cluster of two processes."""

import re
from collections import Counter
from contextlib import contextmanager

import joblib
import mne
import numpy as np
import pytest
import xarray as xr

from mne_fcncp import FCNCP, ITPC, NCP

distributed = pytest.importorskip("distributed")

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
]
MEASURE = ITPC(range(8, 21, 3), n_cycles=3, times=np.arange(8) / 20, debias=True)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            # Without a dashboard, the scheduler would still take port 8787.
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            local_directory=str(tmp_path_factory.mktemp("dask")),
        ) as cluster,
        distributed.Client(cluster, timeout=300) as client,
    ):
        yield client


@contextmanager
def on_workers(client):
    """Count the calls of each function that the scheduler saw its workers finish."""
    calls = Counter()
    with (
        distributed.get_task_stream(client) as stream,
        joblib.parallel_config(backend="dask"),
    ):
        yield calls
    for task in stream.data:
        assert task["status"] == "OK"
        function, count = re.match(r"batch_of_(\w+)_(\d+)_calls", task["key"]).groups()
        calls[function] += int(count)


def make_subjects(seed, n_subjects):
    rng, times = np.random.default_rng(seed), np.arange(-40, 80) / 100
    bursts = [
        np.cos(2 * np.pi * hz * times) * np.exp(-(((times - at) / 0.08) ** 2))
        for hz, at in [(8, 0.1), (20, 0.25)]
    ]
    signals = 2 * rng.random((n_subjects, 1, 4, 2)) @ bursts
    data = 1e-5 * (signals + rng.standard_normal((n_subjects, 12, 4, len(times))))
    info = mne.create_info(["Fz", "Cz", "Pz", "Oz"], 100, "eeg")
    return [mne.EpochsArray(trials, info, tmin=-0.4) for trials in data]


def assert_same(found, expected):
    np.testing.assert_allclose(found.weights, expected.weights, rtol=1e-10)
    for mode, factor in expected.factors.items():
        np.testing.assert_allclose(found.factors[mode], factor, rtol=0, atol=1e-10)


def test_each_subject_is_read_and_measured_on_a_worker(client, tmp_path):
    files = [tmp_path / f"{n}-epo.fif" for n in range(5)]
    for epochs, path in zip(make_subjects(0, 5), files, strict=True):
        epochs.save(path)
    with on_workers(client) as calls:
        tensor = MEASURE.fit_transform(files)
    assert calls == {"outline": 5, "_measure_subject": 5}
    xr.testing.assert_identical(tensor, MEASURE.fit_transform(files))


def test_each_sites_tensors_and_restarts_run_on_the_workers(client):
    sites = {"oslo": make_subjects(0, 3), "turku": make_subjects(1, 4)}
    settings = {"measure": MEASURE, "n_init": 9, "max_iter": 10, "random_state": 0}
    with on_workers(client) as calls:
        found = FCNCP(2, 1, **settings).fit(sites)
    assert calls["_measure_subject"] == 3 + 4
    assert calls["in_worker"] == 2 * 3  # up to four starts share a task
    expected = FCNCP(2, 1, **settings).fit(sites)
    for site in sites:
        assert_same(found.components_[site], expected.components_[site])


def test_restarts_and_resamples_with_missing_entries_run_on_the_workers(client):
    rng = np.random.default_rng(0)
    tensor = np.einsum("ir,jr,kr->ijk", *rng.random((3, 12, 2)) ** 2)
    tensor = np.ma.masked_array(tensor, rng.random(tensor.shape) < 0.1)
    settings = {"n_init": 9, "n_resamples": 2, "max_iter": 60, "random_state": 0}
    with on_workers(client) as calls:
        found = NCP(2, **settings).fit(tensor).components_
    assert calls == {"in_worker": 3, "_score_resample": 2}
    expected = NCP(2, **settings).fit(tensor).components_
    assert_same(found, expected)
    np.testing.assert_allclose(
        found.summary()["resample_stability"],
        expected.summary()["resample_stability"],
        equal_nan=False,
    )


def test_an_error_on_a_worker_names_its_subject(client, tmp_path):
    (tmp_path / "broken-epo.fif").write_bytes(b"not a recording")
    subjects = [*make_subjects(0, 2), tmp_path / "broken-epo.fif"]
    with (
        joblib.parallel_config(backend="dask"),
        pytest.raises(ValueError, match="broken"),
    ):
        MEASURE.fit_transform(subjects)
