"""What the socket transport costs per round, and how that grows with the sites.

Every socket run has mutual TLS, the audit logs, and a checkpoint flushed to disk by
each party in each round. They go to the temporary folder: set TMPDIR to try a disk.
"""

import argparse
import multiprocessing
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import mne
import numpy as np
import psutil
import xarray as xr
from threadpoolctl import threadpool_limits

from mne_fcncp.federation.fcncp.coordinator import Coordinator
from mne_fcncp.federation.fcncp.messages import FCNCP_MESSAGES, Update
from mne_fcncp.federation.fcncp.settings import Settings
from mne_fcncp.federation.fcncp.site import Site
from mne_fcncp.messaging.certificates import Authority, new_key
from mne_fcncp.messaging.codec import encode, pack
from mne_fcncp.messaging.dispatcher import Dispatcher
from mne_fcncp.messaging.guard import Guard
from mne_fcncp.messaging.policy import Policy
from mne_fcncp.messaging.protocol import run
from mne_fcncp.messaging.transports.client import attend
from mne_fcncp.messaging.transports.in_process import InProcessTransport
from mne_fcncp.messaging.transports.rehearsal import rehearse
from mne_fcncp.messaging.transports.server import SocketServer
from mne_fcncp.messaging.transports.tls import Credentials

MODES = ("subject", "condition", "channel", "frequency", "time")
PAPER_SHAPE, PAPER_RANK, N_SHARED = (7, 2, 64, 61, 72), 45, 15
HOST, STUDY = "127.0.0.1", bytes(32)


def simulate(shape, rank, n_shared, seed):
    """Return a noisy tensor whose first components are the same for every seed."""
    rng, common = np.random.default_rng([1, seed]), np.random.default_rng(0)
    factors = [rng.random((size, rank)) ** 4 for size in shape]
    for factor in factors[-2:]:
        factor[:, :n_shared] = common.random((len(factor), n_shared)) ** 4
    rows = np.einsum("ar,br,cr->abcr", *factors[:3]).reshape(-1, rank)
    columns = np.einsum("fr,tr->rft", *factors[3:]).reshape(rank, -1)
    data = (rows @ columns).reshape(shape)
    return xr.DataArray(data + data.mean() * rng.random(shape), dims=MODES)


class IdleSite(Site):
    """A site that repeats its first update, so that a round costs no arithmetic."""

    upload = None

    def handle(self, request):
        """Answer as a site does, but compute only one update."""
        if not isinstance(request, Update):
            return super().handle(request)
        upload = self.upload or super().handle(request)
        # A fit that stood still would end the run.
        fit = {key: 0.99 * getattr(upload, key) for key in ("loss", "relative_error")}
        self.upload = upload.model_copy(update=fit)
        return self.upload


def build(name, arguments):
    kind = IdleSite if arguments["idle"] else Site
    tensor = xr.DataArray(arguments["data"], dims=MODES)
    site = kind(name, tensor, Settings(**arguments["settings"]))
    site.set_state(arguments["state"])
    return site


@contextmanager
def one_core():
    """Keep this process and its children from gaining by working side by side."""
    process = psutil.Process()
    cores = process.cpu_affinity()
    process.cpu_affinity(cores[:1])
    try:
        yield
    finally:
        process.cpu_affinity(cores)


def per_round(clock, drive):
    """Return the median milliseconds between the steps that ``drive`` reports."""
    ticks = []
    drive(lambda: ticks.append(clock()))
    return 1e3 * np.median(np.diff(ticks[3:-1]))


def compare(start, arguments, idle):
    """Return the milliseconds per round in process and over sockets, and the rounds."""
    arguments = {name: given | {"idle": idle} for name, given in arguments.items()}
    settings = Settings(**next(iter(arguments.values()))["settings"])
    times = []
    for socket in (False, True):
        leader = Coordinator(settings, list(arguments))
        leader.set_state(start)
        sites = {name: build(name, given) for name, given in arguments.items()}

        def drive(tick, socket=socket, leader=leader, sites=sites):
            if not socket:
                return run(leader, InProcessTransport(sites), tick)
            message_set = "mne_fcncp.federation.fcncp.messages:FCNCP_MESSAGES"
            names = {
                "message_set": message_set,
                "build": f"{Path(__file__).stem}:build",
            }
            return rehearse(
                leader, sites, arguments=arguments, after_step=tick, **names
            )

        times.append(per_round(time.perf_counter, drive))
    return *times, leader.n_rounds


def overhead(n_rounds):
    settings = Settings(n_components=PAPER_RANK, n_shared=N_SHARED, tol=0.0)
    sites = {
        name: Site(name, simulate(PAPER_SHAPE, PAPER_RANK, N_SHARED, seed), settings)
        for seed, name in enumerate("ab")
    }
    leader, transport = Coordinator(settings, list(sites)), InProcessTransport(sites)
    for step in range(2):
        replies = transport.exchange(step, leader.requests(), leader.check)
        leader.advance(replies)
    arguments = {
        name: {
            "data": site.tensor.values,
            "settings": settings.model_dump() | {"max_iter": n_rounds},
            "state": site.get_state(),
        }
        for name, site in sites.items()
    }
    print(
        f"Two sites of {' x '.join(map(str, PAPER_SHAPE))}, rank {PAPER_RANK}, "
        f"{N_SHARED} shared. A reply has {len(encode(2, STUDY, replies['a'])):,} bytes "
        f"and a site's checkpoint {len(pack(sites['a'].get_state())):,}.\n"
    )
    print("| Run | Rounds | In process, ms | Socket, ms | Added, ms | Ratio |")
    print("|---|---:|---:|---:|---:|---:|")

    def row(label, idle):
        plain, socket, rounds = compare(leader.get_state(), arguments, idle)
        print(
            f"| {label} | {rounds} | {plain:.2f} | {socket:.2f} | "
            f"{socket - plain:+.2f} | {socket / plain:.2f} |",
            flush=True,
        )

    row("Sites skip their arithmetic", idle=True)
    row("Full rounds, sites side by side", idle=False)
    if hasattr(psutil.Process, "cpu_affinity"):
        with one_core():
            row("Full rounds, all on one core", idle=False)


def host_sites(folders, settings, port):
    """Run each site in a thread, with its own certificate, connection and files."""
    mne.set_log_level("warning")

    def take_part(seed, folder):
        site = Site(folder.name, simulate((4, 1, 4, 61, 72), 5, 3, seed), settings)
        rules = {"study": STUDY, "policy": Policy(), "n_subjects": 4, "data": {}}
        guard = Guard(folder.name, site, FCNCP_MESSAGES, folder, **rules)
        attend(guard, Credentials.at(folder), HOST, port, timeout=60)

    with threadpool_limits(1), ThreadPoolExecutor(len(folders)) as pool:
        list(pool.map(take_part, range(len(folders)), folders))


def coordinate(root, n_sites, n_rounds):
    """Return the coordinator's CPU milliseconds per round, and the rounds it ran."""
    settings = Settings(
        n_components=5, n_shared=3, n_init=1, max_iter=n_rounds, tol=0.0
    )
    names = [f"site-{number}" for number in range(n_sites)]
    authority = Authority.create("benchmark")
    for name in [HOST, *names]:
        key = new_key()
        sign = authority.sign_coordinator if name == HOST else authority.sign_site
        (root / name).mkdir()
        certificate = sign(name, key.public_key(), 1)
        Credentials.at(root / name).write(authority.certificate, certificate, key)
    leader = Coordinator(settings, names)
    dispatcher = Dispatcher(leader, FCNCP_MESSAGES, root, study=STUDY)
    place = {"study": STUDY, "host": HOST, "port": 0, "timeout": 60}
    with SocketServer(Credentials.at(root / HOST), names, **place) as server:
        host = multiprocessing.get_context("spawn").Process(
            target=host_sites,
            args=([root / name for name in names], settings, server.port),
            daemon=True,
        )
        host.start()
        cpu = per_round(time.process_time, lambda tick: dispatcher.run(server, tick))
    host.join()
    assert leader.result is not None and host.exitcode == 0
    return cpu, leader.n_rounds


def scaling(counts, n_rounds):
    print(
        "\nSites are threads of one other process; each has its own TLS connection.\n"
    )
    print("| Sites | Rounds | Coordinator's CPU per round, ms | Per site, ms |")
    print("|---:|---:|---:|---:|")
    times = []
    for n_sites in counts:
        with tempfile.TemporaryDirectory() as root:
            cpu, rounds = coordinate(Path(root), n_sites, n_rounds)
        times.append(cpu)
        print(f"| {n_sites} | {rounds} | {cpu:.2f} | {cpu / n_sites:.3f} |", flush=True)
    exponent = np.polyfit(np.log(counts), np.log(times), 1)[0]
    print(f"\nThe time grows as the number of sites to the power {exponent:.2f}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=100)
    rounds = parser.parse_args().rounds
    mne.set_log_level("warning")
    with threadpool_limits(1):
        overhead(rounds)
        scaling([5, 10, 25, 50], rounds)
