"""From whatever users pass as ``X``, ``y`` and ``sites`` to each site's trials."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mne_fcncp.decoding.trials import Trials, read_labels, read_trials
from mne_fcncp.inputs.sites import split_sites
from mne_fcncp.inputs.subjects import blame

ONLY_SITE = "local"


class Part(NamedTuple):
    """One site's share of ``X``. ``rows`` are its places in a flat ``X``."""

    data: Any
    rows: np.ndarray | None


def where(site: str) -> str | None:
    """Return how a message names the site."""
    return None if site == ONLY_SITE else f"Site {site!r}"


def split_by_site(X: Any, sites: Any, default: str | None) -> dict[str, Part]:
    """Return each site's data, with ``default`` as the site of unlabelled ones."""
    if isinstance(X, Mapping | list | tuple) and not X:
        raise ValueError("X is empty. Pass the trials of at least one site.")
    if isinstance(X, Mapping):
        return {name: Part(data, None) for name, data in split_sites(X, sites).items()}
    if sites is None and default is None:
        raise ValueError(
            "X does not say which site its trials are from. Pass sites= or a dict of "
            "site -> trials. In cross-validation, enable scikit-learn's metadata "
            "routing and leave scoring=None: other scorers and cross_val_predict do "
            "not pass sites on."
        )
    if np.ndim(sites) == 0:
        return {str(default if sites is None else sites): Part(X, None)}
    # A list may mix caps, so it is split before it is read.
    whole = X if isinstance(X, list | tuple) else read_trials(X)
    parts = {}
    for name, rows in split_sites(np.arange(len(whole)), sites).items():
        if isinstance(whole, Trials):
            parts[name] = Part(whole.take(rows), rows)
        else:
            parts[name] = Part([whole[row] for row in rows], rows)
            with blame(where(name)):
                if len(read_trials(parts[name].data)) != len(rows):
                    raise ValueError(
                        "With sites=, each entry of a list is one trial. Pass whole "
                        "Epochs as a dict of site -> Epochs."
                    )
    return parts


def label_sites(
    parts: Mapping[str, Part], y: Any, keyed: bool
) -> dict[str, tuple[Trials, np.ndarray]]:
    """Return each site's trials and labels. ``keyed`` says that ``X`` was a dict."""
    if y is not None and (keyed or isinstance(y, Mapping)):
        names = sorted(map(str, y)) if isinstance(y, Mapping) else None
        if not keyed or names != sorted(parts):
            raise ValueError(
                f"X and y must both be dicts with the sites {sorted(parts)}, or "
                "neither. With Epochs, y=None takes the names in event_id."
            )
        y = {str(name): labels for name, labels in y.items()}
    elif y is not None:
        n_rows = sum(len(part.rows) for part in parts.values() if part.rows is not None)
        if n_rows and np.shape(y) not in ((n_rows,), (n_rows, 1)):
            raise ValueError(
                f"y has the shape {np.shape(y)}, and there are {n_rows} trials. Pass "
                "one label for each."
            )
    labelled = {}
    for name, (data, rows) in parts.items():
        own = y[name] if isinstance(y, dict) else y
        if own is not None and rows is not None:
            own = np.asarray(own)[rows]
        with blame(where(name)):
            trials = read_trials(data)
            labelled[name] = trials, read_labels(own, trials)
    return labelled


def gather(X: Any, parts: Mapping[str, Part], values: Mapping[str, np.ndarray]) -> Any:
    """Arrange each site's values as ``X`` is arranged."""
    if isinstance(X, Mapping):
        return {name: values[str(name)] for name in X}
    joined = np.concatenate([values[name] for name in parts])
    rows = [part.rows for part in parts.values() if part.rows is not None]
    return joined[np.argsort(np.concatenate(rows))] if rows else joined
