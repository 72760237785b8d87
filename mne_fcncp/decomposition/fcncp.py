"""The federated coupled decomposition, as an estimator."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from mne_fcncp import viz
from mne_fcncp.decomposition import conversion, projection
from mne_fcncp.decomposition.base import SitesDecomposition
from mne_fcncp.decomposition.fcncp_results import (
    advise_if_nothing_shared,
    fitted_attributes,
)
from mne_fcncp.federation.fcncp.coordinator import Coordinator
from mne_fcncp.federation.fcncp.local_run import run_sites
from mne_fcncp.federation.fcncp.settings import Settings
from mne_fcncp.federation.fcncp.site import Site
from mne_fcncp.inputs.roster import search_sites
from mne_fcncp.inputs.sites import split_sites
from mne_fcncp.messaging.local_run import check_transport
from mne_fcncp.progress import log_level, warn
from mne_fcncp.tensors.alignment import on_electrodes_of
from mne_fcncp.tensors.measurement import Measurement
from mne_fcncp.tensors.modes import Mode
from mne_fcncp.tensors.site_checks import check_sites
from mne_fcncp.tensors.sites import in_one_order, to_measurements

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FCNCP(SitesDecomposition):
    """Federated coupled non-negative CP decomposition of several sites' tensors.

    Each site decomposes its own tensor. A coordinator, which sees only profiles of the
    coupled modes, matches the components and pulls the shared ones together.

    Parameters
    ----------
    n_components : int | "pca" | dict
        The number of components at each site (its rank), or a dict of these by site.
        ``"pca"`` takes as many as explain 95% of the variance along frequency.
    n_shared : int | dict | "auto"
        How many components are shared, or a dict of counts by coupled mode.
        ``"auto"`` shares those whose match across sites beats chance at p < 0.05.
        A response that a site's fit has split counts once, and is shared whole.
    coupled_modes : tuple of str | tuple of int
        The modes (dimensions of the tensor) in which shared components agree. Only
        their profiles leave a site.
    coupling : "elastic" | "exact"
        Whether each site keeps its own version of the shared profiles, pulled towards
        the global one, or all use the same, as if their data were pooled.
    rho : float
        The strength of elastic coupling, relative to a tensor's squared norm.
    alpha : float | None
        The coordinator's step in elastic coupling, below ``2 / rho``. None means
        ``1 / rho``, which moves the global profiles to the mean of the sites'.
    n_init : int
        Random starts per site. The best is kept; the others measure stability.
    n_resamples : int
        Fits to resampled subjects per site, which measure stability.
    local_sweeps : int
        The most sweeps (iterations of the solver) that a site makes in one round of
        messages. More sweeps need fewer rounds.
    max_iter : int
        The maximum number of rounds.
    tol : float
        Stop once two rounds in a row change every site's relative error by less than
        this.
    n_jobs : int | None
        The number of joblib workers for subjects, starts and resamples.

    Attributes
    ----------
    n_components_ : int
        The number of components that are shared in at least one mode.
    shared_ : dict of ndarray, shape (size, n_shared)
        By coupled mode, the global profiles, of unit norm, best match first.
    coords_ : dict of ndarray, shape (size,)
        By coupled mode, its axis: frequencies in Hz, times in s.
    n_shared_ : dict of int
        By coupled mode, the number of shared components.
    components_ : dict of Components
        By site. Across machines a site has only its own, and the coordinator none.
    agreement_ : pandas.DataFrame, shape (n_shared, n_sites)
        The weakest correlation, over the coupled modes, of each site's own profiles
        with the other sites' consensus, before coupling.
    p_values_ : ndarray, shape (n_shared,)
        The chance of so good a match among profiles shifted at random.
    candidates_ : dict of dict of ndarray, shape (size, n_components)
        By site and coupled mode, the profiles found before coupling. With ``"auto"``,
        a split response is there once, and its other parts are flat.
    relative_error_ : dict of float
        By site, the norm of the residual over that of the tensor.
    n_rounds_ : int
        The number of rounds.
    history_ : dict
        ``"objective"``, and by site ``"relative_error"``, each of shape (n_rounds,).

    See Also
    --------
    JointNCP : The fully coupled case, for scalp maps that may be summed over sites.
    NCP : For one site.
    mne_fcncp.evaluation.select_rank : Chooses a site's number of components.

    References
    ----------
    Cai, Liu, Wang, Li, Wang, Yang and Cong. FCNCP: A coupled nonnegative
    CANDECOMP/PARAFAC decomposition based on federated learning.

    Examples
    --------
    Two sites have two components in common, and one more each:

    >>> from mne_fcncp import FCNCP
    >>> from mne_fcncp.datasets import simulate_tensors
    >>> sites = simulate_tensors(n_shared=2, n_private=1, random_state=0).sites
    >>> model = FCNCP(n_components=3, random_state=0).fit(sites)
    >>> model.n_shared_
    {'frequency': 2, 'time': 2}
    >>> model.summary().loc["site_1", "kind"].tolist()
    ['shared', 'shared', 'private']
    """

    n_shared_: dict[Mode, int]
    agreement_: pd.DataFrame
    p_values_: np.ndarray
    candidates_: dict[str, dict[Mode, np.ndarray]]
    relative_error_: dict[str, float]
    n_rounds_: int
    history_: dict[str, Any]

    def __init__(
        self,
        n_components: int | str | dict[str, int | str] = 8,
        n_shared: int | str | dict[Mode, int] = "auto",
        *,
        coupled_modes: Sequence[Mode] = ("frequency", "time"),
        measure: Any = None,
        coupling: str = "elastic",
        rho: float = 0.1,
        alpha: float | None = None,
        sparsity: dict[Mode, float] | None = None,
        n_init: int = 4,
        n_resamples: int = 0,
        local_sweeps: int = 1,
        compression: int | None = None,
        max_iter: int = 2000,
        tol: float = 1e-8,
        transport: str = "in_process",
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: bool | str | int | None = None,
    ) -> None:
        self.n_components = n_components
        self.n_shared = n_shared
        self.coupled_modes = coupled_modes
        self.measure = measure
        self.coupling = coupling
        self.rho = rho
        self.alpha = alpha
        self.sparsity = sparsity
        self.n_init = n_init
        self.n_resamples = n_resamples
        self.local_sweeps = local_sweeps
        self.compression = compression
        self.max_iter = max_iter
        self.tol = tol
        self.transport = transport
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None, sites: Any = None) -> Self:
        """Find the shared and private components of the sites.

        Parameters
        ----------
        X : dict | list | xarray.DataArray | ndarray
            A dict of site -> subjects, a list of such lists, or all subjects with
            ``sites``. In place of subjects, a non-negative tensor of order 3 or more
            will do. The masked entries of a masked array are missing.
        y : None
            Ignored.
        sites : array-like, shape (n_subjects,) | None
            The site of each subject (or trial) in ``X``.

        Returns
        -------
        FCNCP
            The fitted estimator.
        """
        self._fit(split_sites(X, sites))
        return self

    def _fit(self, by_site: dict[str, Any]) -> dict[str, Measurement]:
        """Fit, and return what the pass over each site's subjects left."""
        settings = Settings.from_parameters(self.get_params(deep=False))
        check_transport(self.transport)
        coordinator = Coordinator(settings, list(by_site))
        with log_level(self.verbose):
            by_site = search_sites(by_site)
            inputs = by_site, self.measure, self.n_jobs
            measure, measured = to_measurements(*inputs, folds=False)
            tensors = {site: own.tensor for site, own in measured.items()}
            tensors = in_one_order(tensors, settings.coupled_modes)
            members = [
                Site(*item, settings, n_jobs=self.n_jobs) for item in tensors.items()
            ]
            run_sites(coordinator, members, self.transport)
            self._adopt(settings, measure, coordinator, members)
        self._begin_record(by_site, masked=False)
        self._note_checks(check_sites(measured))
        if not self.converged_:
            warn(
                f"FCNCP did not converge in {self.max_iter} rounds. Raise max_iter, "
                "local_sweeps or tol, or use fewer components.",
                ConvergenceWarning,
            )
        return measured

    def _adopt(
        self,
        settings: Settings,
        measure: Any,
        coordinator: Coordinator | None,
        sites: Sequence[Site],
    ) -> Self:
        """Become the model that a finished coordinator, sites or both know of."""
        self.__dict__.update(fitted_attributes(measure, coordinator, sites))
        advise_if_nothing_shared(settings, self.n_shared_)
        return self

    def _site_names(self) -> list[str]:
        return list(self.agreement_.columns)

    @property
    def n_components_(self) -> int:
        """The number of shared components, which are those plotted and tested."""
        check_is_fitted(self)
        return len(self.agreement_)

    @property
    def n_iter_(self) -> int:
        """``n_rounds_``, under the name that scikit-learn looks for."""
        return self.n_rounds_

    def project(self, subjects: Any) -> xr.DataArray:
        """Regress subjects on the shared profiles, on their own channels.

        Parameters
        ----------
        subjects : list | xarray.DataArray | ndarray
            Subjects (or trials) from any lab, or their tensor.

        Returns
        -------
        xarray.DataArray
            Maps in the units of the tensor, with the dims ``subject,
            condition, channel, component``, and NaN where a subject has no data.
            There is one per component that is shared in every coupled mode.
        """
        check_is_fitted(self)
        with log_level(self.verbose):
            tensor = projection.new_tensor(subjects, self.measure_)
        for components in self.components_.values():
            tensor = projection.as_fitted(tensor, list(components.factors))
        if "channel" in self.shared_ and self.components_:
            first = self.components_[min(self.components_)]
            tensor = on_electrodes_of(tensor, first.info)
        count = min(self.n_shared_.values())
        profiles = {mode: shared[:, :count] for mode, shared in self.shared_.items()}
        return projection.loadings(tensor, profiles, self.coords_)

    def _feature_names(self) -> np.ndarray:
        axes = self._feature_axes()
        return projection.feature_names("shared", min(self.n_shared_.values()), axes)

    def summary(self) -> pd.DataFrame:
        """Describe every site's components.

        Returns
        -------
        pandas.DataFrame
            The tables of `Components.summary`, indexed by site and component. A
            coordinator's model has the shared components' peaks and agreement only.
        """
        check_is_fitted(self)
        tables = {site: found.summary() for site, found in self.components_.items()}
        if not tables:
            peaks = conversion.peaks(self.shared_, self.coords_)
            columns = {key: pd.Series(values) for key, values in peaks.items()}
            for site, agreement in self.agreement_.items():
                table = {"kind": "shared", **columns, "agreement": agreement}
                tables[str(site)] = pd.DataFrame(table)
        return pd.concat(tables, names=["site", "component"])

    plot_shared = SitesDecomposition.plot

    def plot_correlations(
        self, sites: Sequence[str] | None = None, *, axes: Any = None, show: bool = True
    ) -> "Figure":
        """Plot the correlations between sites' profiles before coupling.

        Parameters
        ----------
        sites : list of str | None
            Two or more sites to compare, or None for all.
        axes : array of matplotlib.axes.Axes | None
            Where to draw, one per coupled mode.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        check_is_fitted(self)
        return viz.plot_correlations(self, sites, axes=axes, show=show)
