"""The coordinator's side of every transport between processes."""

from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Protocol

from mne_fcncp import __version__
from mne_fcncp.messaging.checkpoint import Checkpoint
from mne_fcncp.messaging.codec import decode, digest, encode
from mne_fcncp.messaging.control import REASONS, Dismissal, Refusal, Skipped
from mne_fcncp.messaging.key_agreement import KeyList, KeyOffer, ShowKey
from mne_fcncp.messaging.masking import MaskedTerms, unmask
from mne_fcncp.messaging.message_set import MessageSet
from mne_fcncp.messaging.protocol import Leader, Message, ProtocolError
from mne_fcncp.messaging.versions import release

# In one exchange. Each agreement after the first means that a site was started anew.
_MAX_AGREEMENTS = 20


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

    Requests are stored before they are sent. Computed again on another processor they
    might differ in the last bit, and some sites may have answered them already.
    """

    def __init__(
        self, leader: Leader, message_set: MessageSet, folder: Path, *, study: bytes
    ) -> None:
        self._leader = leader
        masked = (MaskedTerms, KeyOffer) if message_set.has_sums else ()
        self._replies = (*message_set.named, *masked, Skipped)
        self._study = study
        self._checkpoint = Checkpoint(folder, {"the study": study})
        # By site: how many requests it has answered, and what the next one follows.
        self._places: dict[str, tuple[int, bytes]] = {}
        self.closed = False
        if state := self._checkpoint.load():
            leader.set_state(state["leader"])
            self._places, self.closed = state["places"], state["closed"]
        self._due = dict(leader.requests())
        if state and release(state.get("version", "")) >= release(message_set.oldest):
            for data, sites in state.get("requests", []):
                request = decode(data, message_set.requests).message
                self._due |= dict.fromkeys(sites, request)

    def run(
        self, carrier: Carrier, after_step: Callable[[], object] | None = None
    ) -> None:
        """Finish the leader's run, and dismiss the sites."""
        self._carrier, leader = carrier, self._leader
        if self._places and self._due:  # an older checkpoint lacks the requests
            self._save()
        while self._due:
            leader.advance(self.exchange(leader.step, self._due, leader.check))
            self._due = dict(leader.requests())
            self._save()
            if after_step is not None:
                after_step()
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
        """Deliver each site's request, and return the replies that pass ``check``.

        If the replies are masked, each site's is replaced by their `Total`.
        """
        for _ in range(_MAX_AGREEMENTS):
            replies, places = self._ask(requests, self._replies, check)
            if skipped := [s for s, r in replies.items() if isinstance(r, Skipped)]:
                self._places |= {site: places[site] for site in skipped}
                self._save()
                continue
            offers = {s: r for s, r in replies.items() if isinstance(r, KeyOffer)}
            masked = {s: r for s, r in replies.items() if isinstance(r, MaskedTerms)}
            named = [site for site in replies if site not in offers | masked]
            if named and (offers or masked):
                raise ProtocolError(
                    f"The sites {sorted(offers | masked)} answered round {step} with "
                    f"terms of a sum, and the sites {named} did not."
                )
            if not offers and len({reply.agreement for reply in masked.values()}) < 2:
                if masked:
                    replies = dict.fromkeys(replies, unmask(masked))
                self._places |= places
                return replies
            shown, _ = self._ask(dict.fromkeys(masked, ShowKey()), [KeyOffer])
            keys = KeyList.model_validate({"offers": offers | shown})
            self._ask(dict.fromkeys(requests, keys), [KeyOffer])
        raise RuntimeError(
            f"The sites {sorted(offers or masked)} keep losing their masking keys, as "
            "a process does that is started again and again. Nothing is lost: run "
            "the same commands again to resume."
        )

    def _ask(
        self,
        requests: Mapping[str, Message],
        kinds: Collection[type[Message]],
        check: Callable[[str, Message], None] = lambda site, reply: None,
    ) -> tuple[dict[str, Message], dict[str, tuple[int, bytes]]]:
        """Return the sites' replies, and the places to which these would take them."""
        sent = self._encode(requests)
        replies: dict[str, Message] = {}
        places = {}

        def accept(site: str, data: bytes) -> None:
            due = self._place(site)[0]
            answered, follows, reply = decode(data, [*kinds, Refusal])
            if isinstance(reply, Refusal):
                raise SiteRefusal(
                    f"it declined round {due}, since {REASONS[reply.reason]}"
                )
            if isinstance(reply, Skipped) and answered == due + 1:
                replies[site], places[site] = reply, (due + 1, self._place(site)[1])
                return
            if answered < due:
                raise ProtocolError(f"it replayed round {answered} in round {due}")
            if answered > due or follows != digest(sent[site]):
                raise ProtocolError(f"it did not answer the request of round {due}")
            # Masks change with the keys, so the next request follows this one instead.
            if not isinstance(reply, MaskedTerms | KeyOffer):
                check(site, reply)
                follows = digest(data)
            replies[site], places[site] = reply, (due + 1, follows)

        self._carrier.deliver(sent, accept)
        # The order of arrival must not reach the leader's sums.
        return {site: replies[site] for site in requests}, places

    def _place(self, site: str) -> tuple[int, bytes]:
        return self._places.get(site, (0, self._study))

    def _encode(self, requests: Mapping[str, Message]) -> dict[str, bytes]:
        return {
            site: encode(*self._place(site), request)
            for site, request in requests.items()
        }

    def _save(self) -> None:
        requests: dict[int, tuple[Message, list[str]]] = {}  # most go to all sites
        for site, request in self._due.items():
            requests.setdefault(id(request), (request, []))[1].append(site)
        self._checkpoint.save(
            {
                "leader": self._leader.get_state(),
                "places": self._places,
                "closed": self.closed,
                "requests": [(encode(0, b"", r), to) for r, to in requests.values()],
                "version": __version__,
            }
        )
