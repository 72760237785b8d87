"""The modes that sites have in common, and each site's place on their axes."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from mne.utils import logger
from numpy.typing import ArrayLike

from mne_fcncp.federation.joint.caps import Cap, common_cap
from mne_fcncp.federation.joint.messages import Arrange, Layout
from mne_fcncp.inputs.electrodes import (
    BY_NAME,
    BY_POSITION,
    UNMATCHED,
    few_matches,
    match_caps,
    rows_on,
)
from mne_fcncp.inputs.placement import locate_info
from mne_fcncp.inputs.sites import sample_mode
from mne_fcncp.messaging.codec import same_content
from mne_fcncp.messaging.protocol import ProtocolError
from mne_fcncp.progress import warn
from mne_fcncp.solvers.model import Stack
from mne_fcncp.tensors.labelled import is_signed, tensor_info
from mne_fcncp.tensors.modes import (
    axis_of,
    describe_axis,
    folded,
    is_text,
    plain_axis,
    same_axis,
)

_FIRST = {"channel": 0, "frequency": 1, "time": 2}


def own_modes(tensor: xr.DataArray) -> list[str]:
    """Return the modes whose loadings stay at the site: samples, and conditions."""
    samples = str(tensor.dims[sample_mode(tensor.dims)])
    return list(dict.fromkeys([samples, *{"condition"}.intersection(tensor.dims)]))


def common_modes(tensor: xr.DataArray, where: str = "") -> list[str]:
    """Return the other modes, in an order that is the same at every site."""
    modes = [str(mode) for mode in tensor.dims if mode not in own_modes(tensor)]
    if len(modes) < 2:
        raise ValueError(
            f"{where}the tensor has the modes {list(tensor.dims)}, and JointNCP needs "
            "two or more besides subjects and conditions. Keep channel, frequency and "
            "time, or use FCNCP."
        )
    return sorted(modes, key=lambda mode: (_FIRST.get(mode, 3), len(mode), mode))


def as_rows(tensor: xr.DataArray) -> np.ndarray:
    """Return the values with a row per subject and condition, then the common modes."""
    modes = common_modes(tensor)
    values = np.ascontiguousarray(tensor.transpose(*own_modes(tensor), *modes))
    return values.reshape(-1, *values.shape[-len(modes) :])


def describe(tensor: xr.DataArray, has_trials: bool, where: str = "") -> Layout:
    """Return what others must know of a tensor to match its axes."""
    axes = {mode: plain_axis(tensor, mode) for mode in common_modes(tensor, where)}
    cap = None
    if "channel" in axes and is_text(names := axis_of(tensor, "channel")):
        cap = Cap.of(names.tolist(), tensor_info(tensor))
    return Layout(
        axes=axes,
        cap=cap,
        has_trials=has_trials,
        signed=is_signed(tensor),
        standard_head=True,
    )


def agree(layouts: Mapping[str, Layout]) -> Arrange:
    """Return the common layout, or raise `ValueError` naming a site without a place."""
    first, common = next(iter(layouts.items()))
    caps = [layout.cap for layout in layouts.values() if layout.cap is not None]
    axes, cap, channels, matched = dict(common.axes), None, {}, {}
    if len(caps) == len(layouts):
        matching = match_caps(caps)
        channels = dict(zip(layouts, matching.rows, strict=True))
        matched = dict(zip(layouts, matching.ways, strict=True))
        _check_connected(channels, dict(zip(layouts, caps, strict=True)))
        cap = common_cap(caps, matching)
        axes["channel"] = cap.names
    has_trials = all(layout.has_trials for layout in layouts.values())
    agreed = Layout(
        axes=axes,
        cap=cap,
        has_trials=has_trials,
        signed=common.signed,
        standard_head=True,
    )
    places = {
        site: _places(
            own, agreed, channels.get(site), f"Site {site!r}", f"site {first!r}"
        )
        for site, own in layouts.items()
    }
    return Arrange(layout=agreed, rows=places, matched=matched, layouts=dict(layouts))


def check_arrangement(request: Arrange, site: str, own: Layout) -> None:
    """Raise `ProtocolError` unless the request is what `agree` makes of the layouts.

    A site that was given rows of its own would send totals that are its terms alone.
    Each site vouches for its own layout, and all of them get the same request.
    """
    if not same_content(request.layouts.get(site), own):
        raise ProtocolError("It lacks the layout that this site described.")
    try:
        follows = same_content(agree(request.layouts), request)
    except ValueError:
        follows = False
    if not follows:
        raise ProtocolError(
            "The common layout does not follow from the sites' caps and axes. Check "
            "that the coordinator and this site have the same mne-fcncp."
        )


def tell_matches(arrangement: Arrange, tensors: Mapping[str, xr.DataArray]) -> None:
    """Log how channels were matched, and warn of doubts about it."""
    doubts = few_matches(arrangement.matched)
    for site, ways in arrangement.matched.items():
        n = Counter(ways)
        logger.info(
            f"Site {site!r}: {n[BY_NAME]} channels matched by name, {n[BY_POSITION]} "
            f"by position, and {n[UNMATCHED]} not at all."
        )
        info = tensor_info(tensors.get(site))
        if info and n[BY_POSITION] and (own := locate_info(info)).guessed:
            doubts.append(
                f"Site {site!r} has no positions, so its electrodes were matched as "
                f"those of the cap {own.cap}. Use set_montage to confirm or correct it."
            )
    for doubt in doubts:
        warn(doubt)


def places_on(own: Layout, fitted: Layout) -> list[list[int]]:
    """Return the place of each entry of a new tensor on a fitted model's axes."""
    channels = None
    if own.cap is not None and fitted.cap is not None:
        channels = rows_on(own.cap, _on_standard_head(fitted))
        if channels.max() < 0:
            raise ValueError(
                f"Cannot transform: none of the channels, {_listed(own.cap)}, matches "
                f"the model's, {_listed(fitted.cap)}. {_MEND_CAP}"
            )
    return _places(own, fitted, channels, "Cannot transform: the tensor", "the model")


def on_own_axes(profiles: Sequence[Stack], rows: Sequence[ArrayLike]) -> list[Stack]:
    """Return common profiles on a site's axes, with 0 where it alone has entries."""
    return [
        profile[..., places] * (places >= 0)
        for profile, places in zip(profiles, map(np.asarray, rows), strict=True)
    ]


_MEND_CAP = (
    "Channels match by name, and electrodes also by position. A cap's own numbers say "
    "nothing unless it is recognised: set a montage, or rename them."
)


def _on_standard_head(fitted: Layout) -> Cap:
    """Return a model's cap. Before version 0.3 it had its sites' own coordinates."""
    assert fitted.cap is not None
    if fitted.standard_head:
        return fitted.cap
    return Cap.of(fitted.cap.names, fitted.cap.info())


def _places(
    own: Layout, common: Layout, channels: np.ndarray | None, who: str, other: str
) -> list[list[int]]:
    if list(own.axes) != list(common.axes):
        raise ValueError(
            f"{who} has the modes {list(own.axes)}, and {other} has "
            f"{list(common.axes)}. Make the tensors in the same way."
        )
    if own.signed != common.signed:
        raise ValueError(
            f"{who} and {other} differ in their measure: only one is signed, as ERSP "
            "is. Make the tensors in the same way."
        )
    places = []
    for mode, values in own.axes.items():
        axis, wanted = np.array(values), np.array(common.axes[mode])
        if mode == "channel" and channels is not None:
            places.append(channels.tolist())
        elif same_axis(axis, wanted):
            places.append(list(range(len(axis))))
        elif is_text(axis) and sorted(folded(axis)) == sorted(labels := folded(wanted)):
            places.append([labels.index(label) for label in folded(axis)])
        else:
            raise ValueError(
                f"{who} has {describe_axis(axis)} along {mode!r}, and {other} has "
                f"{describe_axis(wanted)}. Use one axis: only channels may differ."
            )
    return places


def _check_connected(rows: Mapping[str, np.ndarray], caps: Mapping[str, Cap]) -> None:
    """Refuse sites that no chain of common channels links: their maps have no scale."""
    sets = {site: set(own[own >= 0].tolist()) for site, own in rows.items()}
    start = max(sets, key=lambda site: len(sets[site]))
    reached, apart = set(sets[start]), set(sets) - {start}
    while linked := {site for site in apart if sets[site] & reached}:
        reached.update(*(sets[site] for site in linked))
        apart -= linked
    for site in sorted(apart):
        raise ValueError(
            f"Site {site!r} has no channel in common with site {start!r}: they have "
            f"{_listed(caps[site])} and {_listed(caps[start])}. {_MEND_CAP} For "
            "sensors that cannot be compared, such as EEG and MEG, use FCNCP."
        )


def _listed(cap: Cap) -> str:
    return describe_axis(np.array(cap.names))
