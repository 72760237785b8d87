import logging

import mne

from mne_fcncp.progress import log_level


def test_no_level_keeps_the_one_in_force():
    logger = logging.getLogger("mne")
    with mne.use_log_level("error"):
        with log_level(None):
            assert logger.level == logging.ERROR
        with log_level("debug"):
            assert logger.level == logging.DEBUG
        assert logger.level == logging.ERROR
