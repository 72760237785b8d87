import gc
import os
import sys
from pathlib import Path

import matplotlib
import mne
import numpy as np
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_info

from mne_fcncp.cli import main
from mne_fcncp.datasets import eegbci
from mne_fcncp.messaging.codec import pack, unpack
from mne_fcncp.messaging.dispatcher import Dispatcher

matplotlib.use("Agg")
mne.set_log_level("WARNING")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# Searching the imports' millions of objects for cycles took a tenth of the time.
gc.set_threshold(50_000)


def pytest_collection_finish():
    gc.freeze()


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if "data_path" in item.fixturenames:
            item.add_marker("slow")


@pytest.fixture(scope="session")
def read_subjects_once():
    """Many tests load the same ten subjects of PhysioNet's. Each gets its own copy."""
    load, loaded = eegbci._load_subject, {}

    def load_once(number, folder, montage):
        if (number, folder) not in loaded:
            loaded[number, folder] = load(number, folder, montage)
        return loaded[number, folder].copy()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(eegbci, "_load_subject", load_once)
        yield


@pytest.fixture(scope="session")
def data_path(read_subjects_once):
    """The folder of real recordings."""
    path = os.environ.get("MNE_FCNCP_TEST_DATA")
    if path and Path(path).is_dir():
        return Path(path).resolve()
    reason = "MNE_FCNCP_TEST_DATA does not name the folder of real recordings"
    if os.environ.get("MNE_FCNCP_REQUIRE_TEST_DATA"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture
def adjustable_blas():
    if not any(pool["user_api"] == "blas" for pool in threadpool_info()):
        pytest.skip("threadpoolctl cannot reach this BLAS, such as macOS's Accelerate")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(autouse=True)
def log_level():
    """MNE has one log level, and threads that pass ``verbose`` can leave it changed."""
    with mne.use_log_level("WARNING"):
        yield


@pytest.fixture
def round_otherwise(monkeypatch):
    """Make later coordinators' requests differ in the last bit of their arrays."""
    begin = Dispatcher.__init__

    def scaled(value):
        if isinstance(value, dict):
            return {key: scaled(item) for key, item in value.items()}
        if isinstance(value, list):
            return [scaled(item) for item in value]
        is_float = isinstance(value, np.ndarray) and value.dtype.kind == "f"
        return np.asarray(value * (1 - 2**-52)) if is_float else value

    def change():
        def begin_otherwise(self, leader, *arguments, **options):
            requests = leader.requests
            leader.requests = lambda: {
                site: request.model_validate(scaled(unpack(pack(request))))
                for site, request in requests().items()
            }
            begin(self, leader, *arguments, **options)

        monkeypatch.setattr(Dispatcher, "__init__", begin_otherwise)

    return change


@pytest.fixture
def make_epochs():
    """A factory of noise epochs whose trials alternate between the conditions."""

    def make(
        seed=0,
        n_trials=12,
        names=("Fp1", "Cz", "Pz", "Oz"),
        types="eeg",
        sfreq=100.0,
        window=(-0.5, 1.0),
        event_id=None,
    ):
        event_id = event_id or {"left": 1, "right": 2}
        first, last = (round(edge * sfreq) for edge in window)
        shape = (n_trials, len(names), last - first + 1)
        data = 1e-5 * np.random.default_rng(seed).standard_normal(shape)
        events = np.zeros((n_trials, 3), int)
        events[:, 0] = 1000 * np.arange(1, n_trials + 1)
        events[:, 2] = np.resize(list(event_id.values()), n_trials)
        info = mne.create_info(list(names), sfreq, types)
        return mne.EpochsArray(data, info, events, first / sfreq, event_id)

    return make


@pytest.fixture
def run(monkeypatch, capsys):
    """Run the command as a shell would; return its status, output and errors."""

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["mne-fcncp", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return command
