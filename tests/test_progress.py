import logging
import sys
from io import StringIO

import mne
import pytest

from mne_fcncp.progress import log_level, progress_bar


def test_no_level_keeps_the_one_in_force():
    logger = logging.getLogger("mne")
    with mne.use_log_level("error"):
        with log_level(None):
            assert logger.level == logging.ERROR
        with log_level("debug"):
            assert logger.level == logging.DEBUG
        assert logger.level == logging.ERROR


@pytest.mark.parametrize("where", ["terminal", "notebook", "file"])
def test_a_bar_stays_out_of_redirected_output(where, monkeypatch):
    stream = StringIO()
    stream.isatty = lambda: where == "terminal"
    monkeypatch.setattr(sys, "stderr", stream)
    if where != "notebook":
        monkeypatch.setattr(sys, "__stderr__", stream)
    with log_level("info"), progress_bar("Fitting", "round") as bar:
        bar.refresh()
    assert ("Fitting" in stream.getvalue()) == (where != "file")
