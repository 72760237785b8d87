"""What a statistic is in pure noise, when its variances come from few subjects.

Cochran's Q and a robust F follow their textbook laws only in large samples. Welch's and
Johansen's expansions mend that in part, and fail for many sites or several conditions.
So the laws are simulated, on stand-ins of the sites' sizes with normal scores. A draw
gives the factor by which estimating the variances changes the statistic. That factor is
independent of the statistic with known variances, which is chi squared, so a p-value is
a mean of chi-squared tails: smooth, without a floor, and the textbook's in the limit.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from mne_fcncp.solvers.match_significance import SIGNIFICANCE

# These leave a p-value of 0.05 uncertain by about 0.002. The factors of a large sample
# vary little, so it gets fewer draws, of this many numbers in all.
_MOST_DRAWS, _LEAST_DRAWS, _NUMBERS_DRAWN = 4000, 100, 300_000
# A robust test keeps its usual degrees of freedom unless it errs more often than this,
# which is beyond what the draws' own error could give.
_TOO_OFTEN = 0.055


class StandIn(NamedTuple):
    """A sample's shape: the ``sizes`` of its groups, or its one size if it has none.

    ``n_contrasts`` is of conditions within subjects, and 0 for groups or a score.
    """

    sizes: tuple[int, ...]
    n_covariates: int
    n_contrasts: int = 0

    @property
    def n_tested(self) -> int:
        """How many numbers the effect has."""
        return self.n_contrasts or max(len(self.sizes) - 1, 1)

    @property
    def spare(self) -> int:
        """How many more covariates would still leave the effect's error known."""
        if min(self.sizes) < 2:
            return -1
        residuals = 0 if self.n_contrasts else 1
        return sum(self.sizes) - 1 - self.n_tested - residuals - self.n_covariates

    def feasible(self) -> "StandIn":
        """Return the nearest shape in which the effect has an error."""
        least = 2 if len(self.sizes) > 1 else max(self.n_tested + 1, 3)
        sizes = [max(size, least) for size in self.sizes]
        grown = self._replace(sizes=tuple(sizes))
        return grown._replace(n_covariates=self.n_covariates + min(grown.spare, 0))


class _Draws(NamedTuple):
    """Effects, (n_draws, n_tested, 1), and their estimated and true precisions."""

    effects: np.ndarray
    estimated: np.ndarray
    known: np.ndarray


def heterogeneity_p(
    q: float, sites: Sequence[StandIn], errors: Sequence[float] = ()
) -> float:
    """Return the chance of a Cochran's Q this large, if the sites' effects are equal.

    Without each site's standard error, scores are taken to vary equally at all.
    """
    n_draws, drawn = _n_draws(sites), []
    ordered = sorted(zip(sites, errors or [0.0] * len(sites), strict=True))
    for seed, (site, error) in enumerate(ordered):
        effects, estimated, known = _draw(site, n_draws, seed)
        scale = error / max(errors) * np.sqrt(np.median(estimated)) if errors else 1.0
        drawn.append((effects * scale, estimated / scale**2, known / scale**2))
    effects, estimated, known = map(np.array, zip(*drawn, strict=True))
    factors = _cochran(effects, estimated) / _cochran(effects, known)
    return _tail(q, factors, sites[0].n_tested * (len(sites) - 1))


@lru_cache(256)
def robust_df(sample: StandIn, df: int) -> float:
    """Return ``df``, or fewer if a robust test of such groups errs too often.

    A small group's variance rests on its own subjects, however many the others have.
    """
    effects, estimated, known = _draw(sample, _n_draws([sample]), 0)
    factors, size = _form(effects, estimated) / _form(effects, known), sample.n_tested

    def rate(df: float) -> float:
        return _tail(size * special.fdtri(size, df, 1 - SIGNIFICANCE), factors, size)

    if rate(df) <= _TOO_OFTEN:
        return df
    return round(optimize.brentq(lambda df: rate(df) - SIGNIFICANCE, 0.5, df), 1)


def _n_draws(samples: Sequence[StandIn]) -> int:
    largest = max(sum(s.sizes) * (s.n_covariates + s.n_tested + 1) for s in samples)
    return min(max(_NUMBERS_DRAWN // largest, _LEAST_DRAWS), _MOST_DRAWS)


def _tail(statistic: float, factors: np.ndarray, df: int) -> float:
    return float(special.chdtrc(df, statistic / factors).mean())


def _form(effects: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    return (effects * (precisions @ effects)).sum(axis=(-2, -1))


def _cochran(effects: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    mean = np.linalg.solve(precisions.sum(axis=0), (precisions @ effects).sum(axis=0))
    return _form(effects - mean, precisions).sum(axis=0)


@lru_cache(64)
def _draw(sample: StandIn, n_draws: int, seed: int) -> _Draws:
    """Fit noise as `least_squares` fits scores, on covariates that are noise too."""
    rng, n, size = np.random.default_rng(seed), sum(sample.sizes), sample.n_tested
    if sample.n_contrasts:
        df = n - 1 - sample.n_covariates
        residuals = rng.standard_normal((n_draws, df, size))
        estimated = n * df * np.linalg.inv(residuals.mT @ residuals)
        known = np.broadcast_to(n * np.eye(size), estimated.shape)
        return _Draws(rng.normal(0, n**-0.5, (n_draws, size, 1)), estimated, known)
    columns = rng.standard_normal((n_draws, n, sample.n_covariates + size + 1))
    if len(sample.sizes) > 1:
        members = np.repeat(np.eye(size + 1, size), sample.sizes, axis=0)
        columns[..., -size - 1 : -1] = members
    columns -= columns.mean(axis=1, keepdims=True)
    x, y = columns[..., :-1], columns[..., -1:]
    pull = x @ np.linalg.inv(x.mT @ x)
    coefficients, tested = pull.mT @ y, pull[..., -size:]
    free = 1 - 1 / n - np.vecdot(pull, x)[..., None]
    scaled = tested * (y - x @ coefficients) / free
    estimated, known = (
        np.linalg.pinv(v.mT @ v, hermitian=True) for v in (scaled, tested)
    )
    return _Draws(coefficients[:, -size:], estimated, known)
