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
from mne_fcncp.study import init_study, read_audit

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs fork and SIGKILL")

PRELOADED = [
    "dask.array",  # xarray imports it, if it is installed
    "mne.epochs",
    "mne.forward",
    "mne_fcncp.decomposition.reading",
    "mne_fcncp.study.methods.fcncp",
    "mne_fcncp.study.running",
]
PARTY = """
import threading, tqdm
from mne_fcncp import study
from mne_fcncp.messaging.transports import tls
from mne_fcncp.study.methods.fcncp import FCNCPMethod

tls.LINGER = 3
tqdm.tqdm.set_lock(threading.RLock())  # a killed process would leak its semaphore
FCNCPMethod.write = lambda _, model, out: model.save(out / "m-fcncp.h5", overwrite=True)
getattr(study, command)(*arguments, verbose="warning")
"""
SITES, N_RUNS = ("oslo", "turku"), 4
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


def test_every_run_ends_with_the_uninterrupted_result(
    tmp_path, study_file, make_subjects, free_port
):
    files = {site: [] for site in SITES}
    for seed, site in enumerate(SITES):
        for number, epochs in enumerate(make_subjects(seed)):
            files[site].append(tmp_path / f"{site}-{number}-epo.fif")
            epochs.save(files[site][-1])
    init_study(study_file(("max_iter = 8", "max_iter = 30")), tmp_path / "kits")
    calm = Relay(tmp_path / "kits", files, tmp_path / "calm", free_port)
    calm.run([])
    rng, struck = np.random.default_rng(0), Counter()
    for run in range(N_RUNS):
        # Faults only add bytes, so each of these moments comes.
        offsets = np.sort(rng.integers(0.97 * calm.n_bytes, size=5))
        faults = rng.permutation(FAULTS[5 * run : 5 * run + 5]).tolist()
        out = tmp_path / f"run-{run}"
        relay = Relay(tmp_path / "kits", files, out, free_port)
        relay.run(list(zip(offsets, faults, rng.uniform(0, 0.002, 5), strict=True)))
        struck.update(relay.struck)
        for party in relay.commands:
            found = read_fcncp(out / party / "m-fcncp.h5")
            expected = read_fcncp(tmp_path / "calm" / party / "m-fcncp.h5")
            assert found.n_rounds_ == expected.n_rounds_ == 30
            np.testing.assert_equal(found.shared_, expected.shared_)
            np.testing.assert_equal(found.history_, expected.history_)
            for site, components in expected.components_.items():
                np.testing.assert_equal(
                    found.components_[site].factors, components.factors
                )
                np.testing.assert_equal(
                    found.components_[site].weights, components.weights
                )
        for site in SITES:  # a fault makes a site repeat itself, and say nothing new
            logs = [read_audit(o / site) for o in (out, tmp_path / "calm")]
            said, needed = ({*log.query("kind != 'Hello'")["sha256"]} for log in logs)
            assert said == needed
    assert struck == {"oslo": 4, "turku": 3, "coordinator": 7, "cut": 6}
