"""What ``demo`` and ``fit`` have in common: their options, and how they end."""

from enum import StrEnum
from pathlib import Path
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
    """Write the results, and print the tables of components and tests."""
    from mne_fcncp.viz.report.outputs import write_outputs

    report = write_outputs(model, out, overwrite=overwrite)
    if not quiet:
        table = model.summary().drop(columns="weight", errors="ignore")
        typer.echo(f"\n{_as_text(table, '{:.2f}')}")
        for name, test in model.record_.tests.items():
            if not (table := test.table.filter(_OF_TESTS)).empty:
                typer.echo(f"\nTest {name!r}\n{_as_text(table, '{:.3g}')}")
        typer.echo(f"\nOpen {report} for the figures and methods.")


def _as_text(table: Any, style: str) -> str:
    table = table.dropna(axis="columns", how="all").rename(columns=_SHORT_NAMES)
    p_values = dict.fromkeys(["p_value", "p_corrected"], "{:.2g}".format)
    return table.to_string(float_format=style.format, formatters=p_values, na_rep="")
