"""The command that analyses example data."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from mne_fcncp.cli.results import Method, Out, Overwrite, Quiet, Seed, finish

_HANDS = ["left", "right"]
_REGIONS = {
    "motor": {
        "channels": {"C3": 1, "C4": -1},
        "fmin": 8,
        "fmax": 26,
        "tmin": 0.5,
        "tmax": 2.5,
    },
    "eyes": {
        "channels": {"F7": 1, "F8": -1},
        "fmin": 4,
        "fmax": 7,
        "tmin": 0.1,
        "tmax": 0.6,
    },
}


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
            "PhysioNet's motor imagery data as three sites."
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
            "with resamples and, for the simulation, a rank and axes that suit it."
        ),
    ] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Run a whole analysis on example data."""
    if data_path is not None and dataset is not Dataset.EEGBCI:
        raise ValueError("--data-path is for real data. Add --dataset eegbci.")
    from mne_fcncp import FCNCP, JointNCP, viz
    from mne_fcncp.progress import log_level

    viz.check_outputs(out, overwrite=overwrite)
    model = (JointNCP if method is Method.JOINT else FCNCP)(random_state=seed)
    if method is None:
        model.set_params(n_resamples=5)
    with log_level("warning" if quiet else "info"):
        if dataset is Dataset.EEGBCI:
            _analyse_imagery(model, data_path)
        else:
            _analyse_simulation(model, seed, tuned=method is None)
        finish(model, out, overwrite, quiet)


def _analyse_simulation(model: Any, seed: int, tuned: bool) -> None:
    import numpy as np
    from mne.utils import logger

    from mne_fcncp import ITPC
    from mne_fcncp.datasets import simulate_epochs
    from mne_fcncp.evaluation import compare_conditions, grand_average

    logger.info(
        "Simulating three sites: two shared responses, and one private at each."
    )
    sites = simulate_epochs(3, 2, 1, random_state=seed).sites
    if tuned:
        times = np.arange(-0.2, 1.01, 0.02).round(2)
        measure = ITPC(np.arange(4.0, 37.0), times=times, debias=True)
        model.set_params(n_components=3, measure=measure)
    record = model.fit(sites).record_
    record.averages = grand_average(model.measure_, sites)
    record.tests["Left against right"] = compare_conditions(model, sites, _HANDS)


def _analyse_imagery(model: Any, data_path: Path | None) -> None:
    """Run the manual's first analysis."""
    from mne.utils import logger

    from mne_fcncp import ERSP
    from mne_fcncp.datasets import load_eegbci_sites
    from mne_fcncp.evaluation import Regions, compare_conditions, grand_average

    logger.info(
        "Dividing ten subjects of PhysioNet's EEG Motor Movement/Imagery Dataset "
        "(Schalk et al. 2004; ODC-By 1.0) into three sites with different caps."
    )
    sites = load_eegbci_sites(data_path)
    record = model.fit(sites).record_
    record.averages = grand_average(ERSP(), sites)
    tested = {"Lateralisation": Regions(ERSP(), _REGIONS), "Anywhere": ERSP()}
    record.tests |= {
        k: compare_conditions(on, sites, _HANDS) for k, on in tested.items()
    }
    record.tests["Anywhere"].notes.append(
        "These recordings are not cleaned, and the eyes follow the target. That alone "
        "makes left and right differ: see the region 'eyes'."
    )
