"""Sites that live in the coordinator's process."""

from collections.abc import Callable, Mapping

from mne_fcncp.messaging.protocol import Leader, Participant
from mne_fcncp.messaging.sums import Terms


def run(
    leader: Leader,
    sites: Mapping[str, Participant],
    after_step: Callable[[], object] | None = None,
) -> None:
    """Hand each request straight to its site, until the leader has no more."""
    while requests := leader.requests():
        replies = {}
        for name, request in requests.items():
            replies[name] = sites[name].handle(request)
            if not isinstance(replies[name], Terms):
                leader.check(name, replies[name])
        leader.advance(replies)
        if after_step is not None:
            after_step()
