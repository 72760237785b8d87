"""One site's components."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import pandas as pd
import xarray as xr

from mne_fcncp import viz
from mne_fcncp.decomposition import conversion, projection
from mne_fcncp.inputs.sites import sample_mode
from mne_fcncp.solvers.cancellation import cancelled
from mne_fcncp.solvers.model import gram_of, hadamard
from mne_fcncp.storage import PathLike
from mne_fcncp.tables import write_csv
from mne_fcncp.tensors.alignment import on_electrodes_of
from mne_fcncp.tensors.labelled import is_change
from mne_fcncp.tensors.loadings import balance, directions, rises_and_falls
from mne_fcncp.tensors.modes import Mode

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from tensorly.cp_tensor import CPTensor


@dataclass(eq=False, repr=False, kw_only=True)
class Components:
    """The components of one tensor: shared ones first, then private ones by weight.

    `NCP`, `FCNCP` and `JointNCP` make these; the constructor is not public.

    Attributes
    ----------
    weights : ndarray, shape (n_components,)
        Each component's norm, in the units of the tensor.
    factors : dict of ndarray, shape (size, n_components)
        By mode, profiles of unit norm.
    coords : dict of ndarray, shape (size,)
        By mode, its axis: names, frequencies in Hz or times in s.
    info : mne.Info | None
        The channels, if the tensor came from MNE objects.
    site : str | None
        The site's name.
    n_shared : int
        How many of the components are shared or, in `JointNCP`, common: all.
    measure : str | None
        What the tensor measures, such as ``"ITPC"``.
    n_trials : ndarray, shape (n_subjects, n_conditions) | None
        The trials behind the tensor, where known.
    signed : bool
        Whether the subjects' factor has either sign, as for `ERSP`. A negative loading
        is then a decrease. The other profiles are always non-negative.

    See Also
    --------
    NCP : Has them as ``components_``.
    FCNCP, JointNCP : Have them for each site, as ``components_[site]``.

    Examples
    --------
    >>> from mne_fcncp import NCP
    >>> from mne_fcncp.datasets import simulate_tensors
    >>> tensor = simulate_tensors(1, 0, 2, random_state=0).sites["site_1"]
    >>> components = NCP(n_components=2, random_state=0).fit(tensor).components_
    >>> list(components.factors)
    ['subject', 'condition', 'channel', 'frequency', 'time']
    >>> components.factors["frequency"].shape  # a column per component
    (24, 2)
    """

    weights: np.ndarray
    factors: dict[Mode, np.ndarray]
    coords: dict[Mode, np.ndarray]
    info: mne.Info | None
    site: str | None
    n_shared: int
    measure: str | None
    n_trials: np.ndarray | None
    signed: bool = False
    # Further columns of the summary, and the transformer that measures new subjects.
    _scores: dict[str, np.ndarray]
    _transformer: Any

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        site = "" if self.site is None else f" of {self.site!r}"
        sizes = " x ".join(f"{len(axis)} {mode}" for mode, axis in self.coords.items())
        return f"<Components{site} | {len(self)}, {self._coupled} | {sizes}>"

    @property
    def _coupled(self) -> str:
        return f"{self.n_shared} {'common' if 'kind' in self._scores else 'shared'}"

    def _repr_html_(self) -> str:
        return viz.components_html(self)

    def summary(self) -> pd.DataFrame:
        """Describe each component in a row.

        Returns
        -------
        pandas.DataFrame
            Indexed by component. ``kind`` is shared or private, or common for
            `JointNCP`, whose own summary says which sites have it. ``peak_channel``,
            ``peak_frequency`` (Hz) and ``peak_time`` (s) are there if the tensor has
            those modes. ``relative_weight`` is ``weight`` over the tensor's norm;
            ``strength`` is its former name, and not the strength of `JointNCP`.
            ``agreement`` is a shared component's weakest correlation with the other
            sites, before coupling. ``restart_stability`` and ``resample_stability``
            are mean congruences, from 0 to 1, with fits from other random starts and
            to resampled subjects; NaN where there were none. For `ERSP`, ``direction``
            is decrease, increase or either sign, and ``change`` the mean over subjects
            and conditions at the peak, in dB.
        """
        kinds = np.where(np.arange(len(self)) < self.n_shared, "shared", "private")
        peaks = conversion.peaks(self.factors, self.coords)
        if is_change(self.measure):
            peaks = self._changes() | peaks
        table = pd.DataFrame({"kind": kinds, **peaks, "weight": self.weights})
        table = table.assign(**self._scores, relative_weight=self._scores["strength"])
        return table.rename_axis("component")

    def _changes(self) -> dict[str, np.ndarray]:
        modes = list(self.factors)
        samples = modes[sample_mode(modes)]
        heights = [
            factor.mean(axis=0)
            if mode in (samples, "condition")
            else factor.max(axis=0)
            for mode, factor in self.factors.items()
        ]
        return {
            "direction": directions(balance(rises_and_falls(self.factors[samples]))),
            "change": self.weights * np.prod(heights, axis=0),
        }

    def _cancelled(self) -> np.ndarray:
        cosines = hadamard([gram_of(factor.T) for factor in self.factors.values()])
        return cancelled(cosines * np.outer(self.weights, self.weights))

    def project(self, subjects: Any) -> np.ndarray:
        """Find the loadings of subjects on these components.

        Parameters
        ----------
        subjects : list | xarray.DataArray | ndarray
            Subjects (or trials) as in fitting, or their tensor.

        Returns
        -------
        ndarray, shape (n_subjects, n_components)
            Loadings in the units of the tensor.
        """
        return self._project(subjects).to_numpy()

    def _project(self, subjects: Any) -> xr.DataArray:
        modes = list(self.factors)
        tensor = projection.new_tensor(subjects, self._transformer)
        tensor = on_electrodes_of(projection.as_fitted(tensor, modes), self.info)
        if tensor.ndim != len(modes):
            raise ValueError(
                f"Cannot transform: the tensor has the shape {tensor.shape}, and the "
                f"model has the modes {modes}. Keep every mode, even for one subject."
            )
        del modes[sample_mode(modes)]
        factors = {mode: self.factors[mode] for mode in modes}
        return projection.loadings(tensor, factors, self.coords)

    def to_cp(self) -> "CPTensor":
        """Convert to TensorLy's type.

        Returns
        -------
        tensorly.cp_tensor.CPTensor
            Copies of the weights and factors, in the order of the modes.
        """
        from tensorly.cp_tensor import CPTensor

        return CPTensor(
            (self.weights.copy(), [f.copy() for f in self.factors.values()])
        )

    def to_tfr(
        self, component: int, *, condition: str | None = None
    ) -> mne.time_frequency.AverageTFR:
        """Return what one component adds to the tensor, averaged over subjects.

        Parameters
        ----------
        component : int
            The component's number.
        condition : str | None
            A condition's name, or None for the mean of all.

        Returns
        -------
        mne.time_frequency.AverageTFR
            Data of shape (n_channels, n_freqs, n_times), in the units of the tensor.
        """
        return conversion.to_tfr(self, component, condition)

    def to_evoked(self, component: int) -> mne.Evoked:
        """Return one component's topography.

        Parameters
        ----------
        component : int
            The component's number.

        Returns
        -------
        mne.Evoked
            One sample, at the component's peak time. The values are the channel
            loadings, which have unit norm and no physical unit.
        """
        return conversion.to_evoked(self, component)

    def to_data_frame(self) -> pd.DataFrame:
        """Return all loadings as a tidy table.

        Returns
        -------
        pandas.DataFrame
            A row per loading: ``component``, ``kind``, ``mode``, ``label`` (a name,
            Hz or s) and ``loading``.
        """
        return conversion.to_data_frame(self)

    def to_csv(self, fname: PathLike, *, overwrite: bool = False) -> None:
        """Write the table of `to_data_frame`.

        Parameters
        ----------
        fname : path-like
            The file. Names that a spreadsheet would run get a leading apostrophe.
        overwrite : bool
            Whether to replace an existing file.
        """
        write_csv(self.to_data_frame(), fname, overwrite=overwrite)

    def plot(
        self,
        picks: int | Sequence[int] | None = None,
        *,
        axes: Any = None,
        show: bool = True,
    ) -> "Figure":
        """Plot topomap, time-frequency map, and subject and condition loadings.

        Parameters
        ----------
        picks : int | list of int | None
            The components' numbers, or None for all.
        axes : array of matplotlib.axes.Axes | None
            Where to draw, a row per component.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        return viz.plot_components(self, picks, axes=axes, show=show)
