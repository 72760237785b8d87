"""What all figures have in common: colours, type, users' text, axes and showing."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import numpy as np

from mne_fcncp.tensors.loadings import DECREASE, INCREASE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which is safe for every common kind of colour blindness.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", ":", "-.")
GREY = "#5F5F5F"
SEQUENTIAL = "Reds"
DIVERGING = "RdBu_r"

_PAPER: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.labelsize": 8,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "figure.titlesize": 9,
    "axes.linewidth": 0.6,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "lines.linewidth": 1.2,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def paper_style() -> AbstractContextManager[None]:
    """Return a context in which new figures have type and lines sized for print."""
    import matplotlib

    return matplotlib.rc_context(_PAPER)


def peak_colours(direction: str | None) -> Any:
    """Return the colours from zero to a peak: for a change, its half of `DIVERGING`."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    ends = {DECREASE: 0, INCREASE: 1}
    if direction not in ends:
        return SEQUENTIAL if direction is None else "Greys"
    return ListedColormap(colormaps[DIVERGING](np.linspace(0.5, ends[direction], 128)))


def line_style(index: int) -> dict[str, Any]:
    """Return the look of one of many lines: every colour, then with other dashes."""
    turn, color = divmod(index, len(COLORS))
    return {"color": COLORS[color], "linestyle": DASHES[turn % len(DASHES)]}


def literal(text: object, width: int = 40) -> str:
    """Return a user's ``text`` as one line that Matplotlib draws as it is written.

    Text longer than ``width`` loses its middle, since names tend to differ at
    their ends.
    """
    line = "".join(char if char.isprintable() else " " for char in str(text))
    if len(line) > width:
        head = width // 2
        line = f"{line[:head]}…{line[len(line) - (width - head - 1) :]}"
    return line.replace("$", r"\$")


def distinct_names(names: Sequence[str], width: int) -> list[str]:
    """Return names as `literal` does, numbered if shortening makes two alike."""
    short = [literal(name, width) for name in names]
    return [
        label if short.count(label) == 1 else f"{literal(name, width - 4)} [{n}]"
        for n, (name, label) in enumerate(zip(names, short, strict=True), 1)
    ]


def text_width(texts: Iterable[str], size: float = 7) -> float:
    """Return the inches that the longest of some lines takes, at a size in points."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font, measure = (
        FontProperties(size=size),
        text_to_path.get_text_width_height_descent,
    )
    with warnings.catch_warnings():  # drawing will tell of letters that the font lacks
        warnings.simplefilter("ignore", UserWarning)
        widths = [measure(text, font, False)[0] for text in set(texts)]
    return 1.05 * max(widths, default=0) / 72


def check_axes(axes: Axes | Iterable[Any], shape: tuple[int, ...], what: str) -> Any:
    """Return a user's ``axes`` as an array of ``shape``; ``what`` explains it."""
    from matplotlib.axes import Axes

    given = [axes] if isinstance(axes, Axes) else list(axes)
    flat = np.array(given, dtype=object).ravel()
    if not all(isinstance(ax, Axes) for ax in flat):
        raise TypeError(f"axes must hold Matplotlib Axes, got {axes!r}.")
    if flat.size != np.prod(shape):
        needed = " x ".join(map(str, shape))
        raise ValueError(f"axes must hold {needed} Axes ({what}), got {flat.size}.")
    return flat.reshape(shape)


def finish(figure: Any, show: bool) -> Figure:
    """Return the whole of ``figure``, after showing it if asked and possible."""
    import matplotlib.pyplot as plt

    while figure.figure is not figure:  # a subfigure
        figure = figure.figure
    # Matplotlib warns when a backend that only writes files is asked to show.
    if show and plt.get_backend().lower() not in _file_backends():
        plt.show()
    return figure


def _file_backends() -> list[str]:
    from matplotlib.backends import BackendFilter, backend_registry

    return backend_registry.list_builtin(BackendFilter.NON_INTERACTIVE)


def plot_note(note: str, axes: Any, show: bool) -> Figure:
    """Return a figure that says why it has nothing to draw."""
    import matplotlib.pyplot as plt

    if axes is None:
        axes = plt.figure(figsize=(4.5, 1)).add_axes((0, 0, 1, 1))
    first, *others = check_axes(axes, (np.size(axes),), "any number")
    for ax in (first, *others):
        ax.set_axis_off()
    first.text(0.5, 0.5, note, ha="center", va="center", transform=first.transAxes)
    return finish(first.figure, show)
