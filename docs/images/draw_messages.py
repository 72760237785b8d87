"""Draw who sends what to whom: ``python docs/images/draw_messages.py``."""

from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.patches import FancyBboxPatch

from mne_fcncp.viz.style import COLORS, GREY, paper_style

UP, DOWN = COLORS[1], COLORS[0]
# By method: what the coordinator does, what goes up and down, and what stays.
METHODS = {
    "FCNCP": (
        "reads each site's profiles,\nand matches them",
        "Up: the site's own frequency and time profiles",
        "Down: the shared profiles",
        "recordings\nloadings\nscalp maps",
    ),
    "JointNCP": (
        "adds the parts, which cancels the\nmasks, and reads only the total",
        "Up: its cap, once; then masked parts of sums",
        "Down: the common scalp maps and profiles",
        "recordings\nloadings\nits own sums",
    ),
}


def draw_party(ax, corner, size, name, text):
    """Draw a box with a name and a few lines."""
    style = {"boxstyle": "round,pad=0,rounding_size=0.15", "linewidth": 0.8}
    ax.add_patch(FancyBboxPatch(corner, *size, facecolor="#F2F2F2", **style))
    middle, top = corner[0] + size[0] / 2, corner[1] + size[1]
    ax.text(middle, top - 0.2, name, ha="center", va="top", weight="bold")
    ax.text(middle, top - 0.7, text, ha="center", va="top")


def draw_arrow(ax, start, end, color, dash):
    """Draw a message."""
    style = {"arrowstyle": "-|>", "color": color, "linestyle": dash, "linewidth": 1.3}
    ax.annotate("", end, start, arrowprops=style)


with paper_style():
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
    for ax, (method, (job, up, down, kept)) in zip(axes, METHODS.items(), strict=True):
        ax.set(xlim=(0, 10), ylim=(-1.5, 6.7))
        ax.set_title(method, weight="bold", size=10)
        ax.set_axis_off()
        draw_party(ax, (1.8, 4.9), (6.4, 1.7), "Coordinator", job)
        for n, letter in enumerate("ABC"):
            left, above = 0.5 + 3.15 * n, 3 + 2 * n
            draw_party(ax, (left, 0.4), (2.7, 2.1), f"Site {letter} keeps", kept)
            draw_arrow(ax, (left + 1.1, 2.5), (above - 0.25, 4.9), UP, "-")
            draw_arrow(ax, (above + 0.25, 4.9), (left + 1.6, 2.5), DOWN, "--")
        for height, text, color, dash in (-0.3, up, UP, "-"), (-0.9, down, DOWN, "--"):
            ax.plot([0.5, 1.3], [height, height], dash, color=color)
            ax.text(1.5, height, text, va="center")
    figure.add_artist(plt.Line2D([0.5, 0.5], [0.05, 0.95], color=GREY, linewidth=0.5))
    figure.savefig(Path(__file__).with_name("messages.png"), dpi=150)
