"""Progress bars that follow MNE's log level."""

import logging

from tqdm.auto import tqdm


def progress_bar(description: str, unit: str, total: int | None = None) -> tqdm:
    """Return a bar that shows when MNE logs at the level ``info``."""
    quiet = not logging.getLogger("mne").isEnabledFor(logging.INFO)
    return tqdm(
        desc=description, unit=f" {unit}s", total=total, disable=quiet, delay=0.5
    )
