"""A whole FCNCP study on this machine."""

from collections.abc import Sequence

from mne_fcncp.federation.fcncp.coordinator import Coordinator
from mne_fcncp.federation.fcncp.selection import check_same_axis
from mne_fcncp.federation.fcncp.site import Site
from mne_fcncp.messaging.local_run import run_locally
from mne_fcncp.progress import progress_bar


def run_sites(coordinator: Coordinator, sites: Sequence[Site], transport: str) -> None:
    """Run the study to its end, after which the coordinator and sites hold results."""
    for mode in coordinator.settings.coupled_modes:  # refuse before the work, not after
        check_same_axis(mode, {site.name: site.tensor[mode] for site in sites})
    with progress_bar("Coupling", "round") as bar:
        run_locally(
            coordinator,
            {site.name: site for site in sites},
            transport,
            lambda: bar.update(coordinator.n_rounds - bar.n),
            message_set=f"{__package__}.messages:FCNCP_MESSAGES",
            build=f"{__package__}.site:build_site",
        )
