"""The frequencies that a recording's filters have left, by its header."""

from collections.abc import Collection, Iterable, Sequence

import mne
import numpy as np

from mne_fcncp.progress import warn

_ROUNDING = 1e-3  # Hz; files keep a cut-off in single precision


def pass_band(info: mne.Info) -> tuple[float, float]:
    """Return the high-pass and low-pass cut-offs in Hz: 0 and infinity for none.

    Headers also say "none" with zero, NaN, the Nyquist frequency, and cut-offs that
    would leave no signal. A decimated TFR's true ones may exceed its Nyquist frequency.
    """
    nyquist = info["sfreq"] / 2
    highpass, lowpass = info["highpass"] or 0.0, info["lowpass"] or 0.0
    highpass = highpass if highpass > 0 else 0.0
    lowpass = lowpass if lowpass > 0 else nyquist
    if highpass >= lowpass:
        return 0.0, np.inf
    return highpass, np.inf if abs(lowpass - nyquist) < _ROUNDING else lowpass


def common_band(infos: Iterable[mne.Info]) -> tuple[float, float]:
    """Return the `pass_band` that all recordings have."""
    highpasses, lowpasses = zip(*map(pass_band, infos), strict=True)
    return max(highpasses), min(lowpasses)


def with_band(info: mne.Info, band: tuple[float, float]) -> mne.Info:
    """Return a copy of ``info`` whose header states these cut-offs."""
    highpass, lowpass = band
    lowpass = lowpass if np.isfinite(lowpass) else info["sfreq"] / 2
    cutoffs = {"highpass": float(highpass), "lowpass": float(lowpass)}
    return mne.Info.from_json_dict(info.to_json_dict() | cutoffs)


def describe_cuts(freqs: Collection[float], band: tuple[float, float]) -> str:
    """Say which filters cut into ``freqs``, or nothing if none does."""
    lowest, highest = min(freqs), max(freqs)
    highpass, lowpass = band
    cuts = []
    if highpass > lowest + _ROUNDING:
        cuts.append(f"a high-pass filter at {highpass:g} Hz")
    if lowpass < highest - _ROUNDING:
        cuts.append(f"a low-pass filter at {lowpass:g} Hz")
    if not cuts:
        return ""
    return (
        f"the frequencies asked for, {lowest:g} to {highest:g} Hz, are cut by "
        f"{' and '.join(cuts)}. Beyond a cut-off, power is too low and phase may be "
        "that of other frequencies."
    )


def warn_of_filters(
    freqs: Collection[float],
    recordings: Sequence[tuple[str, mne.Info]],
    parameter: str = "freqs",
) -> None:
    """Warn once if filters cut into ``freqs``; each recording comes with its name."""
    cut = [pair for pair in recordings if describe_cuts(freqs, pass_band(pair[1]))]
    if not cut:
        return
    first, *others = dict.fromkeys(where for where, _ in cut)
    who = f"{first} and {len(others)} more" if others else first
    warn(
        f"{who}: {describe_cuts(freqs, common_band(info for _, info in cut))} Keep "
        f"`{parameter}` within the pass band, or filter the recordings less."
    )
