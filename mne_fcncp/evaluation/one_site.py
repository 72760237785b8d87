"""Permutation tests of one site's components."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mne_fcncp.decomposition.comparison import Comparison
from mne_fcncp.decomposition.components import Components
from mne_fcncp.evaluation.effects import SCORES, refitted
from mne_fcncp.evaluation.permutation import Outcome, independent_test, paired_test
from mne_fcncp.evaluation.scores import SAME_COMPONENT, fair_profiles, regress
from mne_fcncp.federation.effects import agreement
from mne_fcncp.federation.effects.design import Sample, Variables
from mne_fcncp.federation.effects.messages import Basis
from mne_fcncp.federation.effects.spec import PlannedTest
from mne_fcncp.solvers.match_significance import SIGNIFICANCE
from mne_fcncp.tensors.folds import Folds
from mne_fcncp.tensors.problem import FitSettings

# By condition or group: its subjects, and the weights of the test's conditions.
Cells = dict[str, tuple[np.ndarray, np.ndarray]]


@dataclass
class OneSite:
    """A site's components and subjects. ``fitted`` says whether the model saw them."""

    components: Components
    tensor: xr.DataArray
    folds: Folds | None
    fitted: bool
    n_permutations: int
    settings: FitSettings
    n_jobs: int | None = None

    def compare(self, test: PlannedTest, sample: Sample) -> Comparison:
        """Permute conditions within subjects, or groups between them."""
        variables, seed = Variables(test, sample, ""), self.settings.random_state
        cells = _cells(variables, variables.complete)
        notes: list[str] = []
        folds, basis, biased = self._basis(sample, variables, cells, notes)
        blind = test.within and self.fitted
        profiles, congruence = fair_profiles(
            self.components,
            self.tensor,
            folds,
            basis,
            blind,
            self.settings,
            self.n_jobs,
        )
        alive = ~np.isnan(congruence)
        scores = regress(
            self.tensor, profiles, alive, folds, basis, linear=basis != "tensor"
        )
        values = scores.to_numpy().reshape(*sample.usable.shape, -1)
        kept = variables.complete & ~np.isnan(values[:, variables.places]).any(
            axis=(1, 2)
        )
        if names := np.array(sample.subjects)[~kept].tolist():
            lack = "a condition" if test.within else "a group or a condition"
            notes.append(
                f"Left out of the test for lack of {lack}: {len(names)} along "
                f"{self.tensor.dims[0]!r}, {names[:10]}."
            )
        samples = {
            name: (weights @ values[rows][:, variables.places]).T
            for name, (rows, weights) in _cells(variables, kept).items()
        }
        permute = paired_test if test.within else independent_test
        outcome = permute([*samples.values()], self.n_permutations, seed)
        if test.column:
            labels = variables.categories[test.column].astype(str)
            scores = scores.assign_coords(group=(scores.dims[0], labels))
        table, scores = self._tabulate(scores, samples, outcome, congruence)
        if untested := table.index[table["statistic"].isna()].tolist():
            notes.append(
                f"The components {untested} are not tested: they have no weight, or do "
                f"not come back in a fit {refitted(basis)}. Use fewer components."
            )
        if biased:
            table[["p_value", "p_corrected"]] = np.nan
        elif outcome.smallest_p >= SIGNIFICANCE:
            notes.append(
                f"No p-value can fall below {outcome.smallest_p:.3g} with so few "
                "subjects or permutations, however large the effect. Go by the effect "
                "sizes."
            )
        method = outcome.method + f" {SCORES[basis]}." * (basis != "tensor")
        design = test.described(list(samples)) | {"n": int(kept.sum())}
        return Comparison(
            table, scores, method, test.title, notes=notes, _design=design
        )

    def _basis(
        self, sample: Sample, variables: Variables, cells: Cells, notes: list[str]
    ) -> tuple[Folds | None, Basis, bool]:
        """Score single trials only if their numbers call for it."""
        if sample.n_trials is None:
            return None, "tensor", False
        counts = sample.n_trials[:, variables.places]
        noise = 1 / np.maximum(counts, 1)
        floors = [noise[rows] @ weights for rows, weights in cells.values()]
        mean = noise[variables.complete].mean()
        imbalance = np.ptp([*map(np.mean, floors)]) / (mean * variables.weight_per_side)
        permute = paired_test if variables.test.within else independent_test
        systematic = imbalance > agreement.FLOOR_SHOWS and (
            permute([own[None] for own in floors], 999, 0).p_value[0] <= SIGNIFICANCE
        )
        if not agreement.counts_matter(imbalance, systematic):
            return None, "tensor", False
        folds = self.folds
        sources = [(sample if folds is None else sample.with_trials()).source]
        basis, advice = agreement.choose_basis(
            sources, imbalance, systematic, self.fitted
        )
        if advice:
            means = _mean_counts(counts, cells)
            notes.append(f"The mean trial counts differ: {means}. {advice}")
        return folds, basis, advice == agreement.UNEQUAL_TRIALS

    def _tabulate(
        self,
        scores: xr.DataArray,
        samples: Mapping[str, np.ndarray],
        outcome: Outcome,
        congruence: np.ndarray,
    ) -> tuple[pd.DataFrame, xr.DataArray]:
        """Put the results under the model's component numbers.

        All that was scored counts in the correction, even what then has no partner in
        the model: which has one depends on the labels.
        """
        columns = {f"mean_{name}": own.mean(axis=1) for name, own in samples.items()}
        for name in ("statistic", "effect_size", "p_value", "p_corrected"):
            columns[name] = getattr(outcome, name)
        kinds = self.components.summary()["kind"]
        tested = kinds.index[congruence >= SAME_COMPONENT]
        table = pd.DataFrame(columns, index=scores["component"].to_numpy()).loc[tested]
        table = kinds.to_frame().join(table).assign(congruence=congruence)
        scores = scores.sel(component=tested.to_numpy())
        return table, scores.reindex(component=kinds.index.values)


def _mean_counts(counts: np.ndarray, cells: Cells) -> dict[str, Any]:
    """Return each cell's mean count or, with a contrast, those of its two sides."""
    found = {}
    for name, (rows, weights) in cells.items():
        sides = [side for side in (weights > 0, weights < 0) if side.any()]
        means = [round(float(counts[rows][:, side].mean()), 1) for side in sides]
        found[name] = means if len(means) > 1 else means[0]
    return found


def _cells(variables: Variables, kept: np.ndarray) -> Cells:
    test = variables.test
    if test.column is None:
        if kept.sum() < 2:
            raise ValueError(
                f"{kept.sum()} of the subjects have all of {test.conditions}. The test "
                "needs two or more."
            )
        alone = np.eye(len(test.conditions))
        return {name: (kept, alone[n]) for n, name in enumerate(test.conditions)}
    labels = variables.categories[test.column]
    order = test.levels.get(test.column) or sorted(set(labels), key=str.casefold)
    sizes = {name: n for name in order if (n := int(np.sum(labels[kept] == name)))}
    if len(sizes) < 2 or min(sizes.values()) < 2:
        raise ValueError(
            f"The groups have the sizes {dict(list(sizes.items())[:8])}. The test "
            "needs two groups or more, of two subjects or more. Check their spelling, "
            "or pass continuous=True for a score."
        )
    return {name: (kept & (labels == name), variables.weights[:, 0]) for name in sizes}
