"""Whether an ``AverageTFR`` holds power or inter-trial coherence (ITC)."""

import re

import numpy as np
from mne.time_frequency import AverageTFR

from mne_fcncp.inputs.notes import Note

_ITC = re.compile(r"(?<![a-z])(itc|itpc|inter.?trial)(?![a-z])")
_MNE_METHODS = ("morlet", "multitaper", "stockwell")


def check_content(tfr: AverageTFR, phase: bool, notes: list[Note]) -> None:
    """Refuse power where ITC is needed (``phase``), and the reverse."""
    wanted, recorded = "itc" if phase else "power", _recorded_content(tfr)
    declare = f'declare it: mne.time_frequency.AverageTFRArray(..., method="{wanted}")'
    if recorded == "itc" and not phase:
        raise ValueError("the AverageTFR holds ITC, not power. Use ITPC for it.")
    if recorded == "power" and phase:
        raise ValueError(
            "the AverageTFR says that it is power, so it does not hold ITC. Give the "
            "second result of compute_tfr(..., return_itc=True), or use Power. If you "
            f"have put ITC into it, {declare}."
        )
    if recorded is None and could_be_itc(np.nanmax(tfr.data, initial=0)):
        notes.append(
            Note(
                "the AverageTFR does not say whether it holds power or ITC, and its "
                f"values fit both. It is taken for {'ITC' if phase else 'power'}. If "
                f"that is right, {declare}."
            )
        )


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
