"""The mne-fcncp command."""

import io
import os
import sys
import warnings
from typing import Annotated

import typer

from mne_fcncp import __version__
from mne_fcncp.cli import demo, fit, flower, study
from mne_fcncp.interpreter import lean_interpreter

_INTERRUPTED = 130  # the exit status after Ctrl-C

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(demo.demo)
app.command()(fit.fit)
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
    # Redirected output has the system's code page, which may lack a name's letters.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # Recordings in HDF5 files are only read, and some network drives have no locks.
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    with lean_interpreter(), warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app()
        except (ValueError, OSError, RuntimeError, MemoryError, ImportError) as error:
            for note in getattr(error, "__notes__", ()):  # what was found before it
                typer.echo(note)
            typer.echo(f"Error: {str(error) or _unworded(error)}", err=True)
            sys.exit(1)
        except SystemExit as end:
            if end.code == _INTERRUPTED:
                typer.echo("Stopped by Ctrl-C before the command was done.", err=True)
            raise


def _unworded(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Close other programs, or ask for a higher limit."
    return type(error).__name__
