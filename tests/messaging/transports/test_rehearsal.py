import asyncio
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_limits

from mne_fcncp import FCNCP
from mne_fcncp.datasets import simulate_tensors
from mne_fcncp.federation.fcncp.coordinator import Coordinator
from mne_fcncp.federation.fcncp.settings import Settings
from mne_fcncp.messaging.transports import rehearsal

SIZES = {"n_channels": 4, "n_freqs": 12, "n_times": 14, "random_state": 0}


def site_processes():
    # as_dict passes over other tests' ended children, which macOS will not describe.
    lines = [p.as_dict(["cmdline"], [])["cmdline"] for p in psutil.Process().children()]
    return [line for line in lines if "site_process" in " ".join(line)]


@pytest.mark.slow
@pytest.mark.parametrize("coupling", ["elastic", "exact"])
def test_socket_and_in_process_runs_agree_inside_an_event_loop(coupling):
    names = ["Jyväskylä/<b>", "x" * 200]
    tensors = simulate_tensors(2, 2, 1, 4, **SIZES).sites.values()
    sites = dict(zip(names, tensors, strict=True))
    if coupling == "exact":  # plain arrays, one of them with missing entries
        sites = {name: np.ma.masked_array(t.values) for name, t in sites.items()}
        sites[names[0]][0, 0, 0] = np.ma.masked
    modes = (3, 4) if coupling == "exact" else ("frequency", "time")
    model = FCNCP(
        3, 2, coupled_modes=modes, coupling=coupling, tol=1e-6, random_state=0
    )
    expected = FCNCP(**model.get_params()).fit(sites)

    async def notebook_cell():
        model.set_params(transport="socket").fit(sites)

    asyncio.run(notebook_cell())
    assert model.n_rounds_ == expected.n_rounds_
    for mode, profiles in expected.shared_.items():
        np.testing.assert_allclose(model.shared_[mode], profiles, rtol=0, atol=1e-6)
    for name, components in expected.components_.items():
        found = model.components_[name]
        np.testing.assert_allclose(found.weights, components.weights, rtol=1e-6)
        for mode, factor in components.factors.items():
            np.testing.assert_allclose(found.factors[mode], factor, rtol=0, atol=1e-6)
    assert not site_processes()


@pytest.mark.slow
def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "analysis.py"
    script.write_text(
        "import numpy as np\n"
        "from mne_fcncp import FCNCP\n"
        "print('started')\n"
        "sites = list(np.random.default_rng(0).random((2, 3, 4, 5)))\n"
        "model = FCNCP(1, 1, coupled_modes=[2], transport='socket', verbose=False)\n"
        "print(model.fit(sites).shared_[2].shape)\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.stdout.splitlines() == ["started", "(5, 1)"], done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sites", "body", "kind", "text"),
    [
        (
            "ab",
            "raise ValueError('no such cap')",
            ValueError,
            "Site '[ab]': no such cap",
        ),
        ("a", "return arguments['absent']", RuntimeError, "Site 'a': 'absent'"),
        (
            "a",
            "os._exit(3)",
            RuntimeError,
            "process of site 'a' ended with exit code 3",
        ),
    ],
)
def test_a_failure_in_a_site_is_raised_by_name(
    tmp_path, monkeypatch, sites, body, kind, text
):
    source = f"import os\ndef build(site, arguments):\n    {body}\n"
    (tmp_path / "failing.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(Settings, "check_sites", lambda *_: None)  # one will do
    with pytest.raises(kind, match=text):
        rehearsal.rehearse(
            Coordinator(Settings(), list(sites)),
            dict.fromkeys(sites),
            message_set="mne_fcncp.federation.fcncp.messages:FCNCP_MESSAGES",
            build="failing:build",
            arguments={site: {} for site in sites},
        )
    assert not site_processes()


def test_sites_have_the_callers_blas_threads_and_take_turns(
    monkeypatch, adjustable_blas
):
    with threadpool_limits(1):
        assert rehearsal._blas_threads() == 1
    assert rehearsal._environment(4)["OPENBLAS_NUM_THREADS"] == "4"
    monkeypatch.setattr(rehearsal, "cpu_count", lambda: 8)
    turns = []
    carrier = SimpleNamespace(
        deliver=lambda asked, accept: turns.append("".join(asked))
    )
    rehearsal._InTurns(carrier, 4).deliver(dict.fromkeys("abcde", b""), None)
    assert turns == ["ab", "cd", "e"]
