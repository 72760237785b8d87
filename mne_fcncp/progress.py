"""What a fit tells its user: MNE's log, progress bars, and warnings."""

import inspect
import logging
import sys
import warnings
from contextlib import AbstractContextManager, nullcontext
from traceback import walk_stack
from typing import Any

import mne
from sklearn.exceptions import ConvergenceWarning
from tqdm.auto import tqdm

# What may stand between a user's line and a warning.
_LIBRARIES = ("mne_fcncp", "mne", "sklearn", "joblib")


def log_level(verbose: bool | str | int | None) -> AbstractContextManager:
    """Set MNE's log level within a ``with`` block; None keeps the current one."""
    # Before 1.13, MNE takes None for the level in the user's configuration.
    return nullcontext() if verbose is None else mne.use_log_level(verbose)


def shows_bars() -> bool:
    """Tell whether MNE logs at the level ``info``, and not into a file or a pipe."""
    # A notebook replaces the stream. That is no terminal either, but it can redraw.
    stream: Any = sys.stderr
    replaced = stream is not sys.__stderr__
    can_redraw = stream is not None and (replaced or stream.isatty())
    return can_redraw and logging.getLogger("mne").isEnabledFor(logging.INFO)


def progress_bar(description: str, unit: str, total: int | None = None) -> tqdm:
    """Return a bar, which is hidden unless `shows_bars`."""
    quiet = not shows_bars()
    return tqdm(
        desc=description, unit=f" {unit}s", total=total, disable=quiet, delay=0.5
    )


def warn(text: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn at the user's own line, however deep the call is."""
    level = 1
    for frame, _ in walk_stack(inspect.currentframe()):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
            break
        level += 1
    warnings.warn(text, category, stacklevel=level)


def warn_unconverged(estimator: Any, unit: str) -> None:
    """Warn that ``fit`` used up ``max_iter``."""
    warn(
        f"{type(estimator).__name__} did not converge in {estimator.max_iter} {unit}s. "
        "Raise max_iter or tol, or use fewer components.",
        ConvergenceWarning,
    )
