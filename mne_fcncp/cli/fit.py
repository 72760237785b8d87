"""The command that analyses users' files, with all sites on one machine."""

from collections.abc import Callable
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from mne_fcncp.cli.results import Method, Out, Overwrite, Quiet, Seed, finish
from mne_fcncp.cli.values import (
    parse_axis,
    parse_baseline,
    parse_count,
    parse_delays,
    parse_joint_rank,
    parse_ranks,
    parse_sites,
    parse_tables,
)

_FCNCP_ONLY = {"n_shared", "coupling", "n_resamples"}
# The options that a study file leaves open.
_WITH_STUDY = {"study", "site", "participants", "task", "session", "processing"}
_WITH_STUDY |= {"delay", "out", "n_jobs", "overwrite", "quiet"}


class Measure(StrEnum):
    """What ``fit`` can decompose."""

    DEBIASED_ITPC = "debiased-itpc"
    ITPC = "itpc"
    ERSP = "ersp"
    POWER = "power"


class Missing(StrEnum):
    """What ``fit`` does about bad channels and absent conditions."""

    COMMON = "common"
    MASK = "mask"


class Coupling(StrEnum):
    """How ``fit`` ties the sites' shared profiles together."""

    ELASTIC = "elastic"
    EXACT = "exact"


def fit(
    context: typer.Context,
    site: Annotated[
        list[str],
        typer.Option(
            metavar="NAME=PATTERN",
            help="A site and its files, one per subject: MNE epochs (.fif), EEGLAB "
            "epochs (.set) or MNE TFRs (.h5). Quote the pattern. Or its BIDS folder. "
            "Repeat for each site.",
        ),
    ],
    out: Out,
    study: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A study file, which sets the method, the measure, the regions and "
            "the tests.",
        ),
    ] = None,
    participants: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=FILE",
            help="A site's participants table, for the study file's tests. Default: "
            "the participants.tsv found with its files.",
        ),
    ] = None,
    method: Annotated[
        Method,
        typer.Option(
            help="Couple the sites' own decompositions, or fit one model to all "
            "sites' subjects."
        ),
    ] = Method.FCNCP,
    task: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]LABEL",
            help="The task to take from every BIDS folder, or from the site named.",
        ),
    ] = None,
    session: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]LABEL",
            help="The session to take, likewise; repeat to join several.",
        ),
    ] = None,
    processing: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]LABEL",
            help="The label after proc-, likewise. Default: the cleanest epochs.",
        ),
    ] = None,
    measure: Annotated[
        Measure, typer.Option(help="What to decompose.")
    ] = Measure.DEBIASED_ITPC,
    freqs: Annotated[
        str | None,
        typer.Option(
            metavar="FIRST:LAST[:STEP]",
            help="Frequencies in Hz, both ends included, in steps of 1; or a list "
            "with commas. Default: 4:40, as far as the data allow.",
        ),
    ] = None,
    times: Annotated[
        str | None,
        typer.Option(
            metavar="FIRST:LAST[:STEP]",
            help="Times in seconds, both ends included, in steps of 0.01; or a list "
            "with commas. Default: the window that all subjects have.",
        ),
    ] = None,
    baseline: Annotated[
        str,
        typer.Option(
            metavar="FIRST:LAST",
            help="For ersp: the baseline in seconds, either end of which may be left "
            "out; or none, for log power.",
            show_default="what is clean before 0 s",
        ),
    ] = ":0",
    n_cycles: Annotated[
        float | None,
        typer.Option(
            metavar="N",
            help="Cycles in every wavelet. Default: half the frequency, up to 7.",
        ),
    ] = None,
    condition: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="A condition; repeat for more. Default: all."
        ),
    ] = None,
    pick: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A channel or a type; repeat for more. Default: data channels.",
        ),
    ] = None,
    reference: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="The EEG reference to apply: average, or a channel; repeat for the "
            "mean of several. Default: each recording's own.",
        ),
    ] = None,
    delay: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]SECONDS",
            help="By how much stimuli follow their triggers, at every site or at the "
            "one named, to correct that.",
        ),
    ] = None,
    missing: Annotated[
        Missing,
        typer.Option(
            help="Keep the channels that are good in all of a site's subjects, or fit "
            "bad channels and absent conditions as missing.",
            show_default="common; mask for joint",
        ),
    ] = Missing.COMMON,
    n_components: Annotated[
        list[str],
        typer.Option(
            metavar="[NAME=]RANK",
            help="Components at every site, or at the site named: a number or pca. "
            "May be repeated. For joint: one number, or auto.",
            show_default="8; auto for joint",
        ),
    ] = ["8"],  # noqa: B006 (typer copies it)
    n_shared: Annotated[
        str,
        typer.Option(
            metavar="N",
            help="Shared components: a number, or auto for those that beat chance.",
        ),
    ] = "auto",
    coupling: Annotated[
        Coupling,
        typer.Option(
            help="Pull the sites' shared profiles together, or make them equal."
        ),
    ] = Coupling.ELASTIC,
    n_resamples: Annotated[
        int,
        typer.Option(
            min=0,
            metavar="N",
            help="Fits to resampled subjects, which measure stability.",
        ),
    ] = 0,
    max_iter: Annotated[
        int,
        typer.Option(
            min=1,
            metavar="N",
            help="The most rounds, or for joint sweeps.",
            show_default="2000; 250 for joint",
        ),
    ] = 2000,
    seed: Seed = 0,
    n_jobs: Annotated[
        int | None,
        typer.Option(metavar="N", help="Parallel workers; -1 for all cores."),
    ] = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Find the grand averages and the components in your own files."""
    sites = parse_sites(site, task=task, session=session, processing=processing)
    delays = parse_delays(delay, list(sites))
    # The defaults above are FCNCP's, and JointNCP has its own.
    given = {
        name
        for name in context.params
        if getattr(context.get_parameter_source(name), "name", "") == "COMMANDLINE"
    }
    if study is not None:
        _refuse(given - _WITH_STUDY, "is set by the study file")
        tables = parse_tables(participants or [], list(sites))
        from mne_fcncp.study.running import fit_study

        fitting = partial(fit_study, study, sites, tables, n_jobs, delays)
        return _analyse(fitting, sites, tables, out, overwrite, quiet)
    _refuse(given & {"participants"}, "is for the tests of a --study file")
    parameters: dict[str, Any] = {"max_iter": max_iter} if "max_iter" in given else {}
    if method is Method.JOINT:
        _refuse(given & _FCNCP_ONLY, "is for FCNCP, and not for --method joint")
        missing = missing if "missing" in given else Missing.MASK
        if "n_components" in given:
            parameters["n_components"] = parse_joint_rank(n_components)
    else:
        parameters |= {
            "n_components": parse_ranks(n_components, list(sites)),
            "n_shared": parse_count(n_shared, "--n-shared", 0, "auto"),
            "coupling": coupling.value,
            "n_resamples": n_resamples,
        }
    settings: dict[str, Any] = {
        "freqs": parse_axis(freqs, "--freqs", 1.0),
        "times": parse_axis(times, "--times", 0.01),
        "n_cycles": n_cycles,
        "conditions": condition or None,
        "picks": pick or None,
        "reference": reference or None,
        "delay": delays or 0.0,
    }
    if "missing" in given or missing is Missing.MASK:  # or else lost channels warn
        settings["missing"] = missing.value
    if measure is Measure.ERSP:
        settings["baseline"] = parse_baseline(baseline)
    else:
        _refuse(given & {"baseline"}, "is for --measure ersp")
    from mne_fcncp import ERSP, FCNCP, ITPC, JointNCP, Power
    from mne_fcncp.evaluation.averages import fit_with_averages

    itpc = partial(ITPC, debias=measure is Measure.DEBIASED_ITPC)
    build: Any = {Measure.ERSP: ERSP, Measure.POWER: Power}.get(measure, itpc)
    model = (JointNCP if method is Method.JOINT else FCNCP)(
        **parameters,
        measure=build(**settings),
        random_state=seed,
        n_jobs=n_jobs,
    )
    _analyse(partial(fit_with_averages, model, sites), sites, {}, out, overwrite, quiet)


def _analyse(
    fitting: Callable[[], Any],
    sites: dict[str, list[Any]],
    tables: dict[str, Path],
    out: Path,
    overwrite: bool,
    quiet: bool,
) -> None:
    import mne

    from mne_fcncp import viz
    from mne_fcncp.inputs.participants import find_table
    from mne_fcncp.progress import log_level

    viz.check_outputs(out, overwrite=overwrite)
    with log_level("warning" if quiet else "info"):
        for name, files in sites.items():
            table = tables.get(name) or find_table(files)
            listing = f", listed in {table}" if table else ""
            mne.utils.logger.info(f"Subjects of site {name!r}: {len(files)}{listing}")
        try:
            model = fitting()
        except TypeError as error:  # here, a file that holds the wrong kind of data
            raise ValueError(str(error)) from error
        finish(model, out, overwrite, quiet)


def _refuse(names: set[str], reason: str) -> None:
    for name in sorted(names):
        raise ValueError(f"--{name.replace('_', '-')} {reason}. Leave it out.")
