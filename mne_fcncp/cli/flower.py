"""The commands that set a study up for Flower."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from mne_fcncp.cli.study import Jobs, Policy, Restart, SiteKit
from mne_fcncp.cli.values import (
    Delay,
    Files,
    Participants,
    Processing,
    Session,
    Task,
    parse_subjects,
)


def prepare(
    kit: SiteKit,
    files: Files,
    out: Annotated[
        Path, Option(help="The folder for tensor, checkpoint, audit log and results.")
    ],
    participants: Participants = None,
    policy: Policy = None,
    delay: Delay = 0.0,
    restart: Restart = False,
    n_jobs: Jobs = None,
    task: Task = None,
    session: Session = None,
    processing: Processing = None,
) -> None:
    """Compute a site's tensor, and store it for the site's SuperNode."""
    from mne_fcncp.study.flower import prepare_site

    _require_flower()
    subjects = parse_subjects(files, task=task, session=session, processing=processing)
    prepare_site(
        kit,
        subjects,
        out,
        participants=participants,
        policy=policy,
        delay=delay,
        restart=restart,
        n_jobs=n_jobs,
    )


def make_app(
    kit: Annotated[Path, Argument(help="The coordinator's kit.")],
    out: Annotated[Path, Option(help="A new folder for the app.")],
    results: Annotated[
        Path | None,
        Option(
            help="The folder for checkpoint and results.", show_default="KIT/results"
        ),
    ] = None,
) -> None:
    """Write the folder that 'flwr run' takes, on the SuperLink's machine."""
    from mne_fcncp.study.flower import write_app

    _require_flower()
    write_app(kit, out, results=results)


def _require_flower() -> None:
    if find_spec("flwr") is None:
        raise ImportError(
            "Flower is not installed here, and it must run in the same environment as "
            "mne-fcncp. Install mne-fcncp with its extra 'flower'."
        )


def register(app: typer.Typer) -> None:
    """Add these commands to ``app``, under ``flower``."""
    group = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
    group.command()(prepare)
    group.command("app")(make_app)
    app.add_typer(group, name="flower", help="Run a study on a Flower deployment.")
