"""Every figure of a fitted model, a page at a time, for the report and for files."""

from __future__ import annotations

import io
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from mne_fcncp.viz.components import plot_components, plot_joint, plot_shared
from mne_fcncp.viz.diagnostics import (
    STABILITIES,
    plot_convergence,
    plot_correlations,
    plot_stability,
)
from mne_fcncp.viz.labels import held_components, is_coupled, is_joint

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DPI = 200
# Every name that `render_pages` gives, and no other.
PAGE_NAME = re.compile(
    r"(convergence|correlations|stability|shared|rank|(site\d+[a-z0-9-]*_)?components)"
    r"(_page\d+)?"
)
_ROWS = 6  # fit a printed page
_SETTINGS: dict[Any, Any] = {
    "interactive": False,
    "pdf.fonttype": 42,  # TrueType, which journals ask for
    "savefig.bbox": "standard",
}


@dataclass(frozen=True)
class Page:
    """A figure as files. ``site`` counts from 0, among the sites that a model holds."""

    topic: str
    site: int | None
    name: str
    width: float  # inches
    files: dict[str, bytes]  # by format


def render_pages(model: Any, formats: Sequence[str]) -> Iterator[Page]:
    """Draw every figure that ``model`` has data for, leaving none open."""
    import matplotlib.pyplot as plt

    for topic, site, name, plot in _plan(model):
        with plt.rc_context(_SETTINGS), warnings.catch_warnings():
            # A name in a script that the font lacks is whole in the tables.
            warnings.filterwarnings(
                "ignore", "Glyph .* missing from|.*support .* native"
            )
            figure = plot()
            try:
                files = {kind: _as_bytes(figure, kind) for kind in formats}
            finally:
                plt.close(figure)
        yield Page(topic, site, name, figure.get_figwidth(), files)


def _plan(model: Any) -> Iterator[tuple[str, int | None, str, Callable[[], Figure]]]:
    sites, federated = held_components(model), is_coupled(model)
    if is_joint(model):
        for suffix, picks in _paginate(model.n_components_):
            plot = partial(plot_joint, model, picks, show=False)
            yield "joint", None, f"components{suffix}", plot
        if model.rank_evidence_ is not None:
            yield "rank", None, "rank", partial(model.plot_rank, show=False)
        if model.n_iter_:
            plot = partial(plot_convergence, model, show=False)
            yield "convergence", None, "convergence", plot
        return
    if not federated or len(model.history_["objective"]):
        plot = partial(plot_convergence, model, show=False)
        yield "convergence", None, "convergence", plot
    if federated:
        for suffix, picks in _paginate(max(model.n_shared_.values())):
            plot = partial(plot_shared, model, picks, show=False)
            yield "shared", None, f"shared{suffix}", plot
    if federated and model.candidates_:
        plot = partial(plot_correlations, model, show=False)
        yield "correlations", None, "correlations", plot
    for index, components in enumerate(sites):
        site = f"{_file_name(index, components.site)}_" if federated else ""
        for suffix, picks in _paginate(len(components)):
            plot = partial(plot_components, components, picks, show=False)
            yield "components", index, f"{site}components{suffix}", plot
    if any(site.summary()[list(STABILITIES)].notna().any(axis=None) for site in sites):
        yield "stability", None, "stability", partial(plot_stability, sites)


def _paginate(n_rows: int) -> Iterator[tuple[str, range]]:
    for page, first in enumerate(range(0, n_rows, _ROWS), 1):
        suffix = f"_page{page}" if n_rows > _ROWS else ""
        yield suffix, range(first, min(first + _ROWS, n_rows))


def _file_name(index: int, site: str | None) -> str:
    """Return a name that any file system takes; the number keeps it distinct."""
    plain = unicodedata.normalize("NFKD", site or "").encode("ascii", "ignore").decode()
    words = re.findall("[a-z0-9]+", plain.lower()[:40])
    return "-".join([f"site{index + 1}", *words])


def _as_bytes(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    undated = {"CreationDate": None} if kind == "pdf" else None
    figure.savefig(buffer, format=kind, dpi=DPI, metadata=undated)
    figure.set_layout_engine("none")  # the layout is found: keep it for other formats
    return buffer.getvalue()
