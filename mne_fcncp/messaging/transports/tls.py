"""The connection: a websocket in mutual TLS, trusting the study's authority alone."""

import logging
import os
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from cryptography import x509
from mne.utils import logger

from mne_fcncp.messaging.certificates import Key, to_pem
from mne_fcncp.messaging.codec import MAX_MESSAGE_BYTES, PROTOCOL_VERSION
from mne_fcncp.messaging.revocation import RevokedKeys
from mne_fcncp.storage import flush_to_disk, open_private, writing

# Agreed in the websocket handshake, before any message is read.
SUBPROTOCOL = f"mne-fcncp.v{PROTOCOL_VERSION}"
# Seconds between pings, and until a silent peer counts as gone. Pings are answered
# while a site computes, so a long step does not look like an absence.
PING_INTERVAL, PING_TIMEOUT = 20.0, 60.0
# Seconds for which a party that has its result waits to say goodbye.
LINGER = 30.0
# The header of the handshake in which the coordinator hands on the revoked keys.
REVOKED_HEADER = "Fcncp-Revoked-Keys"
# The one in which it tells its version of mne-fcncp.
VERSION_HEADER = "Fcncp-Version"


@dataclass(frozen=True)
class Credentials:
    """The three files with which a party proves its name and checks its peer's."""

    authority: Path
    certificate: Path
    key: Path

    @classmethod
    def at(cls, folder: Path) -> Self:
        """Return the credentials that lie in ``folder``."""
        return cls(
            folder / "authority.pem", folder / "certificate.pem", folder / "key.pem"
        )

    @property
    def revoked(self) -> Path:
        """The file beside them that lists revoked keys, once there are any."""
        return self.authority.with_name("revoked.json")

    def revoked_keys(self) -> RevokedKeys:
        """Return the keys that this party knows to be revoked."""
        authority = x509.load_pem_x509_certificate(self.authority.read_bytes())
        return RevokedKeys(self.revoked, authority)

    def write(
        self, authority: x509.Certificate, certificate: x509.Certificate, key: Key
    ) -> None:
        """Write the three files, which must be new."""
        self.authority.write_bytes(to_pem(authority))
        self.certificate.write_bytes(to_pem(certificate))
        write_key(self.key, key)


def write_key(path: Path, key: Key) -> None:
    """Write a new file that only its owner can read, from the first moment."""
    with writing(path):
        descriptor = open_private(path, os.O_WRONLY | os.O_EXCL)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(to_pem(key))
                file.flush()
                flush_to_disk(descriptor)
        except BaseException:
            path.unlink()  # half a key would be in the way of the next attempt
            raise


def websocket_options() -> dict[str, Any]:
    """Return the arguments that both ends give to the websockets library."""
    return {
        "subprotocols": [SUBPROTOCOL],
        "compression": None,  # it takes many times longer than it saves
        "max_size": MAX_MESSAGE_BYTES,
        "max_queue": 2,
        "open_timeout": 30,
        "close_timeout": 2,
        "ping_interval": PING_INTERVAL,
        "ping_timeout": PING_TIMEOUT,
        # Failed connections are reported elsewhere, in words that name the site.
        "logger": logging.Logger("mne_fcncp.websockets", logging.CRITICAL),
    }


def server_context(credentials: Credentials) -> ssl.SSLContext:
    """Return the coordinator's context, which requires a site's certificate."""
    context = _context(ssl.PROTOCOL_TLS_SERVER, credentials)
    context.num_tickets = 0  # a resumed session would skip the check of expiry
    context.sslobject_class = _ReportedHandshake
    return context


def client_context(credentials: Credentials) -> ssl.SSLContext:
    """Return a site's context, which checks the coordinator's certificate and host."""
    return _context(ssl.PROTOCOL_TLS_CLIENT, credentials)


def _context(protocol: int, credentials: Credentials) -> ssl.SSLContext:
    context = ssl.SSLContext(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.verify_mode = ssl.CERT_REQUIRED
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    context.load_verify_locations(credentials.authority)
    context.load_cert_chain(credentials.certificate, credentials.key)
    return context


def explain(error: ssl.SSLError) -> str | None:
    """Say what is wrong with a certificate, or return None if none is to blame.

    The text fits both the side that checked it and the side that got the alert.
    """
    reason = getattr(error, "reason", None) or ""
    detail = getattr(error, "verify_message", None) or ""
    if "EXPIRED" in reason or "expired" in detail:
        return "the certificate has expired"
    if "not yet valid" in detail:
        return "the certificate is not valid yet: check both machines' clocks"
    if "CERTIFICATE_REQUIRED" in reason or "DID_NOT_RETURN_A_CERT" in reason:
        return "no certificate was shown"
    if "UNKNOWN_CA" in reason or "issuer" in detail or "self-signed" in detail:
        return "the certificate is not from this study's authority"
    if "CERTIFICATE" in reason or "DECRYPT_ERROR" in reason:
        return f"the certificate is not valid here ({detail.rstrip('.') or reason})"
    return None


class _ReportedHandshake(ssl.SSLObject):
    """Tell both sides why a handshake failed; asyncio would hang up in silence."""

    _failure: ssl.SSLError | None = None

    def do_handshake(self) -> None:
        if self._failure is not None:
            raise self._failure
        try:
            super().do_handshake()
        except ssl.SSLError as error:
            if (cause := explain(error)) is None:
                raise
            logger.warning(f"Refused a connection: {cause}.")
            self._failure = error
            # Asking for more input makes asyncio send the alert that OpenSSL wrote.
            raise ssl.SSLWantReadError from None
