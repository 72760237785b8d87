"""The decomposition of one site's tensor."""

from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from mne_fcncp.decomposition import projection
from mne_fcncp.decomposition.base import Decomposition
from mne_fcncp.decomposition.labelling import label_components
from mne_fcncp.inputs.sites import sample_mode
from mne_fcncp.progress import log_level, progress_bar, warn_unconverged
from mne_fcncp.tensors.modes import Mode
from mne_fcncp.tensors.problem import FitSettings, pose_problem
from mne_fcncp.tensors.sites import to_tensors


class NCP(Decomposition):
    """Non-negative CP decomposition of one site's data.

    It writes the data as a sum of components, each with a scalp map, a frequency
    profile, a time course, and a loading for every subject and condition. The solver is
    fast hierarchical alternating least squares (HALS).

    Parameters
    ----------
    n_components : int | "pca"
        The number of components (the rank). ``"pca"`` takes as many as explain 95% of
        the variance along frequency.
    n_init : int
        The number of random starts. The best is kept; the others measure stability.
    n_resamples : int
        The number of fits to resampled subjects, which measure stability.
    max_iter : int
        The maximum number of sweeps (iterations) from one start.
    n_jobs : int | None
        The number of joblib workers for subjects, groups of starts and resamples.

    Attributes
    ----------
    n_components_ : int
        The number of components.
    components_ : Components
        The components, by weight.
    relative_error_ : float
        The norm of the residual over that of the tensor, on the observed entries.
    n_iter_ : int
        The number of sweeps from the best start.
    history_ : ndarray, shape (n_iter,)
        The relative error after each sweep. For a large tensor the early ones are
        estimates, since the search begins on a projection of it.
    measure_ : ITPC | ERSP | Power | TrialPower | None
        The measure with its axes fixed, or None if a ready tensor was given.

    See Also
    --------
    FCNCP : Couples the decompositions of several sites.
    JointNCP : Fits one model to the subjects of several sites.
    mne_fcncp.evaluation.select_rank : Chooses the number of components.

    Examples
    --------
    Two components of eight subjects, and each subject's loadings on them:

    >>> from mne_fcncp import NCP
    >>> from mne_fcncp.datasets import simulate_tensors
    >>> tensor = simulate_tensors(1, 0, 2, random_state=0).sites["site_1"]
    >>> model = NCP(n_components=2, random_state=0).fit(tensor)
    >>> model.relative_error_ < 0.1
    True
    >>> model.transform(tensor).shape
    (8, 2)
    """

    def __init__(
        self,
        n_components: int | str = 8,
        *,
        measure: Any = None,
        sparsity: dict[Mode, float] | None = None,
        n_init: int = 4,
        n_resamples: int = 0,
        compression: int | None = None,
        max_iter: int = 2000,
        tol: float = 1e-8,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: bool | str | int | None = None,
    ) -> None:
        self.n_components = n_components
        self.measure = measure
        self.sparsity = sparsity
        self.n_init = n_init
        self.n_resamples = n_resamples
        self.compression = compression
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Decompose the subjects' tensor.

        Parameters
        ----------
        X : list | xarray.DataArray | ndarray
            Subjects, or a non-negative tensor of order 3 or more. The masked entries
            of a masked array are missing.
        y : None
            Ignored.

        Returns
        -------
        NCP
            The fitted estimator.
        """
        settings = FitSettings.from_parameters(self.get_params(deep=False))
        if isinstance(settings.n_components, dict):
            raise ValueError(
                f"n_components is {self.n_components!r}, but NCP has one site. Give "
                "one number, or use FCNCP."
            )
        with log_level(self.verbose):
            measure, tensors = to_tensors({None: X}, self.measure, self.n_jobs)
            tensor = tensors[None]
            problem = pose_problem(
                tensor, settings.n_components, settings, settings.max_iter, self.n_jobs
            )
            with progress_bar("Decomposing", "sweep") as bar:
                solution, errors, converged = problem.solve(
                    settings.n_resamples, sample_mode(tensor.dims), bar.update
                )
        self.components_ = label_components(solution, tensor, measure)
        self.relative_error_ = solution.model.error
        self.history_, self.n_iter_ = np.array(errors), len(errors)
        self.converged_, self.measure_ = converged, self.components_._transformer
        self.seed_ = settings.random_state
        if not converged:
            warn_unconverged(self, "sweep")
        return self

    @property
    def n_components_(self) -> int:
        """The number of components."""
        check_is_fitted(self)
        return len(self.components_)

    def _profiles(self) -> dict[Mode, np.ndarray]:
        return self.components_.factors

    def project(self, subjects: Any) -> xr.DataArray:
        """Find the loadings of `transform`, with the subjects' names.

        Parameters
        ----------
        subjects : list | xarray.DataArray | ndarray
            Subjects or trials as in fitting, or their tensor.

        Returns
        -------
        xarray.DataArray
            With the dims ``subject, component``, in the units of the tensor.
        """
        check_is_fitted(self)
        with log_level(self.verbose):
            return self.components_._project(subjects)

    def transform(self, X: Any) -> np.ndarray:
        """Find the loadings of subjects or trials on the components.

        Parameters
        ----------
        X : list | xarray.DataArray | ndarray
            Subjects or trials as in fitting, or their tensor.

        Returns
        -------
        ndarray, shape (n_samples, n_components)
            Loadings in the units of the tensor.
        """
        return self.project(X).to_numpy()

    def _feature_names(self) -> np.ndarray:
        return projection.feature_names("ncp", self.n_components_, {})

    def summary(self) -> pd.DataFrame:
        """Describe each component in a row.

        Returns
        -------
        pandas.DataFrame
            The table of `Components.summary`.
        """
        check_is_fitted(self)
        return self.components_.summary()
