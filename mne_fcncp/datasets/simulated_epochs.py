"""Epochs with planted responses, in simulated or real background EEG."""

from collections.abc import Mapping, Sequence
from typing import Any

import mne
import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from mne_fcncp.datasets.simulated_tensors import (
    Seed,
    Simulation,
    cap_info,
    per_site,
    positions,
    site_names,
)
from mne_fcncp.inputs.parameters import check_amount, check_count
from mne_fcncp.memory import require_memory
from mne_fcncp.progress import log_level

# Frequency (Hz), latency (s) and place. Shared responses come first, so the early
# entries are furthest apart.
_RESPONSES = [
    (6.0, 0.20, "FCz"),
    (20.0, 0.45, "Oz"),
    (12.0, 0.65, "C3"),
    (28.0, 0.10, "P4"),
    (15.0, 0.05, "F4"),
    (29.0, 0.70, "P3"),
    (5.0, 0.70, "Pz"),
    (11.0, 0.38, "C4"),
    (29.0, 0.40, "F3"),
    (21.0, 0.22, "T7"),
    (20.0, 0.75, "T8"),
    (36.0, 0.25, "Cz"),
]
_CAPS = ("biosemi32", "biosemi64", "biosemi16")
_RATES = (128.0, 200.0, 160.0)
_TRIALS = (40, 60, 50)
_TMIN, _TMAX = -0.5, 1.25
_NOISE_RMS = 10e-6  # V
_NOISE_REACH = 0.04  # m, over which the background is correlated
_RESPONSE_REACH = 0.04  # m
_DURATION = 0.25  # s
_CHANGE = 6.0  # dB at the peak of an induced response, for an snr of 1
_NARROWEST, _CYCLES = 2.5, 6  # its band's deviation: in Hz, or the frequency over this


def add_response(
    epochs: mne.BaseEpochs,
    frequency: float,
    latency: float,
    topography: ArrayLike,
    *,
    duration: float = _DURATION,
    gains: Mapping[str, float] | None = None,
    induced: bool = False,
) -> mne.BaseEpochs:
    """Add an oscillatory response to every trial of a copy of ``epochs``.

    Parameters
    ----------
    epochs : mne.Epochs
        The background. It is left unchanged.
    frequency : float
        The burst's frequency, in Hz.
    latency : float
        The time of its peak, in seconds.
    topography : array, shape (n_channels,)
        Its peak amplitude at each channel, in the data's unit (V for EEG).
    duration : float
        The full width of its Gaussian envelope at half height, in seconds.
    gains : dict of str to float | None
        A factor on the amplitude, by condition; 1 for those not named.
    induced : bool
        If false, add a phase-locked burst. If true, make the background's own activity
        near ``frequency`` swell or fade: ``topography`` is then in dB, of either sign.

    Returns
    -------
    epochs : mne.Epochs
        The copy, with the response.
    """
    amplitudes = np.asarray(topography, float)
    if amplitudes.shape != (len(epochs.ch_names),) or not np.isfinite(amplitudes).all():
        raise ValueError(
            f"topography must hold a finite amplitude for each of the "
            f"{len(epochs.ch_names)} channels; got shape {amplitudes.shape}."
        )
    nyquist = epochs.info["sfreq"] / 2
    if not (0 < frequency < nyquist and epochs.tmin <= latency <= epochs.tmax):
        raise ValueError(
            f"A response at {frequency:g} Hz and {latency:g} s lies outside the "
            f"epochs. Choose 0 to {nyquist:g} Hz and {epochs.tmin:g} to "
            f"{epochs.tmax:g} s."
        )
    if not duration > 0:
        raise ValueError(f"duration must be above 0 s, got {duration!r}.")
    if unknown := sorted(set(gains or {}) - set(epochs.event_id)):
        raise ValueError(
            f"gains names {unknown}, but the conditions are {list(epochs.event_id)}."
        )
    with log_level("warning"):
        epochs = epochs.copy().load_data()
    by_code = {epochs.event_id[name]: gain for name, gain in (gains or {}).items()}
    by_trial = np.array([by_code.get(code, 1.0) for code in epochs.events[:, 2]])
    by_trial, times = by_trial[:, None, None], epochs.times

    def added(data: np.ndarray) -> np.ndarray:
        if induced:
            change = np.outer(amplitudes, _envelope(times, latency, duration))
            return _modulated(data, 2 * nyquist, frequency, by_trial * change)
        burst = _burst(times, frequency, latency, duration)
        return data + by_trial * np.outer(amplitudes, burst)

    return epochs.apply_function(added, picks="all", channel_wise=False)


def simulate_epochs(
    n_sites: int = 2,
    n_shared: int = 2,
    n_private: int | Sequence[int] = 1,
    n_subjects: int | Sequence[int] = 5,
    *,
    n_trials: int | Sequence[int] | None = None,
    sfreq: float | Sequence[float] | None = None,
    montage: str | Sequence[str] | None = None,
    snr: float = 1.0,
    shared_by: Sequence[Sequence[str]] = (),
    induced: bool | Sequence[float] = False,
    random_state: Seed = None,
) -> Simulation:
    """Simulate several sites' EEG epochs with shared and private responses.

    Responses have a smooth topography, and a strength that varies
    by subject and by condition (``"left"``, ``"right"``). The background is 1/f noise
    of 10 µV, correlated between nearby electrodes. Epochs run from -0.5 to 1.25 s.
    There is room for twelve distinct responses in all, from 5 to 36 Hz; the first
    eleven lie below 30 Hz.

    Parameters
    ----------
    n_sites : int
        The number of sites.
    n_shared : int
        Responses that all sites have; may be 0.
    n_private : int | list of int
        Further responses at each site.
    n_subjects : int | list of int
        Subjects at each site.
    n_trials : int | list of int | None
        Trials per condition at each site. ``None`` cycles through 40, 60 and 50.
    sfreq : float | list of float | None
        Each site's sampling rate, in Hz. ``None`` cycles through 128, 200 and 160.
    montage : str | list of str | None
        Each site's cap, among MNE's built-in montages. ``None`` cycles through
        ``"biosemi32"``, ``"biosemi64"`` and ``"biosemi16"``.
    snr : float
        A response's amplitude at its peak, relative to the background's in the same
        band. At 1, the ITPC peaks at 0.6 to 0.7.
    shared_by : list of list of str
        For each response that only some sites have, their names, as in
        ``[["site_1", "site_3"]]``.
    induced : bool | list of float
        If false, responses are phase-locked bursts. Otherwise the background's power
        changes and its phase stays random: by ``snr`` times these dB at each response's
        peak, taken in turn. True means ``[6, -6]``, an increase and a decrease.
    random_state : int | numpy.random.Generator | None
        The seed.

    Returns
    -------
    simulation : Simulation
        Each site's list of ``Epochs``. Its truth has ``"response"`` (a number that is
        the same at every site), ``"frequency"`` (Hz) and ``"latency"`` (s), of shape
        (n_responses,), and the gains ``"channel"`` (the topography), ``"subject"`` and
        ``"condition"``, of shape (size, n_responses). Induced responses also have
        ``"change"``, in dB. Wavelets blur the peak, so the ERSP shows less.
    """
    names = site_names(n_sites)
    n_shared = check_count(n_shared, "n_shared", 0)
    privates = [
        check_count(count, "n_private", 0)
        for count in per_site(n_private, "n_private", n_sites)
    ]
    for group in shared_by:
        if np.ndim(group) != 1 or not len(group) or not set(group) <= set(names):
            raise ValueError(
                f"shared_by has the entry {group!r}. Give each response a list of "
                f"sites from {names}."
            )
    owners = [*[names] * n_shared, *shared_by]
    if len(owners) + sum(privates) > len(_RESPONSES):
        raise ValueError(
            f"There is room for {len(_RESPONSES)} distinct responses, not "
            f"{len(owners)} shared and {sum(privates)} private. Plant fewer."
        )
    check_amount(snr, "snr")
    changes = np.array([_CHANGE, -_CHANGE] if induced is True else induced, float)
    if induced is not False and not (
        changes.ndim == 1 and changes.size and np.isfinite(changes).all()
    ):
        raise ValueError(
            f"induced must be True, False or a list of changes in dB, got {induced!r}."
        )
    sizes = per_site(n_subjects, "n_subjects", n_sites)
    counts = _cycled(n_trials, _TRIALS, "n_trials", n_sites)
    rates = _cycled(sfreq, _RATES, "sfreq", n_sites)
    caps = _cycled(montage, _CAPS, "montage", n_sites)
    rng = np.random.default_rng(random_state)
    reference = cap_info("biosemi64", 100.0)
    places = dict(zip(reference.ch_names, positions(reference), strict=True))
    owners += [[name] for name in np.repeat(names, privates)]
    sites, truth = {}, {}
    for k, name in enumerate(names):
        numbers = np.flatnonzero([name in group for group in owners])
        planted = [_RESPONSES[number] for number in numbers]
        highest = max((response[0] for response in planted), default=1.0)
        if not rates[k] > 2 * highest:
            raise ValueError(
                f"Site {name!r}: sfreq must be above {2 * highest:g} Hz to hold its "
                f"responses, got {rates[k]!r}."
            )
        info = cap_info(caps[k], rates[k])
        centres = np.reshape([places[response[2]] for response in planted], (-1, 3))
        size = check_count(sizes[k], "n_subjects", 1)
        truth[name] = {
            "response": numbers,
            "frequency": np.array([response[0] for response in planted]),
            "latency": np.array([response[1] for response in planted]),
            "channel": _topographies(positions(info), centres),
            "subject": rng.uniform(0.7, 1.3, (size, len(planted))),
            "condition": rng.uniform(0.7, 1.0, (2, len(planted))),
        }
        if induced is not False:
            truth[name]["change"] = snr * changes[numbers % len(changes)]
        count = check_count(counts[k], "n_trials", 1)
        sites[name] = _site_epochs(info, truth[name], count, snr, rng)
    return Simulation(sites, truth, n_shared)


def _cycled(value: Any, defaults: Sequence[Any], name: str, n_sites: int) -> list[Any]:
    if value is None:
        return [defaults[k % len(defaults)] for k in range(n_sites)]
    return per_site(value, name, n_sites)


def _envelope(times: np.ndarray, latency: Any, width: float) -> np.ndarray:
    return 0.5 ** ((2 * (times - latency) / width) ** 2)


def _burst(times: np.ndarray, frequency: Any, latency: Any, width: float) -> np.ndarray:
    wave = np.cos(2 * np.pi * frequency * (times - latency))
    return _envelope(times, latency, width) * wave


def _modulated(
    data: np.ndarray, sfreq: float, frequency: float, change: np.ndarray
) -> np.ndarray:
    """Change the power of ``data`` near ``frequency`` by so many dB at each sample."""
    n_fft = fft.next_fast_len(data.shape[-1], real=True)
    offsets = fft.rfftfreq(n_fft, 1 / sfreq) - frequency
    band = np.exp(-0.5 * (offsets / max(_NARROWEST, frequency / _CYCLES)) ** 2)
    rhythm = fft.irfft(fft.rfft(data, n_fft) * band, n_fft)[..., : data.shape[-1]]
    return data + (10 ** (change / 20) - 1) * rhythm


def _topographies(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    distances = np.linalg.norm(points[:, None] - centres, axis=-1)
    blobs = np.exp(-0.5 * (distances / _RESPONSE_REACH) ** 2)
    return blobs / blobs.max(axis=0)


def _site_epochs(
    info: mne.Info,
    truth: dict[str, np.ndarray],
    n_trials: int,
    snr: float,
    rng: np.random.Generator,
) -> list[mne.EpochsArray]:
    sfreq, points = info["sfreq"], positions(info)
    times = np.arange(round(_TMIN * sfreq), round(_TMAX * sfreq) + 1) / sfreq
    shape = (2 * n_trials, len(points), len(times))
    require_memory(
        8 * np.prod(shape, dtype=float) * (len(truth["subject"]) + 4),
        f"Simulating {len(truth['subject'])} subjects' epochs of shape {shape}",
        "Simulate fewer subjects or trials.",
    )
    distances = np.linalg.norm(points[:, None] - points, axis=-1)
    mixing = np.linalg.cholesky(
        0.95 * np.exp(-distances / _NOISE_REACH) + 0.05 * np.eye(len(points))
    )
    # Longer than an epoch, so that its two ends are unrelated.
    n_fft = fft.next_fast_len(len(times) * 5 // 4, real=True)
    density = 1 / np.maximum(fft.rfftfreq(n_fft, 1 / sfreq), 1.0)
    density[0] = 0.0
    level = _NOISE_RMS**2 / (density.sum() * sfreq / n_fft)  # V^2/Hz at 1 Hz
    colour = np.sqrt(level * density * sfreq / 2)
    freqs, latencies = truth["frequency"][:, None], truth["latency"][:, None]
    amplitudes = snr * np.sqrt(4 * level / (freqs * _DURATION))
    bursts = amplitudes * _burst(times, freqs, latencies, _DURATION)
    subjects = []
    for gains in truth["subject"]:
        white = rng.standard_normal((*shape[:2], n_fft))
        data = mixing @ fft.irfft(fft.rfft(white) * colour, n_fft)[..., : len(times)]
        conditions = rng.permutation(np.repeat([0, 1], n_trials))
        peaks = truth["channel"] * (gains * truth["condition"])[:, None]
        if "change" in truth:
            courses = truth["change"][:, None] * _envelope(times, latencies, _DURATION)
            for n, frequency in enumerate(truth["frequency"]):
                change = peaks[..., n, None] * courses[n]
                data = _modulated(data, sfreq, frequency, change[conditions])
        else:
            data += (peaks @ bursts)[conditions]
        onsets = len(times) * np.arange(1, len(data) + 1)
        events = np.column_stack([onsets, np.zeros_like(onsets), conditions + 1])
        event_id = {"left": 1, "right": 2}
        subjects.append(
            mne.EpochsArray(data, info, events, times[0], event_id, verbose="warning")
        )
    return subjects
