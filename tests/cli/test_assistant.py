import subprocess
import sys

import numpy as np
import pytest

from mne_fcncp import NCP
from mne_fcncp.cli import assistant
from mne_fcncp.viz.report import outputs


@pytest.fixture
def model(monkeypatch):
    monkeypatch.setattr(assistant, "_has_a_second_core", lambda: True)
    tensor = np.random.default_rng(0).random((3, 4, 5))
    return NCP(1, n_init=1, tol=1e-2, random_state=0).fit(tensor)


def figures(folder):
    return {path.name: path.read_bytes() for path in (folder / "figures").iterdir()}


def test_the_assistant_writes_the_very_files_that_the_command_would(
    model, tmp_path, monkeypatch
):
    drawn, print_figure = [], outputs.print_figure
    with assistant.Assistant() as second:
        outputs.write_outputs(model, tmp_path / "alone")
        monkeypatch.setattr(
            outputs, "print_figure", lambda *a: drawn.append(a) or print_figure(*a)
        )
        begin = second.begin  # give it such a lead that it draws everything
        second.begin = lambda path: begin(path) or second._process.wait()
        outputs.write_folder(model, tmp_path / "två", False, second)
    assert figures(tmp_path / "två") == figures(tmp_path / "alone")
    assert len(figures(tmp_path / "alone")) == 4 and not drawn


def test_the_command_draws_what_a_dead_assistant_did_not(model, tmp_path):
    with assistant.Assistant() as second:
        second._process.kill()
        assert assistant._claim(second._scratch, "components")
        outputs.write_folder(model, tmp_path, False, second)
    assert len(figures(tmp_path)) == 4


def test_an_assistant_ends_with_a_command_that_fails(model):
    with pytest.raises(ValueError), assistant.Assistant() as second:
        raise ValueError
    assert second._process.poll() is not None


def test_help_loads_no_scientific_package():
    code = "import sys, mne_fcncp.cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
