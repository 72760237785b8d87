"""Each site's cap from above, with how its electrodes were matched."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mne_fcncp.inputs.electrodes import BY_NAME, BY_POSITION, UNMATCHED
from mne_fcncp.inputs.placement import CENTRE, SCALP, Placement, locate_info
from mne_fcncp.viz.labels import held_components, site_title
from mne_fcncp.viz.style import COLORS, GREY, distinct_names, finish, paper_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

USED = "used"  # by a method that matches no electrodes between sites
_MARKS: dict[str, dict[str, Any]] = {
    BY_NAME: {"label": "Matched by name", "marker": "o", "color": COLORS[0]},
    BY_POSITION: {"label": "Matched by position", "marker": "s", "color": COLORS[4]},
    UNMATCHED: {"label": "Unmatched", "marker": "x", "color": GREY},
    USED: {"label": "Used", "marker": "o", "color": COLORS[0]},
}
_COLUMNS, _INCHES = 3, 2.1


@dataclass(frozen=True)
class SiteCap:
    """What a model knows of one site's channels, and the ``ways`` they were matched.

    ``partners`` are their names on the common maps, and ``places``, (n_channels, 3),
    is 0 for all but placed electrodes. ``own`` is None for a site that is elsewhere,
    whose ``places`` are those of its partners.
    """

    site: str | None
    own: Placement | None
    ways: np.ndarray
    partners: list[str | None]
    places: np.ndarray


def site_caps(model: Any, arranged: Mapping[str, Any]) -> list[SiteCap]:
    """Return the caps of the sites that a model holds, or has ``arranged``."""
    held = {c.site: locate_info(c.info) for c in held_components(model) if c.info}
    if not arranged.get("matched"):
        return [
            SiteCap(site, own, np.full(len(own.names), USED), [], own.positions)
            for site, own in held.items()
            if np.isin(own.types, SCALP).any()
        ]
    common, caps = arranged["layout"]["cap"], []
    electrodes = common["positions"] * np.isin(common["types"], SCALP)[:, None]
    for site in model._run_["sites"]:
        rows, own = np.array(arranged["rows"][site][0]), held.get(site)
        places = own.positions if own else electrodes[rows] * (rows >= 0)[:, None]
        partners = [common["names"][row] if row >= 0 else None for row in rows]
        ways = np.array(arranged["matched"][site])
        caps.append(SiteCap(site, own, ways, partners, places))
    return caps


def plot_caps(caps: Sequence[SiteCap], picks: Sequence[int], show: bool) -> Figure:
    """Draw the ``picks`` among ``caps``, with the nose at the top."""
    import matplotlib.pyplot as plt

    titles = distinct_names([site_title(cap.site or "") for cap in caps], 24)
    n_columns, n_rows = min(len(picks), _COLUMNS), -(-len(picks) // _COLUMNS)
    size = (_INCHES * max(n_columns, 2), (_INCHES + 0.25) * n_rows + 0.4)
    reach = max(1.2, *(abs(_from_above(cap.places)).max() + 0.1 for cap in caps))
    marks: dict[str, Any] = {}
    with paper_style():
        figure = plt.figure(figsize=size, layout="constrained")
        for number, pick in enumerate(picks, 1):
            ax = figure.add_subplot(n_rows, n_columns, number, title=titles[pick])
            marks |= _draw(caps[pick], ax)
            ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        if handles := [marks[way] for way in _MARKS if way in marks and way != USED]:
            figure.legend(handles=handles, loc="outside lower center", ncols=3)
    return finish(figure, show)


def _draw(cap: SiteCap, ax: Axes) -> dict[str, Any]:
    turn = np.linspace(0, 2 * np.pi, 100)
    ax.plot(np.cos(turn), np.sin(turn), color="black", linewidth=0.6)
    ax.plot([-0.12, 0, 0.12], [0.993, 1.13, 0.993], color="black", linewidth=0.6)
    ax.set_axis_off()
    placed, marks = cap.places.any(axis=1), {}
    area = np.clip(900 / placed.sum(), 5, 16)
    for way, look in _MARKS.items():
        if (chosen := placed & (cap.ways == way)).any():
            x, y = _from_above(cap.places[chosen]).T
            marks[way] = ax.scatter(x, y, area, linewidths=0.6, zorder=3, **look)
    return marks


def _from_above(places: np.ndarray) -> np.ndarray:
    """Project places so that the angle from Cz is the radius, and 90 degrees is 1."""
    x, y, z = (places[places.any(axis=1)] - CENTRE).T
    radii, angles = np.arctan2(np.hypot(x, y), z) / (np.pi / 2), np.arctan2(y, x)
    return np.c_[radii * np.cos(angles), radii * np.sin(angles)]
