"""Sites that live in the coordinator's process."""

from collections.abc import Callable, Mapping

from mne_fcncp.messaging.protocol import Message, Participant
from mne_fcncp.messaging.sums import Terms


class InProcessTransport:
    """Hand each request straight to its site."""

    def __init__(self, sites: Mapping[str, Participant]) -> None:
        self._sites = sites

    def exchange(
        self,
        step: int,
        requests: Mapping[str, Message],
        check: Callable[[str, Message], None],
    ) -> dict[str, Message]:
        """Deliver each site's request, and return the replies that pass ``check``."""
        replies = {}
        for name, request in requests.items():
            replies[name] = self._sites[name].handle(request)
            if not isinstance(replies[name], Terms):
                check(name, replies[name])
        return replies
