"""A whole study on this machine."""

from collections.abc import Callable, Mapping
from typing import Any

from mne_fcncp.messaging.protocol import Leader
from mne_fcncp.messaging.transports.in_process import run

_TRANSPORTS = ("in_process", "socket")


def check_transport(transport: object) -> None:
    """Raise `ValueError` unless ``transport`` names a way to run on this machine."""
    if transport not in _TRANSPORTS:
        raise ValueError(f"transport is {transport!r}. Use one of {_TRANSPORTS}.")


def run_locally(
    leader: Leader,
    sites: Mapping[str, Any],
    transport: str,
    after_step: Callable[[], object],
    *,
    message_set: str,
    build: str,
) -> None:
    """Run the study to its end, after which the leader and the sites hold results.

    Over sockets, ``build`` is given each site's ``arguments()``: see `rehearse`.
    """
    if transport == "in_process":
        return run(leader, sites, after_step)
    from mne_fcncp.messaging.transports.rehearsal import rehearse

    rehearse(
        leader,
        sites,
        message_set=message_set,
        build=build,
        arguments={name: site.arguments() for name, site in sites.items()},
        after_step=after_step,
    )
