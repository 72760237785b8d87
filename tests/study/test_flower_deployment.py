"""The guide's commands, on a real SuperLink and two SuperNodes with TLS."""

import os
import shlex
import socket
import subprocess
import sysconfig
import time
from contextlib import ExitStack, suppress
from importlib.util import find_spec

import mne
import numpy as np
import psutil
import pytest
from typer.testing import CliRunner

from mne_fcncp import FCNCP, ITPC, read_fcncp
from mne_fcncp.cli import app
from mne_fcncp.study import read_audit

pytestmark = pytest.mark.skipif(not find_spec("flwr"), reason="needs the extra flower")


def free_ports(count):
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.socket()) for _ in range(count)]
        for probe in probes:
            probe.bind(("127.0.0.1", 0))
        return [probe.getsockname()[1] for probe in probes]


def mne_fcncp(*arguments):
    with mne.use_log_level("INFO"):
        result = CliRunner().invoke(app, list(map(str, arguments)))
    assert result.exit_code == 0, (result.output, result.exception)
    return result.output


@pytest.fixture
def start(tmp_path):
    """Start a Flower program with a home and a log of its own, and end it later."""
    started = []

    def start(name, *command):
        environment = os.environ | {
            "PATH": os.pathsep.join(
                [sysconfig.get_path("scripts"), os.environ["PATH"]]
            ),
            "FLWR_HOME": str(tmp_path / f"home-{name}"),
            "FLWR_TELEMETRY_ENABLED": "0",
            "FLWR_DISABLE_UPDATE_CHECK": "1",
            "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
            "no_proxy": "127.0.0.1",
        }
        with (tmp_path / f"{name}.log").open("w") as log:
            process = subprocess.Popen(
                list(map(str, command)), env=environment, stdout=log, stderr=log
            )
        started.append(process)
        return process

    yield start
    for process in reversed(started):
        if process.poll() is None:
            children = psutil.Process(process.pid).children(recursive=True)
            for each in [process, *children]:
                with suppress(psutil.NoSuchProcess):
                    each.kill()
        process.wait()
    for log in sorted(tmp_path.glob("*.log")):  # shown if the test fails
        print(f"--- {log.name}\n{log.read_text(errors='replace')[-4000:]}")  # noqa: T201


def wait_until_listening(process, port):
    deadline = time.monotonic() + 300
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.3)
    pytest.fail("The SuperLink did not start.")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_flower_deployment_gives_the_in_process_model(
    tmp_path, study_file, make_subjects, start
):
    study = study_file(
        ("max_iter = 8", "max_iter = 2\nlocal_sweeps = 5"),
        ("n_init = 1", "n_init = 2"),
        ("timeout = 120", "timeout = 600"),
    )
    kits, authority = tmp_path / "kits", tmp_path / "kits/coordinator/authority.pem"
    mne_fcncp("init", study, "--out", kits)
    port, *node_ports = free_ports(3)
    superlink = start(
        "superlink",
        *("flower-superlink", "--host", "127.0.0.1", "--port", port),
        *("--ssl-ca-certfile", authority),
        *("--ssl-certfile", kits / "coordinator/certificate.pem"),
        *("--ssl-keyfile", kits / "coordinator/key.pem"),
    )
    sites, options = {}, {}
    folders = {"oslo": tmp_path / "oslo", "turku": tmp_path / "Åbo's EEG (2)"}
    for seed, (site, folder) in enumerate(folders.items()):
        sites[site] = [tmp_path / f"{site}-{n}-epo.fif" for n in range(3)]
        for epochs, path in zip(make_subjects(seed), sites[site], strict=True):
            epochs.save(path)
        said = mne_fcncp(
            "flower", "prepare", kits / site, *sites[site], "--out", folder
        )
        options[site] = shlex.split(said.rpartition("with: ")[2])
    mne_fcncp("flower", "app", kits / "coordinator", "--out", tmp_path / "app")
    wait_until_listening(superlink, port)
    for site, node_port in zip(sites, node_ports, strict=True):
        start(
            site,
            *("flower-supernode", "--superlink", f"127.0.0.1:{port}"),
            *("--root-certificates", kits / site / "authority.pem"),
            *("--host", "127.0.0.1", "--port", node_port, *options[site]),
        )
    (tmp_path / "home-run").mkdir()
    (tmp_path / "home-run/config.toml").write_text(
        f'[superlink.study]\naddress = "127.0.0.1:{port}"\n'
        f"root-certificates = '{authority}'\n"
    )
    run = start("run", "flwr", "run", tmp_path / "app", "study", "--stream")
    assert run.wait(1200) == 0
    assert "The study is complete" in (tmp_path / "run.log").read_text()

    times = np.arange(13) / 20
    measure = ITPC(range(6, 25, 2), n_cycles=3, times=times, debias=True)
    settings = {"n_init": 2, "max_iter": 2, "local_sweeps": 5, "tol": 0}
    expected = FCNCP(3, 2, measure=measure, random_state=0, **settings).fit(sites)
    served = read_fcncp(kits / "coordinator/results/model-fcncp.h5")
    assert served.components_ == {}
    assert served.n_rounds_ == expected.n_rounds_ == 2
    pairs = [(served.shared_[mode], rows) for mode, rows in expected.shared_.items()]
    for site, folder in folders.items():
        ours = read_fcncp(folder / "model-fcncp.h5").components_[site]
        theirs = expected.components_[site]
        pairs += [(ours.factors[mode], rows) for mode, rows in theirs.factors.items()]
        pairs.append((ours.weights, theirs.weights))
        assert (folder / "report.html").is_file()
        kinds = read_audit(folder).drop_duplicates(["round", "kind"])["kind"].tolist()
        assert kinds == ["Hello", "Candidates", *["Upload"] * 3, "Done"]
    difference = np.max([np.abs(ours - theirs).max() for ours, theirs in pairs])
    print(f"Largest difference: {difference:.1e}")  # noqa: T201
    assert difference <= 1e-6
