"""The report's sections on tests, and on what the sites withheld."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from mne_fcncp.viz.labels import (
    effect_unit,
    listed,
    was_run,
)
from mne_fcncp.viz.markup import (
    bullets,
    figure_text,
    footnote,
    paragraph,
    table_html,
)

if TYPE_CHECKING:
    from mne_fcncp.decomposition.comparison import Comparison

SIZES_SHOW = (
    "The averages count the subjects at each electrode. Where caps differ, a site's "
    "number of subjects can follow from these counts, even if it was withheld."
)
_SMALL_CELL = (
    "A small cell is a set of subjects, such as a group at one site, that is smaller "
    "than min_cell in that site's policy."
)


def comparison_html(test: Comparison, sentences: list[str], figures: str) -> str:
    """Return a test's findings, notes and figures, and then its tables."""

    def interval(table: pd.DataFrame, prefix: str = "") -> pd.Series:
        ends = table.reindex(columns=[f"{prefix}ci_low", f"{prefix}ci_high"]).dropna()
        return pd.Series(
            [" to ".join(map(figure_text, pair)) for pair in ends.to_numpy(float)],
            ends.index,
        )

    def tidy(table: pd.DataFrame) -> pd.DataFrame:
        table = table.copy()
        for prefix in ("", "random_"):
            if f"{prefix}ci_low" in table:
                table[f"{prefix}ci_low"] = interval(table, prefix)
                table = table.drop(columns=f"{prefix}ci_high")
        return table.rename(columns=lambda name: name.replace("ci_low", "interval"))

    html = "".join(map(paragraph, sentences))
    if not was_run(test.table):
        return html + bullets(test.notes)
    html += bullets([*test.notes, *test.withheld]) + figures
    if test._of == "map":
        return html
    table = tidy(test.table)
    mixed = ["q", "i_squared", "p_heterogeneity", "random_estimate", "random_interval"]
    between = table.reindex(columns=mixed).dropna(how="all")
    # To leave room for the p-values, the sizes are only in the sentences.
    hidden = [*mixed, "n_subjects", "n_sites", "kind", "standard_error"]
    html += table_html(table.drop(columns=hidden, errors="ignore"))
    where = ", at each component's peak" * (test._of == "component")
    html += footnote(f"Values are in dB{where}." * (effect_unit(test) == "dB"))
    if not between.empty:
        html += "<h6>Differences between sites</h6>" + table_html(between)
    if test.by_site is not None and test.by_site["n_subjects"].notna().any():
        sites = table_html(tidy(test.by_site))
        html += f'<details class="mb-3"><summary>Each site</summary>{sites}</details>'
    return html


def withheld(by_policy: list[str], results: Mapping[str, Comparison]) -> list[str]:
    """Say what was withheld: each thing once, with the tests that it concerns."""
    tests: dict[str, list[str]] = {}
    for name, test in results.items():
        for text in test.withheld:
            tests.setdefault(text, []).append(f'"{name}"')
    return [
        *dict.fromkeys(by_policy),
        *(
            f"In the test{'s' * (len(names) > 1)} {listed(names)}: {text}"
            for text, names in sorted(tests.items(), key=lambda item: len(item[1]))
        ),
    ]


def withheld_html(sentences: list[str]) -> str:
    """Return the section that lists them."""
    note = _SMALL_CELL * any("small cell" in text for text in sentences)
    return bullets(sentences) + footnote(note)
