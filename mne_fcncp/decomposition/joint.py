"""One model of all sites' subjects, fitted from sums, as an estimator."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import mne
import numpy as np
import pandas as pd
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from mne_fcncp.decomposition import joint_results, joint_scoring, projection
from mne_fcncp.decomposition.base import SitesDecomposition
from mne_fcncp.federation.joint.coordinator import JointCoordinator
from mne_fcncp.federation.joint.local_run import make_sites, run_sites
from mne_fcncp.federation.joint.settings import JointSettings
from mne_fcncp.federation.joint.site import JointSite
from mne_fcncp.federation.joint.upgrade import upgraded_conclusion
from mne_fcncp.inputs.roster import search_sites
from mne_fcncp.inputs.sites import split_sites
from mne_fcncp.messaging.local_run import check_transport
from mne_fcncp.progress import log_level, warn_unconverged
from mne_fcncp.tensors.measurement import Measurement
from mne_fcncp.tensors.site_checks import check_sites
from mne_fcncp.viz.rank import plot_evidence

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class JointNCP(SitesDecomposition):
    """One non-negative CP model of all sites' subjects, fitted from sums over sites.

    This is the fully coupled case of `FCNCP`: every component's scalp map, frequency
    profile and time course are common to the sites, as if their data were pooled. Each
    subject has a loading in each condition, which stays at its site. A test on trials
    that were not fitted then tells at which sites each component is present.

    Parameters
    ----------
    n_components : int | "auto"
        The number of components (the rank). ``"auto"`` reports the distinct responses,
        up to 16, that most of eight searches find in a part of the trials and confirm
        in the rest. It also fits a flat background, so that no component is spent on
        the noise floor.
    measure : ITPC | ERSP | Power | TrialPower | None
        What is computed from the epochs and decomposed. None means
        ``ITPC(debias=True, missing="mask")``.
    n_init : int
        The number of random starts at a given rank. The best is kept.
    max_iter : int
        The maximum number of sweeps (iterations) of the final fit. A sweep takes one
        exchange of messages for each common mode: channel, frequency and time.
    random_state : int | numpy.random.Generator | numpy.random.RandomState | None
        The seed of the starts.
    n_jobs : int | None
        The number of joblib workers that measure subjects.

    Attributes
    ----------
    n_components_ : int
        The number of components. With ``"auto"`` it may be 0.
    shared_ : dict of ndarray, shape (size, n_components)
        By common mode, profiles of unit norm, strongest component first. The scalp
        maps cover the channels that two sites or more have.
    coords_ : dict of ndarray, shape (size,)
        By common mode, its axis: channel names, frequencies in Hz, times in s.
    info_ : mne.Info | None
        Those channels' types and positions, if the data came from MNE objects.
    presence_ : pandas.DataFrame of bool, shape (n_components, n_sites)
        Whether each component is found at each site, with a 5% chance of any false
        finding in the table. The test needs single trials, and `ITPC` or `ERSP`. Where
        it was not possible, or a site keeps its result, the entry is ``pandas.NA``.
    by_site_ : pandas.DataFrame
        By component and site: the test's ``result`` in words and its corrected
        ``p_value``; ``strength``, the subjects' mean at the component's peak, in the
        units of the tensor, and its ``standard_error``; and ``coverage``, the share of
        the map's peak that the site's channels reach.
    components_ : dict of Components
        By site, on its own channels. Their subject and condition profiles sum up
        ``loadings_``. Across machines a site has only its own, the coordinator none.
    loadings_ : dict of pandas.DataFrame
        By site, a row per subject and condition and a column per component, as
        `project` gives them.
    rank_evidence_ : pandas.DataFrame | None
        With ``"auto"``, by rank, from the searches' down to the last fit's: how many
        components were confirmed (``n_reproducible``), and how many distinct responses
        were made of them (``n_responses``).
    set_aside_ : pandas.DataFrame
        With ``"auto"``, what stays in the fit to take up its variance, and is not
        counted, plotted or tested: its ``reason``, and columns as in `summary`.
    relative_error_ : float
        The norm of the residual over that of the data, over all sites.
    n_iter_ : int
        The number of sweeps of the final fit.
    n_exchanges_ : int
        The number of requests that each site answered.
    history_ : ndarray, shape (n_iter,)
        The relative error after each sweep.

    See Also
    --------
    FCNCP : For scalp maps that must not leave a site, or that cannot be compared.
    NCP : For one site.

    Examples
    --------
    Two sites have two responses in common, and one more each:

    >>> from mne_fcncp import JointNCP
    >>> from mne_fcncp.datasets import simulate_epochs
    >>> sites = simulate_epochs(n_subjects=4, montage="biosemi16", random_state=0).sites
    >>> model = JointNCP(random_state=0).fit(sites)
    >>> sorted(model.presence_.sum(axis="columns").tolist())
    [1, 1, 2, 2]
    """

    n_components_: int
    info_: mne.Info | None
    by_site_: pd.DataFrame
    loadings_: dict[str, pd.DataFrame]
    rank_evidence_: pd.DataFrame | None
    relative_error_: float
    n_iter_: int
    n_exchanges_: int
    history_: np.ndarray
    # The coordinator's last requests, as dicts: see `joint_scoring`.
    _run_: dict[str, Any]

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        measure: Any = None,
        n_init: int = 8,
        max_iter: int = 250,
        tol: float = 1e-8,
        transport: str = "in_process",
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: bool | str | int | None = None,
    ) -> None:
        self.n_components = n_components
        self.measure = measure
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.transport = transport
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None, sites: Any = None) -> Self:
        """Find the components of all sites' subjects, and where each is present.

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
        JointNCP
            The fitted estimator.
        """
        self._fit(split_sites(X, sites))
        return self

    def _fit(self, by_site: dict[str, Any]) -> dict[str, Measurement]:
        """Fit, and return what the pass over each site's subjects left."""
        settings = JointSettings.from_parameters(self.get_params(deep=False))
        check_transport(self.transport)
        coordinator = JointCoordinator(settings, list(by_site))
        with log_level(self.verbose):
            by_site = search_sites(by_site)
            measure, members, measured = make_sites(by_site, self.measure, self.n_jobs)
            run_sites(coordinator, members, self.transport)
            self._adopt(settings, measure, coordinator, members)
        self._begin_record(by_site, masked=self.transport == "socket")
        self._note_checks(check_sites(measured))
        if not self.converged_:
            warn_unconverged(self, "sweep")
        return measured

    def _adopt(
        self,
        settings: JointSettings,
        measure: Any,
        coordinator: JointCoordinator | None,
        sites: Sequence[JointSite],
    ) -> Self:
        """Become the model that a finished coordinator, sites or both know of."""
        fitted = joint_results.fitted_attributes(
            measure, coordinator or sites[0], sites
        )
        self.__dict__.update(fitted, seed_=settings.random_state)
        return self

    def _set_fit(self, fit: dict[str, Any]) -> None:
        if "apart" not in (run := fit["_run_"]):  # a file of version 2
            conclusion = upgraded_conclusion(run["conclusion"]).model_dump()
            run |= {"conclusion": conclusion, "apart": {}}
        super()._set_fit(fit)

    def _site_names(self) -> list[str]:
        return self._run_["sites"]

    @property
    def presence_(self) -> pd.DataFrame:
        """Whether each component is found at each site.

        The chance of any false finding in the table is at most 5%. False does not prove
        absence. An entry is ``pandas.NA`` if the test was not possible (it needs single
        trials and an `ITPC` measure), or if a site keeps its result to itself.
        """
        return joint_results.presence_table(self.by_site_, self._run_["sites"])

    @property
    def set_aside_(self) -> pd.DataFrame:
        """The components that one subject carries, or that most searches missed."""
        check_is_fitted(self)
        return joint_results.set_aside(self)

    def project(self, subjects: Any) -> xr.DataArray:
        """Find the loadings of any lab's subjects, whatever its cap.

        Parameters
        ----------
        subjects : list | xarray.DataArray | ndarray
            Subjects (or trials), or their tensor.

        Returns
        -------
        xarray.DataArray
            With the dims ``subject, condition, component``: what each component adds
            at its peak among the subjects' channels, in the units of the tensor. NaN
            where a subject has no data.
        """
        check_is_fitted(self)
        with log_level(self.verbose):
            return joint_scoring.project(self._run_, self.measure_, subjects)

    def _feature_names(self) -> np.ndarray:
        axes = self._feature_axes()
        return projection.feature_names("joint", self.n_components_, axes)

    def find_presence(self, subjects: Any) -> pd.DataFrame:
        """Test for each component in the subjects of a lab that took no part.

        All their trials are used. For subjects that the model was fitted on, the test
        would be circular: see ``presence_``.

        Parameters
        ----------
        subjects : list
            The lab's subjects, with single trials.

        Returns
        -------
        pandas.DataFrame
            By component, ``present`` and the columns of ``by_site_``, with p-values
            corrected for the number of components. For `ERSP`, a change against the
            component's direction is "found with the other sign", and not present.
        """
        check_is_fitted(self)
        with log_level(self.verbose):
            return joint_scoring.find_presence(self._run_, self.measure_, subjects)

    def summary(self) -> pd.DataFrame:
        """Describe each component in a row.

        Returns
        -------
        pandas.DataFrame
            Indexed by component. ``kind`` says whether it is shared by all sites, by
            some, or private to one, and ``n_sites`` at how many it is present.
            ``peak_channel``, ``peak_frequency`` (Hz) and ``peak_time`` (s) are there
            if the tensor has those modes. ``explained`` is its share of the data's
            squared norm. ``found`` is the share of the searches that found it and
            confirmed it. ``congruence``, from 0 to 1, is how like it their versions
            are, and ``p_value`` their corrected test over all sites; both are what
            most searches reach. ``warnings`` says if one subject carries the component
            or has most of it, if it does not reproduce, or if it peaks at the edge of
            an axis. For `ERSP`, ``direction`` is decrease or increase if that sign has
            three quarters of the loadings' energy, and otherwise either sign.
        """
        check_is_fitted(self)
        return joint_results.summary(self)

    def plot_rank(self, *, axes: Any = None, show: bool = True) -> "Figure":
        """Plot ``rank_evidence_``, from which ``"auto"`` chose the rank.

        Parameters
        ----------
        axes : matplotlib.axes.Axes | None
            Where to draw.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        check_is_fitted(self)
        return plot_evidence(self, axes=axes, show=show)
