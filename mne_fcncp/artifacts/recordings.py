"""Reading and rewriting Raw, Epochs and Evoked a stretch at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from mne_fcncp.inputs.channels import check_compensation, find_channels, quoted
from mne_fcncp.inputs.electrodes import require_same_electrodes
from mne_fcncp.inputs.subjects import preloaded
from mne_fcncp.progress import warn

Recording = Any  # mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked

CHUNK = 2**20  # values of a recording that are copied at once


@dataclass(frozen=True)
class Span:
    """Samples without a gap: part of a continuous recording, or one epoch."""

    start: int
    stop: int
    epoch: int | None = None

    def __len__(self) -> int:
        return self.stop - self.start


def check_recording(inst: Any, name: str = "inst", *, evoked: bool = True) -> None:
    """Refuse what is not Raw, Epochs or, where that is allowed, Evoked."""
    kinds = (mne.io.BaseRaw, mne.BaseEpochs, *([mne.Evoked] if evoked else []))
    if not isinstance(inst, kinds):
        allowed = "Raw, Epochs or Evoked" if evoked else "Raw or Epochs"
        raise TypeError(
            f"{name} is of type {type(inst).__name__}. Give one MNE {allowed} object."
        )


def locate(info: mne.Info, names: Sequence[str], remedy: str) -> np.ndarray:
    """Return the index of each of ``names``; letter case counts only if it must."""
    found = find_channels(names, info.ch_names)
    if missing := [name for name, i in zip(names, found, strict=True) if i < 0]:
        raise ValueError(f"The recording has no channel {quoted(missing)}. {remedy}")
    return found


def find_spans(inst: Recording, reject_by_annotation: bool = True) -> list[Span]:
    """Split a recording into its epochs, or at its joins and bad segments."""
    n_times = len(inst.times) if not isinstance(inst, mne.io.BaseRaw) else inst.n_times
    if isinstance(inst, mne.BaseEpochs):
        return [Span(0, n_times, epoch) for epoch in range(len(inst))]
    if isinstance(inst, mne.Evoked) or not reject_by_annotation:
        return [Span(0, n_times)]
    spans, start = [], 0
    for note in inst.annotations:  # in order of onset
        if note["description"].lower().startswith(("bad", "edge", "boundary")):
            onset = note["onset"] - inst.first_time
            # EEGLAB's boundaries last as long as the data that were cut out.
            join = note["description"].lower().startswith("boundary")
            ends = np.array([onset, onset + (0 if join else note["duration"])])
            first, last = np.clip(np.round(ends * inst.info["sfreq"]), 0, n_times)
            spans.append(Span(start, max(start, int(first))))
            start = max(start, int(last))
    return [span for span in [*spans, Span(start, n_times)] if len(span)]


def common_spans(first: Sequence[Span], second: Sequence[Span]) -> list[Span]:
    """Return the samples that lie in both of two ordered lists of spans."""
    spans, i, j = [], 0, 0
    while i < len(first) and j < len(second):
        a, b = first[i], second[j]
        start, stop = max(a.start, b.start), min(a.stop, b.stop)
        if start < stop:
            spans.append(Span(start, stop, a.epoch))
        i, j = i + (a.stop == stop), j + (b.stop == stop)
    return spans


def read(inst: Recording, picks: np.ndarray, span: Span) -> np.ndarray:
    """Return a copy of the samples of ``span``, shape (n_picks, n_samples)."""
    if isinstance(inst, mne.io.BaseRaw):
        data = inst.get_data(picks, span.start, span.stop, verbose=False)
    elif isinstance(inst, mne.Evoked):
        data = inst.data[picks, span.start : span.stop]
    else:
        epochs = inst.get_data(copy=False, verbose=False)
        data = epochs[span.epoch, picks, span.start : span.stop]
    if np.iscomplexobj(data):
        raise ValueError(
            "The recording is complex, as after apply_hilbert. Use the real signals."
        )
    return data


def read_finite(inst: Recording, picks: np.ndarray, span: Span) -> np.ndarray:
    """Read ``span``, refusing NaN and infinite values."""
    data = read(inst, picks, span)
    if not np.isfinite(data).all():
        row, sample = np.argwhere(~np.isfinite(data))[0]
        where = "" if span.epoch is None else f" of epoch {span.epoch}"
        raise ValueError(
            f"Channel {inst.ch_names[picks[row]]!r} is {data[row, sample]} at "
            f"{inst.times[span.start + sample]:.3f} s{where}. Mark the channel as "
            "bad, drop the epoch, or annotate the gap (mne.preprocessing.annotate_nan)."
        )
    return data


def chunks(spans: Sequence[Span], n_channels: int) -> Iterator[Span]:
    """Cut ``spans`` into parts that are cheap to copy."""
    length = max(1, CHUNK // n_channels)
    for span in spans:
        for start in range(span.start, span.stop, length):
            yield Span(start, min(start + length, span.stop), span.epoch)


def combine(
    inst: Recording, picks: np.ndarray, weights: np.ndarray, span: Span
) -> np.ndarray:
    """Return ``weights @ data`` for one span, without copying the span whole."""
    parts = chunks([span], len(picks))
    return np.hstack([weights @ read_finite(inst, picks, part) for part in parts])


def subtract(
    inst: Recording, picks: np.ndarray, patterns: np.ndarray, filters: np.ndarray
) -> None:
    """Take ``patterns.T @ filters @ data`` from a recording, in place.

    Samples at which a channel is not finite are left as they are: the gap would spread.
    """
    n_left = 0
    for part in chunks(find_spans(inst, reject_by_annotation=False), len(picks)):
        data = read(inst, picks, part)
        finite = np.isfinite(data).all(axis=0)
        n_left += int(np.sum(~finite))
        data = data - patterns.T @ (filters @ np.where(finite, data, 0))
        samples = slice(part.start, part.stop)
        if isinstance(inst, mne.io.BaseRaw):
            inst[picks, samples] = data
        elif isinstance(inst, mne.Evoked):
            inst.data[picks, samples] = data
        else:
            inst.get_data(copy=False, verbose=False)[part.epoch, picks, samples] = data
    if n_left:
        warn(
            f"{n_left} samples were not cleaned, because a channel is NaN or infinite "
            "there. Add such channels to info['bads'] to clean the others."
        )


def match_channels(inst: Recording, fitted: mne.Info) -> tuple[np.ndarray, np.ndarray]:
    """Find the fitted channels that are good in ``inst``: there, and in ``fitted``."""
    check_recording(inst)
    picks = locate(
        inst.info,
        fitted.ch_names,
        "It was there in fitting: fit again on the channels that both have.",
    )
    good = np.flatnonzero([inst.ch_names[p] not in inst.info["bads"] for p in picks])
    if len(good) < 2:
        raise ValueError(
            f"Only {len(good)} of the {len(picks)} fitted channels are good in this "
            "recording, and a spatial filter needs at least 2. Check info['bads']."
        )
    check_compensation(fitted, inst.info)
    own = mne.pick_info(inst.info, picks, verbose=False)
    require_same_electrodes(fitted, own, "The fitted recording and this one")
    then = _applied_projectors(fitted, fitted.ch_names)
    now = _applied_projectors(inst.info, [inst.ch_names[pick] for pick in picks])
    if then != now:
        raise ValueError(
            f"The applied projectors were {then} in fitting and are {now} in this "
            "recording, so the patterns do not hold for it. Call apply_proj() on "
            "both before fitting, or on neither (Epochs: proj=False)."
        )
    if bool(fitted["custom_ref_applied"]) != bool(inst.info["custom_ref_applied"]):
        warn(
            "Only one of this recording and the fitted one was re-referenced. "
            "Patterns hold for one reference: set it before fitting, or after apply."
        )
    return picks[good], good


def _applied_projectors(info: mne.Info, names: Sequence[str]) -> list[str]:
    return sorted(
        projector["desc"]
        for projector in info["projs"]
        if projector["active"] and set(projector["data"]["col_names"]) & set(names)
    )


def as_sources(inst: Recording, picks: np.ndarray, filters: np.ndarray) -> Recording:
    """Return a recording like ``inst`` with a channel per filter."""
    inst = preloaded(inst)
    signals = [
        np.hstack([filters @ read(inst, picks, p) for p in chunks([span], len(picks))])
        for span in find_spans(inst, reject_by_annotation=False)
    ]
    names = [f"TD{r:03}" for r in range(len(filters))]
    info = mne.create_info(names, inst.info["sfreq"], "misc")
    info.set_meas_date(inst.info["meas_date"])
    if isinstance(inst, mne.Evoked):
        return mne.EvokedArray(signals[0], info, inst.tmin, inst.comment, inst.nave)
    if isinstance(inst, mne.BaseEpochs):
        return mne.EpochsArray(
            np.array(signals),
            info,
            inst.events,
            inst.tmin,
            inst.event_id,
            on_missing="ignore",
            metadata=inst.metadata,
        )
    annotations = inst.annotations.copy()
    annotations.ch_names = [()] * len(annotations)
    if annotations.orig_time is None:  # set_annotations adds the first time again
        annotations.onset -= inst.first_time
    raw = mne.io.RawArray(signals[0], info, inst.first_samp)
    return raw.set_annotations(annotations, emit_warning=False)
