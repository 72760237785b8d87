"""Grand averages, which a model of a study keeps and saves."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne
import pandas as pd
import xarray as xr

from mne_fcncp.packing import register
from mne_fcncp.storage import PathLike
from mne_fcncp.tensors.mne_objects import as_evoked, as_tfr
from mne_fcncp.viz.maps import plot_averages
from mne_fcncp.viz.report.mne_files import average_files, write_mne_files

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Averages:
    """The mean over subjects of each condition, or of each condition and group.

    `grand_average` makes these; the constructor is not public. A *cell* is a condition,
    named like ``"left"``, or a condition in a group, like ``"left/patient"``. As in
    `mne.grand_average`, each object's ``nave`` is its number of subjects. It lacks the
    electrodes that were withheld, or that nobody in the cell has.

    Attributes
    ----------
    cells : pandas.DataFrame
        By cell: its ``condition``, its ``group`` (empty if none) and ``n_subjects``.
    counts : pandas.DataFrame, shape (n_cells, n_channels)
        The number of subjects behind each electrode.
    measure : str
        What `tfr` holds, such as ``"ERSP"``.
    unit : str
        That of `tfr`: ``"dB"``, ``"power"`` (the square of the recordings' unit), or
        empty for ITPC.
    notes : list of str
        What a reader should know.
    withheld : list of str
        What the sites' policies kept out.

    See Also
    --------
    mne.grand_average : Gives the same for subjects on one machine.

    Examples
    --------
    >>> from mne_fcncp import ITPC
    >>> from mne_fcncp.datasets import simulate_epochs
    >>> from mne_fcncp.evaluation import grand_average
    >>> subjects = simulate_epochs(1, n_subjects=2, random_state=0).sites["site_1"]
    >>> list(grand_average(ITPC(freqs=[10]), subjects).tfr)
    ['left', 'right']
    """

    # By statistic ("mean", "standard_error"), cell, channel, (frequency,) and time.
    _maps: xr.DataArray
    _erps: xr.DataArray | None = None
    _info: mne.Info | None = None
    _measure: Any = None  # with its axes, where that may not be the model's
    cells: pd.DataFrame
    counts: pd.DataFrame
    measure: str
    unit: str
    notes: list[str] = field(default_factory=list)
    withheld: list[str] = field(default_factory=list)

    @property
    def tfr(self) -> dict[str, mne.time_frequency.AverageTFR]:
        """By cell, the mean of the measure, as an `mne.time_frequency.AverageTFR`."""
        return self._by_cell(as_tfr, self._maps, "mean")

    @property
    def tfr_error(self) -> dict[str, mne.time_frequency.AverageTFR]:
        """By cell, the standard error of `tfr` over subjects."""
        return self._by_cell(as_tfr, self._maps, "standard_error")

    @property
    def evoked(self) -> dict[str, mne.Evoked]:
        """By cell, the mean ERP, as an `mne.Evoked`. Empty unless there were epochs."""
        return self._by_cell(as_evoked, self._erps, "mean")

    @property
    def evoked_error(self) -> dict[str, mne.Evoked]:
        """By cell, the standard error of `evoked` over subjects."""
        return self._by_cell(as_evoked, self._erps, "standard_error")

    def __repr__(self) -> str:
        sizes = self.cells["n_subjects"].items()
        cells = ", ".join(f"{cell} (n = {n})" for cell, n in sizes)
        kinds = self.measure + " and ERP" * (self._erps is not None)
        return f"<Averages | {kinds}, {self.counts.shape[1]} channels: {cells}>"

    def plot(self, channel: str | None = None, *, show: bool = True) -> "Figure":
        """Draw each cell's ERP, time-frequency map and scalp maps, on shared scales.

        Parameters
        ----------
        channel : str | None
            Where to draw the ERP and the time-frequency map. None takes the channel at
            which each is strongest, over all cells together.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        return plot_averages(self, channel, show)

    def save(self, folder: PathLike, *, overwrite: bool = False) -> list[Path]:
        """Write each cell's averages and standard errors as files that MNE opens.

        `mne.read_evokeds` opens ``average1-left-ave.fif``, and
        `mne.time_frequency.read_tfrs` opens ``average1-left-tfr.h5``. Standard errors
        have ``_error`` before the ending.

        Parameters
        ----------
        folder : path-like
            The folder. It is created if need be.
        overwrite : bool
            Whether to replace existing files.

        Returns
        -------
        list of pathlib.Path
            The files.
        """
        return write_mne_files(average_files(self), folder, overwrite)

    def _by_cell(
        self, build: Callable[..., Any], values: xr.DataArray | None, statistic: str
    ) -> dict[str, Any]:
        if values is None:
            return {}
        return {
            cell: build(own, self._info, int(n), cell)
            for cell, n in self.cells["n_subjects"].items()
            if (own := values.sel(statistic=statistic, cell=cell)).notnull().any()
        }
