"""Whether an ``AverageTFR`` holds power, its log ratio, or coherence (ITC)."""

import re

import numpy as np
from mne.time_frequency import AverageTFR, EpochsTFR

from mne_fcncp.inputs.notes import Note

_ITC = re.compile(r"(?<![a-z])(itc|itpc|inter.?trial)(?![a-z])")
_MNE_METHODS = ("morlet", "multitaper", "stockwell")
_LOG_RATIOS = 1e-3, 3  # where a log ratio peaks: 0.01 to 30 dB


def check_content(tfr: AverageTFR, phase: bool, notes: list[Note]) -> None:
    """Refuse power where ITC is needed (``phase``), and the reverse."""
    wanted, recorded = "itc" if phase else "power", _recorded_content(tfr)
    declare = f'declare it: mne.time_frequency.AverageTFRArray(..., method="{wanted}")'
    if recorded == "itc" and not phase:
        raise ValueError("the AverageTFR holds ITC, not power. Use ITPC for it.")
    if recorded == "power" and phase:
        raise ValueError(
            "the AverageTFR says that it is power, so it does not hold ITC. Give the "
            "second result of compute_tfr(..., return_itc=True), or use ERSP. If you "
            f"have put ITC into it, {declare}."
        )
    open_to_doubt = recorded is None and (phase or tfr.baseline is None)
    if open_to_doubt and could_be_itc(np.nanmax(tfr.data, initial=0)):
        notes.append(
            Note(
                "the AverageTFR does not say whether it holds power or ITC, and its "
                f"values fit both. It is taken for {'ITC' if phase else 'power'}. If "
                f"that is right, {declare}."
            )
        )


def check_logratio(
    tfr: AverageTFR | EpochsTFR, relative: bool, notes: list[Note]
) -> None:
    """Refuse a TFR that was corrected for a baseline, unless by ``"logratio"``.

    MNE does not record the mode, but only this one makes the ratios in the baseline
    average to 1.
    """
    if not relative or isinstance(tfr, EpochsTFR):
        raise ValueError(
            "the TFR is corrected for a baseline, which loses the power of "
            f"{'single trials' if relative else 'the recording'}. Give it as computed, "
            "without apply_baseline."
        )
    start, stop = tfr.baseline
    data = tfr.data[np.isin(tfr.ch_names, tfr.info["bads"], invert=True)]
    peak = np.nanpercentile(np.abs(data), 99) if data.size else 0
    fits = _LOG_RATIOS[0] < peak < _LOG_RATIOS[1] and np.nanmin(data) < 0
    whole = (
        tfr.times[0] - 1 / tfr.sfreq < start and stop < tfr.times[-1] + 1 / tfr.sfreq
    )
    if fits and whole:
        ratios = 10 ** data[..., (tfr.times >= start) & (tfr.times <= stop)]
        fits = np.nanmedian(np.abs(ratios.mean(axis=-1) - 1)) < 1e-5
    if not fits:
        raise ValueError(
            'the TFR is corrected for a baseline, but not by mode="logratio", or it '
            "was averaged or decimated since. Give it as computed, or call "
            'apply_baseline(..., mode="logratio") last.'
        )
    text = f"the TFR keeps its own baseline, {start:.3g} to {stop:.3g} s."
    if not whole:
        text += (
            ' That is cropped, so mode="logratio" is assumed and cannot be checked. '
            "Give the whole TFR, and choose `times`."
        )
    notes.append(Note(text, warn=not whole))


def could_be_itc(peak: float) -> bool:
    """Tell by its peak: no ITC stays near 0 everywhere, as power in V^2 or T^2 does."""
    return bool(1e-4 < peak <= 1 + 1e-6)


def _recorded_content(tfr: AverageTFR) -> str | None:
    """Return ``"itc"``, ``"power"``, or ``None`` if the object does not say."""
    method, comment = str(tfr.method).lower(), str(tfr.comment).lower()
    kind = repr(tfr).partition(" from ")[0].lower()  # MNE shows it nowhere else
    # Old versions of MNE wrote "morlet-itc" as the method, and no kind. On reading
    # their files, new ones fill in the kind "power estimates", whatever the content.
    if _ITC.search(method) or _ITC.search(kind):
        return "itc"
    if "power" in method:
        return "power"
    if comment.startswith("<"):  # EpochsTFR.average with a function of the user's
        return None
    if "average power" in kind or ("power" in kind and method in _MNE_METHODS):
        return "power"
    if _ITC.search(comment):
        return "itc"
    return "power" if re.fullmatch(r"(.*[-_ ])?power", comment) else None
