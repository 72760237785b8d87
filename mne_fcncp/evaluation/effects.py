"""From the totals of a regression to its tables and its description."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from mne_fcncp.decomposition.comparison import Comparison
from mne_fcncp.evaluation.heterogeneity import (
    Named,
    heterogeneity,
    random_effects,
    stand_in,
)
from mne_fcncp.evaluation.small_samples import StandIn, robust_df
from mne_fcncp.federation.effects import messages as m
from mne_fcncp.federation.effects.coordinator import may_be_named, reserved, tested
from mne_fcncp.federation.effects.design import n_tested
from mne_fcncp.federation.effects.least_squares import (
    Effect,
    effect_of,
    invert,
    is_estimable,
)
from mne_fcncp.federation.effects.spec import PlannedTest
from mne_fcncp.messaging.sums import Totals
from mne_fcncp.viz.labels import count, listed, was_run

_ESTIMATE = ["estimate", "standard_error", "ci_low", "ci_high"]
_TEST = ["statistic", "df", "effect_size", "p_value", "p_corrected"]
_ACROSS = ["q", "i_squared", "p_heterogeneity"]
_RANDOM = ["random_estimate", "random_ci_low", "random_ci_high"]
# What noise floors spoil, besides the estimates that they shift.
_INFERENCE = [
    "ci_low",
    "ci_high",
    "p_value",
    "p_corrected",
    "p_heterogeneity",
    *_RANDOM,
]
NOT_RUN = "The test was not run."
SCORES = {
    "tensor": "Scores are of the measure over all trials",
    "whole": "Scores are of unclipped pairwise phase consistency",
    "even": "Since trial counts are unequal, scores are of held-out trials (as "
    "unclipped pairwise phase consistency or, for ERSP, as dB from each trial's own "
    "baseline), on components fitted to the other trials",
}


def conclude(
    test: PlannedTest,
    number: int,
    outcome: m.Publish,
    own: Mapping[str, m.Summary | None],
) -> Comparison:
    """Return one test's result. ``own`` are summaries that only this party has."""
    plan, totals = outcome.plans[number], m.totals_of(outcome.totals, number)
    numbers = range(len(totals["informed"]))
    index = pd.Index(test.regions or numbers, name=test.kind)
    levels = test.compared(plan.levels)
    means = [f"mean_{level}" for level in levels]
    named = {s: e.summaries[number] for s, e in outcome.sites.items() if e.summaries}
    by_component = [{k: v[n] for k, v in totals.items()} for n in numbers]
    rows = [
        _row(test, plan, sums, means, _named_for(n, named))
        for n, sums in enumerate(by_component)
    ]
    columns = ["n_subjects", "n_sites", *means, *_ESTIMATE, *_TEST, *_ACROSS, *_RANDOM]
    table = pd.DataFrame(rows, index, columns, float)
    table = table.astype({"n_subjects": int, "n_sites": int})
    table["p_corrected"] = _holm(table["p_value"])
    if test.regions:
        table.insert(0, "kind", "region")

    by_site: Any = _by_site(
        index, list(outcome.sites), named | dict(own), plan, tested(totals)
    )
    if plan.biased:
        table[_INFERENCE] = by_site[["ci_low", "ci_high"]] = np.nan
    size = n_tested(test, plan.levels)
    has_design = any(is_estimable(sums["xx"], size) for sums in by_component)
    notes, withheld = _remarks(plan, totals, table, has_design)
    if test.regions:
        n_lacking = len(outcome.sites) - len(plan.absent) - table["n_sites"]
        notes += [
            f"The region {name!r} is tested without {count(n, 'site')}, for lack of "
            "its electrodes."
            for name, n in n_lacking[(n_lacking > 0) & (table["n_sites"] > 0)].items()
        ]
    if len(outcome.sites) < 2:
        table, by_site = table.drop(columns=["n_sites", *_ACROSS, *_RANDOM]), None
    method = NOT_RUN
    if was_run(table):
        withheld += _unnamed(plan, totals, [s for s in outcome.sites if s not in named])
        sized = {site for site, own in named.items() if own and own.n_subjects}
        method = _method(
            test,
            plan,
            levels,
            table,
            fewer_df=any(row.get("fewer_df") for row in rows),
            all_sized=sized >= outcome.sites.keys() - plan.absent,
        )
    design = test.described(levels)
    return Comparison(
        table, None, method, test.title, by_site, notes, withheld, _design=design
    )


def _named_for(component: int, named: Mapping[str, m.Summary | None]) -> list[Named]:
    pairs = [(own, own.effects[component]) for own in named.values() if own]
    return [(own, effect) for own, effect in pairs if effect != "not measurable here"]


def _unnamed(plan: m.Plan, totals: Totals, sites: list[str]) -> list[str]:
    """Say whose own figures a test lacks. ``sites`` gave no summaries."""
    if not may_be_named(totals):
        return [
            "No site's own effect or size is given: the totals minus the others' would "
            "give away those of a site that withholds its own."
        ]
    if silent := [repr(site) for site in sites if site not in plan.absent]:
        return [
            f"The summaries of {listed(silent)} are withheld. Their subjects are in "
            "the pooled effect and in Q, but not in a random-effects estimate."
        ]
    return []


def _holm(p_values: pd.Series) -> pd.Series:
    """Correct over all components, the untested too."""
    rising = p_values.sort_values()
    return (rising * np.arange(len(rising), 0, -1)).cummax().clip(upper=1)


def _row(
    test: PlannedTest,
    plan: m.Plan,
    totals: Totals,
    means: list[str],
    named: Sequence[Named],
) -> dict[str, Any]:
    row: dict[str, Any] = {"n_subjects": totals["n"], "n_sites": totals["n_sites"]}
    effect = effect_of(totals, n_tested(test, plan.levels), test.within)
    if effect is None:
        return row
    if not totals["no_means"]:
        row |= dict(zip(means, totals["sums"] / totals["counts"], strict=True))
    size, df = len(effect.estimate), float(effect.df)
    pooled = _pooled_shape(test, totals, size)
    row |= heterogeneity(totals, pooled, named)
    if test.has_groups:  # further sites' intercepts cost what covariates do
        n_others = pooled.n_covariates + int(totals["n_sites"]) - 1
        df = robust_df(pooled._replace(n_covariates=n_others).feasible(), effect.df)
        row["fewer_df"] = df < effect.df
    if size == 1:
        return row | _single(test, effect, df, totals) | _random(named)
    wald = effect.estimate @ invert(effect.covariance)[0] @ effect.estimate
    if test.within:  # Hotelling's
        share, df = wald / (wald + df), df - size + 1
        statistic = wald * df / (effect.df * size)
    else:
        share, statistic = _partial_share(effect, totals), wald / size
    p_value = stats.f.sf(statistic, size, df)
    return row | dict(zip(_TEST, [statistic, df, share, p_value], strict=False))


def _pooled_shape(test: PlannedTest, totals: Totals, size: int) -> StandIn:
    """Return the one sample whose groups tell as much as those within the sites do.

    In one sample of n, a group of k has the centred sum of squares k (1 - k / n).
    """
    n, rank = int(totals["n"]), invert(totals["xx"])[1]
    if not test.has_groups:
        return StandIn((n,), rank - 1, size * test.within)
    corner = totals["xx"][-size:, -size:]
    squares = np.sort([*corner.diagonal(), corner.sum()])[:-1]
    smaller = n / 2 * (1 - np.sqrt(np.maximum(1 - 4 * squares / n, 0)))
    sizes = [math.ceil(k - 0.25) for k in smaller]
    return StandIn((*sizes, n - sum(sizes)), rank - size)


def _single(
    test: PlannedTest, effect: Effect, df: float, totals: Totals
) -> dict[str, Any]:
    estimate, error = effect.estimate[0], effect.covariance[0, 0] ** 0.5
    standardised = estimate / effect.deviation
    if test.continuous:
        standardised = np.sign(estimate) * np.sqrt(_partial_share(effect, totals))
    elif test.has_groups:
        standardised *= 1 - 3 / (4 * effect.df - 1)
    t = estimate / error
    values = [t, df, standardised, 2 * stats.t.sf(abs(t), df)]
    return _interval(estimate, error, df) | dict(zip(_TEST, values, strict=False))


def _partial_share(effect: Effect, totals: Totals) -> float:
    """Return what the tested columns explain of that which the others leave."""
    size = len(effect.estimate)
    corner = invert(totals["xx"])[0][-size:, -size:]
    explained = effect.estimate @ invert(corner)[0] @ effect.estimate
    return explained / (explained + totals["squares"][0, 0])


def _interval(estimate: float, error: float, df: float | None) -> dict[str, float]:
    half = error * (stats.t.ppf(0.975, df) if df else stats.norm.ppf(0.975))
    values = [estimate, error, estimate - half, estimate + half]
    return dict(zip(_ESTIMATE, values, strict=True))


def _random(named: Sequence[Named]) -> dict[str, float]:
    effects = [effect for _, effect in named if isinstance(effect, m.OwnEffect)]
    if len(effects) < 2:
        return {}
    found = _interval(*random_effects(effects), len(effects) - 1)
    return {name: found[name.removeprefix("random_")] for name in _RANDOM}


def _by_site(
    tested_on: pd.Index,
    sites: list[str],
    named: Mapping[str, m.Summary | None],
    plan: m.Plan,
    is_tested: np.ndarray,
) -> pd.DataFrame:
    index = pd.MultiIndex.from_product([tested_on, pd.Index(sites, name="site")])
    rows, counts = [], {"n_subjects": "Int64"}
    for component, site in itertools.product(range(len(tested_on)), sites):
        row: dict[str, Any] = {
            "status": "left out" if site in plan.absent else "withheld"
        }
        if own := named.get(site):
            sizes = {f"n_{group}": size for group, size in own.groups.items()}
            row |= sizes | {"n_subjects": own.n_subjects}
            counts |= dict.fromkeys(sizes, "Int64")
            if isinstance(effect := own.effects[component], str):
                row["status"] = effect if is_tested[component] else "not tested"
            else:
                row |= _interval(effect.estimate, effect.standard_error, _own_df(own))
                row["status"] = "estimated"
        rows.append(row)
    table = pd.DataFrame(rows, index, ["status", *counts, *_ESTIMATE])
    return table.astype(counts | dict.fromkeys(_ESTIMATE, "float64"))


def _own_df(own: m.Summary) -> float | None:
    if not own.df or not own.groups:
        return own.df
    return robust_df(stand_in(own, StandIn((), 0)).feasible(), own.df)


def refitted(basis: m.Basis) -> str:
    """Say how the fit differs in which a component has to be found again."""
    return (
        "to a part of the trials" if basis == "even" else "without the condition labels"
    )


def _remarks(
    plan: m.Plan, totals: Totals, table: pd.DataFrame, has_design: bool
) -> tuple[list[str], list[str]]:
    """Return the notes and what was withheld, with why components are untested.

    A test that has no design left, once sites have withheld subjects, has that reason.
    """
    lost, kept_back = totals["lost"] > 0, reserved(totals)
    poor = table["statistic"].isna().to_numpy() & (has_design or not plan.withheld)
    reasons = {
        f"not found again in a fit {refitted(plan.basis)}": lost,
        "too few subjects can be scored, or their scores do not vary": (
            poor & ~lost & ~kept_back
        ),
    }
    notes = plan.notes + [
        f"{_untested(table.index[which])}: {reason}."
        for reason, which in reasons.items()
        if which.any()
    ]
    if table.empty:
        notes.append(
            "The model has no component that the sites share, so none is tested."
        )
    withheld = list(plan.withheld)
    if (kept_back := kept_back & ~lost).any():
        withheld.append(
            f"{_untested(table.index[kept_back])}: the effect would be that of one "
            "site, which withholds its own."
        )
    return notes, withheld


def _untested(rows: pd.Index) -> str:
    names = listed([*map(repr, rows.tolist())])
    if len(rows) == 1:
        return f"{str(rows.name).capitalize()} {names} is not tested"
    return f"The {rows.name}s {names} are not tested"


def _method(
    test: PlannedTest,
    plan: m.Plan,
    levels: list[str],
    table: pd.DataFrame,
    *,
    fewer_df: bool,
    all_sized: bool,
) -> str:
    across = "n_sites" in table
    single, covariates = len(levels) < 3, ", ".join(test.covariates)
    if test.within:
        model = "Paired t" if single else "Hotelling's T squared, as F,"
        model += f" of {test.outcome}" + ", with the sites' subjects pooled" * across
        model += f", adjusted for {covariates}" * bool(covariates)
        model += " (centred within sites)" * (bool(covariates) and across)
        size = "Cohen's dz" if single else "partial eta squared"
    else:
        groups = (" minus " if single else ", ").join(levels)
        model = f"Least squares of {test.outcome} on {test.column}"
        model += f" ({groups})" * bool(groups) + f", {covariates}" * bool(covariates)
        model += " and an intercept per site" * across
        model += ", with HC3 standard errors (MacKinnon and White, 1985) and "
        model += "a t test" if single else "an F test"
        model += (
            ", whose degrees of freedom were lowered until simulated groups of these "
            "unequal sizes gave 5% false findings"
        ) * fewer_df
        size = "Hedges' g" if single else "partial eta squared"
        size = "the partial correlation" if test.continuous else size
    sentences = [
        f"{model}; the effect size is {size}",
        SCORES[plan.basis],
        f"Family-wise error over {test.kind}s is controlled by Holm's method "
        "(Holm, 1979)",
    ]
    if across and table["q"].notna().any():
        sentences.append(
            "Heterogeneity is Cochran's Q of the sites' own effects, and I squared "
            "(Higgins and Thompson, 2002); the p-value of Q is by a parametric "
            "bootstrap, which allows for the sites' small samples"
            + ", with the sites that withheld their sizes taken as equal"
            * (not all_sized)
        )
    if across and table["random_estimate"].notna().any():
        sentences.append(
            "Random effects use an iterated variance between sites (Paule and Mandel, "
            "1982) and a modified t interval (Knapp and Hartung, 2003)"
        )
    return ". ".join(sentences) + "."
