"""One value per channel, as a scalp map or, where there can be none, as bars."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import mne
import numpy as np
from numpy.typing import ArrayLike, NDArray

from mne_fcncp.inputs.channels import channel_groups, sensor_positions
from mne_fcncp.inputs.placement import SCALP, head_positions
from mne_fcncp.viz.style import COLORS, DIVERGING, GREY, SEQUENTIAL, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage

_MEG = ("grad", "mag")
_FNIRS = ("hbo", "hbr", "fnirs_")
_TITLES = {
    "grad": "Gradiometers",
    "mag": "Magnetometers",
    "hbo": "HbO",
    "hbr": "HbR",
    "seeg": "sEEG",
    "ecog": "ECoG",
}
_MOST_NAMED_BARS = 8
_ONE_ROW = 0.01  # depth over length of a line or ring, which cannot be triangulated


def type_title(kind: str) -> str:
    """Return the name of a channel type as a figure prints it."""
    return _TITLES.get(kind, kind.upper().replace("FNIRS_", "fNIRS ").replace("_", " "))


def plot_topography(
    values: ArrayLike,
    info: mne.Info,
    ax: Axes,
    *,
    signed: bool = False,
    vmin: float = 0,
    vmax: float | None = None,
    marked: Sequence[str] = (),
) -> AxesImage | None:
    """Draw one value per channel, for channels of one type.

    Sensors at one place (planar gradiometer pairs, fNIRS wavelengths) are merged by
    their mean, as in MNE's maps of power and ITC. Signed MEG fields would cancel, so
    they are merged by root mean square, which has no sign.

    Parameters
    ----------
    values : array, shape (n_channels,)
        The value at each channel of ``info``.
    info : mne.Info
        Channels of one type: see `channel_groups` and `mne.pick_info`.
    ax : matplotlib.axes.Axes
        Where to draw.
    signed : bool
        Whether colours diverge around zero, rather than rise from it.
    vmin : float
        The start of a colour scale that does not diverge.
    vmax : float | None
        The end of the colour scale. By default, the largest magnitude.
    marked : list of str
        The channels to draw larger.

    Returns
    -------
    image : matplotlib.image.AxesImage | None
        The map, for a colour bar; None if bars were drawn.
    """
    values = np.asarray(values, dtype=float)
    kinds = list(channel_groups(info))
    if len(kinds) != 1 or values.shape != (info["nchan"],):
        raise ValueError(
            f"A topography needs one value per channel of one type, got values of "
            f"shape {values.shape} for {info['nchan']} channels of types {kinds}. "
            "Draw each of channel_groups(info) on its own axes."
        )
    kind = kinds[0]
    if note := why_no_map(info):
        plot_channel_bars(values, info.ch_names, ax, note=note)
        return None

    placed, positions = _positions(info)
    places, first, place_of = np.unique(
        positions, axis=0, return_index=True, return_inverse=True
    )
    counts = np.bincount(place_of.ravel())
    if signed and kind in _MEG and counts.max() > 1:
        merged = np.sqrt(np.bincount(place_of.ravel(), values[placed] ** 2) / counts)
        signed, vmin = False, 0
    else:
        merged = np.bincount(place_of.ravel(), values[placed]) / counts
    vmax = vmax or float(np.abs(merged).max()) or 1.0
    unmoved = np.array_equal(positions, sensor_positions(info)[1][placed].round(5))
    if kind in SCALP and unmoved:  # MNE fits the outline to the digitised head
        sensors = mne.pick_info(info, np.flatnonzero(placed)[first], verbose=False)
    else:
        sensors = _info_at(places)
    vmin = -vmax if signed else vmin
    marks = np.bincount(place_of.ravel(), np.isin(info.ch_names, marked)[placed]) > 0
    n_lines, n_collections = len(ax.lines), len(ax.collections)
    image, _ = mne.viz.plot_topomap(
        merged,
        sensors,
        axes=ax,
        cmap=DIVERGING if signed else SEQUENTIAL,
        vlim=(vmin, vmax),
        contours=np.linspace(vmin, vmax, 9 if vmin == -vmax else 6)[1:-1],
        mask=marks if marks.any() else None,
        mask_params={"markersize": 3, "markeredgewidth": 0.6},
        extrapolate="head" if kind in SCALP else "local",
        show=False,
    )
    for outline in ax.lines[n_lines:]:
        outline.set_linewidth(outline.get_linewidth() and 0.7)
    for contours_or_sensors in ax.collections[n_collections:]:
        contours_or_sensors.set_linewidth(0.35)
    if not placed.all():
        ax.set_xlabel(f"{np.sum(~placed)} without position", size=6, color=GREY)
    return image


def plot_channel_bars(
    values: NDArray[np.floating], names: Sequence[str], ax: Axes, *, note: str
) -> None:
    """Draw a bar per channel, with a ``note`` that says why there is no map."""
    ax.bar(np.arange(len(values)), values, color=COLORS[0], linewidth=0)
    ticks = _ticks_at_peaks(np.abs(values))
    ax.set_xticks(ticks, [literal(names[tick], 10) for tick in ticks], rotation=90)
    ax.tick_params(labelsize=6)
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_xlabel(note, size=6, color=GREY)


def why_no_map(info: mne.Info) -> str | None:
    """Return the note under the bars, if channels of one type can have no map."""
    (kind,) = channel_groups(info)
    if kind not in _MEG + SCALP and not kind.startswith(_FNIRS):
        return f"{type_title(kind)} channel"
    placed, positions = _positions(info)
    if not placed.any():
        return "No positions. For a map,\nuse epochs.set_montage()"
    if len(np.unique(positions, axis=0)) < 4:
        return "Too few positions\nfor a map"
    extents = np.linalg.svd(positions - positions.mean(axis=0), compute_uv=False)
    if kind in SCALP and extents[2] < _ONE_ROW * extents[0]:
        return "One row of electrodes\ngives no map"
    return None


def _positions(info: mne.Info) -> tuple[NDArray[np.bool_], NDArray[np.floating]]:
    """Return which channels have a position, and those positions."""
    placed, positions = head_positions(info)
    return placed, positions[placed].round(5)


def _info_at(places: NDArray[np.floating]) -> mne.Info:
    """Return bare channels at ``places``, so that MNE projects and does not pair."""
    info = mne.create_info(len(places), 1.0, "eeg", verbose=False)
    for channel, place in zip(info["chs"], places, strict=True):
        channel["loc"][:3] = place
    return info


def _ticks_at_peaks(heights: NDArray[np.floating]) -> list[int]:
    """Choose the tallest bars that lie far enough apart for their names to fit."""
    gap = len(heights) / _MOST_NAMED_BARS
    ticks: list[int] = []
    for index in np.argsort(-heights, kind="stable"):
        if all(abs(index - tick) >= gap for tick in ticks):
            ticks.append(int(index))
    return sorted(ticks)
