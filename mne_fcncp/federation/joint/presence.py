"""Whether a site has a component, judged on trials that the fit did not see."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mne_fcncp.federation.joint.responses import is_majority
from mne_fcncp.federation.joint.rules import LEAK, LEAST_COVERAGE, N_SEARCHES
from mne_fcncp.federation.joint.site_data import LEFT_OUT_GROUPS
from mne_fcncp.solvers.evidence import (
    CUMULANTS,
    SKEWNESS,
    Evidence,
    beyond_neighbours,
    p_value,
)
from mne_fcncp.solvers.model import Stack
from mne_fcncp.tensors.loadings import NOT_REPRODUCED

PRESENT, NOT_FOUND = "present", "not found"
NOT_MEASURABLE = "not measurable here"
NEEDS_TRIALS, FEW_TRIALS = "not tested: no single trials", "not tested: too few trials"
OTHER_SIGN = "found with the other sign"
KEPT = "known to the site only"

# Two searches leave out each trial, so a pair of trials is in four tests at most. The
# dB of a single trial are in two, and their part in the others' fits may double that.
_N_TESTS_OF_A_TERM = 2 * LEFT_OUT_GROUPS.sum(axis=0).max()


def p_values_of(evidence: Evidence, profiles: Sequence[Stack]) -> np.ndarray:
    """Test each component of a batch over a site's rows: (n_models, rank)."""
    beyond = beyond_neighbours(evidence, profiles, LEAK)
    return p_value(*(getattr(beyond, name).sum(axis=-1) for name in CUMULANTS))


def in_searches(
    evidence: Evidence, searches: Sequence[Stack], stand_ins: np.ndarray, signed: bool
) -> np.ndarray:
    """Test each component by its ``stand_ins``, on the trials that they left out.

    The searches' statistics are added up. The p-value is NaN unless most searches
    have found the component.
    """
    beyond, found = beyond_neighbours(evidence, searches, LEAK), stand_ins >= 0
    statistic, variance = (
        (values[np.arange(N_SEARCHES), stand_ins] * found[..., None]).sum(axis=1)
        for values in (beyond.statistic, beyond.variance)
    )
    variance *= _N_TESTS_OF_A_TERM
    # A row's phase consistency is at most as skewed as a single point's.
    third = 0 * variance if signed else SKEWNESS * variance**1.5
    combined = p_value(*(rows.sum(axis=1) for rows in (statistic, variance, third)))
    return np.where(is_majority(found.mean(axis=1)), combined, np.nan)


def verdicts(
    n_flips: int | None, p_values: np.ndarray, coverage: np.ndarray, level: float
) -> list[str]:
    """Put each component's test into words. A NaN p-value means it had no stand-in.

    ``n_flips`` is the number of signs that the test can flip, or None without trials.
    """
    if n_flips is None:
        return [NEEDS_TRIALS] * len(coverage)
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
