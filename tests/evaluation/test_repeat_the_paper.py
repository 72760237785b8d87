import runpy
import sys
from pathlib import Path

import mne
import numpy as np
import pytest
from scipy.io import savemat

from mne_fcncp import read_fcncp
from mne_fcncp.datasets import simulate_tensors
from mne_fcncp.solvers.matching import congruence

SCRIPT = Path(__file__).parents[2] / "tutorials" / "repeat_the_paper.py"


def write_erpwavelab(tensor, folder):
    cap = mne.channels.make_standard_montage("biosemi64").get_positions()["ch_pos"]
    rows = [
        (n, cap[n][1], -cap[n][0], cap[n][2]) for n in tensor["channel"].data.tolist()
    ]
    axes = {
        "Fa": tensor["frequency"].data,
        "tim": 1000 * tensor["time"].data,
        "chanlocs": np.array(rows, [(field, object) for field in ("labels", *"XYZ")]),
    }
    for subject, hand in np.ndindex(14, 2):
        content = {"WT": tensor.data[subject, hand] * np.exp(1j)} | axes
        savemat(folder / f"{'LR'[hand]}_{subject:02}.mat", content)


@pytest.mark.slow
def test_the_script_runs_the_papers_analysis_on_erpwavelab_files(tmp_path, monkeypatch):
    sizes = {"n_channels": 8, "n_freqs": 28, "n_times": 20}
    study = simulate_tensors(1, 15, 0, 14, noise=1.5, random_state=0, **sizes)
    write_erpwavelab(study.sites["site_1"], tmp_path)
    results = tmp_path / "results"
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path), "--output", str(results)])
    runpy.run_path(str(SCRIPT), run_name="__main__")

    model = read_fcncp(results / "paper-fcncp.h5")
    assert model.n_components == "pca"
    assert model.n_shared_ == {"frequency": 15, "time": 15}
    assert [len(c.coords["subject"]) for c in model.components_.values()] == [7, 7]
    planted = [study.truth["site_1"][mode].T for mode in model.shared_]
    scores = congruence(planted, [profiles.T for profiles in model.shared_.values()])
    assert np.median(scores) > 0.95
    assert {file.name for file in results.glob("*.png")} == {
        "figure-3-pca.png",
        "figure-4-correlations.png",
        "figures-5-6-shared.png",
    }
    with pytest.raises(SystemExit):  # the results are not replaced
        runpy.run_path(str(SCRIPT), run_name="__main__")
