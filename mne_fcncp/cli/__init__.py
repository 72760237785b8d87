"""The mne-fcncp command."""

import sys
import warnings
from typing import Annotated

import typer

from mne_fcncp import __version__
from mne_fcncp.cli import analysis, flower, study

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
analysis.register(app)
study.register(app)
flower.register(app)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"mne-fcncp {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_show_version, is_eager=True, help="Show the version."
        ),
    ] = False,
) -> None:
    """Find the EEG responses that labs share, without pooling their recordings."""


def _show_warning(message: Warning | str, *args: object, **kwargs: object) -> None:
    typer.echo(f"Warning: {message}", err=True)


def main() -> None:
    """Run the command. What users can mend is one message, with no traceback."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app()
        except (ValueError, OSError, RuntimeError, MemoryError, ImportError) as error:
            typer.echo(f"Error: {error}", err=True)
            sys.exit(1)
