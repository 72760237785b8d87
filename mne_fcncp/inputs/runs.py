"""One subject's runs, joined into one set of epochs."""

from collections.abc import Mapping
from pathlib import Path

import mne
import numpy as np

from mne_fcncp.inputs.channels import all_channels, find_channels, quoted
from mne_fcncp.inputs.notes import Note


def join_runs(runs: Mapping[Path, mne.BaseEpochs], notes: list[Note]) -> mne.BaseEpochs:
    """Return the trials of all runs, on the channels that all have.

    Unlike in `mne.concatenate_epochs`, runs may differ in their event codes, channel
    order and bad channels. A channel that is bad in one run is bad in the result.
    """
    (first_path, first), *_ = runs.items()
    for path, run in runs.items():
        slack = 0.01 / first.info["sfreq"]
        if (
            len(run.times) != len(first.times)
            or abs(run.times - first.times).max() > slack
        ):
            raise ValueError(
                f"{path.name} has {_extent(run)}, and {first_path.name} has "
                f"{_extent(first)}. Cut and resample all runs alike."
            )
    names = list(all_channels([run.info for run in runs.values()]))
    places = np.array([find_channels(names, run.ch_names) for run in runs.values()])
    common = (places >= 0).all(axis=0)
    if not common.any():
        raise ValueError("its runs have no channel in common. Name them alike.")
    if partial := np.array(names)[~common].tolist():
        notes.append(
            Note(f"not every run has {quoted(partial)}, so they are left out.")
        )
    places = places[:, common]
    info = mne.pick_info(first.info, places[0], verbose="error")
    bad = np.zeros(info["nchan"], bool)
    data, labels = [], []
    for run, rows in zip(runs.values(), places, strict=True):
        bad |= [run.ch_names[row] in run.info["bads"] for row in rows]
        if len(run):
            data.append(run.get_data(rows, verbose="error"))
        own = {code: name for name, code in run.event_id.items()}
        labels += [own[code] for code in run.events[:, 2]]
    if not labels:
        return first
    info["bads"] = np.array(info.ch_names)[bad].tolist()
    event_id = {name: code for code, name in enumerate(dict.fromkeys(labels), 1)}
    events = [(n * len(first.times), 0, event_id[x]) for n, x in enumerate(labels)]
    return mne.EpochsArray(
        np.concatenate(data),
        info,
        np.array(events),
        first.tmin,
        event_id,
        proj=False,
        verbose="error",
    )


def _extent(run: mne.BaseEpochs) -> str:
    return f"epochs from {run.tmin:g} to {run.tmax:g} s at {run.info['sfreq']:g} Hz"
