"""The transformer that scores subjects on regions named in advance."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import xarray as xr
from sklearn.base import TransformerMixin, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mne_fcncp.decomposition import projection
from mne_fcncp.decomposition.comparison import Comparison
from mne_fcncp.inputs.estimator import TakesRecordings
from mne_fcncp.inputs.sites import any_sites
from mne_fcncp.inputs.subjects import site_prefix
from mne_fcncp.omitted import Omitted
from mne_fcncp.tensors.delay import at_site
from mne_fcncp.tensors.labelled import is_change
from mne_fcncp.tensors.measurement import Measurement
from mne_fcncp.tensors.regions import Region, SiteRegions, read_regions, tell_notes
from mne_fcncp.tensors.sites import to_measurements


class Regions(TransformerMixin, TakesRecordings):
    """Each subject's mean of a measure over some electrodes, a band and a window.

    Give it to `compare_conditions` or `compare_groups`, fitted or not, to test a
    hypothesis that was named in advance.

    Parameters
    ----------
    measure : ITPC | ERSP | Power | TrialPower | None
        What is averaged. None is debiased ITPC. Unless it sets ``missing``, a bad
        channel costs only that subject's score.
    regions : dict of dict
        By name, a region. Its ``"channels"`` are a list, for their mean, or a dict of
        channel -> weight, such as ``{"C3": 1, "C4": -1}``. ``"fmin"`` and ``"fmax"``
        are in Hz, and ``"tmin"`` and ``"tmax"`` in seconds. The bounds are included,
        and one that is left out is the end of the measure's axis.

    Attributes
    ----------
    measure_ : ITPC | ERSP | Power | TrialPower | None
        The measure with its axes fixed, or None after a fit on ready tensors.
    conditions_ : list of str
        The conditions of the features: those that all sites have.

    See Also
    --------
    compare_conditions, compare_groups : Test the scores.
    grand_average : Shows the whole map.

    Notes
    -----
    A subject who lacks one of a region's electrodes has no score there. On a numbered
    cap, such as EGI's, a name of the 10-05 system finds the electrode at that place.

    Examples
    --------
    >>> from mne_fcncp import ITPC
    >>> from mne_fcncp.datasets import simulate_epochs
    >>> from mne_fcncp.evaluation import Regions
    >>> subjects = simulate_epochs(1, n_subjects=3, random_state=0).sites["site_1"]
    >>> theta = {"channels": ["Cz", "Fz"], "fmin": 4, "fmax": 7, "tmin": 0, "tmax": 0.3}
    >>> regions = Regions(ITPC(freqs=[4, 5, 6, 7]), {"theta": theta})
    >>> regions.fit_transform(subjects).shape  # a column per condition
    (3, 2)
    """

    def __init__(
        self, measure: Any = None, regions: Mapping[str, Any] | None = None
    ) -> None:
        self.measure = measure
        self.regions = regions

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the measure's axes and the conditions.

        Parameters
        ----------
        X : list | dict | xarray.DataArray
            Subjects or their tensor: for several sites, a dict by site.
        y : None
            Ignored.

        Returns
        -------
        self : Regions
            The fitted transformer.
        """
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        """Fit to subjects and return their features, measuring each once.

        Parameters
        ----------
        X : list | dict | xarray.DataArray
            As in :meth:`fit`.
        y : None
            Ignored.

        Returns
        -------
        ndarray, shape (n_subjects, n_regions * n_conditions)
            As in :meth:`transform`.
        """
        measure, _, located = self._measure(any_sites(X), folds=False)
        scores = [own.scores() for own in located.values()]
        axes: Any = [
            {"subject": np.empty(0), "condition": own["condition"].values}
            for own in scores
        ]
        if (common := projection.common_axes(axes, [])) is None:
            raise ValueError(
                "The sites have no condition in common, so their features differ. "
                "Give the conditions the same names, or fit one site at a time."
            )
        self.measure_, self.conditions_ = measure, common["condition"].tolist()
        return np.vstack([self._features(own) for own in scores])

    def transform(self, X: Any) -> np.ndarray:
        """Turn subjects from any lab into features: those of `project`, flattened.

        Parameters
        ----------
        X : list | dict | xarray.DataArray
            As in :meth:`fit`.

        Returns
        -------
        ndarray, shape (n_subjects, n_regions * n_conditions)
            Scores in the measure's unit, in the order of `get_feature_names_out`.
        """
        sites = any_sites(X).items()
        return np.vstack([self._features(self._scores(*site)) for site in sites])

    def project(self, X: Any) -> xr.DataArray:
        """Return the scores of one site's subjects, with their labels.

        Parameters
        ----------
        X : list | xarray.DataArray
            Subjects, or their tensor.

        Returns
        -------
        xarray.DataArray
            Dims ``subject, condition, region``, in the measure's unit. NaN where a
            subject lacks a condition or an electrode.
        """
        return self._scores(None, X)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the columns of `transform`.

        Parameters
        ----------
        input_features : None
            Ignored.

        Returns
        -------
        ndarray of str, shape (n_regions * n_conditions,)
            Names such as ``"motor_left"``.
        """
        check_is_fitted(self)
        names = [region.name for region in read_regions(self.regions)]
        return np.array([f"{r}_{c}" for r in names for c in self.conditions_], object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = []
        return tags

    def _measure(
        self, sites: Mapping[Any, Any], *, folds: bool
    ) -> tuple[Any, dict[Any, Measurement], dict[Any, SiteRegions]]:
        """Return the fixed measure, and each site's measurement and regions."""
        regions, measure = read_regions(self.regions), self.measure
        if isinstance(getattr(measure, "missing", None), Omitted):
            measure = clone(measure).set_params(missing="mask")
        measure, measured = to_measurements(
            sites, measure, None, folds=folds, erp=False, fitting=False
        )
        located = {s: SiteRegions(regions, own, s) for s, own in measured.items()}
        for region in regions:
            if all(region.name in own.absent for own in located.values()):
                site, own = next(iter(located.items()))
                raise ValueError(f"{site_prefix(site)}: {own.absent[region.name]}")
        tell_notes(*located.values())
        return measure, measured, located

    def _scores(self, site: str | None, data: Any) -> xr.DataArray:
        check_is_fitted(self)
        measure = at_site(self.measure_, site)
        found = projection.new_measurement(data, measure, folds=False)
        located = SiteRegions(read_regions(self.regions), found, site)
        tell_notes(located)
        return located.scores()

    def _features(self, scores: xr.DataArray) -> np.ndarray:
        axes: Any = {"condition": np.array(self.conditions_)}
        scores = projection.align(scores, axes, "those features are NaN.")
        return scores.values.swapaxes(1, 2).reshape(len(scores), -1)


def of_regions(
    test: Comparison,
    regions: Iterable[Region],
    axes: Mapping[str, np.ndarray],
    measure: str | None,
) -> Comparison:
    """Return a test of regions with their description, on the measure's ``axes``."""
    described = {r.name: r.on_axes(axes) for r in regions if r.name in test.table.index}
    return replace(
        test,
        regions=described,
        _in_decibels=is_change(measure),
        _design=test._design | {"measure": measure},
    )
