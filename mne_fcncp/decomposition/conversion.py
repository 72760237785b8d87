"""Components as MNE objects and as tables."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import mne
import numpy as np
import pandas as pd

from mne_fcncp.tensors.modes import Mode

if TYPE_CHECKING:
    from mne_fcncp.decomposition.components import Components

_SPACE_AND_TIME = ("channel", "frequency", "time")


def peaks(
    factors: Mapping[Mode, np.ndarray], coords: Mapping[Mode, np.ndarray]
) -> dict[str, np.ndarray]:
    """Return where each component peaks in channel, frequency and time."""
    return {
        f"peak_{mode}": coords[mode][factors[mode].argmax(axis=0)]
        for mode in _SPACE_AND_TIME
        if mode in factors
    }


def to_tfr(
    components: "Components", component: int, condition: str | None
) -> mne.time_frequency.AverageTFR:
    """Return one component's part of the tensor, averaged over the other modes."""
    profiles = _profiles(components, component, _SPACE_AND_TIME)
    if condition is not None:
        names = list(map(str, components.coords.get("condition", [])))
        if condition not in names:
            raise ValueError(
                f"There is no condition {condition!r}. Choose from {names}."
            )
        profiles["condition"] = profiles["condition"][names.index(condition)]
    data = np.einsum("c,f,t->cft", *(profiles.pop(mode) for mode in _SPACE_AND_TIME))
    scale = components.weights[component] * np.prod(
        [p.mean() for p in profiles.values()]
    )
    return mne.time_frequency.AverageTFRArray(
        _info(components),
        scale * data,
        components.coords["time"],
        components.coords["frequency"],
        nave=1,
        comment=f"Component {component}",
        method="fcncp",
    )


def to_evoked(components: "Components", component: int) -> mne.Evoked:
    """Return one component's channel loadings, at its peak time."""
    profiles = _profiles(components, component, ("channel",))
    time = 0.0
    if "time" in profiles:
        time = float(components.coords["time"][profiles["time"].argmax()])
    return mne.EvokedArray(
        profiles["channel"][:, None].copy(),
        _info(components),
        tmin=time,
        comment=f"Component {component}",
        verbose="error",
    )


def to_data_frame(components: "Components") -> pd.DataFrame:
    """Return a row per loading."""
    kinds = components.summary()["kind"]
    if kinds.empty:
        return pd.DataFrame(columns=["component", "kind", "mode", "label", "loading"])
    return pd.concat(
        [
            pd.DataFrame(
                {
                    "component": component,
                    "kind": kind,
                    "mode": mode,
                    "label": components.coords[mode].astype(object),
                    "loading": factor[:, component],
                }
            )
            for component, kind in kinds.items()
            for mode, factor in components.factors.items()
        ],
        ignore_index=True,
    )


def _profiles(
    components: "Components", component: int, needed: tuple[str, ...]
) -> dict[Mode, np.ndarray]:
    if not set(needed) <= set(components.factors):
        raise ValueError(
            f"This needs the modes {list(needed)}, and the tensor had "
            f"{list(components.factors)}. Name the modes with xarray.DataArray."
        )
    if not isinstance(component, int | np.integer) or not 0 <= component < len(
        components
    ):
        raise ValueError(
            f"There is no component {component!r}. "
            f"Choose from 0 to {len(components) - 1}."
        )
    return {mode: factor[:, component] for mode, factor in components.factors.items()}


def _info(components: "Components") -> mne.Info:
    """Return the channels, without projectors, which do not apply to loadings."""
    if components.info is None:
        return mne.create_info(
            list(map(str, components.coords["channel"])), 1e3, "misc"
        )
    return mne.Info.from_json_dict(components.info.to_json_dict() | {"projs": []})
