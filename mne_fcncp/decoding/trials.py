"""From ``Epochs`` or arrays to checked trials, and back onto a fitted layout."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from sklearn.utils import column_or_1d
from sklearn.utils.multiclass import type_of_target

from mne_fcncp.inputs.channels import check_compensation, find_channels, good_channels
from mne_fcncp.inputs.electrodes import require_same_electrodes
from mne_fcncp.inputs.subjects import blame, loaded
from mne_fcncp.progress import warn
from mne_fcncp.tensors.recordings import is_constant


@dataclass(frozen=True, eq=False, repr=False)
class Trials:
    """Signals, shape (n_trials, n_channels, n_times), and what ``Epochs`` add."""

    data: np.ndarray
    info: mne.Info | None = None
    tmin: float = 0.0
    conditions: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.data)

    def __repr__(self) -> str:
        return f"<Trials | {' x '.join(map(str, self.data.shape))}>"

    def take(self, rows: Any) -> "Trials":
        """Return some of the trials."""
        conditions = None if self.conditions is None else self.conditions[rows]
        return replace(self, data=self.data[rows], conditions=conditions)

    def pick(self, channels: Sequence[int]) -> "Trials":
        """Return some of the channels."""
        if list(channels) == list(range(self.data.shape[1])):
            return self
        info = self.info and mne.pick_info(self.info, channels, verbose="error")
        return replace(self, data=self.data[:, channels], info=info)

    def name(self, channel: int) -> str | int:
        """Return a channel's name, or its number if it has none."""
        return self.info.ch_names[channel] if self.info else int(channel)

    def to_epochs(self) -> mne.BaseEpochs:
        """Return the signals, unchanged, as ``Epochs``."""
        assert self.info is not None
        info = self.info.copy()
        info["projs"].clear()  # MNE refuses those that span all the channels left
        return mne.EpochsArray(self.data, info, tmin=self.tmin, verbose="error")


@dataclass(frozen=True, eq=False)
class Layout:
    """The channels and times that a decoder was fitted on.

    ``channels`` are those in use among the ``n_given`` of the training data, and
    ``info`` describes them if the data were ``Epochs``.
    """

    info: mne.Info | None
    channels: list[int]
    n_given: int
    n_times: int
    tmin: float

    def conform(self, X: Any, *, same_times: bool = True) -> Trials:
        """Read new trials, with the fitted channels in the fitted order."""
        trials = read_trials(X)
        trials = trials.pick(self._locate(trials))
        if same_times:
            self._check_times(trials)
        _check_finite(trials)
        if trials.info and self.info:
            check_compensation(self.info, trials.info)
            who = "The fitted epochs and these"
            require_same_electrodes(self.info, trials.info, who)
            return trials
        return replace(trials, info=self.info, tmin=self.tmin)

    def _locate(self, trials: Trials) -> list[int]:
        n_channels = trials.data.shape[1]
        if trials.info and self.info:
            found = find_channels(self.info.ch_names, trials.info.ch_names).tolist()
            if lacking := [
                name
                for name, index in zip(self.info.ch_names, found, strict=True)
                if index < 0 or trials.name(index) in trials.info["bads"]
            ]:
                raise ValueError(
                    f"The channels {lacking} were fitted, and are missing or bad in "
                    "these epochs. Interpolate them, or fit without them."
                )
            return found
        if n_channels == self.n_given:
            return self.channels
        if self.info and n_channels == len(self.channels):
            return list(range(n_channels))
        raise ValueError(
            f"The trials have {n_channels} channels, and the fitted ones had "
            f"{self.n_given}. Pass the same channels in the same order."
        )

    def _check_times(self, trials: Trials) -> None:
        n_times = trials.data.shape[2]
        found, fitted = f"{n_times} samples", f"{self.n_times} samples"
        same = n_times == self.n_times
        if trials.info and self.info:
            sfreq, own = self.info["sfreq"], trials.info["sfreq"]
            found += f" at {own:g} Hz from {trials.tmin:g} s"
            fitted += f" at {sfreq:g} Hz from {self.tmin:g} s"
            same &= abs(own - sfreq) * n_times < sfreq / 2
            same &= abs(trials.tmin - self.tmin) * sfreq < 0.5
        if not same:
            raise ValueError(
                f"The trials have {found}, and the fitted ones had {fitted}. Crop "
                "and resample them alike."
            )


def read_trials(X: Any) -> Trials:
    """Read ``Epochs``, an array, or the list into which scikit-learn splits either."""
    if isinstance(X, Trials):
        return X
    if isinstance(X, mne.BaseEpochs):
        trials = _from_epochs(loaded(X))
    elif (
        isinstance(X, list | tuple) and X and isinstance(X[0], mne.BaseEpochs | Trials)
    ):
        trials = _join([read_trials(part) for part in X])
    else:
        trials = Trials(_as_array(X))
    if trials.data.dtype.kind not in "fiu":
        raise TypeError(
            f"The trials hold values of type {trials.data.dtype}. Pass real signals."
        )
    if trials.data.ndim != 3 or not trials.data.size or trials.data.shape[2] < 4:
        raise ValueError(
            f"The trials have the shape {trials.data.shape}. Pass (n_trials, "
            "n_channels, n_times), with at least one trial and 4 samples."
        )
    return replace(trials, data=trials.data.astype(float, copy=False))


def _as_array(X: Any) -> np.ndarray:
    if not isinstance(X, list | tuple) and not hasattr(X, "__array__"):
        raise TypeError(
            f"Got a {type(X).__name__}. Pass mne.Epochs, or an array of shape "
            "(n_trials, n_channels, n_times)."
        )
    try:
        return np.asarray(X)
    except ValueError:
        raise ValueError(
            "The trials differ in shape. Give all the same channels and times."
        ) from None


def _from_epochs(epochs: mne.BaseEpochs) -> Trials:
    if not len(epochs):
        raise ValueError("The epochs hold no trials. Check their drop_log.")
    data = epochs.get_data(copy=False, verbose="error")
    names = {code: name for name, code in epochs.event_id.items()}
    conditions = np.array([names[code] for code in epochs.events[:, 2]])
    return Trials(data, epochs.info, float(epochs.tmin), conditions)


def _join(parts: list[Trials]) -> Trials:
    first = parts[0]
    n_channels, n_times = first.data.shape[1:]
    layout = Layout(
        first.info, list(range(n_channels)), n_channels, n_times, first.tmin
    )
    names, bads = _channels(first), set()
    for index, part in enumerate(parts):
        own = _channels(part)
        order = find_channels(names, own).tolist()
        if sorted(order) != list(range(len(own))):
            raise ValueError(
                f"Entries 0 and {index} of the list have different channels. Pick "
                "the same ones in all, as mne.equalize_channels does."
            )
        parts[index] = part.pick(order)
        if first.info and part.info:
            who = f"Entries 0 and {index} of the list"
            require_same_electrodes(first.info, part.info, who)
        if part.info:
            bads |= {order.index(own.index(name)) for name in part.info["bads"]}
        with blame(f"Entry {index} of the list"):
            layout._check_times(part)
    info = first.info and first.info.copy()
    if info:
        info["bads"] = [names[row] for row in sorted(bads)]
    named = [part.conditions for part in parts if part.conditions is not None]
    conditions = np.concatenate(named) if len(named) == len(parts) else None
    data = np.concatenate([part.data for part in parts])
    return Trials(data, info, first.tmin, conditions)


def _channels(trials: Trials) -> list[str | int]:
    return [trials.name(index) for index in range(trials.data.shape[1])]


def fit_layout(
    trials: Trials, picks: Any = None, where: str | None = None
) -> tuple[Layout, Trials]:
    """Choose the channels to decode from: those picked, less bad and flat ones."""
    channels = _picked(trials, picks)
    picked = trials.pick(channels)
    _check_finite(picked)
    flat = is_constant(picked.data).all(axis=0)
    if flat.all():
        raise ValueError("Every channel is constant. Check the recording and picks.")
    if flat.any():
        names = [trials.name(index) for index in channels[flat]]
        warn(
            f"{where + ': ' if where else ''}The channels {names} are constant, and "
            "are left out. Mark them as bad or drop them."
        )
        picked = picked.pick(np.flatnonzero(~flat).tolist())
    info = picked.info and picked.info.copy()
    _, n_given, n_times = trials.data.shape
    return Layout(info, channels[~flat].tolist(), n_given, n_times, trials.tmin), picked


def _picked(trials: Trials, picks: Any) -> Any:
    if trials.info is not None:
        return good_channels(trials.info, picks)
    numbers = np.arange(trials.data.shape[1])
    try:
        return numbers if picks is None else np.atleast_1d(numbers[picks])
    except IndexError:
        raise ValueError(
            f"picks is {picks!r}. For an array, use channel numbers below "
            f"{len(numbers)}; names and types need Epochs."
        ) from None


def _check_finite(trials: Trials) -> None:
    finite = np.isfinite(trials.data).all(axis=2)
    if not finite.all():
        trial, channel = np.argwhere(~finite)[0]
        raise ValueError(
            f"Trial {trial}, channel {trials.name(channel)!r} holds NaN or infinite "
            "values. Drop the trial or the channel."
        )


def read_labels(y: Any, trials: Trials) -> np.ndarray:
    """Return one label a trial: ``y``, or else the names in the epochs' event_id."""
    if y is None:
        if trials.conditions is None:
            raise ValueError("Arrays carry no labels. Pass y, with one for each trial.")
        return trials.conditions
    labels = np.asarray(y)
    if labels.shape == (len(trials), 1):
        labels = column_or_1d(labels, warn=True)
    if labels.shape != (len(trials),):
        raise ValueError(
            f"y has the shape {labels.shape}, and there are {len(trials)} trials. "
            "Pass one label for each; if epochs were dropped, take the labels from "
            "epochs.events afterwards."
        )
    if labels.dtype == object:
        if len({isinstance(label, str) for label in labels}) > 1:
            raise ValueError("y mixes text with other or missing values. Use one kind.")
        labels = np.array(labels.tolist())
    unknown = labels.dtype.kind == "f" and not np.isfinite(labels).all()
    with warnings.catch_warnings(action="ignore"):  # about classes with few trials
        if unknown or type_of_target(labels) not in ("binary", "multiclass"):
            raise ValueError(
                "y holds continuous or missing values. Pass each trial's class, as "
                "text or a whole number."
            )
    return labels


def encode_labels(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the classes, and each label's position among them."""
    classes, targets = np.unique(labels, return_inverse=True)
    if len(classes) < 2:
        raise ValueError(
            f"All trials are of the class {classes[0].item()!r}. Pass trials of two "
            "classes or more."
        )
    return classes, targets
