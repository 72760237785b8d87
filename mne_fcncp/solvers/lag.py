"""By how much one group's evoked responses follow the average of others."""

import numpy as np
from scipy import signal, stats

LONGEST_LAG = 0.25  # s; further off, one wave of a response passes for the next
_STEP = 0.001  # s, between the lags that are tried
_WINDOW = -0.2, 0.8  # s, where responses are; the rest of long epochs only adds noise
_BAND = 2, 20  # Hz, above the drifts, and as far as responses have much power
_FREQS = np.arange(1, 25, 0.5)  # fine enough for the window and the longest lag
_TAPER = 0.15  # the share of the window that fades in and out
_FEWEST_CHANNELS = 4  # for an average reference that leaves most of a response
_LEVEL = 0.95


def estimate_lag(
    own: np.ndarray, others: np.ndarray, n_others: float, times: np.ndarray
) -> tuple[float, float]:
    """Return the lag of greatest cross-correlation and its margin, in seconds.

    ``own`` is (subject, channel, time), and ``others``, (channel, time), is the mean of
    ``n_others`` other subjects. NaN is missing. The margin reaches the furthest lag
    that a paired t-test over ``own`` does not find worse than the best. So it is wide
    if there is no response, or if a wave could be taken for its neighbour.
    """
    inside = (times >= _WINDOW[0]) & (times <= _WINDOW[1])
    if not others.size or not inside.any() or np.ptp(times[inside]) < LONGEST_LAG:
        return np.nan, np.nan
    own, others = (_spectra(x[..., inside], times[inside]) for x in (own, others))
    own = own[own.any(axis=(1, 2))]
    if not len(own) or not others.any():
        return np.nan, np.nan
    whitener = _whitener(_unit(own))
    own, others = _unit(whitener @ own), _unit(whitener @ others)

    n_steps = round(LONGEST_LAG / _STEP)
    lags = np.round(_STEP * np.arange(-n_steps, n_steps + 1), 6)
    cross = (own * others.conj()).sum(axis=1)
    correlations = (cross @ np.exp(2j * np.pi * np.outer(_FREQS, lags))).real
    best, n_own = correlations.mean(axis=0).argmax(), len(own)
    if n_own < 2:
        return float(lags[best]), np.nan

    losses = correlations[:, [best]] - correlations
    noise = own.var(axis=0, ddof=1).sum() / n_own
    response = np.sum(abs(own.mean(axis=0)) ** 2) - noise
    # What the response here does not explain of the others' mean counts as its noise,
    # and that is at least what so many subjects like these would have.
    unexplained = (response / correlations[:, best].mean()) ** 2 - response
    ratio = max(n_own / n_others, unexplained / noise if noise else 0)
    errors = losses.std(axis=0, ddof=1) * np.sqrt((1 + ratio) / n_own)
    plausible = losses.mean(axis=0) <= stats.t.ppf(_LEVEL, n_own - 1) * errors
    margin = abs(lags[plausible] - lags[best]).max() + _STEP
    return float(lags[best]), round(float(margin), 6)


def _spectra(erps: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the band's Fourier coefficients, whatever the reference and the drift."""
    has = np.isfinite(erps).all(axis=-1, keepdims=True)
    erps = np.where(has, erps, 0)
    if erps.shape[-2] >= _FEWEST_CHANNELS:
        n_channels = np.maximum(has.sum(axis=-2, keepdims=True), 1)
        erps -= has * erps.sum(axis=-2, keepdims=True) / n_channels
    gain = 1 / (1 + (_BAND[0] / _FREQS) ** 4) / (1 + (_FREQS / _BAND[1]) ** 8)
    gain[0.5 / (times[1] - times[0]) <= _FREQS] = 0
    taper = signal.windows.tukey(len(times), _TAPER)[:, None]
    waves = gain * taper * np.exp(-2j * np.pi * np.outer(times, _FREQS))
    return erps @ signal.detrend(waves, axis=0)  # as if the ERPs were detrended


def _unit(spectra: np.ndarray) -> np.ndarray:
    return spectra / np.linalg.norm(spectra, axis=(-2, -1), keepdims=True)


def _whitener(spectra: np.ndarray) -> np.ndarray:
    """Return a spatial filter that damps strong sources, such as blinks."""
    by_channel = np.hstack(list(spectra))
    powers, patterns = np.linalg.eigh((by_channel @ by_channel.conj().T).real)
    return (patterns / np.sqrt(powers + powers.mean())).T
