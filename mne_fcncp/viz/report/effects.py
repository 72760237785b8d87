"""The report's sections on tests, and on what the sites withheld."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from mne_fcncp.viz.labels import (
    count,
    listed,
    sample_text,
    was_run,
)
from mne_fcncp.viz.markup import (
    bullets,
    figure_text,
    footnote,
    p_text,
    paragraph,
    table_html,
)

if TYPE_CHECKING:
    from mne_fcncp.decomposition.comparison import Comparison

_SMALL_CELL = (
    "A small cell is a set of subjects, such as a group at one site, that is smaller "
    "than min_cell in that site's policy."
)


def verdict(name: str, table: pd.DataFrame) -> str:
    """Say in a sentence what a test found."""
    tested = table["p_corrected"].dropna()
    if tested.empty:
        return f'The test "{name}" could not be made for any component.'
    found = [f"component {n} ({p_text(p, 'p')})" for n, p in tested.items() if p < 0.05]
    effects = f"an effect in {listed(found)}" if found else "no effect at p < 0.05"
    return (
        f'The test "{name}"{sample_text(table)} found {effects}, corrected for '
        f"{count(len(table), 'component')}."
    )


def comparison_html(test: Comparison) -> str:
    """Return a test's method, tables and notes."""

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

    if not was_run(test.table):
        see = ': see "What was withheld"' * bool(test.withheld)
        return paragraph(f"The test was not run{see}.") + bullets(test.notes)
    table = tidy(test.table)
    mixed = ["q", "i_squared", "p_heterogeneity", "random_estimate", "random_interval"]
    between = table.reindex(columns=mixed).dropna(how="all")
    html = paragraph(test.method)
    # To leave room for the p-values, sizes that all rows share are said once, and the
    # kinds only with the components.
    sizes = table.filter(["n_subjects", "n_sites"])
    said = list(sizes) if len(sizes.drop_duplicates()) == 1 else []
    if said and (sample := sample_text(table)):
        html += paragraph(f"Tested: {sample.strip(' ()')}.")
    if test._in_decibels:
        html += paragraph("Scores are in dB, at each component's peak.")
    hidden = [*mixed, *said, "kind", "standard_error"]
    html += table_html(table.drop(columns=hidden, errors="ignore"))
    if not between.empty:
        html += "<h6>Differences between sites</h6>" + table_html(between)
    if test.by_site is not None and test.by_site["n_subjects"].notna().any():
        sites = table_html(tidy(test.by_site))
        html += f'<details class="mb-3"><summary>Each site</summary>{sites}</details>'
    return html + bullets([*test.notes, *test.withheld])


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
