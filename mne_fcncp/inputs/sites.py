"""Which data belong to which site."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mne_fcncp.inputs.filenames import participant_folder
from mne_fcncp.inputs.files import as_path, is_pattern
from mne_fcncp.inputs.subjects import list_sources, reusable

# Modes with an entry per person or trial. They are never coupled.
PERSONAL_MODES = ("subject", "trial")
Ready = np.ndarray | xr.DataArray


def sample_mode(modes: Sequence[object]) -> int:
    """Return the position of the subject or trial mode, or else 0."""
    return next((n for n, mode in enumerate(modes) if mode in PERSONAL_MODES), 0)


def is_tensor(data: Any) -> bool:
    """Tell a ready tensor from subjects."""
    return isinstance(data, Ready) and data.dtype != object


def is_list_of_sites(X: Any) -> bool:
    """Tell a list of sites from a list of subjects."""
    return isinstance(X, list | tuple) and all(map(_is_site, X))


def _is_site(data: Any) -> bool:
    """Tell a list, a tensor, a pattern or a folder of participants from a subject."""
    if isinstance(data, str | os.PathLike):
        path = as_path(data)
        return is_pattern(path) or (path.is_dir() and not participant_folder(path))
    return isinstance(data, list | tuple) or is_tensor(data)


def by_name(pairs: Iterable[tuple[Any, Any]], where: str) -> dict[str, Any]:
    """Return sites, subjects or conditions by name, as text; names must differ."""
    named: dict[str, Any] = {}
    for name, value in pairs:
        if str(name) in named:
            raise ValueError(
                f"{where} has two entries named {str(name)!r}. Rename one."
            )
        named[str(name)] = value
    return named


def split_sites(X: Any, sites: Any) -> dict[str, Any]:
    """Return each site's subjects or tensor, from any form that ``fit`` takes."""
    if sites is not None:
        return _split_by_label(X, sites)
    if isinstance(X, Mapping):
        return by_name(X.items(), "X")
    if is_list_of_sites(X):
        return {str(number): data for number, data in enumerate(X)}
    raise ValueError(
        f"X, a {type(X).__name__}, does not say which data belong to which site. Pass "
        "a dict of site -> subjects, a list of lists, or name each subject's site with "
        "sites=. For one site, use NCP."
    )


def any_sites(X: Any) -> dict[Any, Any]:
    """Return `split_sites`, or else ``X`` as the one site ``None``."""
    X = reusable(X)
    if not (isinstance(X, Mapping) or is_list_of_sites(X)):
        return {None: X}
    if not X:
        raise ValueError("X is empty. Pass subjects, or a dict of site -> subjects.")
    return {site: reusable(own) for site, own in split_sites(X, None).items()}


def _split_by_label(X: Any, sites: Any) -> dict[str, Any]:
    if isinstance(X, Mapping):
        raise ValueError(
            "X is a dict, which names its sites already. Leave out sites=."
        )
    if isinstance(X, str | os.PathLike):
        X = list_sources(X)
    axis = sample_mode(getattr(X, "dims", ()))
    labels = np.array([str(site) for site in np.ravel(sites)])
    n_samples = X.shape[axis] if is_tensor(X) else len(X)
    if len(labels) != n_samples:
        raise ValueError(
            f"sites has {len(labels)} entries and X has {n_samples}. Name the site of "
            "each subject or trial."
        )
    by_site = {}
    for name in dict.fromkeys(labels.tolist()):
        rows = np.flatnonzero(labels == name)
        if is_tensor(X):
            by_site[name] = X[(slice(None),) * axis + (rows,)]
        else:
            by_site[name] = [X[int(row)] for row in rows]
    return by_site
