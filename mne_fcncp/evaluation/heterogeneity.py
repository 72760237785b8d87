"""How far the sites' own effects disagree, and the effect in a population of sites."""

from collections.abc import Sequence

import numpy as np
from scipy import optimize

from mne_fcncp.evaluation.small_samples import StandIn, heterogeneity_p
from mne_fcncp.federation.effects import messages as m
from mne_fcncp.federation.effects.least_squares import invert
from mne_fcncp.messaging.sums import Totals

# What a site that is in a component's test has named: its sizes, and its effect on it.
Named = tuple[m.Summary, m.OwnEffect | str]


def heterogeneity(
    totals: Totals, pooled: StandIn, named: Sequence[Named]
) -> dict[str, float]:
    """Return Cochran's Q of one component, with I squared and its p-value."""
    if (n_effects := int(totals["n_effects"])) < 2:
        return {}
    q = max(totals["wbb"] - totals["wb"] @ invert(totals["w"])[0] @ totals["wb"], 0)
    expected = pooled.n_tested * (n_effects - 1)
    sized = [(own, effect) for own, effect in named if own.n_subjects]
    sites, errors = [], []
    for own, effect in sized:
        site = stand_in(own, pooled)
        if isinstance(effect, m.OwnEffect):
            sites.append(site.feasible())
            errors.append(effect.standard_error)
        elif pooled.n_tested > 1 and site.spare >= 0:  # such effects are never named
            sites.append(site)
    if len(sites) != n_effects:
        rest = totals["n"] - sum(own.n_subjects or 0 for own, _ in sized)
        share = rest / totals["n"] / max(totals["n_sites"] - len(sized), 1)
        even = pooled._replace(sizes=tuple(round(n * share) for n in pooled.sizes))
        sites, errors = (sites + [even.feasible()] * n_effects)[:n_effects], []
    return {
        "q": q,
        "i_squared": 1 - expected / max(q, expected),
        "p_heterogeneity": heterogeneity_p(q, sites, errors),
    }


def stand_in(own: m.Summary, pooled: StandIn) -> StandIn:
    """Return the shape of a site that has named its size."""
    site = pooled._replace(sizes=tuple(own.groups.values()) or (own.n_subjects or 0,))
    if own.df:  # which tells how many of the covariates vary here
        bare = site._replace(n_covariates=0)
        site = site._replace(n_covariates=max(bare.spare + 1 - own.df, 0))
    return site


def random_effects(effects: Sequence[m.OwnEffect]) -> tuple[float, float]:
    """Return Paule and Mandel's estimate, and its modified Hartung-Knapp error.

    The variance between sites is that at which Q equals its degrees of freedom, or 0 if
    Q is less already. Hartung and Knapp's factor is then 1 or less, and is taken as 1.
    """
    unit = min(effect.standard_error for effect in effects)
    estimates = np.array([effect.estimate for effect in effects]) / unit
    variances = np.square([effect.standard_error / unit for effect in effects])

    def excess(between: float) -> float:
        weights = 1 / (variances + between)
        mean = np.average(estimates, weights=weights)
        return weights @ (estimates - mean) ** 2 - (len(effects) - 1)

    between = 0.0
    if excess(0) > 0:  # at twice the estimates' own variance, Q is half as much at most
        between = optimize.brentq(excess, 0, 2 * estimates.var(ddof=1), maxiter=500)
    weights = 1 / (variances + between)
    return unit * np.average(estimates, weights=weights), unit * weights.sum() ** -0.5
