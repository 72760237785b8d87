"""What ``demo`` and ``fit`` have in common: their options, and how they end."""

from enum import StrEnum
from pathlib import Path
from textwrap import fill
from typing import Annotated, Any

import typer

# So that the table of components fits a terminal.
_SHORT_NAMES = {
    "peak_channel": "channel",
    "peak_frequency": "Hz",
    "peak_time": "s",
    "restart_stability": "restarts",
    "resample_stability": "resamples",
}
_OF_TESTS = ["n_subjects", "estimate", "ci_low", "ci_high", "p_value", "p_corrected"]
_WIDTH = 88
# For terminals and logs that are not UTF-8.
_PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", "\N{GREEK SMALL LETTER ETA}": "eta"})

Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
Seed = Annotated[int, typer.Option(min=0, metavar="N", help="The random seed.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace earlier results in the folder.")
]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show only warnings and errors.")]


class Method(StrEnum):
    """The decompositions of several sites."""

    FCNCP = "fcncp"
    JOINT = "joint"


def finish(model: Any, out: Path, overwrite: bool, quiet: bool) -> None:
    """Write the results, and print the averages' sizes, components and tests."""
    from mne_fcncp.viz.report.findings import verdict
    from mne_fcncp.viz.report.outputs import write_outputs
    from mne_fcncp.viz.report.views import view_of

    report = write_outputs(model, out, overwrite=overwrite)
    if not quiet:
        view = view_of(model)
        if view.averages:
            sizes = view.averages.cells["n_subjects"].items()
            cells = ", ".join(f"{cell} (n = {n})" for cell, n in sizes)
            typer.echo(fill(f"Grand averages: {cells}", _WIDTH, initial_indent="\n"))
        table = model.summary().drop(columns=["weight", "strength"], errors="ignore")
        typer.echo(f"\n{_as_text(table, '{:.2f}')}")
        for name, test in view.tests.items():
            typer.echo(f"\nTest {name!r}")
            if not (table := test.table.filter(_OF_TESTS)).empty:
                typer.echo(_as_text(table, "{:.3g}"))
            found = verdict(test, view.peaks(test)).translate(_PLAIN)
            typer.echo(fill(found, _WIDTH))
        typer.echo(f"\nOpen {report} for the figures and methods.")


def _as_text(table: Any, style: str) -> str:
    table = table.dropna(axis="columns", how="all").rename(columns=_SHORT_NAMES)
    p_values = dict.fromkeys(["p_value", "p_corrected"], "{:.2g}".format)
    return table.to_string(float_format=style.format, formatters=p_values, na_rep="")
