"""Phase consistency of odd and of even trials, so that one tests what the other fits.

Nothing here is clipped at zero, so noise averages to zero for any number of trials.
Wavelet maps are smooth: they are computed on a thinned grid, and splines fill it in.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy.interpolate import make_interp_spline

from mne_fcncp.inputs.electrodes import find_electrodes
from mne_fcncp.inputs.subjects import Subject, blame, list_subjects, site_prefix
from mne_fcncp.memory import require_memory
from mne_fcncp.solvers.batch import BatchTensor
from mne_fcncp.tensors.axes import Axes, locate
from mne_fcncp.tensors.estimates import segments
from mne_fcncp.tensors.labelled import tensor_info
from mne_fcncp.tensors.measures import ITPC
from mne_fcncp.tensors.recordings import Needs, Recording, load
from mne_fcncp.tensors.wavelets import shared_bank
from mne_fcncp.tensors.workers import map_blocks, plan_workers

# Held-out trials are summed in this many groups, whose signs can be flipped. The pairs
# within a group, at most an eighth of all, are lost to the test of presence.
N_GROUPS = 8
# The widest step of the thinned grid, in deviations of a wavelet.
_FREQUENCY_STEP, _TIME_STEP = 1.0, 1.5


@dataclass(frozen=True)
class Folds:
    """A site's unbiased phase consistency, with a row per subject and condition.

    ``odd``, ``even`` and ``whole`` are (n_rows, n_channels, n_freqs, n_times) on the
    thinned grid, with NaN for a bad channel or fewer than two trials. ``groups`` and
    ``n_pairs`` are the even trials as `mne_fcncp.solvers.evidence.by_flips` takes
    them. The two splines, (n_thinned, size), lead back to the tensor's axes.
    """

    odd: np.ndarray
    even: np.ndarray
    whole: np.ndarray
    groups: np.ndarray
    n_pairs: np.ndarray
    frequency_spline: np.ndarray
    time_spline: np.ndarray

    def tensor(self, trials: str) -> BatchTensor:
        """Return the consistency of the ``"odd"``, ``"even"`` or ``"whole"`` trials."""
        splines = [self.frequency_spline, self.time_spline]
        return BatchTensor(getattr(self, trials), splines)

    @classmethod
    def measure(
        cls,
        measure: Any,
        subjects: Any,
        site: str | None,
        tensor: xr.DataArray,
        *,
        hold_out_all: bool = False,
    ) -> Self | None:
        """Return the folds of the ``subjects`` of which ``measure`` made ``tensor``.

        ``measure`` has its axes fixed. Returns None unless it is an ITPC and every
        subject has single trials. With ``hold_out_all``, all trials count as even.
        """
        if not isinstance(measure, ITPC):
            return None
        freqs, n_cycles, times = (
            np.array(axis) for axis in (measure.freqs, measure.n_cycles, measure.times)
        )
        n_cycles = np.broadcast_to(n_cycles, freqs.shape)  # a study file may give one
        widths = freqs / n_cycles
        rows = _thinned(freqs, _FREQUENCY_STEP * widths)
        step = _TIME_STEP / (2 * np.pi * widths.max())
        columns = _thinned(times, np.full(len(times), step))
        axes = Axes(freqs[rows], n_cycles[rows], times[columns])

        n_subjects, n_conditions, n_channels = tensor.shape[:3]
        n_most = int(tensor["n_trials"].max()) // (1 if hold_out_all else 2)
        n_groups, n_rows = int(np.clip(n_most, 2, N_GROUPS)), n_subjects * n_conditions
        shape = (n_channels, len(rows), len(columns))
        require_memory(
            4 * n_rows * (2 * n_groups + 3) * np.prod(shape, dtype=float),
            f"{site_prefix(site)}: keeping odd and even trials apart",
            "Use fewer times, frequencies or channels.",
        )
        odd, even, whole = np.full((3, n_rows, *shape), np.nan, np.float32)
        folds = cls(
            odd,
            even,
            whole,
            np.zeros((n_rows, n_groups, 2, *shape), np.float32),
            np.zeros(n_rows),
            _spline(freqs, rows),
            _spline(times, columns),
        )
        n_threads = plan_workers(measure.n_jobs)[1]
        listed = list_subjects(subjects, site)
        for row, recording, usable, channels in _rows(listed, measure._needs(), tensor):
            if recording.n_averaged is not None:
                return None
            order = np.arange(recording.n_trials)
            member = order if hold_out_all else np.where(order % 2, order // 2, -1)
            member = np.where(member < 0, n_groups, member % n_groups)
            members = np.eye(n_groups + 1, dtype=np.float32)[member]
            sums, counts = _phasor_sums(recording, channels, axes, members, n_threads)
            folds._store(row, usable, sums, counts)
        return folds

    def _store(
        self, row: int, usable: np.ndarray, sums: np.ndarray, counts: np.ndarray
    ) -> None:
        """Keep one row, from sums by group, of which the last holds the odd trials."""
        counts = counts[..., None, None]
        parts = (self.odd, slice(-1, None)), (self.even, slice(-1)), (self.whole, ...)
        for out, part in parts:
            n = counts[part].sum(axis=0)
            power = np.square(sums[part].sum(axis=0)).sum(axis=0)
            out[row, usable] = (power - n) / np.where(n > 1, n * (n - 1), np.nan)
        even = counts[:-1]
        n_pairs = (even.sum(axis=0) ** 2 - np.square(even).sum(axis=0)) / 2
        self.groups[row][:, :, usable] = sums[:-1] / np.sqrt(np.maximum(n_pairs, 1))
        self.n_pairs[row] = n_pairs.max()


def _rows(
    subjects: list[Subject], needs: Needs, tensor: xr.DataArray
) -> Iterator[tuple[int, Recording, np.ndarray, np.ndarray]]:
    """Yield each row's recording, which channels it has, and where they are in it."""
    conditions = tensor["condition"].to_numpy().tolist()
    info = tensor_info(tensor)
    has = ~np.isnan(tensor.to_numpy()[..., 0, 0])
    for number, subject in enumerate(subjects):
        with blame(subject):
            recordings = load(subject.source, replace(needs, mask=True))
        for column, name in enumerate(conditions):
            if name in recordings:
                usable = has[number, column]
                channels = find_electrodes(info, recordings[name].info)[usable]
                yield (
                    number * len(conditions) + column,
                    recordings[name],
                    usable,
                    channels,
                )


def _phasor_sums(
    recording: Recording,
    channels: np.ndarray,
    axes: Axes,
    members: np.ndarray,
    n_threads: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Sum unit phasors over groups of trials; ``members`` is (n_trials, n_groups).

    Returns (n_groups, 2, n_channels, n_freqs, n_times), and the trials that have a
    phase, (n_groups, n_channels).
    """
    shape = (2, len(axes.freqs), len(axes.times), len(channels), members.shape[1])
    sums = np.zeros(shape, np.float32)
    counts = np.zeros(shape[3:], np.float32)
    if recording.freqs is not None:  # of several tapers, the first stands for all
        freqs = locate(axes.freqs, recording.freqs, "freqs")[:, None]
        times = locate(axes.times, recording.times, "times")
        for n, channel in enumerate(channels):
            values = recording.data[:, channel, 0][:, freqs, times][recording.trials]
            phasors = np.exp(1j * np.angle(values)) * (values != 0)
            parts = np.stack([phasors.real, phasors.imag])
            sums[:, :, :, n] = np.moveaxis(parts, 1, -1) @ members
            counts[n] = values.any(axis=(1, 2)) @ members
        return sums.transpose(4, 0, 3, 1, 2), counts.T

    lags = axes.times - recording.times[0]
    bank = shared_bank(recording.info["sfreq"], axes.freqs, axes.n_cycles, lags)

    def add(block: slice) -> None:
        for trials, segment in segments(bank, recording, channels[block]):
            peaks = np.abs(segment).max(axis=-1, keepdims=True)
            counts[block] += (peaks[..., 0] > 0) @ members[trials]
            signals = (segment / np.where(peaks, peaks, 1)).reshape(peaks.size, -1)
            for tile in bank.tiles(signals, np.float32):
                phasors = tile.parts / np.sqrt(np.maximum(tile.power(), 1e-30))
                added = phasors.reshape(-1, segment.shape[1]) @ members[trials]
                added = added.reshape(*phasors.shape[:3], len(segment), -1)
                sums[:, tile.freqs, tile.times, block] += added

    step = max(
        1, min(bank.block_size // recording.n_trials, -(-len(channels) // n_threads))
    )
    map_blocks(add, len(channels), step, n_threads)
    return sums.transpose(4, 0, 3, 1, 2), counts.T


def _thinned(axis: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return the fewest points, with both ends, that are at most ``steps`` apart."""
    kept = [0]
    while (last := kept[-1]) < len(axis) - 1:
        reach = np.searchsorted(axis, axis[last] + 1.001 * steps[last], "right") - 1
        kept.append(max(int(reach), last + 1))
    return np.array(kept)


def _spline(axis: np.ndarray, kept: np.ndarray) -> np.ndarray:
    if len(kept) == len(axis):
        return np.eye(len(axis))
    degree = min(3, len(kept) - 1)
    return make_interp_spline(axis[kept], np.eye(len(kept)), degree)(axis).T
