"""A figure as PNG and PDF files."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DPI = 200
_SETTINGS: dict[Any, Any] = {
    "interactive": False,
    "pdf.fonttype": 42,  # TrueType, which journals ask for
    "savefig.bbox": "standard",
}


@dataclass(frozen=True)
class Printed:
    """A figure's width in inches, and its files by format."""

    width: float
    files: dict[str, bytes]


def print_figure(plot: Callable[[], Figure], formats: Sequence[str]) -> Printed:
    """Draw a figure, turn it into files and close it."""
    import matplotlib.pyplot as plt

    with plt.rc_context(_SETTINGS), warnings.catch_warnings():
        # A name in a script that the font lacks is whole in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing from|.*support .* native")
        figure = plot()
        try:
            files = {kind: _as_bytes(figure, kind) for kind in formats}
        finally:
            plt.close(figure)
    return Printed(figure.get_figwidth(), files)


def _as_bytes(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    undated = {"CreationDate": None} if kind == "pdf" else None
    figure.savefig(buffer, format=kind, dpi=DPI, metadata=undated)
    figure.set_layout_engine("none")  # the layout is found: keep it for other formats
    return buffer.getvalue()
