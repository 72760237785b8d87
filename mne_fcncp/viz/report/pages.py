"""Every figure of a fitted model, a page at a time, for the report and for files."""

from __future__ import annotations

import base64
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from html import escape
from typing import TYPE_CHECKING, Any

from mne_fcncp.viz.caps import SiteCap, plot_caps
from mne_fcncp.viz.components import plot_components
from mne_fcncp.viz.diagnostics import (
    STABILITIES,
    plot_stability,
)
from mne_fcncp.viz.focus import Focus, named_regions
from mne_fcncp.viz.labels import file_name, held_components
from mne_fcncp.viz.maps import average_rows
from mne_fcncp.viz.markup import PROSE
from mne_fcncp.viz.report import captions, electrodes
from mne_fcncp.viz.report.printing import png_width
from mne_fcncp.viz.strips import plot_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mne_fcncp.decomposition import Components
    from mne_fcncp.decomposition.averages import Averages
    from mne_fcncp.decomposition.comparison import Comparison

# Every name that a `Page` gets, and no other.
PAGE_NAME = re.compile(
    r"(caps|convergence|correlations|stability|shared|rank|test\d+[a-z0-9-]*_(forest|maps)"
    r"|(site\d+[a-z0-9-]*_)?components|(region\d+[a-z0-9-]*_)?averages(_by-group)?)(_page\d+)?"
)
_PIXELS_PER_INCH = 125
_MOST_REGIONS = 8  # whose averages are drawn, since each takes seconds
_ROWS = 6  # fit a printed page


@dataclass(frozen=True)
class Page:
    """A figure of the report. ``of`` is the site or test that it belongs to."""

    topic: str
    name: str
    caption: str
    plot: Callable[[], Figure]
    of: str | None = None


Pages = Sequence[tuple[Page, bytes]]  # each with its PNG file


def main_pages(name: str, caption: str, model: Any) -> Iterator[Page]:
    """Yield the figure of the components that all sites have in common."""
    return _paginate(Page("common", name, caption, model.plot), model.n_components_)


def effect_pages(tests: Mapping[str, Comparison]) -> Iterator[Page]:
    """Yield the maps or the forest plot of each test that has an estimate."""
    for index, (name, test) in enumerate(tests.items()):
        plot, file = partial(test.plot, show=False), file_name("test", index, name)
        if test.maps is not None:
            yield Page("test", f"{file}_maps", captions.TEST_MAPS, plot, name)
        elif "estimate" in test.table and test.table["estimate"].notna().any():
            yield Page("test", f"{file}_forest", captions.forest(test), plot, name)


def average_pages(
    averages: Averages | None, tests: Mapping[str, Comparison]
) -> Iterator[Page]:
    """Yield the grand averages at their peaks, and in each region that was tested."""
    if averages is None:
        return
    caption, regions = captions.averages(averages), named_regions(tests)
    yield from _cell_pages(averages, None, "averages", caption)
    for index, (text, (name, focus)) in enumerate([*regions.items()][:_MOST_REGIONS]):
        file = f"{file_name('region', index, name)}_averages"
        yield from _cell_pages(averages, focus, file, captions.region(text), name)


def _cell_pages(
    averages: Averages,
    focus: Focus | None,
    file: str,
    caption: str,
    region: str | None = None,
) -> Iterator[Page]:
    """Yield the conditions, and on pages of their own the groups."""
    rows, groups = average_rows(averages, focus), averages.cells["group"].tolist()
    topic, title = ("regions", f"The region {region}") if focus else ("averages", None)
    for by_group in (False, True):
        own = [row for row in rows if bool(groups[row[1]]) == by_group]
        plot = partial(plot_rows, own, title=title)
        page = Page(topic, file + "_by-group" * by_group, caption, plot)
        yield from _paginate(page, len(own))


def own_pages(sites: Sequence[Components]) -> Iterator[Page]:
    """Yield the figures of each site's own components."""
    for index, own in enumerate(sites):
        site = "" if own.site is None else f"{file_name('site', index, own.site)}_"
        plot = partial(plot_components, own)
        page = Page(
            "own", f"{site}components", captions.components(own), plot, own.site
        )
        yield from _paginate(page, len(own))


def cap_pages(caps: Sequence[SiteCap]) -> Iterator[Page]:
    """Yield the figure of the caps whose electrodes have places."""
    caps = [cap for cap in caps if cap.places.any()]
    caption = electrodes.CAPTION + electrodes.ELSEWHERE * any(not c.own for c in caps)
    page = Page("caps", "caps", caption, partial(plot_caps, caps))
    yield from _paginate(page, len(caps))


def diagnostic(name: str, caption: str, plot: Callable[..., Figure]) -> Page:
    """Return the page of a model's method ``plot``."""
    return Page("diagnostics", name, caption, partial(plot, show=False))


def stability_pages(model: Any) -> Iterator[Page]:
    """Yield the figure of the congruences with other fits, if there were any."""
    sites = held_components(model)
    if any(site.summary()[list(STABILITIES)].notna().any(axis=None) for site in sites):
        plot = partial(plot_stability, sites)
        yield Page("diagnostics", "stability", captions.stability(model), plot)


def figures_html(pages: Pages, topic: str, of: str | None = None) -> str:
    """Return a topic's figures; the pages of one figure have one caption."""
    images: dict[str, str] = {}
    for page, png in pages:
        if (page.topic, page.of) == (topic, of):
            images[page.caption] = images.get(page.caption, "") + (
                f'<img class="img-fluid d-block" alt="Figure: {page.name}" '
                f'width="{round(_PIXELS_PER_INCH * png_width(png))}" '
                f'src="data:image/png;base64,{base64.b64encode(png).decode()}">'
            )
    return "".join(
        f'<figure class="mb-4">{html}<figcaption class="figure-caption" {PROSE}>'
        f"{escape(caption)}</figcaption></figure>"
        for caption, html in images.items()
    )


def _paginate(whole: Page, n_rows: int) -> Iterator[Page]:
    for number, first in enumerate(range(0, n_rows, _ROWS), 1):
        name = whole.name + f"_page{number}" * (n_rows > _ROWS)
        picks = range(first, min(first + _ROWS, n_rows))
        plot = partial(whole.plot, picks=picks, show=False)  # type: ignore[call-arg]
        yield Page(whole.topic, name, whole.caption, plot, whole.of)
