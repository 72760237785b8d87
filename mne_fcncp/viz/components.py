"""Components, a row each: one site's, or those that the sites share."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mne_fcncp.inputs.sites import PERSONAL_MODES
from mne_fcncp.tensors.loadings import EITHER
from mne_fcncp.tensors.modes import Mode
from mne_fcncp.viz.grid import add_colorbar, make_grid
from mne_fcncp.viz.labels import (
    NO_COMPONENT,
    kind_text,
    measure_name,
    number,
    peak_text,
    site_title,
)
from mne_fcncp.viz.panels import Panel, mode_panels
from mne_fcncp.viz.strengths import strength_key, strength_panel
from mne_fcncp.viz.style import finish, literal, paper_style, peak_colours, plot_note

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from mne_fcncp.decomposition import FCNCP, Components, JointNCP, Record

Picks = int | slice | Sequence[int] | None

_TITLE_WIDTH = 17  # characters above a topomap


def plot_components(
    components: Components, picks: Picks = None, *, axes: Any = None, show: bool = True
) -> Figure:
    """Plot each component's topomap, time-frequency map and loadings."""
    if not len(components) and picks is None:
        return plot_note(NO_COMPONENT, axes, show)
    table = components.summary()
    headings, is_matched = {}, "agreement" in table
    for component in _check_picks(picks, len(components), "component"):
        name = f"Component {component}"
        if is_matched:
            name += " (shared)" if component < components.n_shared else " (private)"
        peaks = _peaks(components.factors, components.coords, component)
        if "change" in table:
            peaks += _change(*table.loc[component, ["direction", "change"]])
        alive = components.weights[component] > 0
        headings[component] = name + (peaks if alive else ": zero weight")
    panels = mode_panels(components.factors, components.coords, components.info)
    title = ": ".join(
        filter(None, [site_title(components.site or ""), components.measure])
    )
    return _plot_rows(headings, panels, title, axes, show, table.get("direction"))


def plot_shared(
    model: FCNCP, picks: Picks = None, *, axes: Any = None, show: bool = True
) -> Figure:
    """Plot each shared component once, with every site's topomap beside it."""
    n_shared = max(model.n_shared_.values())
    if n_shared == 0 and picks is None:
        return plot_note("The sites share no component.", axes, show)
    profiles = {mode: f for mode, f in model.shared_.items() if mode != "channel"}
    directions = _shared_directions(model, n_shared)
    headings = {
        component: f"Shared component {component}"
        + _peaks(profiles, model.coords_, component)
        + (f"; {directions[component]}" if directions else "")
        for component in _check_picks(picks, n_shared, "shared component")
    }
    record = model.record_
    # If channels are coupled they are the same everywhere, so any site's will do.
    info = next(iter(record.infos.values()), None)
    panels = mode_panels(model.shared_, model.coords_, info)
    own = [p for site in record.sites.index for p in _site_panels(model, record, site)]
    if own:
        panels = [
            replace(panel, title=f"All sites\n{panel.title}".strip())
            for panel in panels
        ]
    return _plot_rows(headings, panels + own, None, axes, show, directions)


def plot_joint(
    model: JointNCP, picks: Picks = None, *, axes: Any = None, show: bool = True
) -> Figure:
    """Plot each component's scalp map, time-frequency map and strength at each site."""
    if not model.n_components_ and picks is None:
        return plot_note(NO_COMPONENT, axes, show)
    table = model.summary()
    kinds, directions = table["kind"].map(kind_text), table.get("direction")
    headings = {
        component: f"Component {component}"
        + (
            ""
            if kinds[component].startswith("not tested")
            else f" ({kinds[component]})"
        )
        + _peaks(model.shared_, model.coords_, component)
        + ("" if directions is None else f"; {directions[component]}")
        for component in _check_picks(picks, model.n_components_, "component")
    }
    with paper_style():
        panels = mode_panels(model.shared_, model.coords_, model.info_)
        panels.append(strength_panel(model))
    return _plot_rows(
        headings, panels, None, axes, show, directions, strength_key(model)
    )


def _own_directions(model: FCNCP, site: str) -> Any:
    own = model.components_.get(site)
    return own and own.summary().get("direction")


def _shared_directions(model: FCNCP, n_shared: int) -> list[str] | None:
    """Return the directions at the sites at hand; a coordinator has none of them."""
    if measure_name(model) != "ERSP":
        return None
    each = [_own_directions(model, site) for site in model.components_]
    found = [{own[n] for own in each} or {"sign not known"} for n in range(n_shared)]
    return [words.pop() if len(words) == 1 else EITHER for words in found]


def _change(direction: str, change: float) -> str:
    if direction == EITHER:
        return f"; {direction}, {number(round(change, 1))} dB on average"
    return f"; {direction} of {abs(change):.1f} dB"


def _site_panels(model: FCNCP, record: Record, site: str) -> list[Panel]:
    """Return a site's topomaps or, without channels, its first uncoupled mode."""
    if site in record.maps:
        maps = record.maps[site]
        factors: Any = {"channel": maps.to_numpy(float)}
        coords: Any = {"channel": np.array(maps.index.tolist())}
    elif site in model.components_:
        factors, coords = (
            model.components_[site].factors,
            model.components_[site].coords,
        )
        own = [
            mode for mode in factors if mode not in (*model.shared_, *PERSONAL_MODES)
        ]
        factors = {mode: factors[mode] for mode in own[:1]}
    else:
        return []
    first, *rest = textwrap.wrap(site_title(site), _TITLE_WIDTH) or [""]
    name = [literal(line, _TITLE_WIDTH) for line in (first, " ".join(rest))]

    def with_agreement(panel: Panel) -> Panel:
        def draw(ax: Axes, component: int) -> None:
            if site in record.maps and record.maps[site][component].isna().all():
                ax.set_axis_off()
                ax.text(0.5, 0.5, "Withheld", ha="center", va="center", size=7)
                return
            panel.draw(ax, component)
            if ax.images and not ax.get_xlabel() and site in model.agreement_:
                agreement = model.agreement_[site].iloc[component]
                ax.set_xlabel(f"Agreement {agreement:.2f}", size=7, labelpad=2)

        title = "\n".join(filter(None, [*name, panel.title]))
        return Panel(panel.slot, draw, title, _own_directions(model, site))

    panels = mode_panels(factors, coords, record.infos.get(site))
    return [with_agreement(panel) for panel in panels]


def _plot_rows(
    headings: Mapping[int, str],
    panels: Sequence[Panel],
    title: str | None,
    axes: Any,
    show: bool,
    directions: Any,
    key: Mapping[str, Mapping[str, Any]] | None = None,
) -> Figure:
    from matplotlib.collections import QuadMesh

    with paper_style():
        figure, grid = make_grid(
            list(headings.values()),
            [panel.slot for panel in panels],
            axes,
            title=title,
            n_title_lines=max(len(panel.title.splitlines()) for panel in panels),
            key=key,
        )
        used = []
        for component, row in zip(headings, grid, strict=True):
            for panel, ax in zip(panels, row, strict=True):
                panel.draw(ax, component)
                own = directions if panel.directions is None else panel.directions
                for drawn in [] if own is None else [*ax.images, *ax.findobj(QuadMesh)]:
                    drawn.set_cmap(peak_colours(own[component]))
                    used.append(own[component])
                # With a position given, Matplotlib skips its costly search for one.
                ax.set_title(panel.title, y=1, pad=4)
        if axes is None:
            slots = [panel.slot for panel in panels]
            add_colorbar(figure, grid[0, 0], slots, used)
    return finish(figure, show)


def _peaks(
    factors: Mapping[Mode, np.ndarray],
    coords: Mapping[Mode, np.ndarray],
    component: int,
) -> str:
    peaks = peak_text(factors, coords, component)
    return peaks and f": {peaks}"


def _check_picks(picks: Picks, available: int, what: str) -> list[int]:
    if picks is None or isinstance(picks, slice):
        chosen = np.arange(available)[picks or slice(None)]
    else:
        chosen = np.ravel(picks)
    if (
        chosen.size == 0
        or chosen.dtype.kind not in "iu"
        or not ((-available <= chosen) & (chosen < available)).all()
    ):
        choices = f"from 0 to {available - 1}" if available else "but there are none"
        raise ValueError(f"picks is {picks!r}. It must number {what}s, {choices}.")
    return (chosen % available).tolist()
