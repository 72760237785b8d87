"""Projectors that a recording carries, and that are not yet applied to it."""

from typing import Any

import mne
import numpy as np


def pending_projectors(info: mne.Info) -> list[str]:
    """Return the names of the projectors that would still change these channels."""
    good = set(info.ch_names) - set(info["bads"])
    return [
        projector["desc"]
        for projector in info["projs"]
        if not projector["active"] and good & set(projector["data"]["col_names"])
    ]


def projected(inst: Any) -> Any:
    """Return loaded ``Epochs`` or an ``Evoked``, or a copy with projectors applied.

    Read files with ``proj=False``. MNE would apply a projector again, which changes
    the signal if channels were dropped or marked as bad since the first time.
    """
    if not pending_projectors(inst.info):
        return inst
    inst = inst.copy()
    is_average = isinstance(inst, mne.Evoked)
    spanned = {name for one in inst.info["projs"] for name in one["data"]["col_names"]}
    apart = ~np.isin(inst.ch_names, list(spanned - set(inst.info["bads"])))

    def signals() -> np.ndarray:
        return inst.data if is_average else inst.get_data(copy=False, verbose="error")

    # MNE multiplies all channels, so NaN in a bad one or an eye tracker would spread.
    untouched = signals()[..., apart, :]
    signals()[..., apart, :] = 0
    inst.apply_proj(verbose="error")
    signals()[..., apart, :] = untouched
    return inst
