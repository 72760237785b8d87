"""Models and components as HTML, in which users' text stays text."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandas.api.types import is_number

from mne_fcncp.viz.labels import (
    count,
    extent,
    number,
)

if TYPE_CHECKING:
    from mne_fcncp.decomposition import Components

# The last two stop notebooks from reading dollar signs in names as mathematics.
_CLASSES = "table table-sm table-hover w-auto small tex2jax_ignore mathjax_ignore"
_CELL = "padding-right: 1.2em; text-align: {}"
PROSE = 'style="max-width: 52em; overflow-wrap: anywhere"'
_SHORT = 24  # characters in a cell that stays on one line
_MOST_ROWS = 60  # in a notebook
_HEADERS = {
    "peak_frequency": "Peak frequency (Hz)",
    "peak_time": "Peak time (s)",
    "change": "Change (dB)",
    "p_value": "p",
    "n_sites": "Sites",
    "n_subjects": "Subjects",
    "p_corrected": "Corrected p",
    "df": "df",
    "interval": "95% CI",
    "q": "Q",
    "i_squared": "I\N{SUPERSCRIPT TWO}",
    "p_heterogeneity": "p of Q",
    "random_estimate": "Random-effects estimate",
    "random_interval": "95% CI",
}
_TWO_DECIMALS = (
    "strength",
    "relative_weight",
    "agreement",
    "congruence",
    "map_correlation",
    "statistic",
    "effect_size",
    "q",
    "restart_stability",
    "resample_stability",
)


def components_html(components: Components) -> str:
    """Describe one site's components for a notebook."""
    facts = {
        "Site": components.site,
        "Measure": components.measure,
        "Tensor": tensor_shape(components),
        "Components": f"{len(components)}, {components._coupled}",
    }
    return titled("Components", facts_html(facts) + summary_html(components))


def parameters(model: Any) -> dict[str, str]:
    """Return an estimator's parameters as they would be typed."""
    return {name: repr(value) for name, value in model.get_params(deep=False).items()}


def tensor_shape(components: Components) -> str:
    """Return the axes of the tensor behind ``components``."""
    axes = [extent(*item) for item in components.coords.items()]
    return " \N{MULTIPLICATION SIGN} ".join(axes)


def facts_html(facts: Mapping[str, str | None]) -> str:
    """Return a table of names and their values, leaving out those that are None."""
    rows = "".join(
        f'<tr><th scope="row" style="text-align: left; padding-right: 1em">'
        f'{escape(name)}</th><td style="text-align: left">{escape(value)}</td></tr>'
        for name, value in facts.items()
        if value is not None
    )
    return f'<table class="{_CLASSES}">{rows}</table>'


def table_html(table: pd.DataFrame) -> str:
    """Return a table with its index, leaving out empty columns."""
    table = table.dropna(axis="columns", how="all")
    if "relative_weight" in table:  # once, in the place of its former name
        table = table.drop(columns="relative_weight")
        table = table.rename(columns={"strength": "relative_weight"})
    names = list(map(str, [*table.index.names, *table.columns]))
    styles = [_CELL.format("left")] * table.index.nlevels + [
        _CELL.format("right" if any(map(is_number, column.dropna())) else "left")
        for _, column in table.items()
    ]
    head = "".join(
        f'<th scope="col" style="{style}">{escape(_header(name))}</th>'
        for name, style in zip(names, styles, strict=True)
    )
    body = ""
    for index, values in zip(table.index, table.to_numpy(dtype=object), strict=True):
        row = [*(index if isinstance(index, tuple) else [index]), *values]
        cells = "".join(
            _cell_html(_cell(name, value), style)
            for name, value, style in zip(names, row, styles, strict=True)
        )
        body += f"<tr>{cells}</tr>"
    return (
        f'<div style="overflow-x: auto"><table class="{_CLASSES}">'
        f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>"
    )


def p_text(value: float, name: str = "") -> str:
    """Return a p-value as papers print it, after its ``name`` if one is given."""
    text = "< 0.001" if value < 0.001 else f"{'= ' * bool(name)}{value:.3f}"
    return f"{name} {text}".lstrip()


def figure_text(value: float) -> str:
    """Return a number to three digits, or whole if it is a count or has more."""
    whole = abs(value) < 1e6 and (value.is_integer() or abs(value) >= 99.95)
    return format(value, ".0f" if whole else "#.3g").replace("-", "\N{MINUS SIGN}")


def paragraph(text: str, classes: str = "") -> str:
    """Return ``text`` as a paragraph, or nothing if it is empty."""
    return text and f'<p class="{classes}" {PROSE}>{escape(text)}</p>'


def footnote(text: str) -> str:
    """Return ``text`` as a note below a table."""
    return paragraph(text, "figure-caption")


def bullets(texts: Iterable[str], classes: str = "") -> str:
    """Return ``texts`` as a list, or nothing if there are none."""
    items = "".join(f"<li>{escape(text)}</li>" for text in texts)
    return items and f'<ul class="{classes}" {PROSE}>{items}</ul>'


def summary_html(described: Any) -> str:
    """Return the start of the ``summary()`` of a model or of its components."""
    table = described.summary()
    if table.empty:
        return ""
    left_out = len(table) - _MOST_ROWS
    note = f"<p>summary() has {count(left_out, 'more row')}.</p>" * (left_out > 0)
    return table_html(table.head(_MOST_ROWS)) + note


def titled(title: str, html: str) -> str:
    """Return ``html`` under a title."""
    return f"<div><strong>{escape(title)}</strong>{html}</div>"


def _header(name: str) -> str:
    if not name.isidentifier():  # already words, perhaps with a site's name
        return name
    if name not in _HEADERS and name.startswith(("mean_", "n_")):  # of a user's level
        kind, level = name.split("_", 1)
        return f"{'Mean' if kind == 'mean' else 'n'}, {level}"
    return _HEADERS.get(name, name.replace("_", " ").capitalize())


def _cell_html(text: str, style: str) -> str:
    unbroken = "; white-space: nowrap" * (len(text) <= _SHORT)
    return f'<td style="{style}{unbroken}">{escape(text)}</td>'


def _cell(column: str, value: Any) -> str:
    if pd.isna(value):
        return ""
    if not isinstance(value, float | np.floating):
        return str(value)
    if column in ("peak_frequency", "peak_time"):
        return number(float(value))
    if column.startswith("p_"):
        return p_text(float(value))
    if column in ("explained", "i_squared"):
        return f"{value:.1%}"
    if column == "found":
        return f"{value:.0%}"
    if column in _TWO_DECIMALS:
        return f"{value:.2f}".replace("-", "\N{MINUS SIGN}")
    return figure_text(float(value))
