"""kill -9 and cut connections at seeded moments, against real processes.

Sites reach the coordinator through a relay, which strikes once a seeded number of
bytes has passed: in a handshake, inside a message, or while one is being handled. The
processes are forked from a server that has the imports loaded, to start quickly.
"""

import contextlib
import multiprocessing
import os
import re
import select
import signal
import socket
import time
from collections import Counter

import numpy as np
import pytest

from mne_fcncp import read_fcncp
from mne_fcncp.messaging.audit import AUDIT_FILE
from mne_fcncp.study import init_study, read_audit

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs fork and SIGKILL")

PRELOADED = [
    "dask.array",  # xarray imports it, if it is installed
    "mne.epochs",
    "mne.forward",
    "mne_fcncp.decomposition.reading",
    "mne_fcncp.evaluation",
    "mne_fcncp.study.methods.fcncp",
    "mne_fcncp.study.methods.joint",
    "mne_fcncp.study.running",
]
PARTY = """
import gc, threading, tqdm
gc.freeze()  # searching the imports for cycles would copy all their memory
from mne_fcncp import study
from mne_fcncp.messaging import key_agreement
from mne_fcncp.messaging.codec import digest, pack
from mne_fcncp.messaging.transports import tls
from mne_fcncp.study.methods.decomposition import DecompositionMethod as Method

def mask(terms, agreement, secrets, occasion, mask=key_agreement.mask):
    with (arguments[-1] / "masks.txt").open("a") as file:
        parts = [secrets, occasion], occasion, terms
        file.write(" ".join(digest(pack(part)).hex() for part in parts) + "\\n")
    return mask(terms, agreement, secrets, occasion)

key_agreement.mask = mask
tls.LINGER = 3
tqdm.tqdm.set_lock(threading.RLock())  # a killed process would leak its semaphore
Method.write = lambda _, model, out: model.save(out / "m-fcncp.h5", overwrite=True)
getattr(study, command)(*arguments, verbose="warning")
"""
SITES = ("oslo", "turku")
FAULTS = ["oslo", "coordinator", "cut", "turku", "coordinator", "cut"] * 4


class Relay:
    """Run a study whose bytes pass through here, and strike as ``moments`` say."""

    def __init__(self, kits, files, out, port):
        self.context = multiprocessing.get_context("forkserver")
        self.context.set_forkserver_preload(PRELOADED)
        self.commands = {
            "coordinator": ("serve", kits / "coordinator", out / "coordinator")
        }
        self.commands |= {s: ("join", kits / s, files[s], out / s) for s in SITES}
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port, self.n_bytes, self.struck = port, 0, []
        self.processes, self.peers = {}, {}
        self.log, self.progress = out / SITES[0] / AUDIT_FILE, []
        for site in SITES:
            path, own = kits / site / "study.toml", self.listener.getsockname()[1]
            path.write_text(re.sub(r"port = \d+", f"port = {own}", path.read_text()))

    def start(self, name):
        command, *arguments = self.commands[name]
        names = {"command": command, "arguments": arguments}
        self.processes[name] = self.context.Process(target=exec, args=(PARTY, names))
        self.processes[name].start()

    def run(self, moments):
        try:
            for name in self.commands:
                self.start(name)
            while any(process.is_alive() for process in self.processes.values()):
                assert not any(p.exitcode for p in self.processes.values())
                for end in select.select([self.listener, *self.peers], [], [], 0.1)[0][
                    :1
                ]:
                    self.accept() if end is self.listener else self.carry(end, moments)
            assert [process.exitcode for process in self.processes.values()] == [0] * 3
        finally:
            for process in self.processes.values():
                process.kill()
                process.join()
            for end in [self.listener, *self.peers]:
                end.close()

    def bytes_before(self, kind):
        """Return how many bytes had passed when a site logged this kind of reply."""
        place = self.log.read_bytes().index(kind.encode())
        return next(n_bytes for size, n_bytes in self.progress if size > place)

    def accept(self):
        site = self.listener.accept()[0]
        try:
            coordinator = socket.create_connection(("127.0.0.1", self.port))
        except ConnectionError:
            site.close()
        else:
            self.peers |= {site: coordinator, coordinator: site}
            for end in (site, coordinator):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)

    def carry(self, end, moments):
        data, fault = b"", None
        with contextlib.suppress(ConnectionError):
            data = end.recv(65536)
            if moments and self.n_bytes + len(data) > moments[0][0]:
                offset, fault, delay = moments.pop(0)
                if fault == "cut":
                    data = data[: max(offset - self.n_bytes, 0)]
            self.n_bytes += len(data)
            if self.log.exists():
                self.progress.append((self.log.stat().st_size, self.n_bytes))
            self.peers[end].sendall(data)
        if fault in self.processes:
            time.sleep(delay)
            os.kill(self.processes[fault].pid, signal.SIGKILL)
            self.processes[fault].join()
            assert self.processes[fault].exitcode == -signal.SIGKILL
            self.start(fault)
        elif fault == "cut" or not data:
            for closing in (self.peers.pop(self.peers[end]), self.peers.pop(end)):
                closing.close()
        self.struck += [fault] if fault else []


@pytest.fixture
def struck_runs(tmp_path, make_subjects, free_port):
    """Run a study calmly, and then yield the folders of runs with twenty faults."""
    files = {site: [] for site in SITES}
    for seed, site in enumerate(SITES):
        for number, epochs in enumerate(make_subjects(seed)):
            files[site].append(tmp_path / f"{site}-{number}-epo.fif")
            epochs.save(files[site][-1])

    def runs(n_runs, faults=FAULTS, after=None):
        calm = Relay(tmp_path / "kits", files, tmp_path / "calm", free_port)
        calm.run([])
        rng, struck, n = np.random.default_rng(0), Counter(), 20 // n_runs
        first = calm.bytes_before(after) if after else 0
        for run in range(n_runs):
            # Faults only add bytes, so each of these moments comes.
            offsets = np.sort(rng.integers(first, 0.97 * calm.n_bytes, size=n))
            own = rng.permutation(faults[n * run : n * run + n]).tolist()
            out = tmp_path / f"run-{run}"
            relay = Relay(tmp_path / "kits", files, out, free_port)
            relay.run(list(zip(offsets, own, rng.uniform(0, 0.002, n), strict=True)))
            struck.update(relay.struck)
            yield out
        assert struck == Counter(faults[:20])

    return runs


def assert_same_models(out, calm):
    for party in ("coordinator", *SITES):
        found, expected = (read_fcncp(o / party / "m-fcncp.h5") for o in (out, calm))
        np.testing.assert_equal(found.shared_, expected.shared_)
        np.testing.assert_equal(found.history_, expected.history_)
        for site, components in expected.components_.items():
            np.testing.assert_equal(found.components_[site].factors, components.factors)
            np.testing.assert_equal(found.components_[site].weights, components.weights)


@pytest.mark.slow
def test_every_run_ends_with_the_uninterrupted_result(
    tmp_path, study_file, struck_runs
):
    init_study(study_file(("max_iter = 8", "max_iter = 30")), tmp_path / "kits")
    for out in struck_runs(4):
        assert_same_models(out, tmp_path / "calm")
        for party in ("coordinator", *SITES):
            assert read_fcncp(out / party / "m-fcncp.h5").n_rounds_ == 30
        for site in SITES:  # a fault makes a site repeat itself, and say nothing new
            logs = [read_audit(o / site) for o in (out, tmp_path / "calm")]
            said, needed = ({*log.query("kind != 'Hello'")["sha256"]} for log in logs)
            assert said == needed


@pytest.mark.slow
def test_masked_runs_end_alike_and_no_mask_covers_two_values(
    tmp_path, study_file, joint, edit, struck_runs
):
    study = study_file((joint[0], "[joint]\nmax_iter = 6\n"))
    for kit in init_study(study, tmp_path / "kits").values():
        edit(kit / "policy.toml", "allow = []", 'allow = ["totals"]')
    for out in struck_runs(2):
        assert_same_models(out, tmp_path / "calm")
        assert read_fcncp(out / "coordinator/m-fcncp.h5").n_components_
        for site in SITES:
            uses, calm = (
                {*map(tuple, np.loadtxt(o / site / "masks.txt", str))}
                for o in (out, tmp_path / "calm")
            )
            assert len({mask for mask, _, _ in uses}) == len(uses)
            # New keys mask some terms again, but the site says nothing new.
            assert len(uses) > len(calm)
            assert {use[1:] for use in uses} == {use[1:] for use in calm}
            assert set(read_audit(out / site)["run"]) == {1}


@pytest.mark.slow
def test_averages_and_maps_end_alike_after_twenty_kills(
    tmp_path, study_file, edit, make_epochs, struck_runs
):
    for k, site in enumerate(SITES):
        for number in range(3):
            path = tmp_path / f"{site}-{number}-epo.fif"
            make_epochs(3 * k + number).save(path, overwrite=True)
    test = '[averages]\n[[test]]\nconditions = ["left", "right"]\non = "map"\n[network]'
    study = study_file(("[network]", test), ("max_iter = 8", "max_iter = 1"))
    allow = 'allow = ["totals", "averages", "summaries"]'
    for kit in init_study(study, tmp_path / "kits").values():
        edit(kit / "policy.toml", "allow = []", allow)
    kills = ["oslo", "coordinator", "turku", "coordinator"] * 5
    for out in struck_runs(2, kills, after="MapAxes"):
        for party in ("coordinator", *SITES):
            found, expected = (
                read_fcncp(folder / party / "m-fcncp.h5").record_
                for folder in (out, tmp_path / "calm")
            )
            assert found.averages._maps.equals(expected.averages._maps)
            assert found.averages._erps.equals(expected.averages._erps)
            assert found.site_checks.equals(expected.site_checks)
            [test], [calm] = found.tests.values(), expected.tests.values()
            assert test.table.equals(calm.table) and test.maps.equals(calm.maps)
            assert test.table["n_subjects"].item() == 6
