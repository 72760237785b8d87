"""Signed content for Flower messages.

Flower's TLS ends at the SuperLink, and its nodes have numbers instead of names. So
each party signs what it sends with its kit's key, for one run and one node.
"""

from dataclasses import dataclass
from datetime import UTC, datetime

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from flwr.app import ConfigRecord, RecordDict

from mne_fcncp.messaging.certificates import Key, site_of, to_pem
from mne_fcncp.messaging.codec import PROTOCOL_VERSION, digest, pack
from mne_fcncp.messaging.protocol import ProtocolError

_RECORD = "fcncp"
_ALGORITHM = ec.ECDSA(hashes.SHA256())
# The key also serves TLS, where a peer chooses the first 32 bytes of what is signed.
_PURPOSE = b"mne-fcncp over Flower".ljust(64, b"\0")


@dataclass(frozen=True)
class Seal:
    """A party's means to sign and to check messages in the Flower run ``run``."""

    authority: x509.Certificate
    certificate: x509.Certificate
    key: Key
    run: int

    def wrap(self, node: int, data: bytes) -> RecordDict:
        """Return the content that carries ``data`` to or from ``node``."""
        record = ConfigRecord(
            {
                "version": PROTOCOL_VERSION,
                "data": data,
                "certificate": to_pem(self.certificate),
                "signature": self.key.sign(self._signed(node, data), _ALGORITHM),
            }
        )
        return RecordDict({_RECORD: record})

    def unwrap(self, node: int, content: RecordDict) -> tuple[str | None, bytes]:
        """Return the sender (None is the coordinator) and data, or `ProtocolError`."""
        match dict(content.config_records.get(_RECORD, {})):
            case {"version": int(version)} if version != PROTOCOL_VERSION:
                raise ProtocolError(
                    f"the message is in protocol version {version}, not "
                    f"{PROTOCOL_VERSION}: install the same mne-fcncp on both sides"
                )
            case {
                "version": int(),
                "data": bytes(data),
                "certificate": bytes(pem),
                "signature": bytes(signature),
            }:
                certificate = self._check(pem)
            case _:
                raise ProtocolError("the message is not a signed mne-fcncp message")
        key = certificate.public_key()
        try:
            if not isinstance(key, ec.EllipticCurvePublicKey):
                raise InvalidSignature
            key.verify(signature, self._signed(node, data), _ALGORITHM)
        except InvalidSignature:
            raise ProtocolError(
                "the message was altered, or signed for another run or node"
            ) from None
        return site_of(certificate), data

    def _signed(self, node: int, data: bytes) -> bytes:
        return _PURPOSE + pack([PROTOCOL_VERSION, self.run, node, digest(data)])

    def _check(self, pem: bytes) -> x509.Certificate:
        try:
            certificate = x509.load_pem_x509_certificate(pem)
            certificate.verify_directly_issued_by(self.authority)
        except (
            ValueError,
            TypeError,
            InvalidSignature,
            UnsupportedAlgorithm,
            x509.InvalidVersion,
        ):
            raise ProtocolError(
                "the certificate is not from this study's authority"
            ) from None
        now = datetime.now(UTC)
        if now > certificate.not_valid_after_utc:
            raise ProtocolError("the certificate has expired")
        if now < certificate.not_valid_before_utc:
            raise ProtocolError(
                "the certificate is not valid yet: check both machines' clocks"
            )
        return certificate
