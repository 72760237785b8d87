"""MNE's log level, and progress bars that follow it."""

import logging
from contextlib import AbstractContextManager, nullcontext

import mne
from tqdm.auto import tqdm


def log_level(verbose: bool | str | int | None) -> AbstractContextManager:
    """Set MNE's log level within a ``with`` block; None keeps the current one."""
    # Before 1.13, MNE takes None for the level in the user's configuration.
    return nullcontext() if verbose is None else mne.use_log_level(verbose)


def progress_bar(description: str, unit: str, total: int | None = None) -> tqdm:
    """Return a bar that shows when MNE logs at the level ``info``."""
    quiet = not logging.getLogger("mne").isEnabledFor(logging.INFO)
    return tqdm(
        desc=description, unit=f" {unit}s", total=total, disable=quiet, delay=0.5
    )
