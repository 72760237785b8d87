"""A figure as PNG and PDF files, laid out once."""

from __future__ import annotations

import atexit
import io
import shutil
import tempfile
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mne_fcncp.storage import atomic_path
from mne_fcncp.tensors.workers import one_blas_thread

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DPI = 200
_SETTINGS: dict[Any, Any] = {
    "interactive": False,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "figure.dpi": DPI,
    "pdf.fonttype": 42,  # TrueType, which journals ask for
    "savefig.bbox": "standard",
}
_OPTIONS: dict[str, dict[str, Any]] = {
    "png": {"pil_kwargs": {"compress_level": 3}},
    "pdf": {"metadata": {"CreationDate": None}},
}
# All that a figure's own words need. A user's other letters come from the whole font.
_LETTERS = frozenset(map(chr, range(32, 127))) | {*"\N{MINUS SIGN}±²…"}


def print_figure(
    plot: Callable[[], Figure], formats: Sequence[str]
) -> dict[str, bytes]:
    """Draw a figure, return its files by format, and close it."""
    import matplotlib.pyplot as plt

    files = {}
    with plt.rc_context(_SETTINGS), warnings.catch_warnings(), one_blas_thread():
        # A name in a script that the font lacks is whole in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing from|.*support .* native")
        figure = plot()
        try:
            # While a figure has a layout engine, it is drawn twice for every file.
            if engine := figure.get_layout_engine():
                engine.execute(figure)
            figure.set_layout_engine(None)
            for kind in formats:
                if kind == "pdf":
                    _use_lean_fonts(figure)
                with io.BytesIO() as buffer:
                    figure.savefig(buffer, format=kind, dpi=DPI, **_OPTIONS[kind])
                    files[kind] = buffer.getvalue()
        finally:
            plt.close(figure)
    return files


def png_width(png: bytes) -> float:
    """Return the width in inches of a figure, from the header of its PNG file."""
    return int.from_bytes(png[16:20]) / DPI


def _use_lean_fonts(figure: Figure) -> None:
    """Set text in small copies of Matplotlib's font, which look the same.

    Every PDF embeds the letters that it uses. Cutting them from the 6,000 of the whole
    font takes longer than drawing the figure.
    """
    from matplotlib.font_manager import findfont
    from matplotlib.text import Text

    for text in figure.findobj(Text):
        words, font = text.get_text(), text.get_fontproperties()
        if _LETTERS.issuperset(words.replace("\n", "")) and "$" not in words:
            whole = Path(findfont(font))
            if whole.name in ("DejaVuSans.ttf", "DejaVuSans-Bold.ttf"):
                font = font.copy()
                font.set_file(_lean_font(whole))
                text.set_fontproperties(font)


def _lean_font(whole: Path) -> Path:
    """Return the small copy of a font, or the font itself if none can be written."""
    try:
        lean = _font_folder() / f"lean-{whole.name}"
        if not lean.exists():  # or no longer, in a session that has lasted for days
            _cut_font(whole, lean)
    except OSError:
        return whole
    return lean


def _cut_font(whole: Path, lean: Path) -> None:
    from fontTools import subset

    options = subset.Options(hinting=False, legacy_kern=True, glyph_names=True)
    options.drop_tables += ["FFTM", "GDEF", "GPOS", "GSUB", "MATH"]
    subsetter = subset.Subsetter(options)
    subsetter.populate(text="".join(_LETTERS))
    with subset.load_font(whole, options) as font, atomic_path(lean, True) as scratch:
        subsetter.subset(font)
        font.save(scratch)


@cache
def _font_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="mne-fcncp-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
