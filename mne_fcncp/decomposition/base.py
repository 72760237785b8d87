"""What `NCP`, `FCNCP` and `JointNCP` have in common."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mne_fcncp import viz
from mne_fcncp.decomposition import projection
from mne_fcncp.decomposition.averages import Averages
from mne_fcncp.decomposition.comparison import Comparison, marked
from mne_fcncp.decomposition.components import Components
from mne_fcncp.decomposition.record import Record, record_of, software_versions
from mne_fcncp.inputs.estimator import TakesRecordings
from mne_fcncp.inputs.roster import take_roster
from mne_fcncp.packing import Saveable, register
from mne_fcncp.progress import warn
from mne_fcncp.tensors import ERSP, ITPC, Power, TrialPower
from mne_fcncp.tensors.delay import at_site
from mne_fcncp.tensors.labelled import is_change
from mne_fcncp.tensors.modes import Mode
from mne_fcncp.tensors.site_checks import checks_table, describe_lags

if TYPE_CHECKING:
    import mne
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

    from mne_fcncp.viz.report.views import View

for held in (Components, ERSP, ITPC, Power, TrialPower):
    register(held)


class Decomposition(TransformerMixin, TakesRecordings, Saveable):
    """A scikit-learn transformer of tensors that saves, plots and reports itself.

    Parameters
    ----------
    measure : ITPC | ERSP | Power | TrialPower | None
        What is computed from the epochs and decomposed. None means
        ``ITPC(debias=True)``.
    sparsity : dict | None
        By mode, the strength of an L1 penalty, as a share of the tensor's norm.
        Components weaker than that vanish; 0.005 to 0.05 is usual.
    compression : int | None
        The paper's shortcut: first fit an unconstrained CP approximation of the tensor
        that has this rank. None does not use it.
    tol : float
        Stop once a sweep changes the relative error by less than this.
    random_state : int | numpy.random.Generator | numpy.random.RandomState | None
        The seed of the starts and resamples.
    verbose : bool | str | int | None
        MNE's log level during the fit. Progress bars show at ``"info"``.

    Attributes
    ----------
    converged_ : bool
        Whether ``tol`` was met.
    seed_ : int
        The ``random_state`` that repeats this fit.
    """

    _format = "decomposition"
    converged_: bool
    measure_: Any
    seed_: int

    def project(self, subjects: Any) -> "xr.DataArray":
        """Express subjects in the components."""
        raise NotImplementedError

    def _profiles(self) -> dict[Mode, np.ndarray]:
        """Return the profiles of the components that are plotted and tested."""
        raise NotImplementedError

    def _feature_names(self) -> np.ndarray:
        raise NotImplementedError

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.input_tags.positive_only = True
        return tags

    def _repr_html_(self) -> str:
        return viz.model_html(self)

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        # Notebooks prefer this, and scikit-learn's would hide our table.
        return {"text/plain": repr(self), "text/html": self._repr_html_()}

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the columns of `transform`.

        Parameters
        ----------
        input_features : None
            Ignored.

        Returns
        -------
        ndarray of str, shape (n_features,)
            Names such as ``ncp0``, ``joint0_left`` or ``shared0_left_Cz``.
        """
        return self._feature_names()

    def plot(
        self,
        picks: int | Sequence[int] | None = None,
        *,
        axes: Any = None,
        show: bool = True,
    ) -> "Figure":
        """Plot each component's scalp map and time-frequency map, in a row.

        `NCP` adds the loadings of subjects and conditions. `JointNCP` adds each site's
        strength, and its subjects' where the model holds them. `FCNCP` draws the shared
        components, with every site's own scalp map.

        Parameters
        ----------
        picks : int | list of int | None
            The components' numbers, or None for all.
        axes : array of matplotlib.axes.Axes, shape (n_picks, n_panels) | None
            Where to draw. Each channel type has a scalp map of its own.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        check_is_fitted(self)
        return viz.view_of(self).plot(picks, axes=axes, show=show)

    def plot_convergence(self, *, axes: Any = None, show: bool = True) -> "Figure":
        """Plot how the fit converged.

        Parameters
        ----------
        axes : array of matplotlib.axes.Axes | None
            Where to draw.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        check_is_fitted(self)
        return viz.plot_convergence(self, axes=axes, show=show)

    def report(
        self,
        *,
        title: str | None = None,
        tests: Mapping[str, Comparison] | None = None,
        averages: Averages | None = None,
    ) -> "mne.Report":
        """Gather the results, warnings, methods and diagnostics in a report.

        Parameters
        ----------
        title : str | None
            The report's title. By default it names the study and the method.
        tests : dict of Comparison | None
            By name, results of `~mne_fcncp.evaluation.compare_conditions` or
            `~mne_fcncp.evaluation.compare_groups`: of this model's components, of
            regions or of the whole map. They follow a study's own tests, and replace
            any of the same name. The model is not changed.
        averages : Averages | None
            The result of `~mne_fcncp.evaluation.grand_average`. None takes the study's.

        Returns
        -------
        mne.Report
            The report. Its ``save`` writes one self-contained HTML file. Unlike
            the files of `mne_fcncp.viz.write_outputs`, other users may read it.
        """
        return viz.make_report(self._view(tests, averages), title)

    def _view(
        self, tests: Mapping[str, Comparison] | None, averages: Averages | None
    ) -> "View":
        """Return what a report shows, after checking the results that a user adds."""
        check_is_fitted(self)
        if not isinstance(tests, Mapping | None):
            raise TypeError(
                f"tests is a {type(tests).__name__}. Give a dict of name -> result, "
                "such as {'Hand': compare_conditions(model, X)}."
            )
        if not isinstance(averages, Averages | None):
            raise TypeError(
                f"averages is a {type(averages).__name__}. Give the result of "
                "grand_average itself."
            )
        own = {str(n): self._own_test(n, test) for n, test in (tests or {}).items()}
        return viz.view_of(self, own, averages)

    def _own_test(self, name: str, test: Comparison) -> Comparison:
        """Return ``test`` as the report shows it, if it is a test of this model."""
        if not isinstance(test, Comparison):
            raise TypeError(
                f"tests[{name!r}] is a {type(test).__name__}. Give the result of "
                "compare_conditions or compare_groups itself."
            )
        if test._of == "component" and not test._is_of(self._profiles()):
            raise ValueError(
                f"tests[{name!r}] is a test of another model, or of an earlier fit: "
                f"its components are not those of this {type(self).__name__}. Run the "
                "test again with this model, or put it in the other model's report."
            )
        return test


class SitesDecomposition(Decomposition):
    """A decomposition of several sites, which keeps a record of its study.

    Parameters
    ----------
    transport : "in_process" | "socket"
        ``"socket"`` rehearses a real study on this machine, with a process per site.

    Attributes
    ----------
    measure_ : ITPC | ERSP | Power | TrialPower | None
        The measure with its axes fixed, or None if only ready tensors were given.
    site_checks_ : pandas.DataFrame
        By site, its ``lag`` behind the others, rate, filters, reference and channels.
    record_ : Record
        The sites, their subjects and trials, a study's tests, and software versions.
    """

    shared_: dict[Mode, np.ndarray]
    coords_: dict[Mode, np.ndarray]
    components_: dict[str, Components]
    transport: str
    _record_: Record

    @property
    def record_(self) -> Record:
        """The sites, tests and circumstances of the fit."""
        check_is_fitted(self)
        return self._record_ if "_record_" in vars(self) else self._plain_record()

    @property
    def site_checks_(self) -> "pd.DataFrame":
        """By site, its lag behind the others and how its recordings were made.

        ``lag`` is in seconds, positive if late, give or take ``lag_margin``. ``sfreq``
        is the lowest rate, and ``highpass`` and ``lowpass`` the narrowest filters, in
        Hz. ``reference`` is the one analysed, and ``recorded_reference`` what the
        signals tell of their own. ``channels`` and ``common_channels`` are counts, and
        ``delay`` is what was corrected, in seconds. What is unknown is missing, as is
        all of a site that has ``withheld`` it.
        """
        table = self.record_.site_checks
        return table if len(table) else checks_table(list(self.record_.sites.index))

    def transform(self, X: Any) -> np.ndarray:
        """Turn subjects from any lab into features: those of `project`, flattened.

        There is a column per component, condition and, in `FCNCP`, channel: for those
        that all sites had. If the model knows of none, as at a coordinator, they are
        those of ``X``.

        Parameters
        ----------
        X : list | dict | xarray.DataArray | ndarray
            Subjects (or trials) or their tensor, or those of several sites as in `fit`.

        Returns
        -------
        ndarray, shape (n_subjects, n_features)
            Features in the units of the tensor; NaN where a subject has no data.
        """
        return projection.features(self._project_at, X, self._feature_axes())

    def _project_at(self, site: str | None, subjects: Any) -> "xr.DataArray":
        model = copy(self)
        model.measure_ = at_site(self.measure_, site)
        return model.project(subjects)

    def _feature_axes(self) -> dict[Mode, np.ndarray] | None:
        check_is_fitted(self)
        coords = [self.components_[site].coords for site in sorted(self.components_)]
        return projection.common_axes(coords, list(self.shared_))

    def _profiles(self) -> dict[Mode, np.ndarray]:
        return self.shared_

    def _site_names(self) -> list[str]:
        raise NotImplementedError

    def _record_of(self, sites: Sequence[str], transport: str | None = None) -> Record:
        n_shared = max(profiles.shape[1] for profiles in self.shared_.values())
        return record_of(self.components_, sites, n_shared, transport)

    def _plain_record(self) -> Record:
        transport = None
        if len(self.components_) > 1:  # only a fit on one machine has several
            transport = {"socket": "rehearsal"}.get(self.transport, self.transport)
        return self._record_of(self._site_names(), transport)

    def _begin_record(self, by_site: Mapping[str, Any], *, masked: bool) -> None:
        self._record_ = self._plain_record()
        self._record_.files = {site: take_roster(X) for site, X in by_site.items()}
        self._record_.masked, self._record_.versions = masked, software_versions()

    def _note_checks(self, table: "pd.DataFrame") -> None:
        self._record_.site_checks = table
        for sentence in describe_lags(table).values():
            warn(sentence)

    def _mark_tests(self) -> None:
        """Mark the record's tests as this model's, unless they say whose they are."""
        tests = self._record_.tests if "_record_" in vars(self) else {}
        for name, test in tests.items():
            if test._mark is None and test._of == "component":
                tests[name] = marked(test, self.shared_, is_change(self.measure_))

    def _set_fit(self, fit: dict[str, Any]) -> None:
        super()._set_fit(fit)
        self._mark_tests()  # files before version 3 have no marks

    def _own_test(self, name: str, test: Comparison) -> Comparison:
        if isinstance(test, Comparison) and test._mark is not None:
            for site, own in self.components_.items():
                if test._is_of(own.factors):
                    note = f"This test is of the components of site {site!r} alone."
                    return replace(test, notes=[note, *test.notes])
        return super()._own_test(name, test)
