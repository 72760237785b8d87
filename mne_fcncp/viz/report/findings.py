"""What a test found, in the sentences of a results section."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mne_fcncp.solvers.match_significance import SIGNIFICANCE
from mne_fcncp.viz.focus import Focus
from mne_fcncp.viz.labels import (
    count,
    effect_unit,
    in_text,
    levels_of,
    listed,
    sample_text,
    was_run,
)
from mne_fcncp.viz.markup import figure_text, p_text

if TYPE_CHECKING:
    from mne_fcncp.decomposition.comparison import Comparison


def findings(test: Comparison, peaks: Mapping[int, str]) -> list[str]:
    """Return a sentence for each row. ``peaks`` say where each component is largest."""
    if not was_run(test.table):
        see = ': see "What was withheld"' * bool(test.withheld)
        return [f"The test was not run{see}."]
    if test._of == "map":
        return [_of_map(test)]
    return [_of_row(test, key, peaks) for key in test.table.index]


def verdict(test: Comparison, peaks: Mapping[int, str]) -> str:
    """Return the findings in short: of several, only those with an effect."""
    sentences, p_values = findings(test, peaks), test.table.get("p_corrected")
    if len(sentences) == 1:
        return " ".join(sentences)
    if p_values.isna().all():
        return "The test gave no p-value: see its section."
    found = [s for s, p in zip(sentences, p_values, strict=True) if p < SIGNIFICANCE]
    if n_others := int((p_values >= SIGNIFICANCE).sum()):
        others = f"any of the {n_others} {'other ' * bool(found)}{test._of}s"
        if n_others == 1:
            others = f"the other {test._of}" if found else f"the {test._of} tested"
        sample = sample_text(test.table[p_values >= SIGNIFICANCE])
        found.append(f"There was no significant effect in {others}{sample}.")
    if n_untested := int(p_values.isna().sum()):
        found.append(f"{count(n_untested, test._of)} could not be tested.")
    return " ".join(found)


def _of_row(test: Comparison, key: Any, peaks: Mapping[int, str]) -> str:
    row, levels = test.table.loc[key], levels_of(test)
    place = f"component {key}" + f" (peak at {peaks.get(key)})" * (key in peaks)
    if test._of == "region":
        place = f"the region {key}"
        if key in test.regions:
            place += f" ({Focus.of_region(test.regions[key])})"
    if pd.isna(row["statistic"]):
        return f"{place[0].upper()}{place[1:]} could not be tested."
    p_value, facts = row["p_corrected"], []
    claim = _differed(test, p_value)
    if len(levels) < 3:
        estimate = row.get("estimate")
        if estimate is None:  # a permutation test
            estimate = row[f"mean_{levels[0]}"] - row[f"mean_{levels[1]}"]
        if p_value >= SIGNIFICANCE:
            what = " minus ".join(levels) or "slope"
            facts.append(_sized(test, f"{what} = {figure_text(float(estimate))}"))
        else:
            claim = _change(test, estimate)
        if pd.notna(row.get("ci_low")):
            ends = (figure_text(float(row[end])) for end in ("ci_low", "ci_high"))
            facts.append(f"95% CI {' to '.join(ends)}")
    elif pd.notna(row[f"mean_{levels[0]}"]):
        means = [figure_text(float(row[f"mean_{level}"])) for level in levels]
        facts.append(_sized(test, f"means {listed(means)}"))
    facts += [*_statistics(test, row), *_p_values(test, row), _sample(test, key)]
    return f"In {place}, {_scope(test)}{claim} ({', '.join(filter(None, facts))})."


def _of_map(test: Comparison) -> str:
    key, row = test.table.index[0], test.table.iloc[0]
    facts = ", ".join(filter(None, [*_p_values(test, row), _sample(test, key)]))
    if pd.isna(p_value := row["p_corrected"]):
        return f"The whole map could not be judged ({facts}): see the test's notes."
    text = f"Over the whole map, {_scope(test)}{_differed(test, p_value)} ({facts})."
    if p_value >= SIGNIFICANCE or test.maps is None:
        return text
    maps = test.maps.sortby(["frequency", "time"])
    focus = Focus.of_t(maps["t"])
    estimate = focus.mean(maps["estimate"].sel(channel=list(focus.weights))).item()
    return (
        f"{text} This shows that there is an effect, and not where. As a description "
        f"only: where t was strongest ({focus}), {_change(test, estimate)}."
    )


def _scope(test: Comparison) -> str:
    """Say on which conditions groups were compared, and what was adjusted for."""
    outcome, covariates = (test._design.get(k) for k in ("outcome", "covariates"))
    outcome = (outcome or "").removeprefix("+1 ").replace(" -1 ", " minus ")
    text = f"for {outcome}, " * bool(outcome)
    return text + (f"adjusted for {listed(covariates)}, " if covariates else "")


def _column(test: Comparison) -> str:
    return test._design.get("column") or "the variable"


def _sized(test: Comparison, size: str, words: str = "") -> str:
    """Put any dB before the ``words`` that follow a size, or the measure after them."""
    if (unit := effect_unit(test)) == "dB":
        return f"{size} dB{words}"
    return f"{size}{words} in {in_text(unit)}"


def _differed(test: Comparison, p_value: float) -> str:
    """Say whether there was an effect, without its direction."""
    if not (levels := levels_of(test)):
        how = "not significantly " * bool(p_value >= SIGNIFICANCE)
        return f"the response was {how}related to {_column(test)}"
    if pd.isna(p_value):
        return f"{listed(levels)} were compared"
    verb = "differed" if p_value < SIGNIFICANCE else "did not differ significantly"
    return f"{listed(levels)} {verb}"


def _change(test: Comparison, estimate: float) -> str:
    size = figure_text(abs(float(estimate)))
    if levels := levels_of(test):
        direction = "higher" if estimate > 0 else "lower"
        return _sized(test, f"{levels[0]} was {size}", f" {direction} than {levels[1]}")
    direction = "rose" if estimate > 0 else "fell"
    return (
        f"the response {direction} by {_sized(test, size)} per unit of {_column(test)}"
    )


def _statistics(test: Comparison, row: pd.Series) -> list[str]:
    n_levels = len(levels_of(test))
    name, dfs, size = "t", [], "g" if test._design.get("column") else "dz"
    if n_levels > 2:
        name, dfs, size = "F", [n_levels - 1], "\N{GREEK SMALL LETTER ETA}²"
        size = "partial " * ("df" in row or not test._design.get("column")) + size
    elif not n_levels:
        size = "partial r"
    if "df" in row:
        name += f"({', '.join(f'{round(df, 1):g}' for df in [*dfs, row['df']])})"
    values = {name: row["statistic"]}
    if test._design:
        values[size] = row["effect_size"]
    return [
        f"{name} = " + f"{value:.2f}".replace("-", "\N{MINUS SIGN}")
        for name, value in values.items()
        if np.isfinite(value)
    ]


def _p_values(test: Comparison, row: pd.Series) -> list[str]:
    if pd.isna(row["p_corrected"]):
        return ["no p-value"]
    plain = p_text(row["p_value"], "permutation p" if "n" in test._design else "p")
    return [plain, p_text(row["p_corrected"], "corrected p") * (len(test.table) > 1)]


def _sample(test: Comparison, key: Any) -> str:
    if "n" in test._design:
        return f"n = {test._design['n']}"
    return sample_text(test.table.loc[[key]]).strip(" ()")
