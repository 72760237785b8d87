import itertools

import pytest

from mne_fcncp.study import init_study

STUDY = """
name = "inputs"
sites = ["oslo", "turku"]
measure = { freqs = [8, 12], n_cycles = 3, times = [0, 0.1, 0.2] }
model = { n_components = 1, n_shared = 1 }
"""


@pytest.fixture(scope="session")
def kit(tmp_path_factory):
    """Oslo's kit, whose policy asks for three subjects."""
    folder = tmp_path_factory.mktemp("study")
    (folder / "study.toml").write_text(STUDY)
    init_study(folder / "study.toml", folder / "kits")
    return folder / "kits" / "oslo"


@pytest.fixture
def command(run):
    """Run the command, and return its status and all that it printed."""

    def joined(*arguments):
        status, *streams = run(*arguments)
        return status, "".join(streams)

    return joined


@pytest.fixture
def fit_command(command, monkeypatch, tmp_path):
    """Run ``fit`` without drawing, and return the model, or else the error."""

    def run(*arguments):
        models = []
        monkeypatch.setattr(
            "mne_fcncp.viz.report.outputs.write_outputs",
            lambda m, *_, **__: models.append(m),
        )
        small = "--freqs 8,12 --times 0,0.1,0.2 --n-components 1 --n-shared 1 --quiet"
        _, text = command("fit", *arguments, *small.split(), "--out", tmp_path / "out")
        return models[0] if models else text

    return run


@pytest.fixture
def write(make_epochs, tmp_path):
    """Save different epochs under each BIDS name, and return the folder."""
    seeds = itertools.count()

    def save(*names, root="bids", epochs=None):
        for name in names:
            parts = [part for part in name.split("_") if part[:4] in ("sub-", "ses-")]
            folder = tmp_path.joinpath(root, *parts, "eeg")
            folder.mkdir(parents=True, exist_ok=True)
            own = make_epochs(next(seeds)) if epochs is None else epochs
            own.save(folder / f"{name}_epo.fif")
        return tmp_path / root

    return save
