"""What secure sums add to an exchange of JointNCP, and whether 50 sites finish."""

import argparse
import multiprocessing
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
from threadpoolctl import threadpool_limits
from workloads import print_table

from mne_fcncp.datasets import simulate_tensors
from mne_fcncp.federation.joint.coordinator import JointCoordinator
from mne_fcncp.federation.joint.messages import DISCLOSURE, JOINT_MESSAGES, TOTALS, Step
from mne_fcncp.federation.joint.settings import JointSettings
from mne_fcncp.federation.joint.site import JointSite
from mne_fcncp.messaging.certificates import Authority, new_key
from mne_fcncp.messaging.codec import pack
from mne_fcncp.messaging.dispatcher import Dispatcher
from mne_fcncp.messaging.guard import Guard
from mne_fcncp.messaging.key_agreement import Masker, Roster
from mne_fcncp.messaging.policy import Policy
from mne_fcncp.messaging.protocol import Message
from mne_fcncp.messaging.sums import Array, Terms
from mne_fcncp.messaging.transports.client import attend
from mne_fcncp.messaging.transports.in_process import run
from mne_fcncp.messaging.transports.server import SocketServer
from mne_fcncp.messaging.transports.tls import Credentials
from mne_fcncp.study.kits.reading import read_certificate, read_key

HOST, STUDY = "127.0.0.1", bytes(32)
PAPER = {"n_channels": 64, "n_freqs": 61, "n_times": 72, "noise": 0.3}


class Plain(Message):
    """Terms under another name, which a guard lets out as they are."""

    bounded: dict[str, Array]
    exact: dict[str, Array]


PLAIN_MESSAGES = replace(
    JOINT_MESSAGES,
    replies=(*JOINT_MESSAGES.named, Plain),
    disclose=lambda *_: DISCLOSURE,
)


class PlainSite(JointSite):
    """The peer to compare with: the same site, with no masks."""

    def handle(self, request):
        """Answer as a site does."""
        reply = super().handle(request)
        return Plain.model_construct(**dict(reply)) if type(reply) is Terms else reply


def issue(root, names):
    authority = Authority.create("benchmark")
    for name in [HOST, *names]:
        key = new_key()
        sign = authority.sign_coordinator if name == HOST else authority.sign_site
        (root / name).mkdir(parents=True)
        certificate = sign(name, key.public_key(), 1)
        Credentials.at(root / name).write(authority.certificate, certificate, key)


def guard_of(site, messages, root, names):
    files = Credentials.at(root / site.name)
    certificates = map(read_certificate, [files.authority, files.certificate])
    masker = Masker(site.name, STUDY, Roster(names, *certificates, read_key(files.key)))
    rules = {"policy": Policy(allow=[TOTALS]), "n_subjects": 7, "data": {}}
    folder = root / site.name
    return Guard(site.name, site, messages, folder, study=STUDY, masker=masker, **rules)


class Run:
    """A run whose guards are called directly, so that no time goes to the network."""

    def __init__(self, tensors, settings, root, masked):
        kind = JointSite if masked else PlainSite
        messages = JOINT_MESSAGES if masked else PLAIN_MESSAGES
        issue(root, list(tensors))
        self.guards = {
            name: guard_of(kind(name, tensor, None), messages, root, list(tensors))
            for name, tensor in tensors.items()
        }
        self.leader = JointCoordinator(settings, list(tensors))
        if not masked:
            advance = self.leader.advance
            self.leader.check = lambda site, reply: None
            self.leader.advance = lambda replies: advance(
                {
                    site: Terms.model_construct(**dict(r)) if type(r) is Plain else r
                    for site, r in replies.items()
                }
            )
        self.dispatcher = Dispatcher(self.leader, messages, root, study=STUDY)

    def deliver(self, requests, accept):
        """Hand each request to its guard."""
        for name, data in requests.items():
            accept(name, self.guards[name].respond(data))

    def exchange(self):
        """Return the CPU milliseconds that all parties spend on the next exchange."""

        def pause():
            raise InterruptedError

        start = time.process_time()
        try:
            self.dispatcher.run(self, pause)
        except InterruptedError:
            return 1e3 * (time.process_time() - start)


def overhead(tensors, settings):
    """Yield a row for each kind of exchange. The two runs take turns."""
    times = defaultdict(list)
    with tempfile.TemporaryDirectory() as root:
        plain, masked = (
            Run(tensors, settings, Path(root, str(way)), way) for way in (False, True)
        )
        while requests := plain.leader.requests():
            request, turn = next(iter(requests.values())), (-1) ** plain.leader.step
            pair = [party.exchange() for party in (plain, masked)[::turn]][::turn]
            if isinstance(request, Step):
                times[f"`{request.data}` data"].append(pair)
            times["all"].append(pair)
    assert pack(plain.leader.get_state()) == pack(masked.leader.get_state())
    times["all"] = times.pop("all")
    for kind, pairs in times.items():
        without, with_masks = np.mean(pairs, axis=0)
        added = f"{with_masks / without - 1:+.0%}"
        yield kind, len(pairs), f"{without:.1f}", f"{with_masks:.1f}", added


def small_sites(n_sites):
    tensors = simulate_tensors(n_sites, 2, 0, 4, random_state=0).sites
    return {name: JointSite(name, tensor, None) for name, tensor in tensors.items()}


def host_sites(n_sites, root, port):
    """Run each site in a thread, with its own certificate, connection and files."""
    mne.set_log_level("warning")
    sites = small_sites(n_sites)

    def take_part(site):
        guard = guard_of(site, JOINT_MESSAGES, root, list(sites))
        attend(guard, Credentials.at(root / site.name), HOST, port, timeout=600)

    with threadpool_limits(1), ThreadPoolExecutor(n_sites) as pool:
        list(pool.map(take_part, sites.values()))


def many_sites(n_sites):
    """Return a row on a default analysis over sockets."""
    sites = small_sites(n_sites)
    expected, leader = (JointCoordinator(JointSettings(), list(sites)) for _ in "12")
    run(expected, sites)
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        issue(root, list(sites))
        place = {"study": STUDY, "host": HOST, "port": 0, "timeout": 600}
        with SocketServer(Credentials.at(root / HOST), list(sites), **place) as server:
            host = multiprocessing.get_context("spawn").Process(
                target=host_sites, args=(n_sites, root, server.port), daemon=True
            )
            host.start()
            start = time.process_time()
            Dispatcher(leader, JOINT_MESSAGES, root, study=STUDY).run(server)
            cpu = 1e3 * (time.process_time() - start) / leader.step
        host.join()
    assert host.exitcode == 0
    same = pack(leader.get_state()) == pack(expected.get_state())
    return n_sites, leader.step, f"{cpu:.0f}", "yes" if same else "no"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["overhead", "sites"])
    only = parser.parse_args().only
    mne.set_log_level("warning")
    with threadpool_limits(1):
        if only != "sites":
            paper = simulate_tensors(5, 15, 0, 7, **PAPER, random_state=0).sites
            header = "Exchanges", "Count", "Plain, ms", "Masked, ms", "Added"
            print_table(header, overhead(paper, JointSettings()))
        if only != "overhead":
            header = "Sites", "Exchanges", "Coordinator's CPU each, ms", "Same bits"
            print_table(header, [many_sites(50)])
