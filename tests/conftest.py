import os
import sys
from pathlib import Path

import matplotlib
import mne
import numpy as np
import pytest
from hypothesis import settings

from mne_fcncp.cli import main

matplotlib.use("Agg")
mne.set_log_level("WARNING")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_path():
    """The folder of real recordings."""
    path = os.environ.get("MNE_FCNCP_TEST_DATA")
    if path and Path(path).is_dir():
        return Path(path).resolve()
    reason = "MNE_FCNCP_TEST_DATA does not name the folder of real recordings"
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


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
