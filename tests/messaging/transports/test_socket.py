"""The socket transport against peers that misbehave, all on loopback."""

import contextlib
import select
import socket
import ssl
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import mne
import msgpack
import numpy as np
import pytest
from websockets.exceptions import ConnectionClosed, InvalidHandshake
from websockets.sync.client import connect

from mne_fcncp import __version__
from mne_fcncp.datasets import simulate_tensors
from mne_fcncp.federation.fcncp.coordinator import Coordinator
from mne_fcncp.federation.fcncp.messages import FCNCP_MESSAGES
from mne_fcncp.federation.fcncp.settings import Settings
from mne_fcncp.federation.fcncp.site import Site
from mne_fcncp.messaging.certificates import Authority, key_fingerprint, new_key
from mne_fcncp.messaging.codec import MAX_MESSAGE_BYTES, decode, digest, pack, unpack
from mne_fcncp.messaging.control import Hello, Rejection
from mne_fcncp.messaging.dispatcher import Dispatcher
from mne_fcncp.messaging.guard import Guard
from mne_fcncp.messaging.policy import Policy, PolicyError
from mne_fcncp.messaging.protocol import ProtocolError
from mne_fcncp.messaging.transports import client, listener, tls
from mne_fcncp.messaging.transports.client import attend
from mne_fcncp.messaging.transports.in_process import run
from mne_fcncp.messaging.transports.server import SocketServer
from mne_fcncp.study.kits.reading import read_certificate

HOST, STUDY, PATIENCE = "127.0.0.1", digest(b"study"), 60
SIZES = {"n_channels": 4, "n_freqs": 12, "n_times": 14, "random_state": 0}
TENSORS = dict(
    zip("ab", simulate_tensors(2, 2, 1, 4, **SIZES).sites.values(), strict=True)
)
SETTINGS = Settings(n_components=3, n_shared=2, n_init=1, max_iter=6, tol=0.0)


class Study:
    """A coordinator in a thread, and the means to make sites for it."""

    def __init__(self, folder, pool):
        self.folder, self.pool = folder, pool
        self.authority = Authority.create("test")
        self.tensors, self.n_made, self.abandoned = TENSORS, 0, False

    def credentials(self, site, authority=None, days=1):
        self.n_made += 1
        folder = self.folder / f"kit-{self.n_made}"
        folder.mkdir()
        key, signer = new_key(), authority or self.authority
        sign = signer.sign_site if site else signer.sign_coordinator
        certificate = sign(site or HOST, key.public_key(), days)
        credentials = tls.Credentials.at(folder)
        credentials.write(self.authority.certificate, certificate, key)
        return credentials

    def serve(
        self, credentials=None, timeout=PATIENCE, port=0, after_step=None, **options
    ):
        self.leader = Coordinator(SETTINGS, list(self.tensors))
        dispatcher = Dispatcher(self.leader, FCNCP_MESSAGES, self.folder, study=STUDY)
        server = SocketServer(
            credentials or self.credentials(None),
            list(self.tensors),
            study=STUDY,
            host=HOST,
            port=port,
            timeout=timeout,
            watch=self.watch,
            **options,
        )
        self.port = server.port

        def lead():
            with server:
                dispatcher.run(server, after_step)

        self.serving = self.pool.submit(lead)

    def watch(self):
        if self.abandoned:
            raise ValueError("The test is over.")

    def guard(self, name, folder=None, site=None, study=STUDY, policy=None, **messages):
        folder = self.folder / (folder or name)
        folder.mkdir(exist_ok=True)
        site = site or Site(name, self.tensors.get(name, TENSORS["a"]), SETTINGS)
        rules = {"study": study, "policy": policy or Policy(), "n_subjects": 4}
        return Guard(
            name, site, replace(FCNCP_MESSAGES, **messages), folder, data={}, **rules
        )

    def join(self, guard, credentials=None, timeout=PATIENCE, **options):
        credentials = credentials or self.credentials(guard.name)
        return self.pool.submit(
            attend, guard, credentials, HOST, self.port, timeout=timeout, **options
        )

    def dial(self, context=None, protocol=tls.SUBPROTOCOL):
        context = context or tls.client_context(self.credentials("a"))
        address = f"wss://{HOST}:{self.port}"
        return connect(address, ssl=context, subprotocols=[protocol], proxy=None)

    def completes(self, **joined):
        """Let the proper sites join, and expect the undisturbed result."""
        sites = [
            joined.get(name) or self.join(self.guard(name)) for name in self.tensors
        ]
        for future in [*sites, self.serving]:
            future.result(PATIENCE)
        expected = Coordinator(SETTINGS, list(self.tensors))
        plain = {
            name: Site(name, self.tensors[name], SETTINGS) for name in self.tensors
        }
        run(expected, plain)
        np.testing.assert_equal(self.leader.get_state(), expected.get_state())


@pytest.fixture
def study(tmp_path):
    with ThreadPoolExecutor(8) as pool:
        study = Study(tmp_path, pool)
        yield study
        study.abandoned = True


@pytest.fixture
def log(tmp_path):
    """The coordinator's and the sites' log."""
    path = tmp_path / "log.txt"
    mne.set_log_file(path, overwrite=True)
    yield lambda: path.read_text()
    mne.set_log_file(None)


def held_at_first_step(study):
    """Return a site that computes until it is released, and the two signals."""
    site = Site("a", TENSORS["a"], SETTINGS)
    handle, busy, release = site.handle, threading.Event(), threading.Event()

    def slow(request):
        busy.set()
        assert release.wait(PATIENCE)
        return handle(request)

    site.handle = slow
    return study.guard("a", site=site), busy, release


def test_no_certificate_is_refused(study, log):
    study.serve()
    context = ssl.create_default_context(cafile=study.credentials("a").authority)
    with (
        pytest.raises((OSError, InvalidHandshake, ConnectionClosed)),
        study.dial(context),
    ):
        pass
    study.completes()
    assert "Refused a connection: no certificate was shown" in log()


def test_a_connection_without_tls_gets_no_answer(study):
    study.serve()
    with socket.create_connection((HOST, study.port), PATIENCE) as plain:
        plain.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
        with contextlib.suppress(ConnectionResetError):
            assert not plain.recv(100).startswith(b"HTTP")
    study.completes()


@pytest.mark.parametrize(
    ("signing", "cause"),
    [
        ({"authority": Authority.create("test")}, "is not from this study's authority"),
        ({"days": -1}, "has expired"),
        ({"site": None}, "is not valid here"),
    ],
)
def test_a_bad_certificate_is_refused_on_both_sides(study, log, signing, cause):
    study.serve()
    credentials = study.credentials(**{"site": "a", **signing})
    with pytest.raises(ConnectionError, match=f"this site: the certificate {cause}"):
        study.join(study.guard("a"), credentials).result()
    assert not (study.folder / "a" / "audit.jsonl").exists()
    study.completes()
    assert f"Refused a connection: the certificate {cause}" in log()


@pytest.mark.parametrize(
    ("signing", "cause"),
    [
        ({"authority": Authority.create("test")}, "is not from this study's authority"),
        ({"days": -1}, "has expired"),
        ({"site": "b"}, "is not valid here"),
    ],
)
def test_a_site_refuses_a_false_coordinator(study, signing, cause):
    study.serve(study.credentials(**{"site": None, **signing}))
    with pytest.raises(ConnectionError, match=f"Refused the coordinator.*{cause}"):
        study.join(study.guard("a")).result()
    assert not (study.folder / "a" / "audit.jsonl").exists()


@pytest.mark.parametrize(
    ("name", "holder", "digest", "cause"),
    [
        ("a", "b", STUDY, "it calls itself 'a', but its certificate is that of 'b'"),
        ("c", "c", STUDY, "the coordinator's study file does not list it"),
        ("a", "a", b"other", "its study file differs from the coordinator's"),
    ],
)
def test_a_wrong_site_is_refused(study, log, name, holder, digest, cause):
    study.serve()
    guard = study.guard(name, "wrong", study=digest)
    with pytest.raises(RuntimeError, match=cause):
        study.join(guard, study.credentials(holder)).result()
    study.completes()
    assert f"Refused site {holder!r}: {cause}" in log()


def test_a_second_copy_is_refused_even_while_the_first_computes(study, log):
    study.serve()
    guard, busy, release = held_at_first_step(study)
    first = study.join(guard)
    assert busy.wait(PATIENCE)
    error = study.join(study.guard("a", "copy")).exception()
    release.set()
    assert "another copy of this site is connected" in str(error)
    study.completes(a=first)
    assert "Refused site 'a': another copy" in log()


def test_a_reply_does_not_count_once_its_kit_is_revoked(study):
    own, lost = study.credentials(None), study.credentials("b")
    study.serve(own)
    guard, busy, release = held_at_first_step(study)
    first = study.join(guard)
    # The thief's numbers would change the result.
    thief = study.guard("b", "thief", Site("b", TENSORS["a"], SETTINGS))
    with study.dial(tls.client_context(lost)) as connection:
        connection.send(thief.hello("thief"))
        connection.send(thief.respond(connection.recv(PATIENCE)))
        assert busy.wait(PATIENCE)
        time.sleep(0.3)
        key = key_fingerprint(read_certificate(lost.certificate).public_key())
        revoked = own.revoked_keys()
        revoked.learn(revoked.extended([key], study.authority))
        assert "revoked" in decode(connection.recv(PATIENCE), [Rejection]).message.text
    release.set()
    study.completes(a=first)


def test_a_restarted_site_replaces_its_dead_connection(study, monkeypatch):
    monkeypatch.setattr(listener, "_PROBE_TIMEOUT", 0.2)
    study.serve()
    with study.dial() as dead:
        dead.protocol.send_frame = silenced(dead.protocol.send_frame)
        dead.send(study.guard("a").hello("earlier process"))
        dead.recv(PATIENCE)
        study.completes()


def silenced(send_frame):
    return lambda frame: None if frame.opcode.name == "PONG" else send_frame(frame)


def test_another_protocol_version_is_refused(study, log):
    study.serve()
    with (
        pytest.raises(InvalidHandshake) as refused,
        study.dial(protocol="mne-fcncp.v2"),
    ):
        pass
    assert b"Install the same mne-fcncp" in refused.value.response.body
    study.completes()
    assert "it speaks protocol mne-fcncp.v2, and the coordinator mne-fcncp.v1" in log()


@pytest.fixture
def first_version(monkeypatch):
    """Sites greet as in version 0.1.0, which did not tell its version."""
    monkeypatch.setattr(Hello, "of", lambda site, *_: Hello(site=site, instance=""))


def test_a_site_that_is_too_old_is_told_so(study, log, first_version):
    study.serve(oldest="0.3.0")
    cause = f"site has mne-fcncp 0.1.0 and the coordinator {__version__}, but this"
    with pytest.raises(RuntimeError, match=f"{cause}.*Upgrade mne-fcncp at the site"):
        study.join(study.guard("a", study=b"its digest may differ too")).result()
    assert f"Refused site 'a': the {cause}" in log()


def test_a_coordinator_that_is_too_old_is_told_so(study, log, monkeypatch):
    monkeypatch.setattr(listener.Listener, "_add_headers", lambda *_: None)
    study.serve()
    cause = f"site has mne-fcncp {__version__} and the coordinator 0.1.0, but this"
    with pytest.raises(ValueError, match=f"{cause}.*Upgrade mne-fcncp at the coord"):
        study.join(study.guard("a", oldest="0.3.0")).result()
    study.completes()  # sites whose method has not changed can stay
    assert cause in log()


def test_versions_may_differ_if_the_method_has_not_changed(study, first_version):
    study.serve()
    study.completes()


@pytest.mark.parametrize(
    ("instance", "fault"),
    [
        ("x/0.10.0/0.3.0", None),
        ("x/0.3.0.dev1+g12/0.1.0", None),
        ("x/0.2.11/0.1.0", "site has mne-fcncp 0.2.11 .* needs 0.3.0 .* at the site"),
        ("x/12.1.0/12.0.0", "has mne-fcncp 12.1.0 .* needs 12.0.0 .* at the coord"),
        ("x/\x1b[2J/", "site has mne-fcncp 0.1.0 and"),
    ],
)
def test_versions_are_compared_as_numbers(instance, fault):
    with (
        pytest.raises(ProtocolError, match=fault) if fault else contextlib.nullcontext()
    ):
        Hello(site="a", instance=instance).check_version("0.3.0")


def with_profiles(change):
    def spoil(reply, earlier):
        fields = unpack(reply)
        profiles = fields["body"]["profiles"]
        profiles["time"] = change(profiles["time"])
        return pack(fields)

    return spoil


def with_fields(**changes):
    return lambda reply, earlier: msgpack.packb(msgpack.unpackb(reply) | changes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda reply, earlier: reply[:-40], "truncated or damaged"),
        (lambda reply, earlier: "text", "truncated or damaged"),
        (with_fields(version=2), "protocol version 2"),
        (with_fields(kind="Done", body={"relative_error": 0.1}), "Done"),
        (with_profiles(lambda rows: rows[:1]), "Expected the shapes"),
        (with_profiles(lambda rows: rows * np.nan), "holds NaN"),
        (with_profiles(lambda rows: -rows), "hold negative values"),
        (lambda reply, earlier: earlier, "it replayed round 2 in round 3"),
        (with_fields(follows=bytes(32)), "did not answer the request of round 3"),
        (lambda reply, earlier: bytes(MAX_MESSAGE_BYTES + 1), "larger than the limit"),
    ],
)
def test_a_bad_reply_is_refused_and_the_study_goes_on(study, log, spoil, cause):
    study.serve()
    other, guard = study.join(study.guard("b")), study.guard("a")
    with study.dial() as connection:
        reply = guard.hello("first process")
        for _ in range(4):
            connection.send(reply)
            earlier, reply = reply, guard.respond(connection.recv(PATIENCE))
        if "limit" in cause:
            with pytest.raises(ConnectionClosed):
                connection.send(spoil(reply, earlier))
                connection.recv(PATIENCE)
        else:
            connection.send(spoil(reply, earlier))
            assert cause in decode(connection.recv(PATIENCE), [Rejection]).message.text
    study.completes(b=other)
    assert any("Refused site 'a'" in x and cause in x for x in log().splitlines())


def test_a_reply_sent_twice_is_refused(study):
    study.serve()
    guard = study.guard("a")
    with study.dial() as connection:
        connection.send(guard.hello("first process"))
        reply = guard.respond(connection.recv(PATIENCE))
        connection.send(reply)
        connection.send(reply)
        assert "replayed" in decode(connection.recv(PATIENCE), [Rejection]).message.text
    study.completes()


@pytest.mark.slow
def test_a_long_step_is_not_an_absence(study, monkeypatch):
    monkeypatch.setattr(tls, "PING_INTERVAL", 0.1)
    guard, busy, release = held_at_first_step(study)
    other, kits = study.guard("b"), [study.credentials(name) for name in "ab"]
    study.serve(timeout=2)
    joined = {"a": study.join(guard, kits[0]), "b": study.join(other, kits[1])}
    assert busy.wait(PATIENCE)
    time.sleep(3)
    release.set()
    study.completes(**joined)


@pytest.mark.slow
def test_a_site_that_stays_away_ends_the_run_by_name_and_it_resumes(study):
    def leave():
        if guard.step == 4:
            raise InterruptedError

    guard, other = study.guard("a"), study.guard("b")
    study.serve(timeout=2)
    waiting = study.join(other)
    assert isinstance(study.join(guard, after_step=leave).exception(), InterruptedError)
    with pytest.raises(TimeoutError, match=r"^Site 'a' stayed away for 2 s.*resume"):
        study.serving.result()
    study.serve(port=study.port)
    assert study.leader.step >= 3
    study.completes(b=waiting)


def test_a_coordinator_lost_before_its_goodbye_holds_nobody_up(study, monkeypatch):
    def crash():
        if study.leader.result is not None:
            raise InterruptedError

    monkeypatch.setattr(tls, "LINGER", 0.2)
    study.serve(after_step=crash)
    guards = {name: study.guard(name) for name in TENSORS}
    joined = {name: study.join(guard) for name, guard in guards.items()}
    assert isinstance(study.serving.exception(), InterruptedError)
    for name, guard in guards.items():
        joined[name].result()
        assert guard.finished and not guard.dismissed
    study.serve()
    study.completes(**joined)


def test_a_sites_refusal_is_explained_on_both_sides(study, log):
    study.serve()
    with pytest.raises(PolicyError, match=r"asks for \['time'\]"):
        study.join(study.guard("a", policy=Policy(modes=["frequency"]))).result()
    study.completes()
    assert "site 'a': it declined round 0, since its policy does not allow" in log()


def test_a_site_without_its_checkpoint_is_told_so(study):
    def leave():
        if guard.step == 3:
            raise InterruptedError

    study.serve()
    other, guard = study.join(study.guard("b")), study.guard("a")
    assert isinstance(study.join(guard, after_step=leave).exception(), InterruptedError)
    with pytest.raises(ProtocolError, match="folder with which the site began"):
        study.join(study.guard("a", "new folder")).result()
    study.completes(b=other)


def test_sites_learn_why_the_coordinator_gave_up(study):
    study.serve()
    shifted = TENSORS["a"].assign_coords(time=TENSORS["a"].time + 1)
    guards = [study.guard("a", site=Site("a", shifted, SETTINGS)), study.guard("b")]
    for party in [*map(study.join, guards), study.serving]:
        assert "mode 'time' differs between sites" in str(party.exception())


@pytest.mark.slow
def test_fifty_sites_finish_a_run(study):
    rng, base = np.random.default_rng(0), TENSORS["a"]
    tensors = {f"site-{k}": base * rng.uniform(0.9, 1.1, base.shape) for k in range(50)}
    study.tensors = tensors
    study.serve()
    with ThreadPoolExecutor(50) as study.pool:
        study.completes()


def test_a_site_gives_up_on_an_absent_coordinator(study):
    with socket.socket() as unused:
        unused.bind((HOST, 0))
        study.port = unused.getsockname()[1]
        with pytest.raises(TimeoutError, match=f"coordinator at {HOST}:{study.port}"):
            study.join(study.guard("a"), timeout=0.2).result()


def test_a_site_passes_an_http_proxy(study, monkeypatch):
    def tunnel(proxy):
        with proxy, proxy.accept()[0] as site:
            request = site.recv(4096)
            with socket.create_connection((HOST, study.port)) as coordinator:
                site.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
                peers = {site: coordinator, coordinator: site}
                with contextlib.suppress(ConnectionError):
                    while data := (end := select.select(peers, [], [])[0][0]).recv(
                        4096
                    ):
                        peers[end].sendall(data)
        return request

    study.serve()
    other = study.guard("b")
    proxy = socket.create_server((HOST, 0))
    proxy.settimeout(PATIENCE)
    seen = study.pool.submit(tunnel, proxy)
    with monkeypatch.context() as patch:
        for name in ("wss", "socks", "no"):
            patch.setenv(f"{name}_proxy", "")
        patch.setenv("https_proxy", f"http://{HOST}:{proxy.getsockname()[1]}")
        patch.setattr(client, "is_loopback", lambda host: False)
        answered = threading.Event()
        first = study.join(study.guard("a"), after_step=answered.set)
        assert answered.wait(PATIENCE)
    study.completes(a=first, b=study.join(other))
    assert seen.result().startswith(f"CONNECT {HOST}:{study.port} ".encode())
