"""The result of a test, which a model of a study keeps and saves."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from mne_fcncp.packing import register
from mne_fcncp.storage import PathLike
from mne_fcncp.tables import write_csv
from mne_fcncp.tensors.modes import Mode
from mne_fcncp.viz.forest import plot_forest
from mne_fcncp.viz.maps import plot_test_maps

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Profiles have unit norm. Those of one fit, made twice, differ by far less than this.
_ROUNDING = 1e-5


@register
@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """A test of every component, of every region, or of the whole map.

    `compare_conditions` and `compare_groups` make these; the constructor is not public.

    Attributes
    ----------
    table : pandas.DataFrame
        A row per component or region: its ``kind``, its mean score in each condition or
        group (``mean_<name>``), ``statistic``, ``effect_size``, ``p_value`` (two-sided)
        and ``p_corrected``. Of two levels, a difference is the first minus the second.
        A row that could not be tested has NaN. A permutation test adds the
        ``congruence`` of the tested profiles with the model's. A regression adds
        ``n_subjects``, ``df``, and the ``estimate`` in the units of the scores, with
        its ``standard_error`` and 95% interval (``ci_low``, ``ci_high``). Across sites
        there are also ``n_sites``, Cochran's ``q``, ``i_squared`` (0 to 1),
        ``p_heterogeneity``, and ``random_estimate`` with ``random_ci_low`` and
        ``random_ci_high``. A test of the whole map has the one row ``"map"``, with
        ``n_subjects``, ``n_sites``, the ``statistic`` and its p-value.
    scores : xarray.DataArray | None
        The scores in the units of the tensor, with the dims ``subject, condition,
        component``. `compare_groups` adds the coordinate ``group``. A regression adds
        the covariates, ``site``, and whether a subject was ``included``. Across
        machines a site has only its own, and the coordinator none.
    method : str
        The model, scores, effect size and correction that were used.
    name : str
        What was compared.
    by_site : pandas.DataFrame | None
        Across sites, by component and site: the site's own ``estimate``,
        ``standard_error``, ``ci_low`` and ``ci_high``, its numbers of subjects, and a
        ``status`` that says why any is missing.
    notes : list of str
        What a reader should know, such as components that were not tested.
    withheld : list of str
        What the sites' policies kept out of the test or of its results.
    maps : xarray.Dataset | None
        For the whole map, the ``estimate`` and ``t`` by channel, frequency and time.
        They describe the effect, and are not tested point by point.
    regions : dict of dict
        For regions, by name: ``channels`` with their weights, ``fmin`` and ``fmax`` in
        Hz, and ``tmin`` and ``tmax`` in seconds.

    See Also
    --------
    compare_conditions, compare_groups : Return one.

    Examples
    --------
    >>> from mne_fcncp import NCP
    >>> from mne_fcncp.datasets import simulate_tensors
    >>> from mne_fcncp.evaluation import compare_groups
    >>> tensor = simulate_tensors(1, 0, 2, random_state=0).sites["site_1"]
    >>> model = NCP(n_components=2, random_state=0).fit(tensor)
    >>> result = compare_groups(model, tensor, ["patient", "control"] * 4)
    >>> result.table[["effect_size", "p_corrected"]].shape  # a row per component
    (2, 2)
    """

    table: pd.DataFrame
    scores: xr.DataArray | None
    method: str
    name: str = ""
    by_site: pd.DataFrame | None = None
    notes: list[str] = field(default_factory=list)
    withheld: list[str] = field(default_factory=list)
    maps: xr.Dataset | None = None
    regions: dict[str, dict[str, Any]] = field(default_factory=dict)
    # What was tested, by which a report knows its own model's tests: see `marked`.
    _mark: np.ndarray | None = None
    _in_decibels: bool = False
    _measure: Any = None  # with its axes, where that may not be the model's
    # What was compared, for the report's sentences: see `PlannedTest.described`. A
    # permutation test adds its number of samples, ``n``. Empty in older files.
    _design: dict[str, Any] = field(default_factory=dict)

    @property
    def _of(self) -> str:
        """What a row of the table is: a "component", a "region" or the "map"."""
        kinds = set(self.table.get("kind", ())) & {"region", "map"}
        return kinds.pop() if kinds else "component"

    def _is_of(self, profiles: Mapping[Mode, np.ndarray]) -> bool:
        """Tell whether this is a test of these components; unmarked, of as many."""
        if self._mark is None:
            return len(self.table) == max(own.shape[1] for own in profiles.values())
        mark = _mark_of(profiles)
        return mark.shape == self._mark.shape and np.allclose(
            mark, self._mark, 0, _ROUNDING
        )

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.3g}".format)
        return "\n".join([self.method, table, *self.notes, *self.withheld])

    def _repr_html_(self) -> str:
        texts = [self.method, *self.notes, *self.withheld]
        method, *notes = (f"<p>{escape(text)}</p>" for text in texts)
        return "".join(
            [method, self.table.to_html(float_format="{:.3g}".format), *notes]
        )

    def plot(self, *, axes: Any = None, show: bool = True) -> "Figure":
        """Draw the sites' effects and the pooled one, for each component or region.

        A test of the whole map draws t where it is strongest, and the estimate there.

        Parameters
        ----------
        axes : list of matplotlib.axes.Axes | None
            One for each row that has an estimate; for the whole map, eight for each
            channel type. None makes a new figure.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. If the test has no single estimate, it says so.
        """
        return (plot_test_maps if self._of == "map" else plot_forest)(self, axes, show)

    def to_csv(self, fname: PathLike, *, overwrite: bool = False) -> None:
        """Write the table.

        Parameters
        ----------
        fname : path-like
            The file.
        overwrite : bool
            Whether to replace an existing file.
        """
        write_csv(self.table, fname, overwrite=overwrite)


def marked(
    test: Comparison, profiles: Mapping[Mode, np.ndarray], in_decibels: bool
) -> Comparison:
    """Return ``test`` as one of the components with these (size, rank) profiles."""
    return replace(test, _mark=_mark_of(profiles), _in_decibels=in_decibels)


def _mark_of(profiles: Mapping[Mode, np.ndarray]) -> np.ndarray:
    return np.concatenate(
        [profiles[mode].ravel() for mode in sorted(profiles, key=str)]
    )
