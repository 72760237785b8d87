"""The coordinator's socket: who may connect, and what passes on a connection."""

import asyncio
import contextlib
import queue
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from http import HTTPStatus

from cryptography import x509
from mne.utils import logger
from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed
from websockets.frames import CloseCode
from websockets.http11 import Request, Response

from mne_fcncp import __version__
from mne_fcncp.messaging.certificates import REVOKED, key_fingerprint, site_of
from mne_fcncp.messaging.codec import MAX_MESSAGE_BYTES, decode, printable
from mne_fcncp.messaging.control import Hello, rejection
from mne_fcncp.messaging.protocol import ProtocolError
from mne_fcncp.messaging.revocation import RevokedKeys
from mne_fcncp.messaging.transports import tls

_HELLO_TIMEOUT = 30.0
# Seconds that a connected site has to answer a ping before a newcomer replaces it.
_PROBE_TIMEOUT = 10.0
# Within what a client takes: lines of 8,192 bytes, and 128 headers.
_HEADER_BYTES, _MOST_HEADERS = 8000, 100

REVOKED_KIT = f"{REVOKED}. Ask for the new kit, and join with the same output folder"


@dataclass(eq=False)
class Link:
    """An admitted site's connection. Its methods are for the event loop's thread."""

    site: str
    key: str  # its fingerprint
    instance: str
    connection: ServerConnection
    outbox: asyncio.Queue[tuple[bytes, bool]] = field(default_factory=asyncio.Queue)
    n_due: int = 0
    # Why the coordinator ended the connection, if it did.
    fault: str | None = None

    def ask(self, request: bytes) -> None:
        """Send a request, to which one reply may come."""
        self.n_due += 1
        self.outbox.put_nowait((request, False))

    def end(self, notice: bytes) -> None:
        """Send a last message, and close."""
        self.outbox.put_nowait((notice, True))

    async def write(self) -> None:
        """Send what is queued, in order."""
        last = False
        with contextlib.suppress(ConnectionClosed):
            while not last:
                data, last = await self.outbox.get()
                await self.connection.send(data)
        await self.connection.close()


# What happened on a link: it opened (True), brought a message, or closed (False).
Event = tuple[Link, bool | bytes]


class Listener:
    """Admit each of the study's sites once, and report on them in ``events``."""

    def __init__(
        self, sites: Collection[str], study: bytes, oldest: str, revoked: RevokedKeys
    ) -> None:
        self.events: queue.SimpleQueue[Event] = queue.SimpleQueue()
        self._sites = sites
        self._study, self._oldest = study, oldest
        self._revoked = revoked
        self._links: dict[str, Link] = {}

    async def open(self, credentials: tls.Credentials, host: str, port: int) -> int:
        """Start listening, and return the port."""
        self._server = await serve(
            self._handle,
            host,
            port,
            ssl=tls.server_context(credentials),
            process_request=_check_version,
            process_response=self._add_headers,
            server_header=None,
            **tls.websocket_options(),
        )
        return next(iter(self._server.sockets)).getsockname()[1]

    async def end_all(self, notice: bytes) -> None:
        """Send every connected site a last message."""
        for link in list(self._links.values()):
            with contextlib.suppress(ConnectionClosed):
                await link.connection.send(notice)

    async def close(self) -> None:
        """Stop listening. Sites that are still connected will try again."""
        self._server.close()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._server.wait_closed(), 5)

    def _add_headers(
        self, connection: ServerConnection, request: Request, response: Response
    ) -> None:
        response.headers[tls.VERSION_HEADER] = __version__
        signed = self._revoked.signed.hex() if self._revoked.fingerprints() else ""
        for start in range(0, len(signed), _HEADER_BYTES)[:_MOST_HEADERS]:
            response.headers[tls.REVOKED_HEADER] = signed[start : start + _HEADER_BYTES]

    async def _handle(self, connection: ServerConnection) -> None:
        peer = connection.transport.get_extra_info("ssl_object").getpeercert(True)
        certificate = x509.load_der_x509_certificate(peer)
        site, key = site_of(certificate), key_fingerprint(certificate.public_key())
        try:
            link = await self._admit(site, key, connection)
        except ProtocolError as error:
            logger.warning(f"Refused site {site!r}: {error}.")
            with contextlib.suppress(ConnectionClosed):
                await connection.send(rejection(f"{error}."))
            return
        except (ConnectionClosed, TimeoutError):
            return
        self._links[link.site] = link
        self.events.put((link, True))
        writer = asyncio.create_task(link.write())
        try:
            await self._read(link)
        except ProtocolError as error:
            link.fault = str(error)
            logger.warning(f"Refused site {site!r}: {error}.")
            link.end(rejection(f"{error}."))
            await writer
        finally:
            writer.cancel()
            if self._links.get(link.site) is link:
                del self._links[link.site]
            self.events.put((link, False))

    async def _admit(
        self, site: str | None, key: str, connection: ServerConnection
    ) -> Link:
        data = await asyncio.wait_for(_receive(connection), _HELLO_TIMEOUT)
        revoked = self._revoked.fingerprints()
        if key in revoked:
            withdrawn = "the study's organiser has withdrawn it from the study"
            raise ProtocolError(REVOKED_KIT if site in self._sites else withdrawn)
        _, study, hello = decode(data, [Hello])
        assert isinstance(hello, Hello)
        if hello.site != site:
            raise ProtocolError(
                f"it calls itself {printable(hello.site, 80)!r}, but its certificate "
                f"is that of {site!r}. Use the site's own kit"
            )
        if site not in self._sites:
            raise ProtocolError("the coordinator's study file does not list it")
        hello.check_version(self._oldest)
        if study != self._study:
            raise ProtocolError(
                "its study file differs from the coordinator's. Accept the "
                "organiser's latest update.json with 'mne-fcncp accept' on both sides. "
                "Copy the coordinator's study.toml into the site's kit if there is none"
            )
        while (held := self._links.get(site)) is not None:
            rival = held.instance != hello.instance and held.key not in revoked
            if rival and await _answers(held):
                raise ProtocolError(
                    "another copy of this site is connected. Stop one of the two"
                )
            held.connection.transport.abort()
            if self._links.get(site) is held:
                del self._links[site]
        return Link(site, key, hello.instance, connection)

    async def _read(self, link: Link) -> None:
        with contextlib.suppress(ConnectionClosed):
            while True:
                data = await _receive(link.connection)
                if not link.n_due:
                    raise ProtocolError("it sent a replayed or unrequested message")
                link.n_due -= 1
                self.events.put((link, data))


async def _receive(connection: ServerConnection) -> bytes:
    try:
        return await connection.recv(decode=False)
    except ConnectionClosed as closed:
        if closed.sent and closed.sent.code == CloseCode.MESSAGE_TOO_BIG:
            raise ProtocolError(
                f"its message is larger than the limit of {MAX_MESSAGE_BYTES:,} bytes"
            ) from None
        raise


async def _answers(link: Link) -> bool:
    if link.fault is not None:
        return False
    try:
        async with asyncio.timeout(_PROBE_TIMEOUT):
            await (await link.connection.ping())
    except (ConnectionClosed, TimeoutError):
        return False
    return True


def _check_version(connection: ServerConnection, request: Request) -> Response | None:
    headers: Sequence[str] = request.headers.get_all("Sec-WebSocket-Protocol")
    offered = [name.strip() for header in headers for name in header.split(",")]
    if tls.SUBPROTOCOL in offered:
        return None
    text = (
        f"it speaks protocol {printable(', '.join(offered), 80) or 'none'}, and the "
        f"coordinator {tls.SUBPROTOCOL}. Install the same mne-fcncp on both sides."
    )
    logger.warning(f"Refused a connection: {text}")
    return connection.respond(HTTPStatus.UPGRADE_REQUIRED, text)
