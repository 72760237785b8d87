"""The coordinator's end of the socket transport."""

import math
import queue
import time
from collections.abc import Callable, Collection, Mapping
from typing import Self

from mne.utils import logger
from websockets.frames import CloseCode

from mne_fcncp.messaging.control import rejection
from mne_fcncp.messaging.dispatcher import SiteRefusal
from mne_fcncp.messaging.protocol import ProtocolError
from mne_fcncp.messaging.transports import tls
from mne_fcncp.messaging.transports.attendance import Attendance
from mne_fcncp.messaging.transports.background import POLL, BackgroundLoop
from mne_fcncp.messaging.transports.listener import REVOKED_KIT, Link, Listener
from mne_fcncp.messaging.versions import FIRST_VERSION


class SocketServer:
    """A `Carrier` that listens for sites, and waits for those that drop out.

    A site that is needed and has been away for ``timeout`` seconds raises
    `TimeoutError`, as does one that computes for ``answer_timeout`` seconds.
    ``watch`` is called while waiting, and may raise to end the wait. ``quiet``
    keeps arrivals, departures and waits out of the log. ``oldest`` is the oldest
    version of mne-fcncp that a site may have.
    """

    def __init__(
        self,
        credentials: tls.Credentials,
        sites: Collection[str],
        *,
        study: bytes,
        host: str,
        port: int,
        timeout: float,
        answer_timeout: float = math.inf,
        oldest: str = FIRST_VERSION,
        watch: Callable[[], None] | None = None,
        quiet: bool = False,
    ) -> None:
        self._say = logger.debug if quiet else logger.info
        self._timeout = timeout
        self._watch = watch
        self._links: dict[str, Link] = {}
        self._last_seen = dict.fromkeys(sites, time.monotonic())
        self._faults: dict[str, str] = {}
        self._attendance = Attendance(sites, answer_timeout, self._say)
        self._revoked = credentials.revoked_keys()
        self._listener = Listener(sites, study, oldest, self._revoked)
        self._loop = BackgroundLoop()
        try:
            self.port = self._loop.wait(self._listener.open(credentials, host, port))
        except BaseException:
            self._loop.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, _: object) -> None:
        try:
            # Sites wait for a coordinator that may resume, but this would recur.
            if isinstance(error, ValueError):
                notice = rejection(f"the study cannot go on. {error}")
                self._loop.wait(self._listener.end_all(notice))
            self._loop.wait(self._listener.close())
        finally:
            self._loop.close()

    def deliver(
        self, requests: Mapping[str, bytes], accept: Callable[[str, bytes], None]
    ) -> None:
        """Return once ``accept`` has taken a reply from every site asked."""
        self._expel_revoked()
        asked = {site: self._links[site] for site in requests if site in self._links}
        self._loop.call(_ask, [(link, requests[site]) for site, link in asked.items()])
        waiting = set(requests)
        answered: dict[str, str] = {}  # with which key
        self._attendance.begin(time.monotonic())
        next_check = time.monotonic() + POLL
        while waiting:
            link, event = self._next_event()
            if link is not None and link.site in requests:
                if event is True:
                    # Even if it has replied: it may be back with another state.
                    waiting.add(link.site)
                    self._loop.call(link.ask, requests[link.site])
                elif isinstance(event, bytes) and self._take(link, event, accept):
                    waiting.discard(link.site)
                    answered[link.site] = link.key
            if not waiting:  # a reply does not count if its kit was revoked meanwhile
                revoked = self._revoked.fingerprints()
                waiting = {site for site, key in answered.items() if key in revoked}
            if waiting and time.monotonic() > next_check:
                self._expel_revoked()
                self._check_absent(waiting)
                self._attendance.check(time.monotonic(), self._links, waiting)
                next_check = time.monotonic() + POLL

    def dismiss(self, notices: Mapping[str, bytes]) -> None:
        """Tell the sites that the run is over, waiting briefly for absent ones."""
        for site, present in self._links.items():
            self._loop.call(present.end, notices[site])
        waiting = set(notices)
        deadline = time.monotonic() + min(self._timeout, tls.LINGER)
        while waiting and time.monotonic() < deadline:
            link, event = self._next_event()
            if link is None:
                continue
            if event is True:
                self._loop.call(link.end, notices[link.site])
            elif link.connection.close_code == CloseCode.NORMAL_CLOSURE:
                waiting.discard(link.site)

    def _next_event(self) -> tuple[Link | None, bool | bytes]:
        """Return what happened next on a current link, keeping track of who is here."""
        try:
            link, event = self._listener.events.get(timeout=POLL)
        except queue.Empty:
            return None, False
        if event is True:
            self._links[link.site] = link
            self._say(
                f"Site {link.site!r} is connected "
                f"({len(self._links)} of {len(self._last_seen)})."
            )
        elif self._links.get(link.site) is not link:
            return None, False
        elif event is False:
            self._drop(link)
        return link, event

    def _take(
        self, link: Link, data: bytes, accept: Callable[[str, bytes], None]
    ) -> bool:
        try:
            if link.key in self._revoked.fingerprints():
                raise ProtocolError(REVOKED_KIT)
            accept(link.site, data)
        except ProtocolError as error:
            self._expel(link, error)
            return False
        self._last_seen[link.site] = time.monotonic()
        self._faults.pop(link.site, None)
        return True

    def _expel_revoked(self) -> None:
        revoked = self._revoked.fingerprints()
        for link in [link for link in self._links.values() if link.key in revoked]:
            self._expel(link, ProtocolError(REVOKED_KIT))

    def _expel(self, link: Link, error: ProtocolError) -> None:
        link.fault = str(error).rstrip(".")
        verb = "Lost" if isinstance(error, SiteRefusal) else "Refused"
        logger.warning(f"{verb} site {link.site!r}: {link.fault}.")
        self._loop.call(link.end, rejection(f"{link.fault}."))
        self._drop(link)

    def _drop(self, link: Link) -> None:
        del self._links[link.site]
        # A site that keeps coming back to be refused does not win more time.
        if link.fault is None or link.site not in self._faults:
            self._last_seen[link.site] = time.monotonic()
        if link.fault is None:
            self._say(f"Site {link.site!r} has disconnected.")
        else:
            self._faults[link.site] = link.fault

    def _check_absent(self, waiting: set[str]) -> None:
        if self._watch is not None:
            self._watch()
        limit = time.monotonic() - self._timeout
        absent = [
            f"{site!r} ({self._faults[site]})" if site in self._faults else repr(site)
            for site in sorted(waiting.difference(self._links))
            if self._last_seen[site] < limit
        ]
        if absent:
            raise TimeoutError(
                f"Site{'s' * (len(absent) > 1)} {', '.join(absent)} stayed away for "
                f"{self._timeout:g} s. Nothing is lost: run the same commands again "
                "to resume."
            )


def _ask(requests: list[tuple[Link, bytes]]) -> None:
    for link, request in requests:
        link.ask(request)
