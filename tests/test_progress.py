import logging
import sys
from io import StringIO

import mne
import pytest
from sklearn.pipeline import make_pipeline

from mne_fcncp import ITPC
from mne_fcncp.datasets import simulate_epochs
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


def test_a_warning_points_at_the_line_that_the_user_wrote():
    (epochs,) = simulate_epochs(1, n_subjects=1, random_state=0).sites["site_1"]
    pipeline = make_pipeline(ITPC(freqs=(6, 20), times=[0.2]), "passthrough")
    with pytest.warns(RuntimeWarning, match="these two points") as caught:
        pipeline.fit([epochs])
    assert {one.filename for one in caught} == {__file__}
