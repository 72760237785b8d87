"""Whether a site has a component, judged on trials that the fit did not see."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mne_fcncp.solvers.batch import Stack
from mne_fcncp.solvers.evidence import by_flips, neighbours, p_value
from mne_fcncp.tensors.folds import Folds

# The chance that noise alone puts a "present" anywhere in the table.
LEVEL = 0.05
PRESENT, NOT_FOUND = "present", "not found"
NOT_MEASURABLE, NOT_REPRODUCED = "not measurable here", "does not reproduce"
NEEDS_TRIALS, FEW_TRIALS = "not tested: no single trials", "not tested: too few trials"
KEPT = "known to the site only"

# A site whose electrodes reach less of a map's peak than this cannot see the component.
LEAST_COVERAGE = 0.3
# No response is exactly of rank one, so this share of a neighbour may leak in.
_LEAK = 0.25


def presence_p_values(folds: Folds, profiles: Sequence[Stack]) -> np.ndarray:
    """Test each component of a batch on the even trials: (n_models, rank)."""
    evidence = by_flips(folds.tensor("even"), folds.groups, folds.n_pairs, profiles)
    statistic = evidence.statistic.sum(axis=-1) - _LEAK * neighbours(evidence, profiles)
    return p_value(
        statistic, evidence.variance.sum(axis=-1), evidence.third.sum(axis=-1)
    )


def verdicts(
    folds: Folds | None, p_values: np.ndarray, coverage: np.ndarray, level: float
) -> list[str]:
    """Put each component's test into words. A NaN p-value means it had no partner."""
    if folds is None:
        return [NEEDS_TRIALS] * len(coverage)
    n_groups = folds.groups.any(axis=(2, 3, 4, 5)).sum(axis=1)
    n_flips = np.maximum(n_groups - 1, 0).sum()
    cases = {
        NOT_MEASURABLE: coverage < LEAST_COVERAGE,
        NOT_REPRODUCED: np.isnan(p_values),
        FEW_TRIALS: np.full(len(coverage), n_flips < -np.log2(level)),
        PRESENT: p_values < level,
    }
    return np.select(list(cases.values()), list(cases), NOT_FOUND).tolist()


def as_truth(results: pd.DataFrame) -> pd.DataFrame:
    """Turn a table of verdicts into one of bool, with NA where nothing is known."""
    unknown = results.isin([NEEDS_TRIALS, FEW_TRIALS, KEPT])
    present = results.isin([PRESENT])
    return (
        present.astype("boolean").mask(unknown) if unknown.any(axis=None) else present
    )
