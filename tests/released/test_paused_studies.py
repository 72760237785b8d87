"""A study with tests that release 730d7e3 paused, in any of its stages, is finished.

Never rewrite a file in ``study-v2/``. Each archive holds a study file, a policy, the
release's results, and a folder for each pause. There, ``coordinator`` is the checkpoint
from which a round was asked, and a site's ``behind`` and ``ahead`` are its checkpoints
before and after it answered. No archive holds a key: the tests make new ones.
``flower-stores`` is what the release's ``flower prepare`` wrote for the study ``auto``.
"""

import json
import shutil
import socket
import tarfile
from concurrent.futures import ThreadPoolExecutor
from copy import copy, deepcopy
from functools import cache
from pathlib import Path

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_fcncp.federation.summaries.messages import Report
from mne_fcncp.messaging import audit, checkpoint
from mne_fcncp.messaging.codec import encode, unpack
from mne_fcncp.messaging.guard import Refused
from mne_fcncp.study import init_study, join, read_audit, serve
from mne_fcncp.study.flower.store import read_site
from mne_fcncp.study.kits.reading import read_kit
from mne_fcncp.study.methods.decomposition import DecompositionMethod
from mne_fcncp.study.running import open_site
from mne_fcncp.study.sessions import CoordinatorSession, SiteSession

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

STORED = Path(__file__).with_name("study-v2")
SITES = {"oslo": 0, "dalian": 6}  # each one's first seed
CAP = {
    "Fz": [0, 0.065, 0.105],
    "C3": [-0.067, 0.02, 0.1],
    "C4": [0.067, 0.02, 0.1],
    "Pz": [0, -0.045, 0.12],
    "Oz": [0, -0.085, 0.055],
}

DESIGN = ["Tally", "CompareUnits"]
FIT = {
    "auto": ["describe", "arrange", "search", "validate", "refit", "fit", "polish"],
    "rank": ["search", "validate", "start", "probe", "swap", "fit", "polish"],
    "fcncp": ["couple"],
}
for name in ("auto", "rank"):
    FIT[name] += ["conclude", "appraise", "finish"]
ROLL = ["RollCall", "CountUp"]
TESTS = ["Score", "Multiply", "Residuals", "Summarise", "Publish"]
SUMMARIES = ["Report", "Share"]
AFTER_FIT = {
    "auto": ROLL + TESTS + SUMMARIES,
    "fcncp": ["Residuals"],
}


def write_subjects(folder, first):
    """Write six subjects with two responses, from NumPy's frozen ``RandomState``."""
    folder.mkdir()
    times = np.arange(100) / 100
    bursts = [
        np.exp(-(((times - at) / 0.08) ** 2)) * np.cos(2 * np.pi * hz * times)
        for hz, at in [(10, 0.35), (22, 0.65)]
    ]
    info = mne.create_info(list(CAP), 100, "eeg")
    info.set_montage(mne.channels.make_dig_montage(CAP, coord_frame="head"))
    codes = np.tile([1, 2], 24)
    events = np.c_[100 * np.arange(48), np.zeros(48, int), codes]
    maps = np.array([[1.2, 0], [1, 0], [0, 0], [0, 1], [0, 1.2]])
    rows = ["participant_id\tgroup\tage"]
    for seed in range(first, first + 6):
        rng, patient = np.random.RandomState(seed), seed % 2
        gains = rng.uniform(0.7, 0.8, 2) * [1, 1 + 0.4 * patient]
        by_trial = gains * np.where(codes[:, None] == 1, [1.4, 1], 1)
        data = rng.standard_normal((48, 5, 100)) + by_trial[:, None] * maps @ bursts
        epochs = mne.EpochsArray(1e-6 * data, info, events, 0, {"left": 1, "right": 2})
        epochs.save(folder / f"sub-{seed:02}_epo.fif", fmt="double")
        group = ["control", "patient"][patient]
        rows.append(f"sub-{seed:02}\t{group}\t{rng.randint(20, 60)}")
    (folder / "participants.tsv").write_text("\n".join(rows) + "\n")


def outcome(model):
    """Return a model's components and the results of its tests, as plain lists."""
    return {
        "shared": {mode: np.asarray(p).tolist() for mode, p in model.shared_.items()},
        "tests": {
            title: test.table.select_dtypes("number").to_dict("list")
            for title, test in model.record_.tests.items()
        },
    }


class Direct:
    """A carrier that hands each request to the site's guard."""

    def __init__(self, sessions):
        self.guards = {site: session.guard for site, session in sessions.items()}

    def deliver(self, requests, accept):
        for site, request in requests.items():
            accept(site, self.guards[site].respond(request))

    def dismiss(self, notices):
        for site, notice in notices.items():
            self.guards[site].respond(notice)


class Stored:
    """An archive, unpacked in ``folder``, with new kits and the sites' measures."""

    def __init__(self, name, folder, data):
        with tarfile.open(STORED / f"{name}.tar.xz") as archive:
            archive.extractall(folder, filter="data")
        with socket.create_server(("127.0.0.1", 0)) as free:
            network = f"\n[network]\nport = {free.getsockname()[1]}\ntimeout = 60\n"
        with (folder / "study.toml").open("a") as file:
            file.write(network)
        init_study(folder / "study.toml", folder / "kits")
        self.folder, self.kits = folder, folder / "kits"
        self.study = read_kit(self.kits / "coordinator", "coordinator").study
        self.result = json.loads((folder / "result.json").read_text())
        self.files = {site: sorted((data / site).glob("*.fif")) for site in SITES}
        self.sites = {}
        for site, files in self.files.items():
            shutil.copy(folder / "policy.toml", self.kits / site)
            table = data / site / "participants.tsv"
            kit, policy, subjects = open_site(self.kits / site, files, None, table)
            measured = self.study.method.measure_site(site, subjects, None)
            self.sites[site] = kit, policy, measured

    def restore(self, pause, out, ahead):
        """Put the folders into ``out``. The sites ``ahead`` have answered the round."""
        shutil.copytree(self.folder / pause / "coordinator", out / "coordinator")
        n_lines = json.loads((self.folder / pause / "audit-lines.json").read_text())
        logs = {}
        for site in SITES:
            for state in [f"{site}/behind", f"{site}/ahead"][: 1 + (site in ahead)]:
                shutil.copytree(
                    self.folder / pause / state, out / site, dirs_exist_ok=True
                )
            lines = (self.folder / f"{site}.jsonl").read_bytes().splitlines(True)
            logs[site] = b"".join(lines[: n_lines[state]])
            (out / site / "audit.jsonl").write_bytes(logs[site])
        return logs

    def sessions(self, out):
        sessions = {}
        for site, (kit, policy, measured) in self.sites.items():
            own = deepcopy(measured)
            prepared = self.study.method.prepare_measured(site, own, policy, None)
            sessions[site] = SiteSession(kit, policy, prepared, out / site)
        return sessions

    def resume(self, out, carrier=Direct):
        sessions = self.sessions(out)
        coordinator = CoordinatorSession(self.study, out / "coordinator")
        coordinator.run(carrier(sessions))
        assert all(session.guard.dismissed for session in sessions.values())
        return [party.conclude() for party in (coordinator, sessions["oslo"])]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    data = tmp_path_factory.mktemp("data")
    with mne.use_log_level("WARNING"):
        for site, first in SITES.items():
            write_subjects(data / site, first)
    return cache(lambda name: Stored(name, tmp_path_factory.mktemp(name), data))


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(DecompositionMethod, "write", lambda *_: None)
    for module in (audit, checkpoint):
        monkeypatch.setattr(module, "flush_to_disk", lambda _: None)


def check_result(model, recorded, *, same_fit):
    found = outcome(model)
    assert found["tests"].keys() == recorded["tests"].keys()
    # A fit that is begun again may put the two responses in the other order.
    ours, theirs = (np.array(r["shared"]["time"]) for r in (found, recorded))
    assert ours.shape == theirs.shape
    order = (theirs.T @ ours).argmax(axis=1)
    for mode, profiles in recorded["shared"].items():
        again = np.array(found["shared"][mode])[:, order]
        assert_allclose(again, profiles, rtol=0, atol=1e-12 if same_fit else 0.05)
    for title, table in recorded["tests"].items():
        for column in ("estimate", "standard_error"):
            again = np.array(found["tests"][title][column])[order]
            allowed = (1e-6 if same_fit else 0.05) * np.abs(table[column]).max()
            assert_allclose(again, table[column], rtol=0, atol=allowed)


def check_logs(out, before):
    """The old entries are all there, and no round has two different answers."""
    for site, entries in before.items():
        assert (out / site / "audit.jsonl").read_bytes().startswith(entries)
        log = read_audit(out / site)
        answers = log[~log["kind"].isin(["Hello", "KeyOffer", "Skipped"])]
        assert answers["round"].is_monotonic_increasing
        assert answers["masked"][answers["kind"] == "Terms"].all()
        # Masks change with the keys; what lies under them is in the checkpoint.
        told = answers["sha256"].where(~answers["masked"], answers["request"])
        assert_array_equal(told.groupby(answers["round"]).nunique(), 1)


def pauses(stages):
    """Return each stage, with every site ahead, one or none in turn."""
    pairs = [(name, stage) for name, own in stages.items() for stage in own]
    turns = ["oslo+dalian", "oslo", "oslo+dalian", "dalian", "neither"]
    return [(*pair, turns[n % len(turns)]) for n, pair in enumerate(pairs)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "stage", "ahead"), pauses(FIT | {"auto": DESIGN + FIT["auto"]})
)
def test_a_study_paused_before_its_fit_ended_finds_the_same(
    stored, name, stage, ahead, tmp_path
):
    study = stored(name)
    logs = study.restore(stage, tmp_path, ahead.split("+"))
    for model in study.resume(tmp_path):
        check_result(model, study.result, same_fit=False)
    check_logs(tmp_path, logs)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "stage", "ahead"), pauses(AFTER_FIT))
def test_a_study_paused_after_its_fit_keeps_it(stored, name, stage, ahead, tmp_path):
    study = stored(name)
    logs = study.restore(stage, tmp_path, ahead.split("+"))
    for model in study.resume(tmp_path):
        check_result(model, study.result, same_fit=True)
    check_logs(tmp_path, logs)


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["polish", "Residuals"])
def test_the_same_commands_finish_a_paused_study(
    stored, stage, tmp_path, round_otherwise
):
    study = stored("auto")
    round_otherwise()
    logs = study.restore(stage, tmp_path, ["oslo"])
    with ThreadPoolExecutor(2) as pool:
        joining = [
            pool.submit(join, study.kits / site, files, tmp_path / site)
            for site, files in study.files.items()
        ]
        model = serve(study.kits / "coordinator", tmp_path / "coordinator")
        for found in [model, *(party.result() for party in joining)]:
            check_result(found, study.result, same_fit=stage != "polish")
    check_logs(tmp_path, logs)


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["search", "Score"])
def test_sites_prepared_for_flower_go_on_from_their_stores(stored, stage, tmp_path):
    study = copy(stored("auto"))
    with tarfile.open(STORED / "flower-stores.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    study.sites = {
        site: (kit, policy, read_site(tmp_path / site).measured)
        for site, (kit, policy, _) in study.sites.items()
    }
    logs = study.restore(stage, tmp_path, ["oslo"])
    for model in study.resume(tmp_path):
        check_result(model, study.result, same_fit=stage == "Score")
        assert model.presence_.all(axis=None)
    check_logs(tmp_path, logs)


@pytest.mark.slow
@pytest.mark.parametrize("n_deliveries", [1, 2, 5])
def test_a_kill_while_a_round_is_passed_over_loses_nothing(
    stored, n_deliveries, tmp_path, round_otherwise
):
    class Killed(Direct):
        n_left = n_deliveries

        def deliver(self, requests, accept):
            super().deliver(requests, accept)
            self.n_left -= 1
            if not self.n_left:
                raise InterruptedError

    study = stored("auto")
    logs = study.restore("Residuals", tmp_path, ["oslo"])
    with pytest.raises(InterruptedError):
        study.resume(tmp_path, Killed)
    round_otherwise()
    check_result(study.resume(tmp_path)[0], study.result, same_fit=True)
    check_logs(tmp_path, logs)
    kinds = {site: set(read_audit(tmp_path / site)["kind"]) for site in SITES}
    assert "Skipped" in kinds["oslo"] - kinds["dalian"]


def test_a_site_goes_back_from_no_round_that_this_version_answered(stored, tmp_path):
    study = stored("auto")
    study.restore("Share", tmp_path, ["oslo"])
    asked = []

    class Recording(Direct):
        def deliver(self, requests, accept):
            asked.append(requests["oslo"])
            super().deliver(requests, accept)

        def dismiss(self, notices):
            raise InterruptedError

    with pytest.raises(InterruptedError):
        study.resume(tmp_path, Recording)
    guard = study.sessions(tmp_path)["oslo"].guard
    last = unpack(asked[-1])
    for request in (asked[0], encode(last["step"], last["follows"], Report())):
        with pytest.raises(Refused, match="has answered before"):
            guard.respond(request)


@pytest.mark.slow
def test_a_study_paused_in_its_first_round_goes_on(stored, tmp_path):
    study = stored("auto")
    logs = study.restore("Tally", tmp_path, [])  # the sites have answered round 0
    shutil.rmtree(tmp_path / "coordinator")
    (tmp_path / "coordinator").mkdir()
    check_result(study.resume(tmp_path)[0], study.result, same_fit=False)
    check_logs(tmp_path, logs)
