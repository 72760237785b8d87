"""The same trials, as recorded by several instruments."""

from collections.abc import Mapping
from typing import Any

import mne
import numpy as np

from mne_fcncp.decoding.trials import Trials, read_trials
from mne_fcncp.inputs.subjects import blame, loaded

_MAX_MODALITIES = 3


def pair_trials(modalities: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Bundle simultaneous recordings trial by trial, so scikit-learn can split them.

    Parameters
    ----------
    modalities : dict of str to (mne.Epochs | array)
        Each modality's trials, shape (n_trials, n_channels, n_times), in the same
        order. Channels, sampling rate and time window are each modality's own.

    Returns
    -------
    trials : list
        One entry for each trial, to pass as ``X`` to `TensorFusionClassifier` or to
        a function such as `sklearn.model_selection.cross_val_score`.
    """
    by_name = read_modalities(modalities)
    n_trials = len(next(iter(by_name.values())))
    return [
        {name: trials.take(slice(row, row + 1)) for name, trials in by_name.items()}
        for row in range(n_trials)
    ]


def read_modalities(X: Any) -> dict[str, Trials]:
    """Read a dict of modalities, or a list made by `pair_trials`."""
    if isinstance(X, list) and X and all(isinstance(row, Mapping) for row in X):
        if any(row.keys() != X[0].keys() for row in X):
            raise ValueError("The trials differ in their modalities. Pair them alike.")
        X = {name: [row[name] for row in X] for name in X[0]}
    if not isinstance(X, Mapping):
        raise TypeError(
            f"Got a {type(X).__name__}. Pass a dict of modality -> Epochs or array, "
            "such as {'eeg': eeg, 'hbo': hbo}, or the result of pair_trials."
        )
    if not 1 <= len(X) <= _MAX_MODALITIES or not all(isinstance(k, str) for k in X):
        raise ValueError(
            f"The modalities are {list(X)}. Pass one to {_MAX_MODALITIES}, named by "
            "text; channels with one sampling rate can share a modality."
        )
    X, by_name = {name: loaded(data) for name, data in X.items()}, {}
    for name, data in X.items():
        with blame(f"Modality {name!r}"):
            by_name[name] = read_trials(data)
    _check_same_trials(by_name)
    _check_same_drops(X)
    return by_name


def labelled_modality(by_name: Mapping[str, Trials]) -> Trials:
    """Return a modality that names its trials' conditions, or else any."""
    return max(by_name.values(), key=lambda trials: trials.conditions is not None)


def _check_same_trials(by_name: Mapping[str, Trials]) -> None:
    counts = {name: len(trials) for name, trials in by_name.items()}
    if len(set(counts.values())) > 1:
        raise ValueError(
            f"The modalities have different numbers of trials, {counts}. Drop a trial "
            "that one of them lacks from all; epochs.selection tells which are left."
        )
    named = {k: t.conditions for k, t in by_name.items() if t.conditions is not None}
    for name in list(named)[1:]:
        first = next(iter(named))
        # Instruments may name conditions differently, but must group trials alike.
        pairs = set(zip(named[first], named[name], strict=True))
        n_names = len(set(named[first])), len(set(named[name]))
        renamed = set(named[first]) != set(named[name])
        if (
            len(pairs) > max(n_names)
            if renamed
            else (named[first] != named[name]).any()
        ):
            raise ValueError(
                f"The conditions of the modalities {first!r} and {name!r} follow "
                "each other differently, so these are not the same trials. Cut both "
                "at the same events, and drop the same trials from both."
            )


def _check_same_drops(modalities: Mapping[str, Any]) -> None:
    """Refuse epochs that began with the same events, and lost different ones."""
    seen: dict[int, tuple[str, np.ndarray]] = {}
    for name, epochs in modalities.items():
        if not isinstance(epochs, mne.BaseEpochs):
            continue
        # Other events may be interleaved, and differently for each instrument.
        cut = [log for log in epochs.drop_log if "IGNORED" not in log]
        kept = np.flatnonzero([not log for log in cut])
        first, others = seen.setdefault(len(cut), (name, kept))
        if not np.array_equal(kept, others):
            raise ValueError(
                f"The modalities {first!r} and {name!r} have lost different trials "
                f"(numbers {np.setxor1d(kept, others).tolist()} are in only one). "
                "Drop those from both."
            )
