"""The figure of a denoiser's components."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from mne_fcncp.artifacts.spectrogram import FRAME_STEP
from mne_fcncp.inputs.channels import channel_groups, sensor_positions
from mne_fcncp.viz.grid import Slot, make_grid
from mne_fcncp.viz.style import COLORS, finish, paper_style
from mne_fcncp.viz.topography import plot_topography, type_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LABELS = {"eog": "eyes", "line": "line noise"}


def plot_components(denoiser: Any, picks: list[int], axes: Any, show: bool) -> Figure:
    """Draw a row per component: a map per channel type, spectrum and activation."""
    if not picks:
        raise ValueError("picks is empty. Name a component, or use None for all.")
    groups, table = channel_groups(denoiser.info_), denoiser.summary()
    infos = [mne.pick_info(denoiser.info_, m, verbose=False) for m in groups.values()]
    placed = sensor_positions(denoiser.info_)[0].all()
    topography = Slot(1.0, 0.1, 0.1) if placed else Slot(1.2, 0.35, 0.6)
    slots = [topography] * len(groups) + [Slot(1.3, 0.5, 0.4), Slot(2.6, 0.5, 0.4)]
    with paper_style():
        figure, grid = make_grid(
            [_heading(r, table.label[r], table.excluded[r]) for r in picks],
            slots,
            axes,
            title=None,
            n_title_lines=int(len(groups) > 1),
        )
        for r, (*maps, spectrum, activation) in zip(picks, grid, strict=True):
            for ax, info, (kind, members) in zip(
                maps, infos, groups.items(), strict=True
            ):
                pattern = denoiser.patterns_[r, members]
                plot_topography(_relative(pattern), info, ax, signed=True)
                if len(groups) > 1:
                    ax.set_title(type_title(kind))
            color = COLORS[int(table.excluded[r])]
            _plot_spectrum(denoiser.freqs_, denoiser.spectra_[r], spectrum, color)
            _plot_activation(
                denoiser.times_, denoiser.activations_[r], activation, color
            )
    return finish(figure, show)


def _heading(component: int, label: str, excluded: bool) -> str:
    notes = [_LABELS.get(word, word) for word in label.split(", ") if word]
    notes += ["excluded"] * bool(excluded)
    return f"Component {component}" + (f" ({', '.join(notes)})" if notes else "")


def _plot_spectrum(freqs: np.ndarray, values: np.ndarray, ax: Axes, color: str) -> None:
    from matplotlib.ticker import LogLocator, NullLocator

    ax.semilogx(freqs, _relative(values), ".-", color=color, markersize=3)
    if freqs[-1] > 5 * freqs[0]:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_locator(NullLocator())
    else:
        ax.set_xscale("linear")
    ax.set(xlabel="Frequency (Hz)", ylabel="Rel. magnitude", ylim=(0, 1.08))


def _plot_activation(
    times: np.ndarray, values: np.ndarray, ax: Axes, color: str
) -> None:
    gaps = np.flatnonzero(np.diff(times) > 3 * FRAME_STEP) + 1  # bad segments
    values = np.insert(_relative(values), gaps, np.nan)
    ax.plot(np.insert(times, gaps, np.nan), values, color=color, linewidth=0.5)
    ax.set(xlabel="Time (s)", ylabel="Rel. magnitude", ylim=(0, 1.08))
    ax.margins(x=0)


def _relative(values: np.ndarray) -> np.ndarray:
    return values / (np.abs(values).max() or 1)
