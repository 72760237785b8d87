import os
from pathlib import Path

import matplotlib
import mne
import pytest
from hypothesis import settings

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
