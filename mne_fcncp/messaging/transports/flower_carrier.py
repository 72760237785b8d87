"""The coordinator's end of the Flower transport."""

import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

from cryptography import x509
from flwr.app import Message, MessageType
from flwr.serverapp import Grid
from mne.utils import logger

from mne_fcncp.messaging.certificates import REVOKED
from mne_fcncp.messaging.codec import decode, printable
from mne_fcncp.messaging.control import Hello, rejection
from mne_fcncp.messaging.protocol import ProtocolError
from mne_fcncp.messaging.transports.attendance import Attendance
from mne_fcncp.messaging.transports.flower_seal import Seal, signer_of
from mne_fcncp.messaging.versions import VersionError

# In place of a request, it asks a node for its site's `Hello`.
GREETING = b""

_POLL = 1.0
# Seconds until a node is asked again: after a fault, doubling with each one in a row,
# and after silence, since a SuperNode that restarts forgets the message it had taken.
_RETRY, _RESEND = 10.0, 300.0
_LONGEST_LIFE = 1e9  # seconds, of a message


@dataclass
class _Node:
    """A SuperNode that is online, and where the conversation with it stands."""

    site: str | None = None
    certificate: x509.Certificate | None = None  # of its last reply
    asked: set[str] = field(default_factory=set)  # copies of one unanswered message
    due: float = 0.0
    fault: str | None = None
    pause: float = 0.0


class FlowerCarrier:
    """A `Carrier` over a Flower grid, which finds the sites among its nodes.

    A site that is needed, and has been offline or at fault for ``timeout`` seconds,
    raises `TimeoutError`, as does one that computes for ``answer_timeout`` seconds.
    ``oldest`` is the oldest version of mne-fcncp that a site may have.
    """

    def __init__(
        self,
        grid: Grid,
        seal: Seal,
        sites: Collection[str],
        *,
        study: bytes,
        timeout: float,
        answer_timeout: float,
        oldest: str,
    ) -> None:
        self._grid, self._seal = grid, seal
        self._study, self._timeout, self._oldest = study, timeout, oldest
        self._nodes: dict[int, _Node] = {}
        self._last_seen = dict.fromkeys(sites, time.monotonic())
        self._attendance = Attendance(sites, answer_timeout, logger.info)
        # Flower would drop a request, and refuse its reply, after 12 hours.
        self._time_to_live = min(answer_timeout + timeout + _RESEND, _LONGEST_LIFE)

    def deliver(
        self, requests: Mapping[str, bytes], accept: Callable[[str, bytes], None]
    ) -> None:
        """Return once ``accept`` has taken a reply from every site asked."""
        waiting = dict(requests)
        answered: dict[str, x509.Certificate | None] = {}
        self._attendance.begin(time.monotonic())
        while waiting:
            self._call_roll()
            self._check_absent(waiting)
            self._ask(waiting)
            at_work = [s for s, n in self._present().items() if n.asked or not n.fault]
            self._attendance.check(time.monotonic(), at_work, waiting)
            time.sleep(_POLL)
            for number, reply in self._collect().items():
                node = self._nodes[number]
                try:
                    site, data = self._open(number, reply)
                    if node.site is None:
                        self._admit(number, site, data)
                    else:
                        accept(site, data)
                        del waiting[site]
                        answered[site] = node.certificate
                        self._last_seen[site] = time.monotonic()
                except ProtocolError as error:
                    self._blame(number, str(error).rstrip("."))
                else:
                    node.fault, node.due, node.pause = None, 0.0, 0.0
            if not waiting:  # a reply does not count if its kit was revoked meanwhile
                revoked = self._seal.revoked or ()
                waiting = {s: requests[s] for s, c in answered.items() if c in revoked}

    def dismiss(self, notices: Mapping[str, bytes]) -> None:
        """Do nothing: no site is waiting, as each process ends with its reply."""

    def _present(self) -> dict[str, _Node]:
        return {node.site: node for node in self._nodes.values() if node.site}

    def _call_roll(self) -> None:
        online = self._grid.get_node_ids()
        before = self._present()
        self._nodes = {number: self._nodes.get(number, _Node()) for number in online}
        for site in before.keys() - self._present().keys():
            logger.info(f"Site {site!r} has disconnected.")
        for site, node in before.items():
            if node.fault is None:
                self._last_seen[site] = time.monotonic()
        for number, node in self._nodes.items():
            if node.site and node.certificate in (self._seal.revoked or ()):
                self._blame(number, REVOKED)

    def _ask(self, waiting: Mapping[str, bytes]) -> None:
        searching = len(self._present()) < len(self._last_seen)
        for number, node in self._nodes.items():
            wanted = searching if node.site is None else node.site in waiting
            if not wanted or time.monotonic() < node.due:
                continue
            data = GREETING if node.site is None else waiting[node.site]
            node.due = time.monotonic() + _RESEND * 2 ** len(node.asked)
            if pushed := self._push(number, data):
                node.asked |= pushed
            else:
                self._blame(number, "the SuperLink did not take the request")

    def _push(self, number: int, data: bytes) -> set[str]:
        """Send ``data`` to a node, and return the message's ID if it was taken."""
        content = self._seal.wrap(number, data)
        message = Message(content, number, MessageType.QUERY, ttl=self._time_to_live)
        return set(filter(None, self._grid.push_messages([message])))

    def _collect(self) -> dict[int, Message]:
        """Return the replies that have come, at most one from each node."""
        asked = {key: n for n, node in self._nodes.items() for key in node.asked}
        replies = {
            asked[reply.metadata.reply_to_message_id]: reply
            for reply in (self._grid.pull_messages(list(asked)) if asked else ())
        }
        for number in replies:
            self._nodes[number].asked.clear()
        return replies

    def _open(self, number: int, reply: Message) -> tuple[str, bytes]:
        if reply.has_error():
            raise ProtocolError(
                printable(reply.error.reason or "Flower lost the reply")
            )
        site, data = self._seal.unwrap(number, reply.content)
        if site is None or site not in self._last_seen:
            raise ProtocolError("its certificate names none of this study's sites")
        if self._nodes[number].site not in (None, site):
            self._nodes[number].site = None  # to be greeted anew
            raise ProtocolError(f"it has become site {site!r}")
        self._nodes[number].certificate = signer_of(reply.content)
        return site, data

    def _admit(self, number: int, site: str, data: bytes) -> None:
        _, study, hello = decode(data, [Hello])
        assert isinstance(hello, Hello)
        try:
            hello.check_version(self._oldest)
        except VersionError as error:
            self._push(number, rejection(f"{error}."))  # for the SuperNode's log
            raise VersionError(f"it is site {site!r}; {error}") from None
        if study != self._study:
            raise ProtocolError(
                f"site {site!r} has another study file. Accept the organiser's latest "
                "update.json with 'mne-fcncp accept', and prepare the site again"
            )
        if site in self._present():
            raise ProtocolError(f"it is a second copy of site {site!r}")
        self._nodes[number].site = site
        logger.info(
            f"Site {site!r} is connected "
            f"({len(self._present())} of {len(self._last_seen)})."
        )

    def _blame(self, number: int, fault: str) -> None:
        node = self._nodes[number]
        if fault != node.fault:
            who = f"Site {node.site!r}" if node.site else f"SuperNode {number}"
            logger.warning(f"{who} is left out for now: {fault}.")
        node.fault, node.pause = fault, min(2 * node.pause or _RETRY, _RESEND)
        node.due = time.monotonic() + node.pause
        if fault == REVOKED:  # it gets no more requests, and frees the site's place
            node.site = None
            node.asked.clear()

    def _check_absent(self, waiting: Collection[str]) -> None:
        present, limit = self._present(), time.monotonic() - self._timeout
        absent = [
            f"{site!r} ({present[site].fault})" if site in present else repr(site)
            for site in sorted(waiting)
            if self._last_seen[site] < limit
            and (
                site not in present or (present[site].fault and not present[site].asked)
            )
        ]
        if not absent:
            return
        others = "".join(
            f" SuperNode {number} was left out: {node.fault}."
            for number, node in self._nodes.items()
            if node.site is None and node.fault
        )
        raise TimeoutError(
            f"Site{'s' * (len(absent) > 1)} {', '.join(absent)} stayed away for "
            f"{self._timeout:g} s.{others} Nothing is lost: run the app again to "
            "resume."
        )
