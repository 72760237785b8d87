"""The passes over a recording that find its components."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import mne
import numpy as np

from mne_fcncp.artifacts.factorization import Factorization, Solver, fit_time
from mne_fcncp.artifacts.recordings import (
    Recording,
    Span,
    chunks,
    find_spans,
    read_finite,
)
from mne_fcncp.artifacts.spectrogram import FRAME_STEP, Spectrogram
from mne_fcncp.artifacts.subspace import Subspaces, cross_spectra
from mne_fcncp.inputs.channels import channel_groups, good_channels, quoted
from mne_fcncp.inputs.subjects import preloaded
from mne_fcncp.memory import require_memory
from mne_fcncp.progress import progress_bar, warn
from mne_fcncp.tensors.recordings import is_constant

N_SAMPLED_FRAMES = 2400  # five minutes' worth
_SHORTEST = 2.0  # seconds


@dataclass(frozen=True)
class Fit:
    """Components, strongest first, as rows; and the model that they came from."""

    subspaces: Subspaces
    spectra: np.ndarray
    activations: np.ndarray
    model: Factorization
    consistency: dict[int, float]


def frame_recording(
    inst: Recording, picks: Any, reject: bool, freqs: np.ndarray, kind: str
) -> Spectrogram:
    """Choose the channels and spans that can be analysed, or say why there are none."""
    indices = good_channels(inst.info, picks)
    if len(indices) < 2:
        raise ValueError(
            f"picks={picks!r} leaves {len(indices)} good channels, and a spatial "
            "filter needs at least 2. Check picks and info['bads']."
        )
    inst = preloaded(inst)
    cycle = 1 / freqs[0]
    found = find_spans(inst, reject)
    seconds = np.array([len(span) for span in found]) / inst.info["sfreq"]
    if seconds.sum() < _SHORTEST:
        raise ValueError(
            f"The recording has {seconds.sum():.2f} s of data outside its bad segments "
            f"and dropped epochs, and fitting needs at least {_SHORTEST:g} s."
        )
    usable = seconds >= max(cycle / 2, FRAME_STEP)
    if seconds[usable].sum() < _SHORTEST:
        raise ValueError(
            f"The epochs or good segments are too short, typically "
            f"{np.median(seconds):.2f} s. They must hold half a cycle of the lowest "
            f"frequency, {freqs[0]:g} Hz, and at least {FRAME_STEP} s. Fit on longer "
            "ones, such as the Raw, or start freqs higher."
        )
    spans = list(compress(found, usable))
    return Spectrogram(inst, _without_flat(inst, indices, spans), spans, freqs, kind)


def _without_flat(inst: Recording, picks: np.ndarray, spans: list[Span]) -> np.ndarray:
    """Return the ``picks`` that vary, having checked that all are finite."""
    varies = np.zeros(len(picks), bool)
    for part in chunks(spans, len(picks)):
        varies |= ~is_constant(read_finite(inst, picks, part))
    if varies.sum() < 2:
        raise ValueError(
            f"Only {varies.sum()} of the {len(picks)} picked channels vary over time, "
            "and a spatial filter needs at least 2. Check picks and info['bads']."
        )
    if flat := [inst.ch_names[pick] for pick in picks[~varies]]:
        warn(
            f"Channel {quoted(flat)} is constant, so it is left out. Add it to "
            "info['bads'] to silence this warning."
        )
    return picks[varies]


def find_components(
    spectrogram: Spectrogram, method: str, rank: int | str, solver: Solver
) -> Fit:
    """Decompose the magnitudes, then gather each component's cross-spectrum."""
    n_frames = len(spectrogram.samples)
    frames = everything = np.arange(n_frames)
    if sampled := method == "randomized_cp" and n_frames > N_SAMPLED_FRAMES:
        rng = np.random.default_rng(solver.seed)
        frames = np.sort(rng.choice(n_frames, N_SAMPLED_FRAMES, replace=False))
    tensor = _magnitudes(spectrogram, frames)
    info = mne.pick_info(spectrogram.inst.info, spectrogram.picks, verbose=False)
    scales, levels = _typical_sizes(tensor, info)
    gains = (1 / np.outer(scales, levels))[:, :, None]
    tensor *= gains.astype(np.float32)

    if isinstance(rank, str):
        model, consistency = solver.consistent_cp(tensor)
    else:
        model, consistency = solver.cp(tensor, rank), {}
    if method == "tucker":
        model = solver.tucker(tensor, model)
    elif method == "parafac2":
        model = solver.parafac2(tensor, model)
    del tensor

    rank = len(model.time)
    if sampled:
        model = replace(model, time=np.empty((rank, n_frames)))
    cross = np.zeros((rank, len(scales), len(scales)), complex)
    spectra, activations = np.zeros((rank, len(levels))), np.empty((rank, n_frames))
    with progress_bar("Finding patterns", "frame", n_frames) as bar:
        for block, coefficients in spectrogram.blocks(everything):
            coefficients *= gains
            if sampled:
                model.time[:, block] = fit_time(model, np.abs(coefficients))
            activity = model.activity(block)
            cross += cross_spectra(coefficients, activity)
            spectra += np.square(activity).sum(axis=2)
            activations[:, block] = np.linalg.norm(activity, axis=1)
            bar.update(block.stop - block.start)

    # A component that is nowhere of any weight has no pattern.
    alive = np.flatnonzero(cross.any(axis=(1, 2)))
    order = alive[np.argsort(-spectra[alive].sum(axis=1), kind="stable")]
    spectra = np.sqrt(spectra[order] / spectra[order].sum(axis=1, keepdims=True))
    activations = activations[order]
    sustained = np.median(activations**2, axis=1) > np.mean(activations**2, axis=1) / 4
    subspaces = Subspaces(cross[order], scales, sustained)
    return Fit(subspaces, spectra, activations, model, consistency)


def _magnitudes(spectrogram: Spectrogram, frames: np.ndarray) -> np.ndarray:
    shape = (len(spectrogram.picks), len(spectrogram.freqs), len(frames))
    require_memory(
        4.0 * np.prod(shape),
        f"The channel x frequency x time tensor, of shape {shape},",
        "Use method='randomized_cp', or fewer frequencies.",
    )
    tensor = np.empty(shape, np.float32)
    for block, coefficients in spectrogram.blocks(frames):
        tensor[:, :, block] = np.abs(coefficients)
    return tensor


def _typical_sizes(tensor: np.ndarray, info: mne.Info) -> tuple[np.ndarray, np.ndarray]:
    """Return a scale per channel, equal within a type, and a level per frequency.

    Dividing by them makes types comparable and flattens the background's spectrum.
    Levels never rise with frequency, so that peaks such as the mains' stand out.
    """
    typical = np.array([[_median(row) for row in channel] for channel in tensor])
    scales = np.empty(len(tensor))
    for members in channel_groups(info).values():
        scales[members] = np.median(np.linalg.norm(typical[members], axis=1)) or 1.0
    levels = np.minimum.accumulate(np.median(typical / scales[:, None], axis=0))
    return scales, np.maximum(levels, 0.01 * levels[0])


def _median(magnitudes: np.ndarray) -> float:
    """Return the median of the frames that are not padding with a constant."""
    return float(np.median(magnitudes[magnitudes >= 1e-6 * magnitudes.max()]))
