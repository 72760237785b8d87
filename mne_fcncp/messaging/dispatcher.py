"""The coordinator's side of every transport between processes."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Protocol

from mne_fcncp.messaging.checkpoint import Checkpoint
from mne_fcncp.messaging.codec import decode, digest, encode
from mne_fcncp.messaging.control import REASONS, Dismissal, Refusal
from mne_fcncp.messaging.message_set import MessageSet
from mne_fcncp.messaging.protocol import Leader, Message, ProtocolError, run


class SiteRefusal(ProtocolError):
    """A site answered with a `Refusal`."""


class Carrier(Protocol):
    """A way to move bytes to the sites' guards and back."""

    def deliver(
        self, requests: Mapping[str, bytes], accept: Callable[[str, bytes], None]
    ) -> None:
        """Return once ``accept`` has taken a reply from every site asked.

        ``accept`` raises `ProtocolError` for a reply that will not do. A request may
        be sent again at any time, and a site's later reply replaces its earlier one.
        """

    def dismiss(self, notices: Mapping[str, bytes]) -> None:
        """Try to hand each site its last message, which has no reply."""


class Dispatcher:
    """Run a leader over a `Carrier`, with a checkpoint in ``folder`` after each step.

    The leader goes on from the checkpoint if there is one. ``study`` is the digest
    of all that the parties must agree on.
    """

    def __init__(
        self, leader: Leader, message_set: MessageSet, folder: Path, *, study: bytes
    ) -> None:
        self._leader = leader
        self._replies: list[type[Message]] = [*message_set.replies, Refusal]
        self._study = study
        self._checkpoint = Checkpoint(folder, {"the study": study})
        # By site: how many requests it has answered, and its last reply's digest.
        self._places: dict[str, tuple[int, bytes]] = {}
        self.closed = False
        if state := self._checkpoint.load():
            leader.set_state(state["leader"])
            self._places, self.closed = state["places"], state["closed"]

    def run(
        self, carrier: Carrier, after_step: Callable[[], object] | None = None
    ) -> None:
        """Finish the leader's run, and dismiss the sites."""

        def checkpoint() -> None:
            self._save()
            if after_step is not None:
                after_step()

        self._carrier = carrier
        run(self._leader, self, checkpoint)
        if not self.closed:
            carrier.dismiss(self._encode(dict.fromkeys(self._places, Dismissal())))
            self.closed = True
            self._save()

    def exchange(
        self,
        step: int,
        requests: Mapping[str, Message],
        check: Callable[[str, Message], None],
    ) -> dict[str, Message]:
        """Deliver each site's request, and return the replies that pass ``check``."""
        sent = self._encode(requests)
        replies, places = {}, {}

        def accept(site: str, data: bytes) -> None:
            due = self._place(site)[0]
            answered, follows, reply = decode(data, self._replies)
            if isinstance(reply, Refusal):
                raise SiteRefusal(
                    f"it declined round {due}, since {REASONS[reply.reason]}"
                )
            if answered < due:
                raise ProtocolError(f"it replayed round {answered} in round {due}")
            if answered > due or follows != digest(sent[site]):
                raise ProtocolError(f"it did not answer the request of round {due}")
            check(site, reply)
            replies[site], places[site] = reply, (due + 1, digest(data))

        self._carrier.deliver(sent, accept)
        self._places |= places
        # The order of arrival must not reach the leader's sums.
        return {site: replies[site] for site in requests}

    def _place(self, site: str) -> tuple[int, bytes]:
        return self._places.get(site, (0, self._study))

    def _encode(self, requests: Mapping[str, Message]) -> dict[str, bytes]:
        return {
            site: encode(*self._place(site), request)
            for site, request in requests.items()
        }

    def _save(self) -> None:
        self._checkpoint.save(
            {
                "leader": self._leader.get_state(),
                "places": self._places,
                "closed": self.closed,
            }
        )
