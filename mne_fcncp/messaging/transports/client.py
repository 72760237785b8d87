"""A site's end of the socket transport. It only ever dials out."""

import asyncio
import contextlib
import ipaddress
import secrets
import ssl
import time
from collections.abc import Callable

from cryptography import x509
from mne.utils import logger
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import (
    ConnectionClosed,
    InvalidHandshake,
    InvalidProxy,
    InvalidProxyStatus,
    InvalidStatus,
)
from websockets.frames import CloseCode

from mne_fcncp.messaging.codec import MAX_MESSAGE_BYTES, printable
from mne_fcncp.messaging.guard import Guard, Refused
from mne_fcncp.messaging.protocol import ProtocolError
from mne_fcncp.messaging.revocation import RevokedKeys
from mne_fcncp.messaging.transports import tls
from mne_fcncp.messaging.transports.background import BackgroundLoop
from mne_fcncp.messaging.versions import FIRST_VERSION

_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 5.0


class _Unreachable(Exception):
    """The connection failed in a way that may pass."""


def attend(
    guard: Guard,
    credentials: tls.Credentials,
    host: str,
    port: int,
    *,
    timeout: float,
    after_step: Callable[[], None] | None = None,
) -> None:
    """Answer the coordinator until the run is over, reconnecting as needed.

    Raises `TimeoutError` once the coordinator has been away for ``timeout`` seconds.
    """
    address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    context, revoked = tls.client_context(credentials), credentials.revoked_keys()
    instance, proxy = secrets.token_hex(8), not is_loopback(host)
    last_seen, pause, reported = time.monotonic(), _FIRST_PAUSE, None
    with contextlib.closing(BackgroundLoop()) as loop:
        while not guard.dismissed:
            try:
                connection, peer = loop.wait(_dial(address, context, proxy))
            except _Unreachable as error:
                away = time.monotonic() - last_seen
                if guard.finished and away > min(timeout, tls.LINGER):
                    return  # the site has its result, and misses only the goodbye
                if away > timeout:
                    raise TimeoutError(
                        f"Could not reach the coordinator at {address} for "
                        f"{timeout:g} s ({error}). Check that it runs and that the "
                        "firewall lets this machine through, then run the same "
                        "command again to resume."
                    ) from None
                if reported != (reported := str(error)):
                    logger.info(f"Waiting for the coordinator at {address} ({error}).")
            else:
                step = guard.step
                try:
                    _check_revoked(connection, peer, revoked, address)
                    _check_version(guard, loop, connection)
                    logger.info(f"Connected to the coordinator at {address}.")
                    _converse(guard, loop, connection, instance, after_step)
                finally:
                    loop.wait(connection.close(_close_code(guard)))
                last_seen, reported = time.monotonic(), None
                pause = _FIRST_PAUSE if guard.step > step else pause
            if not guard.dismissed:
                time.sleep(pause)
                pause = min(1.5 * pause, _LONGEST_PAUSE)


def is_loopback(host: str) -> bool:
    """Return whether ``host`` is this machine, seen from itself."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _check_revoked(
    connection: ClientConnection,
    certificate: x509.Certificate,
    revoked: RevokedKeys,
    address: str,
) -> None:
    """Keep the coordinator's list of revoked keys, and refuse it if it is on ours."""
    assert connection.response is not None
    with contextlib.suppress(ValueError):
        parts = connection.response.headers.get_all(tls.REVOKED_HEADER)
        revoked.learn_from_coordinator(bytes.fromhex("".join(parts)))
    if certificate in revoked:
        raise ConnectionError(
            f"Refused the coordinator at {address}: the study's organiser has revoked "
            "the kit that it uses. Tell the organiser."
        )


def _check_version(
    guard: Guard, loop: BackgroundLoop, connection: ClientConnection
) -> None:
    """Refuse a coordinator that is too old for the study, and tell it why."""
    assert connection.response is not None
    version = "".join(connection.response.headers.get_all(tls.VERSION_HEADER))
    try:
        guard.check_coordinator(version or FIRST_VERSION)
    except Refused as refusal:
        loop.wait(_send(connection, refusal.notice))
        raise refusal.error from None


def _close_code(guard: Guard) -> CloseCode:
    return CloseCode.NORMAL_CLOSURE if guard.dismissed else CloseCode.GOING_AWAY


def _converse(
    guard: Guard,
    loop: BackgroundLoop,
    connection: ClientConnection,
    instance: str,
    after_step: Callable[[], None] | None,
) -> None:
    """Answer requests until the site is dismissed or the connection is lost."""
    outgoing: bytes | None = guard.hello(instance)
    refused = None
    while outgoing is not None:
        incoming = loop.wait(_swap(connection, outgoing))
        if incoming is None:
            logger.info("Lost the connection to the coordinator.")
            return
        try:
            outgoing, refused = guard.respond(incoming), None
        except Refused as refusal:
            if refusal.final:
                loop.wait(_send(connection, refusal.notice))
                raise refusal.error from None
            logger.warning(str(refusal))
            outgoing, refused = refusal.notice, refusal.error
        except RuntimeError as error:
            loop.wait(connection.close())  # normally, so nobody waits for its return
            # Turned away for its own refusal, the site knows the cause best.
            raise refused or error from None
        else:
            if after_step is not None:
                after_step()


async def _send(connection: ClientConnection, data: bytes) -> None:
    with contextlib.suppress(ConnectionClosed):
        await connection.send(data)


async def _swap(connection: ClientConnection, data: bytes) -> bytes | None:
    await _send(connection, data)  # if that fails, a last word may still be unread
    try:
        return await connection.recv(decode=False)
    except ConnectionClosed as closed:
        frames = [frame for frame in (closed.sent, closed.rcvd) if frame]
        if any(frame.code == CloseCode.MESSAGE_TOO_BIG for frame in frames):
            raise ProtocolError(
                f"A message is larger than the limit of {MAX_MESSAGE_BYTES:,} bytes."
            ) from None
        return None


async def _dial(
    address: str, context: ssl.SSLContext, proxy: bool
) -> tuple[ClientConnection, x509.Certificate]:
    alerts: list[str] = []
    peers: list[bytes] = []

    class Connection(ClientConnection):
        def connection_made(self, transport: asyncio.BaseTransport) -> None:
            peers.append(transport.get_extra_info("ssl_object").getpeercert(True))
            super().connection_made(transport)

        # In TLS 1.3 the verdict on a client's certificate comes after the handshake.
        def connection_lost(self, exc: Exception | None) -> None:
            if isinstance(exc, ssl.SSLError) and (cause := tls.explain(exc)):
                alerts.append(cause)
            super().connection_lost(exc)

    try:
        connection = await connect(
            f"wss://{address}",
            ssl=context,
            proxy=True if proxy else None,
            user_agent_header=None,
            create_connection=Connection,
            **tls.websocket_options(),
        )
    except ssl.SSLCertVerificationError as error:
        raise ConnectionError(
            f"Refused the coordinator at {address}: {tls.explain(error)}. Check that "
            "both kits are from the same study and up to date, and that no proxy "
            "inspects the connection."
        ) from None
    except (InvalidProxy, ImportError) as error:
        # The text of InvalidProxy repeats the address, which may hold a password.
        raise ConnectionError(
            f"Cannot use the proxy: {getattr(error, 'msg', error)}. Set https_proxy "
            "to http://HOST:PORT, or add the coordinator to no_proxy."
        ) from None
    except (OSError, EOFError, InvalidHandshake, ConnectionClosed) as error:
        if alerts:
            raise ConnectionError(
                f"The coordinator at {address} refused this site: {alerts[0]}. Ask "
                "the study's organiser for a valid certificate."
            ) from None
        if isinstance(error, InvalidStatus) and error.response.status_code < 500:
            text = printable(bytes(error.response.body).decode(errors="replace"))
            raise ConnectionError(
                f"The coordinator at {address} refused this site: {text or error}"
            ) from None
        if isinstance(error, InvalidProxyStatus) and error.response.status_code < 500:
            raise ConnectionError(
                f"Cannot reach {address}: {error}. Check the credentials in "
                "https_proxy, and that the proxy allows CONNECT to this port."
            ) from None
        raise _Unreachable(str(error) or type(error).__name__) from None
    return connection, x509.load_der_x509_certificate(peers[-1])
