"""A whole JointNCP study on this machine."""

from collections.abc import Mapping, Sequence
from typing import Any

from mne_fcncp.federation.joint.coordinator import JointCoordinator
from mne_fcncp.federation.joint.site import JointSite
from mne_fcncp.messaging.local_run import run_locally
from mne_fcncp.progress import progress_bar
from mne_fcncp.tensors.measurement import Measurement
from mne_fcncp.tensors.measures import ITPC
from mne_fcncp.tensors.sites import to_measurements


def make_sites(
    by_site: Mapping[str, Any], measure: Any, n_jobs: int | None
) -> tuple[Any, list[JointSite], dict[str, Measurement]]:
    """Measure. Return the measure with its axes fixed, the sites and their data."""
    measure = ITPC(debias=True, missing="mask") if measure is None else measure
    measure, measured = to_measurements(by_site, measure, n_jobs, folds=True)
    sites = [JointSite(name, own.tensor, own.folds) for name, own in measured.items()]
    return measure, sites, measured


def run_sites(
    coordinator: JointCoordinator, sites: Sequence[JointSite], transport: str
) -> None:
    """Run the study to its end, after which the coordinator and sites hold results."""
    with progress_bar("Fitting", "exchange") as bar:
        run_locally(
            coordinator,
            {site.name: site for site in sites},
            transport,
            bar.update,
            message_set=f"{__package__}.messages:JOINT_MESSAGES",
            build=f"{__package__}.site:build_site",
        )
