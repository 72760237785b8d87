import io
import shutil
import sys
from pathlib import Path

import mne
import pytest
import typer
from typer.testing import CliRunner

from mne_fcncp import study
from mne_fcncp.cli import main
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

    def run(line, code=0, typed=None):
        result = CliRunner().invoke(app, line.split(), typed, catch_exceptions=False)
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
    report = command("join oslo-kit 0-epo.fif 1-epo.fif 2-epo.fif --check --details")
    assert "Site 'oslo' can join the study 'commands'" in report
    assert "profiles.time: 2 x 4 values" in report


def test_joining_needs_an_output_folder(command):
    assert "give a folder, or use --check" in command("join kit a-epo.fif", code=2)


def test_a_site_sees_each_change_and_may_decline_it(command):
    command("init study.toml --out kits")
    command("add-site kits bergen")
    command("withdraw kits turku")
    assert "either a site's name or" in command("revoke kits", code=2)
    command("revoke kits bergen")
    shown = command("accept kits/oslo kits/update.json", code=1, typed="n\n")
    assert 'sites: ["oslo", "turku"] -> ["oslo", "bergen"]\nIt revokes 2 keys' in shown
    assert Path("kits/oslo/study.toml").read_text() == STUDY
    command("accept kits/oslo kits/update.json", typed="y\n")
    assert "bergen" in Path("kits/oslo/study.toml").read_text()
    command("amend kits study.toml")
    command("accept kits/oslo kits/update.json --yes")
    assert Path("kits/oslo/study.toml").read_text() == STUDY


@pytest.fixture
def redirected(command, monkeypatch):
    """Run the real entry point with its output in a file, as Windows encodes that."""

    def run(line):
        stream = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
        with monkeypatch.context() as patch, pytest.raises(SystemExit) as end:
            patch.setenv("HDF5_USE_FILE_LOCKING", "FALSE")
            for name, value in [("stdout", stream), ("stderr", stream)]:
                patch.setattr(sys, name, value)
            patch.setattr(sys, "argv", ["mne-fcncp", *line.split()])
            main()
        return end.value.code, stream.buffer.getvalue().decode("cp1252")

    return run


def test_a_name_outside_the_code_page_stops_nothing(redirected, make_epochs):
    Path("study.toml").write_text(STUDY.replace("oslo", "Łódź"), encoding="utf-8")
    for seed in range(3):
        make_epochs(seed).save(f"{seed}-epo.fif")
    for line, status in [
        ("init study.toml --out kits", 0),
        ("join kits/Łódź 0-epo.fif 1-epo.fif 2-epo.fif --check", 0),
        ("add-site kits Łódź", 1),
    ]:
        with mne.use_log_level("info"):
            code, text = redirected(line)
        assert (code, "Traceback" in text) == (status, False)
        assert r"'\u0141ód\u017a'" in text


@pytest.mark.parametrize(
    ("fault", "status", "said"),
    [(MemoryError, 1, "Error: Out of memory"), (KeyboardInterrupt, 130, "Ctrl-C")],
)
def test_no_command_ends_without_a_word(redirected, monkeypatch, fault, status, said):
    def fail(*args, **kwargs):
        raise fault

    monkeypatch.setattr(study, "serve", fail)
    code, text = redirected("serve kit")
    assert code == status and said in text
