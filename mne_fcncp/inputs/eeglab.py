"""EEGLAB epochs, with the conditions that their author meant."""

from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
from pymatreader import read_mat


def read_eeglab(path: Path, *, verbose: str) -> mne.BaseEpochs:
    """Read epochs, and name each after the event that it is locked to.

    EEGLAB lists every event within an epoch, responses and neighbouring stimuli
    too, and MNE makes a condition of each sequence, such as ``"left/response"``.
    """
    epochs = mne.read_epochs_eeglab(path, verbose=verbose)
    if not any("/" in name for name in epochs.event_id):
        return epochs
    content = read_mat(path, variable_names=["EEG", "epoch"])
    table = pd.DataFrame(content.get("EEG", content)["epoch"], dtype=object)
    if "eventlatency" not in table:
        return epochs
    sequences = {code: name for name, code in epochs.event_id.items()}
    sample = 1000 / epochs.info["sfreq"]
    names = [
        _at_zero(table["eventtype"][i], table["eventlatency"][i], sample)
        or sequences[code]
        for i, code in zip(epochs.selection, epochs.events[:, 2], strict=True)
    ]
    epochs.event_id = {name: code for code, name in enumerate(dict.fromkeys(names), 1)}
    epochs.events[:, 1] = 0
    epochs.events[:, 2] = [epochs.event_id[name] for name in names]
    return epochs


def _at_zero(types: Any, latencies: Any, sample: float) -> str:
    """Name the events nearest to time zero, if they are within ``sample`` ms of it."""
    distances = np.abs(np.array(latencies, dtype=float, ndmin=1))
    nearest = distances <= distances.min(initial=sample)
    names = np.array(types, dtype=object, ndmin=1)[nearest]
    return "/".join(sorted({str(name) for name in names}))
