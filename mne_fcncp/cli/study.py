"""The commands that set up, run and audit a study across machines."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from mne_fcncp.cli.values import (
    Delay,
    Files,
    Participants,
    Processing,
    Session,
    Task,
    parse_subjects,
)

Kits = Annotated[Path, Argument(help="The folder that 'init' made.")]
Days = Annotated[int, Option(help="How long the certificates last.")]
Site = Annotated[str, Argument(help="The site's name in the study file.")]
OwnKey = Annotated[bool, Option("--own-key", help="The site makes its own key.")]
OwnKeys = Annotated[
    list[str] | None,
    Option(metavar="SITE", help="A site that makes its own key. Repeatable."),
]
SiteKit = Annotated[Path, Argument(help="The site's kit.")]
Policy = Annotated[
    Path | None, Option(help="The site's policy file.", show_default="KIT/policy.toml")
]
Jobs = Annotated[int | None, Option(help="Jobs that work in parallel.")]
Details = Annotated[
    bool, Option("--details", help="Follow the summary with every kind of message.")
]
Restart = Annotated[
    bool,
    Option("--restart", help="Discard the run in the output folder and begin anew."),
]


def init(
    study: Annotated[Path, Argument(help="The study file.")],
    out: Annotated[Path, Option(help="A new folder for the kits.")],
    own_key: OwnKeys = None,
    days: Days = 365,
) -> None:
    """Make a study's certificate authority, and a kit for each party."""
    from mne_fcncp.study import init_study

    init_study(study, out, own_key=own_key or (), days=days)


def consent(
    kit: SiteKit,
    yes: Annotated[
        bool, Option("--yes", help="Allow what is required, without being asked.")
    ] = False,
    summaries: Annotated[
        bool, Option("--summaries", help="Also allow the optional summaries.")
    ] = False,
    withdraw: Annotated[
        str | None, Option(metavar="NAME", help="Take back a consent, or 'all'.")
    ] = None,
    policy: Policy = None,
) -> None:
    """See what a study asks of this site, and give or withdraw consent."""
    from mne_fcncp.study.kits import consent

    if withdraw is not None:
        if summaries:
            raise typer.BadParameter("give either --withdraw or --summaries.")
        consent.withdraw_consent(kit, withdraw, policy=policy)
        return
    typer.echo(consent.review_consent(kit, policy=policy) + "\n")
    if not yes:
        if not (sys.stdin.isatty() and typer.confirm("Allow all that is required?")):
            typer.echo("Nothing was changed. To consent in a script, add --yes.")
            raise typer.Exit(1)
        if not summaries and consent.may_add_summaries(kit, policy):
            summaries = typer.confirm("Also allow the optional summaries?")
    consent.give_consent(kit, summaries=summaries, policy=policy)


def serve(
    kit: Annotated[Path, Argument(help="The coordinator's kit.")],
    out: Annotated[
        Path | None,
        Option(
            help="The folder for checkpoint and results.", show_default="KIT/results"
        ),
    ] = None,
    restart: Restart = False,
) -> None:
    """Coordinate a study. Run the same command again to resume."""
    from mne_fcncp import study

    study.serve(kit, out, restart=restart)


def join(
    kit: SiteKit,
    files: Files,
    out: Annotated[
        Path | None, Option(help="The folder for checkpoint, audit log and results.")
    ] = None,
    check: Annotated[
        bool,
        Option("--check", help="Check the data and show what would leave the site."),
    ] = False,
    details: Details = False,
    participants: Participants = None,
    policy: Policy = None,
    delay: Delay = 0.0,
    restart: Restart = False,
    n_jobs: Jobs = None,
    task: Task = None,
    session: Session = None,
    processing: Processing = None,
) -> None:
    """Take part in a study as a site. Run the same command again to resume."""
    from mne_fcncp import study

    subjects = parse_subjects(files, task=task, session=session, processing=processing)
    own: dict[str, Any] = {
        "participants": participants,
        "policy": policy,
        "delay": delay,
        "n_jobs": n_jobs,
    }
    if check:
        typer.echo(study.check_site(kit, subjects, details=details, **own))
    elif details:
        raise typer.BadParameter("it goes with --check.", param_hint="--details")
    elif out is None:
        raise typer.BadParameter("give a folder, or use --check.", param_hint="--out")
    else:
        study.join(kit, subjects, out, restart=restart, **own)


def audit(
    log: Annotated[Path, Argument(help="A site's output folder, or its audit.jsonl.")],
    details: Details = False,
) -> None:
    """Sum up what a site has sent, for a data protection officer."""
    from mne_fcncp.study import summarize_audit

    typer.echo(summarize_audit(log, details=details))


def request(
    site: Site,
    out: Annotated[Path, Option(help="The folder that becomes the site's kit.")],
) -> None:
    """Make a key that stays at the site, and a request to have it signed."""
    from mne_fcncp.study import request_certificate

    request_certificate(site, out)


def sign(
    kits: Kits,
    request: Annotated[Path, Argument(help="The site's request.pem.")],
    days: Days = 365,
) -> None:
    """Make the kit of a site that keeps its own key."""
    from mne_fcncp.study import sign_request

    sign_request(kits, request, days=days)


def renew(kits: Kits, days: Days = 365) -> None:
    """Renew every kit's certificate. Keys and checkpoints stay as they are."""
    from mne_fcncp.study import renew_certificates

    renew_certificates(kits, days=days)


def add_site(kits: Kits, site: Site, own_key: OwnKey = False, days: Days = 365) -> None:
    """Add a site to a study, and make its kit."""
    from mne_fcncp import study

    study.add_site(kits, site, own_key=own_key, days=days)


def withdraw(kits: Kits, site: Site) -> None:
    """Take a site out of a study, and revoke its kit."""
    from mne_fcncp.study import withdraw_site

    withdraw_site(kits, site)


def revoke(
    kits: Kits,
    site: Annotated[str | None, Argument(help="The site whose kit is lost.")] = None,
    coordinator: Annotated[
        bool, Option("--coordinator", help="The coordinator's kit is lost.")
    ] = False,
    own_key: OwnKey = False,
    days: Days = 365,
) -> None:
    """Revoke a lost kit, and make a new one. The other kits stay valid."""
    from mne_fcncp.study import revoke_kit

    if coordinator == (site is not None):
        raise typer.BadParameter("give either a site's name or --coordinator.")
    revoke_kit(kits, site, own_key=own_key, days=days)


def amend(
    kits: Kits,
    study: Annotated[Path, Argument(help="The new study file.")],
    own_key: OwnKeys = None,
    days: Days = 365,
) -> None:
    """Propose another study file for the same kits, such as a second analysis."""
    from mne_fcncp.study import amend_study

    amend_study(kits, study, own_key=own_key or (), days=days)


def accept(
    kit: Annotated[Path, Argument(help="A site's or the coordinator's kit.")],
    update: Annotated[Path, Argument(help="The organiser's update.json.")],
    yes: Annotated[bool, Option("--yes", help="Accept without being asked.")] = False,
) -> None:
    """See what the organiser has changed, and bring a kit up to date."""
    from mne_fcncp.study import accept_update, review_update

    typer.echo(review_update(kit, update))
    if not (yes or typer.confirm("Accept this update?")):
        typer.echo("Nothing was changed.")
        raise typer.Exit(1)
    accept_update(kit, update)


def register(app: typer.Typer) -> None:
    """Add these commands to ``app``."""
    for command in (init, consent, serve, join, audit, request, sign, renew):
        app.command()(command)
    for change in (add_site, withdraw, revoke, amend, accept):
        app.command(rich_help_panel="Changing a study")(change)
