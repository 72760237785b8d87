"""Every figure of a fitted model, a page at a time, for the report and for files."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from mne_fcncp.viz.caps import plot_caps, site_caps
from mne_fcncp.viz.components import plot_components, plot_joint, plot_shared
from mne_fcncp.viz.diagnostics import (
    STABILITIES,
    plot_convergence,
    plot_correlations,
    plot_stability,
)
from mne_fcncp.viz.labels import held_components, is_coupled, is_joint, record_of
from mne_fcncp.viz.report import captions, electrodes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Every name that `plan_pages` gives, and no other.
PAGE_NAME = re.compile(
    r"(caps|convergence|correlations|stability|shared|rank|test\d+[a-z0-9-]*_forest"
    r"|(site\d+[a-z0-9-]*_)?components)(_page\d+)?"
)
_ROWS = 6  # fit a printed page


@dataclass(frozen=True)
class Page:
    """A figure of the report. ``of`` is the site or test that it belongs to."""

    topic: str
    name: str
    caption: str
    plot: Callable[[], Figure]
    of: str | None = None


def plan_pages(model: Any) -> list[Page]:
    """Return every figure that ``model`` has data for, in the report's order."""
    return [
        *_results(model),
        *_own_components(model),
        *_caps(model),
        *_diagnostics(model),
    ]


def _results(model: Any) -> Iterator[Page]:
    if (record := record_of(model)) is None:
        return
    if is_joint(model):
        plot = partial(plot_joint, model)
        page = Page("common", "components", captions.joint(model), plot)
        yield from _paginate(page, model.n_components_)
    else:
        page = Page(
            "common", "shared", captions.shared(model), partial(plot_shared, model)
        )
        yield from _paginate(page, max(model.n_shared_.values()))
    for index, (name, test) in enumerate(record.tests.items()):
        if "estimate" in test.table and test.table["estimate"].notna().any():
            plot = partial(test.plot, show=False)
            file = f"{_file_name('test', index, name)}_forest"
            yield Page("test", file, captions.forest(test), plot, name)


def _own_components(model: Any) -> Iterator[Page]:
    sites = held_components(model)
    # A joint model's sites differ only in their subjects, whom its main figure shows.
    for index, own in enumerate([] if is_joint(model) and len(sites) > 1 else sites):
        site = "" if own.site is None else f"{_file_name('site', index, own.site)}_"
        plot = partial(plot_components, own)
        page = Page(
            "own", f"{site}components", captions.components(own), plot, own.site
        )
        yield from _paginate(page, len(own))


def _caps(model: Any) -> Iterator[Page]:
    caps = [cap for cap in site_caps(model) if cap.places.any()]
    caption = electrodes.CAPTION + electrodes.ELSEWHERE * any(not c.own for c in caps)
    page = Page("caps", "caps", caption, partial(plot_caps, caps))
    yield from _paginate(page, len(caps))


def _diagnostics(model: Any) -> Iterator[Page]:
    plot: Callable[[], Figure]
    sites = [] if is_joint(model) else held_components(model)
    if is_joint(model) and model.rank_evidence_ is not None:
        plot = partial(model.plot_rank, show=False)
        yield Page("diagnostics", "rank", captions.RANK, plot)
    if any(site.summary()[list(STABILITIES)].notna().any(axis=None) for site in sites):
        plot = partial(plot_stability, sites)
        yield Page("diagnostics", "stability", captions.stability(model), plot)
    if is_coupled(model) and model.candidates_:
        plot = partial(plot_correlations, model, show=False)
        yield Page("diagnostics", "correlations", captions.CORRELATIONS, plot)
    if len(model.history_["objective"] if is_coupled(model) else model.history_):
        plot = partial(plot_convergence, model, show=False)
        yield Page("diagnostics", "convergence", captions.convergence(model), plot)


def _paginate(whole: Page, n_rows: int) -> Iterator[Page]:
    for number, first in enumerate(range(0, n_rows, _ROWS), 1):
        name = whole.name + f"_page{number}" * (n_rows > _ROWS)
        picks = range(first, min(first + _ROWS, n_rows))
        plot = partial(whole.plot, picks=picks, show=False)  # type: ignore[call-arg]
        yield Page(whole.topic, name, whole.caption, plot, whole.of)


def _file_name(kind: str, index: int, name: str) -> str:
    """Return a name that any file system takes; the number keeps it distinct."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    words = re.findall("[a-z0-9]+", plain.lower()[:40])
    return "-".join([f"{kind}{index + 1}", *words])
