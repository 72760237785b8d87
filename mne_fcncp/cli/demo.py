"""The command that analyses example data."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from mne_fcncp.cli.results import Method, Out, Overwrite, Quiet, Seed, finish


class Dataset(StrEnum):
    """The data that ``demo`` can analyse."""

    SIMULATED = "simulated"
    EEGBCI = "eegbci"


def demo(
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
        finish(model.fit(sites), out, overwrite, quiet)
