"""A study that a release began, and left halfway, is finished by every later one.

Never rewrite a file in ``study-v1/``. Each archive holds a study file, a policy, and
every party's folder as it was after a few exchanges. It holds no key: certificates are
no part of a run's identity, so the test makes new ones.
"""

import json
import shutil
import socket
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_fcncp import viz
from mne_fcncp.study import init_study, join, read_audit, serve, summarize_audit

STORED = Path(__file__).with_name("study-v1")
SITES = {"oslo": 0, "dalian": 3}  # each one's first seed


def subjects(first):
    """Return three subjects, from NumPy's frozen ``RandomState``."""
    times = np.arange(100) / 100
    bursts = [
        np.exp(-(((times - at) / 0.1) ** 2)) * np.cos(2 * np.pi * hz * times)
        for hz, at in [(10, 0.35), (21, 0.65)]
    ]
    info = mne.create_info(["Fz", "C3", "C4", "Oz"], 100, "eeg")
    events = np.c_[100 * np.arange(12), np.zeros(12, int), np.tile([1, 2], 6)]
    found = []
    for seed in range(first, first + 3):
        rng = np.random.RandomState(seed)
        data = rng.standard_normal((12, 4, 100))
        data += rng.uniform(1, 2, 2) * [[2, 0], [1, 0], [0, 1], [0, 2]] @ bursts
        found.append(
            mne.EpochsArray(1e-6 * data, info, events, 0, {"left": 1, "right": 2})
        )
    return found


def outcome(model):
    if hasattr(model, "shared_"):
        return np.concatenate([*model.shared_.values()])
    return np.asarray(model.loss_curve_)


def unpack(name, folder):
    with zipfile.ZipFile(STORED / f"{name}.zip") as archive:
        archive.extractall(folder)


def forget_last_round(folder):
    """Leave the older checkpoint, as if the coordinator was killed before the newer."""
    files = folder.glob("checkpoint-*.bin")
    max(files, key=lambda f: int.from_bytes(f.read_bytes()[12:20], "little")).unlink()


@pytest.mark.slow
@pytest.mark.parametrize("sites_ahead", [False, True])
@pytest.mark.parametrize("name", ["elastic", "exact", "transfer"])
def test_a_stored_run_resumes_to_the_recorded_result(
    name, sites_ahead, tmp_path, monkeypatch, round_otherwise
):
    monkeypatch.setattr(viz, "write_outputs", lambda *_, **__: None)  # figures are slow
    unpack(name, tmp_path)
    if sites_ahead:
        forget_last_round(tmp_path / "coordinator")
        round_otherwise()
    with socket.create_server(("127.0.0.1", 0)) as free:
        network = f"\n[network]\nport = {free.getsockname()[1]}\ntimeout = 60\n"
    with (tmp_path / "study.toml").open("a") as file:
        file.write(network)
    kits = init_study(tmp_path / "study.toml", tmp_path / "kits")
    before = read_audit(tmp_path / "oslo")
    with ThreadPoolExecutor(2) as pool:
        joining = []
        for site, seed in SITES.items():
            shutil.copy(tmp_path / "policy.toml", kits[site])
            shutil.copy(tmp_path / site / "kit.toml", kits[site])
            joining += [pool.submit(join, kits[site], subjects(seed), tmp_path / site)]
        model = serve(tmp_path / "kits" / "coordinator", tmp_path / "coordinator")
        for party in joining:
            party.result()
    recorded = json.loads((tmp_path / "result.json").read_text())
    assert_allclose(outcome(model), recorded, atol=1e-4)  # float32 varies by processor
    later = read_audit(tmp_path / "oslo").iloc[len(before) :]
    # Nothing was begun anew, and the round in doubt has the answer that it had.
    assert later["round"].min() == before["round"].max() + (not sites_ahead)
    repeated = later["values"][later["round"] == before["round"].max()]
    assert repeated.tolist() == [before["values"].iloc[-1]] * sites_ahead


def test_a_stored_audit_log_is_read_whole(tmp_path):
    unpack("elastic", tmp_path)
    log = read_audit(tmp_path / "oslo")
    assert log["kind"].tolist() == ["Hello", "Candidates", "Upload", "Upload", "Upload"]
    assert log["shapes"][1]["profiles.time"] == [2, 9]
    assert f"{log['bytes'].sum():,} bytes" in summarize_audit(tmp_path / "oslo")
