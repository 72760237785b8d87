import socket
from concurrent.futures import ThreadPoolExecutor

import mne
import numpy as np
import pytest

from mne_fcncp.datasets import simulate_epochs
from mne_fcncp.messaging import audit, checkpoint
from mne_fcncp.study import init_study, join, serve
from mne_fcncp.study.methods.decomposition import DecompositionMethod

STUDY = """\
name = "test"
sites = ["oslo", "turku"]

[network]
port = {port}
timeout = 120

[measure]
freqs = {{ start = 6, stop = 24, step = 2 }}
n_cycles = 3
times = {{ start = 0.0, stop = 0.6, step = 0.05 }}

[model]
n_components = 3
n_shared = 2
n_init = 1
max_iter = 8
tol = 0
"""


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    """Each round would wait for it several times. No test here cuts the power."""
    for module in (audit, checkpoint):
        monkeypatch.setattr(module, "flush_to_disk", lambda descriptor: None)


@pytest.fixture
def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture
def study_file(tmp_path, free_port):
    """Write a small study file, with some of its text replaced."""

    def write(*replacements):
        text = STUDY.format(port=free_port)
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new)
        path = tmp_path / "study.toml"
        path.write_text(text, encoding="utf-8")
        return path

    return write


@pytest.fixture
def joint():
    """The replacement that makes the study file one of JointNCP."""
    return STUDY[STUDY.index("[model]") :], "[joint]\nn_components = 3\nmax_iter = 2\n"


@pytest.fixture
def no_axes():
    """The replacement that leaves the axes to their defaults."""
    return STUDY[STUDY.index("freqs") : STUDY.index("\n[model]")].format(), ""


@pytest.fixture
def write_policy(tmp_path):
    def write(*consents, min_cell=3):
        path = tmp_path / f"policy-{'-'.join(consents)}-{min_cell}.toml"
        path.write_text(
            f'modes = ["frequency", "time"]\nmin_subjects = 3\nmin_cell = {min_cell}\n'
            f"allow = {list(consents)}"
        )
        return path

    return write


@pytest.fixture
def edit():
    def replace(path, old, new):
        text = path.read_text(encoding="utf-8")
        assert old in text
        path.write_text(text.replace(old, new), encoding="utf-8")

    return replace


@pytest.fixture
def kits(tmp_path, study_file):
    init_study(study_file(), tmp_path / "kits")
    return tmp_path / "kits"


@pytest.fixture(scope="session")
def make_subjects():
    """Make epochs with bursts at 8, 14 and 21 Hz, whose strengths vary by subject."""

    def make(seed, n_subjects=3, n_trials=12):
        rng, times = np.random.default_rng(seed), np.arange(-40, 90) / 100
        peaks = [(8, 0.1), (14, 0.45), (21, 0.25)]
        bursts = [
            np.cos(2 * np.pi * hz * times) * np.exp(-(((times - at) / 0.08) ** 2))
            for hz, at in peaks
        ]
        info = mne.create_info(["Fz", "Cz", "Pz", "Oz"], 100, "eeg")
        signals = rng.random((n_subjects, 4, 3)) ** 2 @ bursts
        noise = rng.standard_normal((n_subjects, n_trials, 4, len(times)))
        data = 1e-5 * (2 * signals[:, None] + noise)
        return [mne.EpochsArray(trials, info, tmin=-0.4) for trials in data]

    return make


@pytest.fixture
def induced():
    """Two sites with a decrease at 20 Hz, and the study file's changes for ERSP."""
    sites = simulate_epochs(
        2,
        2,
        0,
        3,
        n_trials=12,
        sfreq=80,
        montage="biosemi16",
        induced=[0, -15],
        random_state=0,
    ).sites
    measure = "n_cycles = 3", 'kind = "ersp"\nn_cycles = 3\nbaseline = [-0.25, -0.16]'
    return dict(zip(["oslo", "turku"], sites.values(), strict=True)), measure


@pytest.fixture
def no_figures(monkeypatch):
    """Leave only the model: figures are slow, and cannot be drawn in threads."""

    def write(self, model, folder):
        model.save(folder / "model-fcncp.h5", overwrite=True)

    monkeypatch.setattr(DecompositionMethod, "write", write)


@pytest.fixture
def run_study(no_figures):
    """Run a whole study in threads, and return each party's result."""

    def run(kits, sites, out, policies=None, delays=None, **options):
        with ThreadPoolExecutor(len(sites) + 1) as pool:
            parties = {
                name: pool.submit(
                    join,
                    kits / name,
                    subjects,
                    out / name,
                    policy=(policies or {}).get(name),
                    delay=(delays or {}).get(name, 0),
                    **options,
                )
                for name, subjects in sites.items()
            }
            parties["coordinator"] = pool.submit(
                serve, kits / "coordinator", out / "coordinator", **options
            )
            return {name: party.result() for name, party in parties.items()}

    return run
