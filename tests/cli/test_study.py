import shutil
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from mne_fcncp.cli.study import register
from mne_fcncp.datasets import simulate_epochs

STUDY = """
name = "commands"
sites = ["oslo", "turku"]
measure = { freqs = [8, 10, 12], n_cycles = 3, times = [0, 0.1, 0.2, 0.3] }
model = { n_components = 2 }
"""


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text(STUDY)
    app = typer.Typer(rich_markup_mode=None)
    register(app)

    def run(line, code=0):
        result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result.output

    return run


def test_a_site_with_its_own_key_follows_the_guide(command):
    command("init study.toml --out kits --own-key oslo")
    command("request oslo --out oslo-kit")
    command("sign kits oslo-kit/request.pem")
    command("renew kits --days 730")
    shutil.copytree("kits/oslo", "oslo-kit", dirs_exist_ok=True)
    simulation = simulate_epochs(n_subjects=3, n_trials=4, random_state=0)
    for number, epochs in enumerate(next(iter(simulation.sites.values()))):
        epochs.save(f"{number}-epo.fif")
    report = command("join oslo-kit 0-epo.fif 1-epo.fif 2-epo.fif --check")
    assert "Site 'oslo' can join the study 'commands'" in report
    assert "profiles.time: 2 x 4 values" in report


def test_joining_needs_an_output_folder(command):
    assert "give a folder, or use --check" in command("join kit a-epo.fif", code=2)
