"""A whole study on one machine: a process per site, over loopback mutual TLS."""

import builtins
import json
import os
import pkgutil
import secrets
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from joblib import cpu_count
from threadpoolctl import threadpool_info

from mne_fcncp.messaging.certificates import Authority, new_key
from mne_fcncp.messaging.checkpoint import Checkpoint
from mne_fcncp.messaging.codec import pack
from mne_fcncp.messaging.dispatcher import Carrier, Dispatcher
from mne_fcncp.messaging.protocol import Leader, Participant, State
from mne_fcncp.messaging.transports.server import SocketServer
from mne_fcncp.messaging.transports.tls import Credentials
from mne_fcncp.progress import warn
from mne_fcncp.solvers.products import is_mapped
from mne_fcncp.storage import writing

_HOST = "127.0.0.1"
_DAYS = 365
# Seconds for a process to start and connect. One that ends is noticed at once.
_TIMEOUT = 600.0
_START = f"""\
from mne_fcncp.interpreter import lean_interpreter
with lean_interpreter():
    from {__package__}.site_process import main
    raise SystemExit(main())
"""
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def rehearse(
    leader: Leader,
    participants: Mapping[str, Participant],
    *,
    message_set: str,
    build: str,
    arguments: Mapping[str, State],
    after_step: Callable[[], object] | None = None,
) -> None:
    """Run ``leader`` against a copy of each participant in a process of its own.

    ``message_set`` and ``build`` are names of the form ``"package.module:name"``: the
    method's `MessageSet`, and a function with which a process makes its participant,
    as ``build(site, arguments[site])``. Large arrays belong at the top level of the
    arguments. Afterwards ``participants`` hold their copies' final states.
    """
    authority, study = Authority.create("rehearsal"), secrets.token_bytes(32)
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory("-mne-fcncp")))
        key = new_key()
        certificate = authority.sign_coordinator(_HOST, key.public_key(), _DAYS)
        Credentials.at(root).write(authority.certificate, certificate, key)
        children: list[_Child] = []

        def watch() -> None:
            for child in children:
                child.raise_if_failed()

        server = SocketServer(
            Credentials.at(root),
            list(participants),
            study=study,
            host=_HOST,
            port=0,
            timeout=_TIMEOUT,
            watch=watch,
            quiet=True,
        )
        stack.enter_context(server)
        order = {
            "message_set": message_set,
            "build": build,
            "study": study,
            "host": _HOST,
            "port": server.port,
            "timeout": _TIMEOUT,
            "sites": list(participants),
        }
        n_threads = _blas_threads()
        environment = _environment(n_threads)
        for index, site in enumerate(participants):
            folder = root / str(index)
            with writing(folder):
                _prepare(folder, site, authority, order, arguments[site])
            children.append(_Child(site, folder, environment))
            stack.callback(children[-1].stop)
        dispatcher = Dispatcher(
            leader, pkgutil.resolve_name(message_set), root, study=study
        )
        dispatcher.run(_InTurns(server, n_threads), after_step)
        for child in children:
            participants[child.site].set_state(child.finish())


def _prepare(
    folder: Path, site: str, authority: Authority, order: State, arguments: State
) -> None:
    folder.mkdir()
    key = new_key()
    certificate = authority.sign_site(site, key.public_key(), _DAYS)
    Credentials.at(folder).write(authority.certificate, certificate, key)
    arrays = [key for key, value in arguments.items() if isinstance(value, np.ndarray)]
    for index, name in enumerate(arrays):
        np.save(folder / f"{index}.npy", arguments[name], allow_pickle=False)
    others = {name: arguments[name] for name in arguments if name not in arrays}
    # The solver treats a mapped array differently, so the copy must be alike.
    mapped = {name: is_mapped(arguments[name]) for name in arrays}
    order = order | {"site": site, "arrays": mapped, "arguments": others}
    (folder / "order.bin").write_bytes(pack(order))


def _blas_threads() -> int:
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    return min((pool["num_threads"] for pool in pools), default=cpu_count())


def _environment(n_threads: int) -> dict[str, str]:
    return {
        **os.environ,
        **dict.fromkeys(_THREAD_VARIABLES, str(n_threads)),
        "OPENBLAS_THREAD_TIMEOUT": "16",  # an idle site's threads sleep, and not spin
        "PYTHONPATH": os.pathsep.join(path or os.getcwd() for path in sys.path),
    }


class _InTurns:
    """A `Carrier` that asks only as many sites at once as there are cores for.

    The number of BLAS threads changes the rounding, so a site gets as many as this
    process has, and not a share of them.
    """

    def __init__(self, carrier: Carrier, n_threads: int) -> None:
        self._carrier = carrier
        self._n_at_once = max(1, cpu_count() // n_threads)

    def deliver(
        self, requests: Mapping[str, bytes], accept: Callable[[str, bytes], None]
    ) -> None:
        items = list(requests.items())
        for start in range(0, len(items), self._n_at_once):
            self._carrier.deliver(dict(items[start : start + self._n_at_once]), accept)

    def dismiss(self, notices: Mapping[str, bytes]) -> None:
        self._carrier.dismiss(notices)


class _Child:
    """A site's process. It is a new interpreter, so no script is imported again."""

    def __init__(self, site: str, folder: Path, environment: dict[str, str]) -> None:
        self.site = site
        self._folder = folder
        with (folder / "output.txt").open("wb") as output:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START, str(folder), str(os.getpid())],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=environment,
            )

    def raise_if_failed(self) -> None:
        code = self._process.poll()
        if not code:
            return
        if error := self._report().get("error"):
            text = error["text"]
            if repr(self.site) not in text:
                text = f"Site {self.site!r}: {text}"
            raised = getattr(builtins, error["type"])(text)
            raised.add_note(f"In the site's process:\n{error['traceback']}")
            raise raised
        output = (self._folder / "output.txt").read_text(errors="replace")[-2000:]
        raise RuntimeError(
            f"The process of site {self.site!r} ended with exit code {code}"
            + (", perhaps for lack of memory" if code == -9 else "")
            + f". Try transport='in_process'.\n{output}".rstrip()
        )

    def finish(self) -> State:
        self._process.wait(_TIMEOUT)
        self.raise_if_failed()
        for category, text in self._report()["warnings"]:
            warn(text, pkgutil.resolve_name(category))
        state = Checkpoint(self._folder, {}).load()
        assert state is not None
        return state["participant"]

    def stop(self) -> None:
        self._process.kill()
        self._process.communicate()

    def _report(self) -> dict:
        path = self._folder / "report.json"
        return json.loads(path.read_text()) if path.exists() else {}
