"""A whole JointNCP study on this machine."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from mne_fcncp.federation.joint.coordinator import JointCoordinator
from mne_fcncp.federation.joint.site import JointSite
from mne_fcncp.inputs.sites import is_tensor
from mne_fcncp.messaging.local_run import run_locally
from mne_fcncp.progress import progress_bar
from mne_fcncp.tensors.folds import Folds
from mne_fcncp.tensors.measures import ITPC
from mne_fcncp.tensors.sites import to_tensors


def make_sites(
    by_site: Mapping[str, Any], measure: Any, n_jobs: int | None
) -> tuple[Any, list[JointSite]]:
    """Measure each site's subjects. Returns the measure with its axes fixed, too."""
    measure = ITPC(debias=True, missing="mask") if measure is None else measure
    by_site = {  # subjects are read more than once
        site: list(data)
        if isinstance(data, Iterator) and not hasattr(data, "info")
        else data
        for site, data in by_site.items()
    }
    measure, tensors = to_tensors(by_site, measure, n_jobs)
    has_trials = not any(map(is_tensor, by_site.values()))
    sites = []
    for name, tensor in tensors.items():
        folds = (
            Folds.measure(measure, by_site[name], name, tensor) if has_trials else None
        )
        sites.append(JointSite(name, tensor, folds))
    return measure, sites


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
