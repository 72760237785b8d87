import subprocess
import sys

import pytest

# In a new interpreter: this backend forks, which is unsafe beside other tests' threads.
SCRIPT = """
import joblib, mne, numpy as np
from mne_fcncp import FCNCP, ITPC
from mne_fcncp.datasets import simulate_epochs
from mne_fcncp.evaluation import select_rank

def analyse(n_jobs):
    measure = ITPC([8, 12, 16], n_cycles=2, times=[0, 0.2, 0.4], debias=False)
    settings = {"measure": measure, "n_init": 2, "random_state": 0, "n_jobs": n_jobs}
    model = FCNCP(2, 1, n_resamples=2, max_iter=5, **settings).fit(sites)
    sweep = select_rank(sites["site_1"], [1, 2], n_splits=2, **settings)
    return np.append(model.shared_["time"], sweep.table.select_dtypes(float))

if __name__ == "__main__":
    sites = simulate_epochs(2, n_subjects=5, n_trials=6, random_state=0).sites
    with joblib.parallel_config("multiprocessing"):
        spread = analyse(2)
    np.testing.assert_allclose(spread, analyse(1), atol=1e-5)
"""


@pytest.mark.slow
def test_joblibs_multiprocessing_backend_gives_the_serial_result(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, tmp_path / "script.py"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
