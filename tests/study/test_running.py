import asyncio
import hashlib
import re
import socket
import ssl
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest
from websockets.frames import Frame, Opcode
from websockets.protocol import OPEN
from websockets.server import ServerProtocol

from mne_fcncp import FCNCP, ITPC, read_fcncp
from mne_fcncp.datasets import load_eegbci
from mne_fcncp.messaging.transports import tls
from mne_fcncp.study import check_site, init_study, join, read_audit, serve, sessions
from mne_fcncp.study.methods.fcncp import FCNCPMethod
from mne_fcncp.study.run_folder import claim_folder
from mne_fcncp.study.study_file import read_study

MODES = 'modes = ["frequency", "time"]'
COMMAND = "from mne_fcncp.cli import main; main()"
NO_REPORT = "import mne_fcncp.viz.report.outputs as o; o._write_pages = lambda *_: None"


@pytest.fixture
def sites(make_subjects):
    return {"oslo": make_subjects(0), "turku": make_subjects(1)}


def assert_same(found, expected, sites):
    assert found.n_rounds_ == expected.n_rounds_
    assert list(found.components_) == sites
    for mode, profiles in expected.shared_.items():
        np.testing.assert_allclose(found.shared_[mode], profiles, rtol=0, atol=1e-6)
    for site in sites:
        ours, theirs = found.components_[site], expected.components_[site]
        np.testing.assert_allclose(ours.weights, theirs.weights, rtol=1e-6)
        for mode, factor in theirs.factors.items():
            np.testing.assert_allclose(ours.factors[mode], factor, rtol=0, atol=1e-6)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_study_in_a_notebook_gives_the_in_process_model(
    tmp_path, kits, sites, no_figures
):
    async def cell(function, *arguments):
        return function(*arguments)

    with ThreadPoolExecutor(2) as pool:
        joined = {
            name: pool.submit(asyncio.run, cell(join, kits / name, X, tmp_path / name))
            for name, X in sites.items()
        }
        served = asyncio.run(cell(serve, kits / "coordinator"))
    times = np.linspace(0, 0.6, 13)
    measure = ITPC(range(6, 25, 2), n_cycles=3, times=times, debias=True)
    settings = {"n_init": 1, "max_iter": 8, "tol": 0, "random_state": 0}
    expected = FCNCP(3, 2, measure=measure, **settings).fit(sites)
    assert_same(served, expected, [])
    assert_same(read_fcncp(kits / "coordinator/results/model-fcncp.h5"), expected, [])
    for name, future in joined.items():
        assert_same(future.result(), expected, [name])
    np.testing.assert_allclose(
        served.transform(sites["oslo"]), expected.transform(sites["oslo"]), atol=1e-6
    )


def test_the_real_recordings_run_as_separate_commands(tmp_path, data_path, free_port):
    example = Path(__file__).parents[2] / "datasets" / "study.toml"
    text = example.read_text(encoding="utf-8").replace("8765", str(free_port))
    (tmp_path / "study.toml").write_text(text.replace("3600", "300"), encoding="utf-8")
    files = []
    for number, epochs in enumerate(load_eegbci(range(1, 7), path=data_path), 1):
        files.append(tmp_path / f"S{number:03}-epo.fif")
        epochs.save(files[-1])
    sites = {"dalian": files[:3], "jyväskylä": files[3:]}

    def start(*arguments):
        # The other site and the coordinator draw theirs.
        code = f"{NO_REPORT}; {COMMAND}" if "kits/dalian" in arguments else COMMAND
        command = [sys.executable, "-c", code, *arguments]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        process = subprocess.Popen(command, cwd=tmp_path, **pipes)
        stack.enter_context(process)
        stack.callback(process.kill)
        return process

    def output(process):
        text = process.communicate()[0]
        assert process.returncode == 0, text
        return text

    with ExitStack() as stack:
        output(start("init", "study.toml", "--out", "kits"))
        parties = [start("join", f"kits/{s}", *X, "--out", s) for s, X in sites.items()]
        for process in [*parties, start("serve", "kits/coordinator")]:
            assert "Warning" not in output(process)
        audit = output(start("audit", "dalian", "--details"))
        assert "left the site: frequency, time\n" in audit
        assert "The log looks intact" in audit
    expected = FCNCP(8, 2, local_sweeps=5, random_state=0).fit(sites)
    for folder, own in [("kits/coordinator/results", []), *((s, [s]) for s in sites)]:
        (model,) = (tmp_path / folder).glob("*.h5")
        assert_same(read_fcncp(model), expected, own)
        assert folder == "dalian" or list((tmp_path / folder).rglob("*.png"))
        # Whatever a run writes is something that it refuses to write over.
        others = {
            path.name
            for path in (tmp_path / folder).rglob("*.*")
            if not any(map(path.match, FCNCPMethod.outputs))
        }
        assert others <= {
            ".lock",
            "audit.jsonl",
            "checkpoint-a.bin",
            "checkpoint-b.bin",
        }


def test_a_site_sends_what_its_audit_log_lists_and_nothing_else(
    tmp_path, kits, sites, run_study, monkeypatch
):
    streams, client_context = {}, tls.client_context

    class Recorder(ssl.SSLObject):
        def write(self, data):
            n_written = super().write(data)
            streams.setdefault(self, bytearray()).extend(data[:n_written])
            return n_written

    def recording_context(credentials):
        context = client_context(credentials)
        if credentials.key.parent.name == "oslo":
            context.sslobject_class = Recorder
        return context

    monkeypatch.setattr(tls, "client_context", recording_context)
    files = [tmp_path / f"{name}-epo.fif" for name in ("Solveig", "Amundsen", "Ingrid")]
    for epochs, path in zip(sites["oslo"], files, strict=True):
        epochs = epochs.copy()
        epochs.info["subject_info"] = {"last_name": "Nordmann"}
        epochs.save(path)
    model = run_study(kits, sites | {"oslo": files}, tmp_path)["oslo"]

    sent = []
    for stream in streams.values():
        head, _, frames = bytes(stream).partition(b"\r\n\r\n")
        assert re.fullmatch(
            rb"GET / HTTP/1.1(\r\n(Host|Upgrade|Connection|Sec-WebSocket-\w+): \S+){6}",
            head,
        )
        reader = ServerProtocol(state=OPEN)
        reader.receive_data(frames)
        assert reader.parser_exc is None
        for frame in reader.events_received():
            assert isinstance(frame, Frame)
            if frame.opcode is Opcode.BINARY:
                sent.append(bytes(frame.data))
            else:  # a close code, or the four random bytes of a ping
                assert frame.opcode in (Opcode.CLOSE, Opcode.PING, Opcode.PONG)
                assert len(frame.data) <= 4
    log = read_audit(tmp_path / "oslo")
    assert list(log["sha256"]) == [hashlib.sha256(data).hexdigest() for data in sent]
    assert list(log["bytes"]) == [len(data) for data in sent]
    assert list(log["kind"]) == ["Hello", "Candidates", *["Upload"] * 9, "Done"]

    def leaves(name, value):
        if not isinstance(value, dict):
            return {name[1:]: value}
        return {
            k: v
            for key in value
            for k, v in leaves(f"{name}.{key}", value[key]).items()
        }

    for data, entry in zip(sent, log.to_dict("records"), strict=True):
        message = msgpack.unpackb(data, ext_hook=lambda _, x: msgpack.unpackb(x))
        assert (message["step"], message["kind"]) == (entry["round"], entry["kind"])
        listed = dict(entry["values"])
        for name, value in leaves("", message["body"]).items():
            if name.startswith("profiles."):
                assert entry["shapes"].pop(name) == value[1]
            elif isinstance(value, list):
                assert entry["shapes"].pop(name) == [len(value)]
            else:
                assert listed.pop(name) == value
        assert not listed and not entry["shapes"]
    everything, factors = b"".join(sent), model.components_["oslo"].factors
    assert factors["time"][:, 0].tobytes() in everything  # what is sent can be found
    secrets = [
        "Solveig",
        "Amundsen",
        "Ingrid",
        "Nordmann",
        "-epo",
        "subject",
        "channel",
    ]
    assert not [x for x in [*secrets, tmp_path.name] if x.encode() in everything]
    for mode in ("subject", "channel"):
        values = factors[mode][(factors[mode] > 0) & (factors[mode] != 1)]
        assert not [value for value in values if value.tobytes() in everything]


@pytest.mark.slow
@pytest.mark.parametrize("coupling", ["elastic", "exact"])
def test_bytes_do_not_grow_with_subjects_or_trials_and_are_foreseen(
    tmp_path, study_file, make_subjects, run_study, edit, coupling
):
    study = study_file(("tol = 0", f'tol = 0\ncoupling = "{coupling}"'))
    for kit in init_study(study, tmp_path / "kits").values():
        edit(kit / "policy.toml", "allow = []", 'allow = ["exact-coupling"]')
    sites = {"oslo": make_subjects(0, 3, 10), "turku": make_subjects(1, 20, 60)}
    run_study(tmp_path / "kits", sites, tmp_path)
    small, large = (
        read_audit(tmp_path / name).query("kind != 'Hello'") for name in sites
    )
    assert len(small) > 10
    assert list(small["bytes"]) == list(large["bytes"])
    report = check_site(tmp_path / "kits" / "oslo", sites["oslo"])
    foreseen = re.findall(r"  (\w+), .*about ([\d,]+) bytes", report)
    sent = {(row.kind, f"{row.bytes:,}") for row in small.itertuples()}
    assert set(foreseen) == sent


def test_a_check_neither_connects_nor_writes(tmp_path, kits, sites, monkeypatch):
    before = set(tmp_path.rglob("*"))
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("connected"))
    report = check_site(kits / "oslo", sites["oslo"])
    assert "profiles.frequency: 3 x 10 values" in report
    assert "private ones included" in report
    assert set(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    ("policy", "subjects", "message"),
    [
        ('modes = ["frequency"]\nmin_subjects = 3', "abc", r"asks for \['time'\]"),
        (
            f"{MODES}\nmin_subjects = 4",
            "abc",
            "has 3 subjects, and its policy asks for at least 4",
        ),
        (f"{MODES}\nmin_subjects = 3", "aba", "a is given twice, in places 1 and 3"),
    ],
)
def test_the_policy_is_applied_before_any_file_is_read(
    tmp_path, kits, policy, subjects, message
):
    (tmp_path / "own.toml").write_text(policy)
    with pytest.raises(ValueError, match=message):
        join(
            kits / "oslo",
            list(subjects),
            tmp_path / "out",
            policy=tmp_path / "own.toml",
        )
    assert not (tmp_path / "out").exists()


def test_coupled_channels_follow_the_study_file(
    tmp_path, study_file, sites, run_study, edit
):
    study = study_file(
        ("n_cycles = 3", 'n_cycles = 3\npicks = ["Pz", "Cz", "Fz"]'),
        ("tol = 0", 'tol = 0\ncoupled_modes = ["time", "channel"]'),
    )
    for kit in init_study(study, tmp_path / "kits").values():
        edit(kit / "policy.toml", '"frequency"', '"channel"')
    for epochs in sites["turku"]:
        epochs.reorder_channels(["Cz", "Oz", "Fz", "Pz"]).rename_channels(str.upper)
    models = run_study(tmp_path / "kits", sites, tmp_path)
    assert list(models["coordinator"].coords_["channel"]) == ["Pz", "Cz", "Fz"]
    sites["oslo"][1].info["bads"] = ["Cz"]
    with pytest.warns(RuntimeWarning), pytest.raises(ValueError, match=r"\['Cz'\] of"):
        check_site(tmp_path / "kits" / "oslo", sites["oslo"])


@pytest.mark.slow
def test_a_finished_run_is_kept_until_it_is_restarted(
    tmp_path, kits, sites, run_study, edit
):
    first = run_study(kits, sites, tmp_path)
    log = (tmp_path / "oslo" / "audit.jsonl").read_text()
    assert_same(
        serve(kits / "coordinator", tmp_path / "coordinator"), first["oslo"], []
    )
    again = join(kits / "oslo", sites["oslo"], tmp_path / "oslo")
    assert_same(again, first["oslo"], ["oslo"])
    sites["oslo"][0].drop([0])
    with pytest.raises(ValueError, match=r"the data.* changed since it began"):
        join(kits / "oslo", sites["oslo"], tmp_path / "oslo")
    for path in kits.glob("*/study.toml"):
        edit(path, "max_iter = 8", "max_iter = 5")
    with pytest.raises(ValueError, match="the study changed since it began"):
        serve(kits / "coordinator", tmp_path / "coordinator")
    assert (tmp_path / "oslo" / "audit.jsonl").read_text() == log
    assert run_study(kits, sites, tmp_path, restart=True)["oslo"].n_rounds_ == 5
    assert (tmp_path / "oslo" / "audit.jsonl").read_text().startswith(log)


def test_results_of_another_run_are_not_replaced(tmp_path, kits, sites):
    (tmp_path / "report.html").write_text("precious")
    with pytest.raises(FileExistsError, match=r"report\.html is from another run"):
        join(kits / "oslo", sites["oslo"], tmp_path)


def test_one_folder_serves_one_process(tmp_path, kits, sites):
    held = claim_folder(tmp_path / "out", read_study(kits / "oslo/study.toml"), False)
    with held, pytest.raises(RuntimeError, match="Another mne-fcncp is running"):
        join(kits / "oslo", sites["oslo"], tmp_path / "out", restart=True)


def test_the_coordinator_listens_on_loopback_and_names_a_busy_port(kits, free_port):
    message = f"Cannot listen on 127.0.0.1, port {free_port}"
    busy = socket.create_server(("127.0.0.1", free_port))
    with busy, pytest.raises(OSError, match=message):
        serve(kits / "coordinator")


def test_waiting_for_the_sites_is_not_reported_as_progress(monkeypatch):
    now, lines = [0], []
    monkeypatch.setattr(sessions, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(sessions, "logger", SimpleNamespace(info=lines.append))
    done = []
    report = sessions.progress_reporter(lambda: len(done))
    for now[0] in (600, 605, 611, 612):
        done.append(now[0])
        report()
    assert lines == ["Round 2 is done."]
