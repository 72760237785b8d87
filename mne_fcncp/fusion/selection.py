"""Choice of the generator's order and penalties, by predicting held-out trials."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from mne.utils import logger
from pydantic import Field
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from mne_fcncp.fusion import plots
from mne_fcncp.fusion.active_set import Array
from mne_fcncp.fusion.generator import CoupledGenerator
from mne_fcncp.fusion.optimise import solve
from mne_fcncp.fusion.responses import Responses, gather
from mne_fcncp.fusion.subjects import name_subjects, split_trials
from mne_fcncp.inputs.estimator import TakesRecordings
from mne_fcncp.inputs.parameters import (
    Checked,
    Count,
    NonNegative,
    Seed,
    frozen_generator,
    to_plain,
)
from mne_fcncp.progress import log_level, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _Grid(Checked):
    n_components: list[Count] = Field(
        min_length=1, description="one or more whole numbers above 0"
    )
    l1: list[NonNegative] = Field(min_length=1, description="one or more numbers >= 0")
    l2: list[NonNegative] = Field(min_length=1, description="one or more numbers >= 0")
    random_state: Seed

    @classmethod
    def _rewrite(cls, values: dict[str, Any]) -> dict[str, Any]:
        return {
            name: to_plain(list(value)) if isinstance(value, Iterable) else [value]
            for name, value in values.items()
        }


class SplitHalfSearch(TakesRecordings):
    """Choose a `CoupledGenerator`'s number of components and its penalties.

    Each candidate is fitted to the averages of half the trials, and its reconstruction
    is compared with the averages of the other half. The odd-numbered subjects' errors
    (the validation loss) choose the winner. The other subjects' errors (the test loss)
    take no part in the choice, and so estimate the chosen model's loss fairly.

    Parameters
    ----------
    estimator : CoupledGenerator | None
        Gives every other setting. By default ``CoupledGenerator()``.
    n_components : sequence of int
        The numbers of components to try.
    l1 : sequence of float
        The l1 penalties to try, each annealed from the one below. Sparse PCA only.
    l2 : sequence of float
        The l2 penalties to try. Sparse PCA only.
    random_state : int | numpy.random.Generator | numpy.random.RandomState | None
        Seeds the split of the trials.

    Attributes
    ----------
    results_ : pandas.DataFrame
        A row per candidate: ``n_components``, ``l1``, ``l2``, ``train_loss``,
        ``validation_loss``, ``test_loss`` (NaN with one subject), ``n_nonzero`` entries
        of the generator, and ``converged``. Losses are shares of the scored energy.
    best_params_ : dict
        The candidate with the lowest validation loss.
    best_estimator_ : CoupledGenerator
        That candidate, fitted to all trials.

    See Also
    --------
    CoupledGenerator : The model that is fitted.

    Examples
    --------
    >>> from mne_fcncp.datasets import simulate_epochs
    >>> from mne_fcncp.fusion import SplitHalfSearch
    >>> simulation = simulate_epochs(1, n_subjects=2, snr=4, random_state=0)
    >>> subjects = simulation.sites["site_1"]
    >>> search = SplitHalfSearch(n_components=[1, 3], l1=[0], l2=[0.1], random_state=0)
    >>> search.fit(subjects).best_params_["n_components"]
    3
    """

    def __init__(
        self,
        estimator: CoupledGenerator | None = None,
        *,
        n_components: Iterable[int] = (2, 3, 4, 5, 6, 8, 10),
        l1: Iterable[float] = (0.0, 1e-5, 1e-4, 1e-3),
        l2: Iterable[float] = (1e-3, 1e-2, 1e-1, 1.0),
        random_state: Any = None,
        verbose: bool | str | int | None = None,
    ) -> None:
        self.estimator = estimator
        self.n_components = n_components
        self.l1 = l1
        self.l2 = l2
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: None = None, *, held_out: Any = None) -> Self:
        """Score every candidate, and fit the best to all trials.

        Parameters
        ----------
        X : dict | list
            Subjects as for `CoupledGenerator.fit`. Without ``held_out`` they must be
            ``Epochs``, whose trials are split at random within each condition.
        y : None
            Ignored.
        held_out : dict | list | None
            The same subjects' responses in other trials, if you split them yourself.

        Returns
        -------
        self : SplitHalfSearch
            The finished search.
        """
        base = CoupledGenerator() if self.estimator is None else self.estimator
        if not isinstance(base, CoupledGenerator):
            raise TypeError(f"estimator must be a CoupledGenerator, got {base!r}.")
        grid = _Grid.from_parameters(self.get_params(deep=False))
        orders, l1s, l2s = (sorted({*v}) for v in (grid.n_components, grid.l1, grid.l2))
        chosen = ["n_components", "l1", "l2"]
        if base.model != "sparse_pca":
            l1s, l2s, chosen = [0.0], [0.0], ["n_components"]
        candidate = clone(base).set_params(n_components=orders[-1])
        settings = candidate._settings()
        with log_level(self.verbose):
            train, test = self._halves(X, held_out, base, grid.random_state)
            problem = candidate._problem(train)
            offset = problem.objective.energy if base.model == "directional" else 0.0
            rows = []
            for order, l2 in product(orders, l2s):
                logger.info(f"Fitting {order} components with l2={l2:g}")
                tried = settings.model_copy(update={"n_components": order, "l2": l2})
                for l1, fit in zip(
                    l1s, solve(problem.objective, tried, l1s), strict=True
                ):
                    errors = problem.held_out_errors(fit.generator, test.data)
                    rows.append(
                        {
                            "n_components": order,
                            "l1": l1,
                            "l2": l2,
                            "train_loss": problem.objective(fit.generator)[0] - offset,
                            "validation_loss": _share(errors, slice(0, None, 2)),
                            "test_loss": _share(errors, slice(1, None, 2)),
                            "n_nonzero": np.count_nonzero(fit.generator),
                            "converged": fit.converged,
                        }
                    )
            best = min(rows, key=lambda row: row["validation_loss"])
            params = {name: best[name] for name in chosen}
            model = clone(base).set_params(**params)
            model._fit(_pooled(train, test), model._settings())
        self.results_ = pd.DataFrame(rows)
        self.best_params_, self.best_estimator_ = params, model
        if n_unfinished := int((~self.results_["converged"]).sum()):
            warn(
                f"{n_unfinished} of {len(rows)} candidates had not converged after "
                f"max_iter={base.max_iter} iterations. Raise max_iter or tol.",
                ConvergenceWarning,
            )
        return self

    def plot(self, *, axes: Axes | None = None, show: bool = True) -> Figure:
        """Draw the test loss against the number of components, at the best penalties.

        With one subject there is no test loss, and the validation loss is drawn.

        Parameters
        ----------
        axes : matplotlib.axes.Axes | None
            Where to draw. Give several searches the same axes to compare them.
        show : bool
            Whether to show the figure.

        Returns
        -------
        figure : matplotlib.figure.Figure
            The figure.
        """
        check_is_fitted(self)
        best = self.results_.groupby("n_components")["validation_loss"].idxmin()
        model = self.best_estimator_
        return plots.plot_orders(
            self.results_.loc[best], model.model, model.formulation, axes, show
        )

    def _halves(
        self, X: Any, held_out: Any, base: CoupledGenerator, seed: int
    ) -> tuple[Responses, Responses]:
        """Return both halves, on the channels that are good in both."""
        first = name_subjects(X, base.conditions)
        if held_out is None:
            first, second = split_trials(first, frozen_generator(seed))
        else:
            second = name_subjects(held_out, list(next(iter(first.values()))))
            if not isinstance(held_out, Mapping) and len(second) == len(first):
                second = dict(zip(first, second.values(), strict=True))
            if set(second) != set(first):
                raise ValueError(
                    f"held_out has the subjects {list(second)}, and X has "
                    f"{list(first)}. Give other trials of the same subjects."
                )
        train = gather(first, base.picks)
        test = gather({name: second[name] for name in first}, base.picks, train.layout)
        missing = np.isnan(train.data + test.data)
        for name, gone in zip(first, missing, strict=True):
            if gone.all():
                raise ValueError(
                    f"Subject {name!r} has no channel that is good in both halves. "
                    "Leave the subject out."
                )
        return train.without(missing[..., 0]), test.without(missing[..., 0])


def _share(errors: tuple[Array, Array], subjects: slice) -> float:
    losses, energies = errors
    energy = energies[subjects].sum()
    return float(losses[subjects].sum() / energy) if energy else np.nan


def _pooled(first: Responses, second: Responses) -> Responses:
    """Return the averages over the trials of both halves."""
    n_trials = first.n_trials + second.n_trials
    share = np.repeat(first.n_trials / n_trials, len(first.layout.times), axis=1)[
        :, None
    ]
    data = share * first.data + (1 - share) * second.data
    return replace(first, data=data, n_trials=n_trials)
