"""How many components a site's tensor has."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from mne_fcncp.decomposition.ncp import NCP
from mne_fcncp.evaluation.criteria import (
    draw_splits,
    judge_ranks,
    recommend,
    without_floor,
)
from mne_fcncp.inputs.parameters import check_count, is_count
from mne_fcncp.inputs.sites import is_list_of_sites, split_sites
from mne_fcncp.progress import log_level, progress_bar, warn
from mne_fcncp.solvers.variance import EXPLAINED, cumulative_variance
from mne_fcncp.tensors.problem import FitSettings
from mne_fcncp.tensors.sites import to_tensors
from mne_fcncp.tensors.workers import in_parallel
from mne_fcncp.viz.rank import plot_sweep, plot_variance

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_RANK = 1000


@dataclass(frozen=True, eq=False, repr=False)
class RankSweep:
    """The evidence for each rank, and the one it favours.

    `select_rank` makes these; the constructor is not public.

    Attributes
    ----------
    rank : int
        The recommended rank: the smallest with the most reliable components, among
        those whose held-out error is below that of every smaller rank. It is one less
        if that loses nothing but a flat noise floor.
    table : pandas.DataFrame
        A row per rank. ``relative_error`` is that of the best start, and
        ``held_out_error`` that on subject-channel pairs left out of the fit.
        ``restart_similarity`` and ``split_half`` are mean congruences, from 0 to 1,
        between starts and between halves of the subjects. ``n_reliable`` counts the
        components, other than a flat noise floor, whose profiles in the two halves have
        cosines of 0.85 or more in the geometric mean. ``core_consistency`` is in
        percent.

    See Also
    --------
    select_rank : Returns one.

    Examples
    --------
    >>> from mne_fcncp.datasets import simulate_tensors
    >>> from mne_fcncp.evaluation import select_rank
    >>> tensor = simulate_tensors(1, 0, 2, random_state=0).sites["site_1"]
    >>> sweep = select_rank(tensor, [1, 2, 3], n_splits=2, random_state=0)
    >>> sweep.rank
    2
    """

    rank: int
    table: pd.DataFrame

    def __repr__(self) -> str:
        return f"{self._headline()}\n{self.table.round(3).to_string()}"

    def _repr_html_(self) -> str:
        return f"<p>{self._headline()}</p>{self.table.round(3).to_html()}"

    def _headline(self) -> str:
        return f"Recommended rank: {self.rank}"

    def plot(self, *, axes: Any = None, show: bool = True) -> "Figure":
        """Plot every criterion against the rank, and mark the recommended one.

        Parameters
        ----------
        axes : array of matplotlib.axes.Axes | None
            Four axes: for errors, similarities, reliable components and consistency.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        return plot_sweep(self.table, self.rank, axes=axes, show=show)


def select_rank(
    X: Any,
    ranks: Iterable[int] = range(1, 11),
    *,
    measure: Any = None,
    n_init: int = 4,
    n_splits: int = 5,
    random_state: Any = None,
    n_jobs: int | None = None,
    verbose: bool | str | int | None = None,
) -> RankSweep:
    """Decompose one site's tensor at several ranks, and recommend one.

    Parameters
    ----------
    X : list | xarray.DataArray | ndarray
        One site's subjects, or their tensor, as for `~mne_fcncp.NCP`. Where there is
        no subject or trial mode, the first mode stands in for it.
    ranks : iterable of int
        The ranks to try, up to 1000. Each takes ``n_init + 3 * n_splits`` fits.
    measure : ITPC | ERSP | Power | TrialPower | None
        How subjects become a tensor. None means ``ITPC(debias=True)``.
    n_init : int
        Random starts on the whole tensor.
    n_splits : int
        The number of splits into halves, and of folds for the held-out error.
    random_state : int | numpy.random.Generator | numpy.random.RandomState | None
        The seed of the starts and splits.
    n_jobs : int | None
        The number of joblib workers for subjects and splits.
    verbose : bool | str | int | None
        MNE's log level. The progress bar shows at ``"info"``.

    Returns
    -------
    RankSweep
        The recommended ``rank``, the ``table`` behind it, and its ``plot``.
    """
    if _has_sites(X):
        raise ValueError(
            "X holds several sites, and each selects its own rank. Use "
            "{name: select_rank(data).rank for name, data in sites.items()}."
        )
    ranks = _check_ranks(ranks)
    check_count(n_splits, "n_splits", 2, 1000)
    settings = FitSettings.from_parameters(
        NCP(n_init=n_init, random_state=random_state).get_params()
    )
    with log_level(verbose):
        tensor = to_tensors({None: X}, measure, n_jobs)[1][None]
        splits = draw_splits(tensor, n_splits, settings.random_state)
        run = partial(_run_with_bar, n_jobs=n_jobs)
        table, models = judge_ranks(tensor, ranks, splits, settings, run)
    sweep = RankSweep(without_floor(recommend(table), models), table)
    if doubt := _doubt(sweep):
        warn(doubt)
    return sweep


def _run_with_bar(jobs: list[Any], n_jobs: int | None) -> Iterator[Any]:
    with progress_bar("Sweeping", "split", len(jobs)) as bar:
        for result in in_parallel(jobs, n_jobs):
            bar.update()
            yield result


def _has_sites(X: Any) -> bool:
    parts = list(X.values()) if isinstance(X, Mapping) else X
    return is_list_of_sites(parts) and bool(parts)


def _check_ranks(ranks: Any) -> list[int]:
    chosen = set()
    for rank in ranks if isinstance(ranks, Iterable) else ():
        if not is_count(rank, 1, _MAX_RANK):
            raise ValueError(
                f"ranks includes {rank!r}. Use whole numbers from 1 to {_MAX_RANK}."
            )
        chosen.add(int(rank))
    if len(chosen) < 2:
        raise ValueError(f"ranks is {ranks!r}. Give two or more, as in range(1, 11).")
    return sorted(chosen)


def _doubt(sweep: RankSweep) -> str | None:
    ranks = sweep.table.index
    if not sweep.table["n_reliable"][recommend(sweep.table)]:
        return (
            "No rank that predicts held-out data has a component that both halves of "
            f"the subjects show, so {sweep.rank} is merely the smallest rank tried. "
            "The data may hold no common response, or too few subjects or trials."
        )
    if sweep.rank == ranks[-1]:
        return f"{sweep.rank} is the largest rank tried. Try larger ranks too."
    if sweep.rank == ranks[0] > sweep.table["n_reliable"][recommend(sweep.table)]:
        return f"{sweep.rank} is the smallest rank tried. Try smaller ranks too."
    return None


def plot_pca(
    X: Any, *, measure: Any = None, axes: Any = None, show: bool = True
) -> "Figure":
    """Plot the variance behind ``n_components="pca"`` (the paper's figure 3).

    Parameters
    ----------
    X : list | dict | xarray.DataArray
        One site's subjects or tensor, or a dict of those by site. A tensor needs a
        mode named ``"frequency"``.
    measure : ITPC | ERSP | Power | TrialPower | None
        How subjects become a tensor. None means ``ITPC(debias=True)``.
    axes : matplotlib.axes.Axes | None
        Where to draw.
    show : bool
        Whether to show the figure.

    Returns
    -------
    matplotlib.figure.Figure
        Cumulative variance of the frequency unfolding, with each site's rank at 95%.
    """
    by_site: Mapping[Any, Any] = split_sites(X, None) if _has_sites(X) else {None: X}
    curves = {}
    for site, tensor in to_tensors(by_site, measure, None)[1].items():
        if "frequency" not in tensor.dims:
            raise ValueError(
                f"{'The tensor' if site is None else f'Site {site!r}'} has no mode "
                "named 'frequency'. Name the modes with xarray.DataArray."
            )
        mode = tensor.dims.index("frequency")
        curves[site] = cumulative_variance(tensor.to_numpy(), mode)
    return plot_variance(curves, EXPLAINED, axes=axes, show=show)
