"""Trials whose class is planted in a known way."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from scipy import fft, stats
from scipy.spatial.transform import Rotation

from mne_fcncp.datasets.simulated_tensors import (
    cap_info,
    per_site,
    positions,
    site_names,
)
from mne_fcncp.inputs.montages import on_sphere
from mne_fcncp.inputs.parameters import check_count
from mne_fcncp.memory import require_memory

_SFREQ, _DURATION = 100.0, 2.0  # of the EEG, in Hz and s
_NIRS_SFREQ, _NIRS_DURATION, _N_PAIRS = 5.0, 15.0, 6
# Places in a head of radius 1, with x to the right, y to the nose and z upwards.
_HAND_AREAS = np.array([[-0.5, 0.0, 0.5], [0.5, 0.0, 0.5]])
_VISUAL_AREAS = np.array([[-0.2, -0.65, 0.2], [0.2, -0.65, 0.2]])
_N_BACKGROUND = 60
_FLUCTUATION = 0.25  # of each source's log amplitude, from trial to trial


def simulate_imagery(
    n_sites: int = 4,
    n_trials: int | Sequence[int] = 60,
    *,
    montage: str | Sequence[str] = "biosemi32",
    effect: float = 0.3,
    shift: float = 1.0,
    random_state: Any = None,
) -> dict[str, mne.BaseEpochs]:
    """Simulate left and right motor imagery at sites that differ in a known way.

    Imagining a hand weakens the mu rhythm of a dipole in the opposite hemisphere.
    Occipital alpha, 60 background dipoles and sensor noise are added, and every
    source's amplitude varies between trials.

    Parameters
    ----------
    n_sites : int
        The number of sites, each with one subject.
    n_trials : int | list of int
        Trials at each site, half of each class.
    montage : str | list of str
        Each site's cap, one of MNE's built-in montages.
    effect : float
        The fraction of its amplitude that the mu rhythm loses, from 0 to 1.
    shift : float
        How much sites differ. At 1, standard deviations are 5 degrees for the cap's
        rotation about each axis, 0.05 head radii for the dipoles' places, 0.3 rad
        for their directions, 10 % for channel gains and 1 Hz for the rhythms. The
        background dipoles are each site's own at any value.
    random_state : int | numpy.random.Generator | None
        The seed.

    Returns
    -------
    sites : dict of str to mne.Epochs
        Trials of ``"left"`` and ``"right"``: 2 s at 100 Hz, in V, average reference.
    """
    names = site_names(n_sites)
    if not (0 <= effect <= 1 and 0 <= shift <= 5):
        raise ValueError(
            f"effect must lie from 0 to 1 and shift from 0 to 5; got {effect!r} and "
            f"{shift!r}."
        )
    counts = per_site(n_trials, "n_trials", n_sites)
    caps = per_site(montage, "montage", n_sites)
    rng, sites = np.random.default_rng(random_state), {}
    for name, count, cap in zip(names, counts, caps, strict=True):
        right = rng.permutation(check_count(count, "n_trials", 2)) % 2
        info = cap_info(cap, _SFREQ)
        data = _eeg(info, 1 - effect * np.c_[right, 1 - right], shift, rng)
        sites[name] = _epochs(data, info, right, ("left", "right"))
    return sites


def simulate_eeg_fnirs(
    n_trials: int = 400, *, random_state: Any = None
) -> dict[str, mne.BaseEpochs]:
    """Simulate EEG and fNIRS whose class lies only in their interaction.

    In each trial the mu rhythm weakens in one hemisphere, and independently the
    haemodynamic response rises in one. The class is whether these are the same
    hemisphere, so no modality alone says anything about it.

    Parameters
    ----------
    n_trials : int
        The number of trials.
    random_state : int | numpy.random.Generator | None
        The seed.

    Returns
    -------
    modalities : dict of str to mne.Epochs
        Trials of ``"same"`` and ``"opposite"``. ``"eeg"`` has 16 channels and 2 s at
        100 Hz, in V; ``"hbo"`` and ``"hbr"`` have 6 channels and 15 s at 5 Hz, in M.
    """
    rng = np.random.default_rng(random_state)
    opposite = rng.permutation(check_count(n_trials, "n_trials", 2)) % 2
    side = rng.integers(2, size=n_trials)
    info = cap_info("biosemi16", _SFREQ)
    eeg = _eeg(info, 1 - 0.7 * np.c_[1 - side, side], 0.0, rng)
    classes = ("same", "opposite")
    modalities = {"eeg": _epochs(eeg, info, opposite, classes)}

    times = np.arange(round(_NIRS_DURATION * _NIRS_SFREQ)) / _NIRS_SFREQ
    shape = stats.gamma.pdf(times, 6) / stats.gamma.pdf(5, 6)  # peaks at 5 s
    active = (np.arange(_N_PAIRS) >= _N_PAIRS // 2) == (side ^ opposite)[:, None]
    response = (active * rng.lognormal(0, _FLUCTUATION, (n_trials, 1)))[..., None]
    slow = 1 / (1 + (fft.rfftfreq(len(times), 1 / _NIRS_SFREQ) / 0.1) ** 2)
    for kind, size in (("hbo", 1e-6), ("hbr", -0.4e-6)):
        local = _noise(slow, (n_trials, _N_PAIRS, len(times)), rng)
        systemic = _noise(slow, (n_trials, 1, len(times)), rng)
        data = size * (response * shape + 0.6 * local + systemic)
        names = [f"S{pair}_D{pair} {kind}" for pair in range(1, _N_PAIRS + 1)]
        info = mne.create_info(names, _NIRS_SFREQ, kind)
        modalities[kind] = _epochs(data, info, opposite, classes)
    return modalities


def _eeg(
    info: mne.Info, mu: np.ndarray, shift: float, rng: np.random.Generator
) -> np.ndarray:
    """Return trials in which the two hand areas have the amplitudes ``mu``."""
    n_trials, n_channels, n_times = len(mu), info["nchan"], round(_DURATION * _SFREQ)
    require_memory(
        32.0 * n_trials * (_N_BACKGROUND + n_channels) * n_times,
        f"Simulating {n_trials} trials",
        "Simulate fewer.",
    )
    freqs = fft.rfftfreq(n_times, 1 / _SFREQ)
    peak = 11 + shift * rng.normal()
    rhythm = stats.norm.pdf(freqs, peak, 1.5) + 0.4 * stats.norm.pdf(freqs, 2 * peak, 2)
    rhythms = _noise(rhythm, (n_trials, 4, n_times), rng)
    rhythms[:, :2] *= mu[..., None]
    pink = (freqs > 0) / np.sqrt(freqs + 1)
    background = _noise(pink, (n_trials, _N_BACKGROUND, n_times), rng)
    sources = np.concatenate([1.5 * rhythms, background], axis=1)
    sources *= rng.lognormal(0, _FLUCTUATION, (*sources.shape[:2], 1))
    data = _lead_field(info, shift, rng) @ sources
    data += 0.15 * data.std() * rng.standard_normal(data.shape)
    data *= rng.lognormal(0, 0.1 * shift, (n_channels, 1))
    data -= data.mean(axis=1, keepdims=True)
    return data * (10e-6 / data.std())


def _lead_field(info: mne.Info, shift: float, rng: np.random.Generator) -> np.ndarray:
    """Return the unit-norm topographies of dipoles in a uniform medium."""
    sensors = on_sphere(positions(info) - [0, 0, 0.04])
    turn = Rotation.from_rotvec(5 * shift * rng.standard_normal(3), degrees=True)
    places = np.r_[_HAND_AREAS, _VISUAL_AREAS]
    directions = on_sphere(places) + 0.3 * shift * rng.standard_normal(places.shape)
    places = 0.7 * on_sphere(places + 0.05 * shift * rng.standard_normal(places.shape))
    others = 0.7 * on_sphere(rng.standard_normal((_N_BACKGROUND, 3)) + np.r_[0, 0, 0.7])
    directions = np.r_[directions, rng.standard_normal(others.shape)]
    offsets = turn.apply(sensors)[:, None] - np.r_[places, others]
    field = (offsets * directions).sum(axis=2) / np.linalg.norm(offsets, axis=2) ** 3
    return on_sphere(field.T).T


def _noise(
    amplitude: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    """Return noise of unit variance with the given amplitude spectrum."""
    noise = fft.irfft(fft.rfft(rng.standard_normal(shape)) * amplitude, shape[-1])
    return noise / noise.std()


def _epochs(
    data: np.ndarray, info: mne.Info, targets: np.ndarray, names: Sequence[str]
) -> mne.BaseEpochs:
    events = np.c_[np.arange(len(data)) * data.shape[2], 0 * targets, targets + 1]
    event_id = {name: code for code, name in enumerate(names, 1)}
    return mne.EpochsArray(data, info, events, event_id=event_id, verbose="error")
