"""A joint model's components at every site: how strong, and whether present."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mne_fcncp.viz.grid import Slot
from mne_fcncp.viz.labels import measure_name, measure_unit, site_title
from mne_fcncp.viz.panels import Panel
from mne_fcncp.viz.style import COLORS, GREY, distinct_names, text_width

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mne_fcncp.decomposition import JointNCP

# With more sites than this, they stand side by side and not one above the other.
_MOST_ROWS = 7
_COLUMN = 0.125  # inches per site
_LONGEST_NAME = 24
_NO_STRENGTH = ("not measurable here", "known to the site only")  # and they say why
_MEAN: dict[str, Any] = {"linestyle": "", "markersize": 4.5, "markeredgewidth": 0.9}
_MARKS: dict[str, dict[str, Any]] = {
    "Present": _MEAN | {"marker": "o", "color": COLORS[0]},
    "Not found": _MEAN | {"marker": "o", "color": "black", "markerfacecolor": "white"},
    "Not tested": _MEAN | {"marker": "D", "color": GREY, "markersize": 3.5},
}
_SUBJECT: dict[str, Any] = {
    "linestyle": "",
    "marker": "o",
    "markersize": 2.2,
    "markeredgewidth": 0,
    "color": "0.62",
}


def site_results(model: JointNCP) -> pd.DataFrame:
    """Return ``by_site_`` with each result's ``mark``, and its ``words`` in short."""
    table = model.by_site_.copy()
    table["words"] = [result.split(":")[0] for result in table["result"]]
    marks = {"present": "Present", "not found": "Not found"}
    table["mark"] = [marks.get(words, "Not tested") for words in table["words"]]
    return table


def strength_panel(model: JointNCP) -> Panel:
    """Return the panel that has each site's subjects, their mean and its error."""
    sites, table = list(model.presence_.columns), site_results(model)
    names = distinct_names(list(map(site_title, sites)), _LONGEST_NAME)
    strengths = table["strength"]
    subjects = {
        site: loadings.groupby(level=0, sort=False).mean()
        for site, loadings in model.loadings_.items()
    }
    if len(sites) <= _MOST_ROWS:
        words = text_width(table["words"]) if strengths.notna().any() else 0
        slot = Slot(1.45, 0.2 + text_width(names), 0.38, right=words + 0.05)
    else:
        slot = Slot(max(1.5, _COLUMN * len(sites)), 0.9, 0.2 + text_width(names))
    name = measure_name(model)
    label = ", ".join(filter(None, [name, measure_unit(name, model.info_)]))
    return Panel(slot, partial(_draw, table, subjects, sites, names, label))


def strength_key(model: JointNCP) -> dict[str, dict[str, Any]]:
    """Return the legend of `strength_panel`: only the marks that it draws."""
    drawn = site_results(model).dropna(subset="strength")
    key = {
        f"{mark} (mean \N{PLUS-MINUS SIGN} SE)": style
        for mark, style in _MARKS.items()
        if mark in set(drawn["mark"])
    }
    return key | ({"One subject": _SUBJECT} if key and model.loadings_ else {})


def _draw(
    table: Any,
    subjects: dict[str, pd.DataFrame],
    sites: list[str],
    names: list[str],
    measure: str | None,
    ax: Axes,
    component: int,
) -> None:
    from matplotlib.ticker import MaxNLocator

    rows = table.loc[component].reindex(sites).reset_index()
    as_rows = len(sites) <= _MOST_ROWS
    known = rows[rows["strength"].notna()]

    def plot(places: Any, values: Any, **style: Any) -> None:
        ax.plot(*((values, places) if as_rows else (places, values)), **style)

    dots = {
        place: subjects[site][component].dropna().to_numpy()
        for place, site in known["site"].items()
        if site in subjects
    }
    if dots:
        places = [place + _jitter(len(values)) for place, values in dots.items()]
        values = np.concatenate(list(dots.values()))
        plot(np.concatenate(places), values, clip_on=False, **_SUBJECT)
    for mark, found in known.groupby("mark"):
        mean, error = found["strength"], found["standard_error"]
        ends = np.column_stack([mean - error, mean + error, mean * np.nan]).ravel()
        plot(found.index.repeat(3), ends, color=_MARKS[mark]["color"], linewidth=1.1)
        plot(found.index, mean, clip_on=False, zorder=3, **_MARKS[mark])

    low, high = ax.dataLim.intervalx if as_rows else ax.dataLim.intervaly
    low, high = 1.08 * min(low, 0), 1.08 * max(high, 0)
    top = high - low or 1
    limits = (min(low, -0.04 * top), max(low + top, 0.04 * top))
    if low < 0:
        (ax.axvline if as_rows else ax.axhline)(0, color=GREY, linewidth=0.6, zorder=0)
    across, along = (ax.yaxis, ax.xaxis) if as_rows else (ax.xaxis, ax.yaxis)
    across.set_ticks(range(len(sites)), names, rotation=0 if as_rows else 90)
    if as_rows:
        ax.set(xlim=limits, ylim=(len(sites) - 0.4, -0.6))
    else:
        ax.set(ylim=limits, xlim=(-0.7, len(sites) - 0.3))
    if known.empty:
        along.set_ticks([])
        ax.spines["bottom" if as_rows else "left"].set_visible(False)
    else:
        unit = f"{' ' if as_rows else chr(10)}({measure})" if measure else ""
        along.set_label_text(f"Strength{unit}")
        # Power in volts needs exponents, which leave room for fewer ticks.
        n_bins = 4 if 1e-2 < top < 1e4 else 2
        along.set_major_locator(MaxNLocator(n_bins, steps=[1, 2, 5, 10]))
        along.set_major_formatter("{x:.4g}")
    for place, row in rows.iterrows():
        unknown = pd.isna(row["strength"])
        if as_rows or unknown:
            _write_result(ax, place, row["words"], as_rows, unknown)
        if as_rows and unknown and ax.lines and row["words"] not in _NO_STRENGTH:
            where = ax.get_yaxis_transform()
            style: dict[str, Any] = {"size": 7, "va": "center", "color": GREY}
            ax.text(0.04, place, "strength withheld", transform=where, **style)


def _write_result(
    ax: Axes, place: int, words: str, as_rows: bool, inside: bool
) -> None:
    """Say what the test found: beside the strength, or in its place."""
    style: dict[str, Any] = {"color": "black" if words == "present" else GREY}
    if as_rows:
        where = ax.get_yaxis_transform()
        left = 0.04 if inside and not ax.lines else 1.04
        ax.text(left, place, words, size=7, va="center", transform=where, **style)
    else:
        style |= {"size": 6, "rotation": 90, "ha": "center", "va": "bottom"}
        ax.text(place, 0.03, words, transform=ax.get_xaxis_transform(), **style)


def _jitter(n_dots: int) -> np.ndarray:
    """Spread dots evenly across a site's row, in an order that shows no trend."""
    return 0.56 * ((0.2 + np.arange(n_dots) * (5**0.5 - 1) / 2) % 1 - 0.5)
