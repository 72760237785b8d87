"""Empirical mode decomposition of trials, and new trials made of their modes."""

import hashlib
import threading
from collections import OrderedDict
from typing import Any

import numpy as np
from joblib import delayed
from numpy.typing import ArrayLike

from mne_fcncp.decoding.trials import Layout, read_trials
from mne_fcncp.inputs.parameters import check_count
from mne_fcncp.memory import require_memory
from mne_fcncp.progress import progress_bar
from mne_fcncp.tensors.workers import in_parallel


class _RecentModes:
    """The modes of the latest trials, which cross-validation asks for in every fold.

    They depend on one trial's samples alone, so nothing passes between folds.
    """

    def __init__(self, max_bytes: int) -> None:
        self._free = max_bytes
        self._entries: OrderedDict[Any, np.ndarray] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Any) -> np.ndarray | None:
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
            return self._entries.get(key)

    def put(self, key: Any, modes: np.ndarray) -> None:
        with self._lock:
            if key not in self._entries:
                self._entries[key] = modes
                self._free -= modes.nbytes
            while self._free < 0:
                self._free += self._entries.popitem(last=False)[1].nbytes


_RECENT = _RecentModes(256 * 2**20)


def empirical_modes(
    X: Any, n_modes: int = 4, *, n_jobs: int | None = None
) -> np.ndarray:
    """Split every channel of every trial into intrinsic mode functions.

    Up to 256 MiB of recent results are kept in memory, so cross-validation
    decomposes each trial once.

    Parameters
    ----------
    X : mne.Epochs | array, shape (n_trials, n_channels, n_times)
        The trials. All their channels are decomposed.
    n_modes : int
        The number of modes to extract, fastest first.
    n_jobs : int | None
        The number of processes.

    Returns
    -------
    modes : ndarray, shape (n_trials, n_modes + 1, n_channels, n_times)
        In the unit of ``X``. The last entry is the remainder, so the sum over the
        second axis is ``X``. Modes that a signal does not have are zero.
    """
    check_count(n_modes, "n_modes")
    data = read_trials(X).data
    n_trials, n_channels, n_times = data.shape
    Layout(None, list(range(n_channels)), n_channels, n_times, 0.0).conform(data)
    require_memory(
        data.nbytes * (n_modes + 1.0),
        f"The {n_modes} modes of {n_trials} trials",
        "Use fewer modes or channels, or a lower sampling rate.",
    )
    modes = np.empty((n_trials, n_modes + 1, n_channels, n_times))
    keys = [(modes.shape[1:], hashlib.sha256(x.tobytes()).digest()) for x in data]
    new = []
    for index, key in enumerate(keys):
        if (known := _RECENT.get(key)) is None:
            new.append(index)
        else:
            modes[index] = known
    results = in_parallel(
        (delayed(_decompose)(data[index], n_modes) for index in new), n_jobs
    )
    with progress_bar("EMD", "trial", len(new)) as bar:
        for result, index in zip(results, new, strict=True):
            modes[index] = result
            _RECENT.put(keys[index], result)
            bar.update()
    return modes


def _decompose(trial: np.ndarray, n_modes: int) -> np.ndarray:
    from PyEMD import EMD  # it loads pyplot

    modes = np.zeros((n_modes + 1, *trial.shape))
    for channel, signal in enumerate(trial):
        if not np.ptp(signal):
            continue
        # PyEMD's thresholds are absolute: in volts, it would stop after one mode.
        scale, emd = signal.std(), EMD()
        with np.errstate(divide="ignore", invalid="ignore"):
            emd.emd((signal - signal.mean()) / scale, max_imf=n_modes)
        found = emd.get_imfs_and_residue()[0]
        modes[: len(found), channel] = scale * found
    modes[-1] = trial - modes.sum(axis=0)
    return modes


def recombine_modes(modes: ArrayLike, donors: ArrayLike) -> np.ndarray:
    """Build trials that take each mode from a chosen trial.

    All channels of a mode come from the same trial, which keeps its topography.

    Parameters
    ----------
    modes : array, shape (n_trials, n_modes + 1, n_channels, n_times)
        The result of `empirical_modes`.
    donors : array of int, shape (n_new, n_modes + 1)
        For each new trial, the trial that gives each mode and the remainder.

    Returns
    -------
    trials : ndarray, shape (n_new, n_channels, n_times)
        The new trials.
    """
    modes, donors = np.asarray(modes), np.asarray(donors)
    if modes.ndim != 4:
        raise ValueError(
            f"modes has the shape {modes.shape}. Pass the result of empirical_modes."
        )
    n_trials, n_parts = modes.shape[:2]
    if (
        donors.shape[1:] != (n_parts,)
        or donors.dtype.kind not in "iu"
        or ((donors < 0) | (donors >= n_trials)).any()
    ):
        raise ValueError(
            f"donors must have the shape (n_new, {n_parts}) and hold trial numbers "
            f"from 0 to {n_trials - 1}; got {donors.dtype} of shape {donors.shape}."
        )
    trials = np.zeros((len(donors), *modes.shape[2:]))
    for mode in range(n_parts):
        trials += modes[donors[:, mode], mode]
    return trials
