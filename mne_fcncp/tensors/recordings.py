"""One subject in memory, split by condition, and the outline kept of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import mne
import numpy as np
from mne.time_frequency import AverageTFR, EpochsTFR, RawTFR

from mne_fcncp.inputs.channels import quoted
from mne_fcncp.inputs.conditions import (
    ALL_TRIALS,
    condition_of,
    note_unused_tags,
    trials_of,
)
from mne_fcncp.inputs.copies import Identity, identify
from mne_fcncp.inputs.notes import Note
from mne_fcncp.inputs.projectors import pending_projectors
from mne_fcncp.inputs.subjects import Subject, blame, loaded, opened
from mne_fcncp.tensors.averages import check_content, check_logratio
from mne_fcncp.tensors.reference import (
    Reference,
    check_own_average,
    possible_references,
    rereference,
)

# In deviations of the signal. Such a step to the zeros beyond the epochs adds about
# 0.1 dB at the ERSP's first and last default times.
_LARGE_OFFSET = 20
_OFFSETS = Note(
    "the channels have large offsets, so power will seem to rise towards the epochs' "
    "edges. Remove them with epochs.apply_baseline() or a high-pass filter."
)


@dataclass(frozen=True)
class Needs:
    """What a measure asks of its subjects.

    With ``mask``, a condition of too few trials is missing, and not refused. With
    ``disjoint``, the conditions were found and not chosen, so none includes another.
    Without ``signals``, a header will do, and epochs have no samples. Power in
    ``decibels`` may be ``relative`` to a baseline. Events are marked ``delay`` seconds
    before they happen.
    """

    name: str
    conditions: Sequence[str] | None = None
    phase: bool = False
    debias: bool = False
    per_trial: bool = False
    reference: Reference | None = None
    mask: bool = False
    disjoint: bool = False
    signals: bool = True
    decibels: bool = False
    relative: bool = False
    delay: float = 0.0

    @property
    def label(self) -> str:
        """What the tensor is said to hold."""
        if self.decibels and not self.relative:
            return "Log power"
        return "Debiased ITPC" if self.debias else self.name.removeprefix("Trial")


@dataclass(frozen=True)
class Recording:
    """The trials of one condition, which are ``data[trials]``.

    ``data`` is (trial, channel, time) for epochs, and (trial, channel, taper,
    frequency, time) for TFRs, an average having one trial. One that is ``corrected``
    holds the common logarithm of the ratio to its baseline.
    """

    info: mne.Info
    times: np.ndarray
    data: np.ndarray
    trials: np.ndarray
    freqs: np.ndarray | None = None
    taper_weights: np.ndarray | None = None
    n_averaged: int | None = None
    corrected: bool = False
    references: frozenset[str] | None = None  # that it may have come with

    @property
    def n_trials(self) -> int:
        """The number of trials recorded."""
        return len(self.trials) if self.n_averaged is None else self.n_averaged

    def average(self, channels: np.ndarray) -> np.ndarray:
        """Return the mean of these channels over trials, without copying the trials."""
        total = np.zeros(self.data.shape[1:])
        with np.errstate(invalid="ignore"):  # a bad channel may hold anything
            for trial in self.trials:
                total += self.data[trial]
        return total[channels] / len(self.trials)


@dataclass(frozen=True)
class Outline:
    """All that is kept of a `Recording` while axes and channels are agreed."""

    subject: Subject
    condition: str
    info: mne.Info
    times: np.ndarray
    freqs: np.ndarray | None
    n_trials: int
    averaged: bool
    flat: np.ndarray  # (n_channels,) of bool
    identity: Identity  # of the whole subject, as are the notes
    notes: list[Note]
    corrected: bool = False
    references: frozenset[str] | None = None  # that it may have come with


def join_single_trials(subjects: list[Subject]) -> list[Subject]:
    """Undo scikit-learn's splitting of ``Epochs`` into a list of one-trial objects."""
    runs: list[list[Subject]] = []
    for subject in subjects:
        if runs and _same_recording(runs[-1][0].source, subject.source):
            runs[-1].append(subject)
        else:
            runs.append([subject])
    return [
        replace(run[0], source=_SingleTrials([subject.source for subject in run]))
        if len(run) > 1
        else run[0]
        for run in runs
    ]


@dataclass(frozen=True)
class _SingleTrials:
    epochs: list[mne.BaseEpochs]


def _same_recording(first: Any, other: Any) -> bool:
    return (
        all(
            isinstance(e, mne.BaseEpochs) and len(e.events) == 1 for e in (first, other)
        )
        and first.ch_names == other.ch_names
        and first.info["bads"] == other.info["bads"]
        and np.array_equal(first.times, other.times)
    )


def load(
    source: Any, needs: Needs, notes: list[Note] | None = None
) -> dict[str, Recording]:
    """Load the conditions that a subject has, among those that are needed.

    Runs are joined and the reference is applied. What the user should hear of is
    added to ``notes``, and not said.
    """
    notes = [] if notes is None else notes
    get = loaded if needs.signals else opened
    source = get(source, notes)
    if isinstance(source, Mapping):
        if needs.per_trial:
            raise TypeError(
                "got a dict, whose trials have no order. Give a list of Epochs."
            )
        parts = {str(name): part for name, part in source.items()}
        available = list(parts)
        found = {
            name: _referenced(
                _recording(get(parts[name], notes), needs, notes), needs, notes
            )
            for name in needs.conditions or available
            if name in parts
        }
    else:
        whole = _referenced(_recording(source, needs, notes), needs, notes)
        trials = _trials_by_condition(source, needs, whole, notes)
        available = list(getattr(source, "event_id", None) or [condition_of(source)])
        found = {name: replace(whole, trials=trials[name]) for name in trials}
    found = {
        name: replace(part, times=part.times - needs.delay)
        for name, part in found.items()
        if len(part.trials)
    }
    if not found:
        wanted = f" of {list(needs.conditions)}" if needs.conditions else ""
        raise ValueError(
            f"there are no trials{wanted}; its conditions are {available}. Check "
            "`conditions`, and the drop_log for rejected trials."
        )
    return _repeated(found, needs, notes) if needs.phase else found


def _repeated(
    found: dict[str, Recording], needs: Needs, notes: list[Note]
) -> dict[str, Recording]:
    """Return the conditions that have trials enough for an ITPC."""
    single = [name for name, part in found.items() if _is_single(part, needs)]
    kept = {name: part for name, part in found.items() if name not in single}
    for name in single:
        problem = f"condition {name!r} has one trial, and ITPC needs repeated trials."
        if needs.mask and kept:
            notes.append(Note(f"{problem} It is treated as missing."))
            continue
        advice = "Leave the subject out."
        if kept:
            advice = (
                'Give the measure missing="mask" (--missing mask), to treat it as '
                "missing for this subject, or leave it out with `conditions`."
            )
        if found[name].n_averaged:
            advice += " If it is an average of more, set its `nave`."
        raise ValueError(f"{problem} {advice}")
    return kept


def _is_single(recording: Recording, needs: Needs) -> bool:
    if recording.n_averaged == 1 and not needs.debias:  # `nave` may just not be set
        return bool(np.allclose(recording.data, 1))
    return recording.n_trials < 2


def outline(subject: Subject, needs: Needs) -> list[Outline]:
    """Load a subject, and keep only what describes each of its conditions."""
    return read(subject, needs)[1]


def read(subject: Subject, needs: Needs) -> tuple[dict[str, Recording], list[Outline]]:
    """Load a subject's conditions, and outline them."""
    notes: list[Note] = []
    with blame(subject):
        recordings = load(subject.source, needs, notes)
    if needs.decibels and any(map(_has_offsets, recordings.values())):
        notes.append(_OFFSETS)
    arrays = [(one.data, one.info) for one in recordings.values() if needs.signals]
    identity = identify(subject, arrays)
    if needs.per_trial:  # one participant's files are just more trials
        identity = replace(identity, participant=None)
    named = replace(subject, source=None)  # a worker need not send the data back
    return recordings, [
        Outline(
            named,
            name,
            one.info,
            one.times,
            one.freqs,
            one.n_trials,
            one.n_averaged is not None,
            _flat(one, needs),
            identity,
            notes,
            one.corrected,
            one.references,
        )
        for name, one in recordings.items()
    ]


def _has_offsets(recording: Recording) -> bool:
    """Tell by the first trial whether most channels are far from zero."""
    trial = recording.data[recording.trials[0]]
    if recording.freqs is not None or not trial.size:
        return False
    return np.mean(abs(trial.mean(axis=1)) > _LARGE_OFFSET * trial.std(axis=1)) > 0.5


def is_constant(signals: np.ndarray) -> np.ndarray:
    """Tell which signals do not vary along the last axis, reading few of the rest."""
    same = partial(np.isclose, rtol=1e-10, atol=0)  # filters leave rounding noise
    constant: Any = same(signals[..., 0], signals[..., signals.shape[-1] // 2])
    suspects = signals[constant]
    constant[constant] = np.all(same(suspects, suspects[:, :1]), axis=1)
    return constant


def _flat(recording: Recording, needs: Needs) -> np.ndarray:
    """Tell which channels have a signal in too few trials."""
    data = recording.data
    # A single trial of a split says nothing of the rest.
    if not needs.signals or (needs.per_trial and len(data) == 1):
        return np.zeros(data.shape[1], bool)
    if recording.freqs is None:
        silent: Any = is_constant(data)
    elif recording.n_averaged is None:
        silent = np.array([~trial.any(axis=(1, 2, 3)) for trial in data])
        if needs.phase:  # a constant channel has the same coefficients in every trial
            first, last = data[recording.trials[0]], data[recording.trials[-1]]
            for channel in np.flatnonzero((first == last).all(axis=(1, 2, 3))):
                silent[:, channel] |= (
                    data[recording.trials, channel] == first[channel]
                ).all()
    else:  # MNE gives a constant channel an ITC of 1
        ones: Any = needs.phase & (data > 1 - 1e-9).all(axis=(2, 3, 4))
        return (ones | ~data.any(axis=(2, 3, 4)))[0]
    return (~silent[recording.trials]).sum(axis=0) < (2 if needs.phase else 1)


def _referenced(recording: Recording, needs: Needs, notes: list[Note]) -> Recording:
    data = recording.data
    if not len(data) or not data.shape[-1]:
        return recording
    if recording.freqs is None:
        references = possible_references(data[0], recording.info)
        recording = replace(recording, references=references)
    if needs.reference is None:
        check_own_average(data[0], recording.info, notes)
        return recording
    if recording.freqs is None:
        silent: Any = is_constant(data)
    elif np.iscomplexobj(data):  # wavelets are linear, so the reference may follow
        silent = ~data.any(axis=(2, 3, 4))
        if len(data) > 1:  # a constant channel has the same coefficients in every trial
            silent |= (data == data[0]).all(axis=(0, 2, 3, 4))
    else:
        raise ValueError(
            "a TFR of power or ITC cannot be re-referenced. Give the Epochs or a "
            "complex EpochsTFR; or set the reference before computing the TFR, and "
            "leave `reference` out."
        )
    data, info = rereference(data, recording.info, silent, needs.reference, notes)
    return replace(recording, data=data, info=info)


def _recording(source: Any, needs: Needs, notes: list[Note]) -> Recording:
    if isinstance(source, _SingleTrials):
        parts = [_recording(loaded(epochs), needs, notes) for epochs in source.epochs]
        data = np.concatenate([part.data for part in parts])
        return replace(parts[0], data=data, trials=np.arange(len(data)))
    if isinstance(source, mne.BaseEpochs):
        data = np.empty((len(source), len(source.ch_names), 0))
        if len(source) and needs.signals:
            data = source.get_data(copy=False)
        if np.iscomplexobj(data):
            raise ValueError(
                "the epochs are complex. Give them as they were before apply_hilbert."
            )
        return Recording(source.info, source.times, data, np.arange(len(data)))
    if isinstance(source, AverageTFR | EpochsTFR):
        return _tfr_recording(source, needs, notes)
    if isinstance(source, mne.io.BaseRaw | mne.Evoked | RawTFR):
        raise TypeError(
            f"got {type(source).__name__}, and {needs.name} needs repeated trials. "
            "Give mne.Epochs, cut from the recording and not averaged."
        )
    raise TypeError(
        f"got {type(source).__name__}. A subject is an Epochs, an EpochsTFR, an "
        "AverageTFR, a dict of condition -> one of those, or the path of a file."
    )


def _tfr_recording(
    tfr: AverageTFR | EpochsTFR, needs: Needs, notes: list[Note]
) -> Recording:
    data, n_averaged = tfr.data, None
    if corrected := needs.decibels and tfr.baseline is not None:
        check_logratio(tfr, needs.relative, notes)
    if isinstance(tfr, AverageTFR):
        if needs.per_trial:
            raise TypeError(
                f"got an AverageTFR, and {needs.name} needs single trials. Give "
                "Epochs, or compute the TFR with average=False."
            )
        if np.iscomplexobj(data):
            raise ValueError(
                "the AverageTFR is complex, so neither power nor ITC. Give the "
                "Epochs or the complex EpochsTFR."
            )
        check_content(tfr, needs.phase, notes)
        data, n_averaged = data[None], int(tfr.nave or 1)
    elif needs.phase and not np.iscomplexobj(data):
        raise ValueError(
            'the EpochsTFR is real-valued, and phase needs output="complex". '
            "Compute it again with that, or give the Epochs."
        )
    if pending := pending_projectors(tfr.info):
        notes.append(
            Note(
                f"the TFR was computed without the projectors {quoted(pending)}, which "
                "are applied to epochs. Call apply_proj() or del_proj() on the epochs, "
                "and compute it again."
            )
        )
    if data.ndim == 4:
        data = data[:, :, None]
    trials = np.arange(len(data))
    return Recording(
        tfr.info, tfr.times, data, trials, tfr.freqs, tfr.weights, n_averaged, corrected
    )


def _trials_by_condition(
    source: Any, needs: Needs, whole: Recording, notes: list[Note]
) -> dict[str, np.ndarray]:
    if needs.per_trial:
        return {ALL_TRIALS: whole.trials}
    if isinstance(source, AverageTFR):
        event_id, codes = {condition_of(source): 1}, np.array([1])
    else:
        event_id, codes = source.event_id, source.events[:, 2]
        notes += note_unused_tags(source, needs.conditions or [])
    names = needs.conditions or event_id
    free = {e: code for e, code in event_id.items() if e not in names}
    pooled = free if needs.disjoint else event_id
    return {
        name: trials_of(event_id if name in event_id else pooled, codes, name)
        for name in names
    }
