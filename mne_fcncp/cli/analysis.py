"""The commands that analyse all sites on one machine: ``demo`` and ``fit``."""

from collections.abc import Callable
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from mne_fcncp.cli.assistant import Assistant
from mne_fcncp.cli.values import (
    parse_axis,
    parse_count,
    parse_joint_rank,
    parse_ranks,
    parse_sites,
    parse_tables,
)

# So that the table of components fits a terminal.
_SHORT_NAMES = {
    "peak_channel": "channel",
    "peak_frequency": "Hz",
    "peak_time": "s",
    "restart_stability": "restarts",
    "resample_stability": "resamples",
}
_FCNCP_ONLY = {"n_shared", "coupling", "n_resamples"}
# The options that a study file leaves open.
_WITH_STUDY = {"study", "site", "participants", "task", "session", "processing"}
_WITH_STUDY |= {"out", "n_jobs", "overwrite", "quiet"}


class Dataset(StrEnum):
    """The data that ``demo`` can analyse."""

    SIMULATED = "simulated"
    EEGBCI = "eegbci"


class Method(StrEnum):
    """The decompositions of several sites."""

    FCNCP = "fcncp"
    JOINT = "joint"


class Measure(StrEnum):
    """What ``fit`` can decompose."""

    DEBIASED_ITPC = "debiased-itpc"
    ITPC = "itpc"
    POWER = "power"


class Missing(StrEnum):
    """What ``fit`` does about bad channels and absent conditions."""

    COMMON = "common"
    MASK = "mask"


class Coupling(StrEnum):
    """How ``fit`` ties the sites' shared profiles together."""

    ELASTIC = "elastic"
    EXACT = "exact"


Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
Seed = Annotated[int, typer.Option(min=0, metavar="N", help="The random seed.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace earlier results in the folder.")
]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show only warnings and errors.")]


def register(app: typer.Typer) -> None:
    """Add the commands to ``app``."""
    app.command()(demo)
    app.command()(fit)


def demo(
    context: typer.Context,
    out: Out,
    dataset: Annotated[
        Dataset,
        typer.Option(
            help="Simulated epochs at three sites, offline; or ten real subjects of "
            "PhysioNet's motor imagery data as two sites."
        ),
    ] = Dataset.SIMULATED,
    data_path: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="For eegbci: the folder that holds MNE-eegbci-data, or to which "
            "about 80 MB are downloaded. Default: MNE's data folder.",
        ),
    ] = None,
    method: Annotated[
        Method | None,
        typer.Option(
            help="Run this method at its default settings. Without the option: FCNCP "
            "with a rank and axes that suit the data, and resamples."
        ),
    ] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Run a whole analysis on example data."""
    if data_path is not None and dataset is not Dataset.EEGBCI:
        raise ValueError("--data-path is for real data. Add --dataset eegbci.")
    assistant = context.with_resource(Assistant())
    import mne
    import numpy as np

    from mne_fcncp import FCNCP, ITPC, JointNCP, datasets, viz
    from mne_fcncp.progress import log_level

    viz.check_outputs(out, overwrite=overwrite)
    with log_level("warning" if quiet else "info"):
        if dataset is Dataset.EEGBCI:
            mne.utils.logger.info(
                "Loading subjects 1-5 as Lab A and 6-10 as Lab B, from PhysioNet's EEG "
                "Motor Movement/Imagery Dataset (Schalk et al. 2004; ODC-By 1.0)."
            )
            subjects = datasets.load_eegbci(range(1, 11), path=data_path)
            sites = {"Lab A": subjects[:5], "Lab B": subjects[5:]}
            freqs, last, rank = np.geomspace(3, 30, 25), 0.8, 4
        else:
            mne.utils.logger.info(
                "Simulating three sites: two shared responses, and one private at each."
            )
            sites = datasets.simulate_epochs(3, 2, 1, random_state=seed).sites
            freqs, last, rank = np.arange(4.0, 37.0), 1.0, 3
        model = (JointNCP if method is Method.JOINT else FCNCP)(random_state=seed)
        if method is None:
            times = np.arange(-0.2, last + 0.01, 0.02).round(2)
            measure = ITPC(freqs, times=times, debias=True)
            model.set_params(n_components=rank, measure=measure, n_resamples=5)
        _finish(model.fit(sites), out, overwrite, quiet, assistant)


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
            help="A study file, which sets the method, the measure and the tests.",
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
    """Find the shared and private components in your own files."""
    sites = parse_sites(site, task=task, session=session, processing=processing)
    # The defaults above are FCNCP's, and JointNCP has its own.
    given = {
        name
        for name in context.params
        if getattr(context.get_parameter_source(name), "name", "") == "COMMANDLINE"
    }
    if study is not None:
        _refuse(given - _WITH_STUDY, "is set by the study file")
        tables = parse_tables(participants or [], list(sites))
        assistant = context.with_resource(Assistant())
        from mne_fcncp.study.running import fit_study

        fitting = partial(fit_study, study, sites, tables, n_jobs)
        return _analyse(fitting, sites, tables, out, overwrite, quiet, assistant)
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
        "missing": missing.value,
        "reference": reference or None,
    }
    assistant = context.with_resource(Assistant())
    from mne_fcncp import FCNCP, ITPC, JointNCP, Power

    model = (JointNCP if method is Method.JOINT else FCNCP)(
        **parameters,
        measure=Power(**settings)
        if measure is Measure.POWER
        else ITPC(**settings, debias=measure is Measure.DEBIASED_ITPC),
        random_state=seed,
        n_jobs=n_jobs,
    )
    _analyse(partial(model.fit, sites), sites, {}, out, overwrite, quiet, assistant)


def _analyse(
    fitting: Callable[[], Any],
    sites: dict[str, list[Any]],
    tables: dict[str, Path],
    out: Path,
    overwrite: bool,
    quiet: bool,
    assistant: Assistant,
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
        _finish(model, out, overwrite, quiet, assistant)


def _refuse(names: set[str], reason: str) -> None:
    for name in sorted(names):
        raise ValueError(f"--{name.replace('_', '-')} {reason}. Leave it out.")


def _finish(
    model: Any, out: Path, overwrite: bool, quiet: bool, assistant: Assistant
) -> None:
    from mne_fcncp.viz.report.outputs import write_folder

    report = write_folder(model, out, overwrite, assistant)
    if not quiet:
        table = model.summary().drop(columns="weight", errors="ignore")
        table = table.dropna(axis="columns", how="all").rename(columns=_SHORT_NAMES)
        typer.echo(f"\n{table.to_string(float_format='{:.2f}'.format, na_rep='')}")
        typer.echo(f"\nOpen {report} for the figures and methods.")
