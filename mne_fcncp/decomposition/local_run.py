"""A whole study on this machine."""

from collections.abc import Sequence

from mne_fcncp.federation.coordinator import Coordinator
from mne_fcncp.federation.protocol import run
from mne_fcncp.federation.selection import check_same_axis
from mne_fcncp.federation.site import Site
from mne_fcncp.federation.transports.in_process import InProcessTransport
from mne_fcncp.progress import progress_bar

_TRANSPORTS = ("in_process", "socket")


def check_transport(transport: object) -> None:
    """Raise `ValueError` unless ``transport`` names a way to run on this machine."""
    if transport not in _TRANSPORTS:
        raise ValueError(f"transport is {transport!r}. Use one of {_TRANSPORTS}.")


def run_locally(
    coordinator: Coordinator, sites: Sequence[Site], transport: str
) -> None:
    """Run the study to its end, after which the coordinator and sites hold results."""
    by_name = {site.name: site for site in sites}
    for mode in coordinator.settings.coupled_modes:  # refuse before the work, not after
        check_same_axis(mode, {site.name: site.tensor[mode] for site in sites})
    with progress_bar("Coupling", "round") as bar:

        def show_progress() -> None:
            bar.update(coordinator.n_rounds - bar.n)

        if transport == "socket":
            from mne_fcncp.federation.transports.rehearsal import rehearse_sites

            rehearse_sites(coordinator, by_name, show_progress)
        else:
            run(coordinator, InProcessTransport(by_name), show_progress)
