"""Signed content for Flower messages.

Flower's TLS ends at the SuperLink, and its nodes have numbers instead of names. So
each party signs what it sends with its kit's key, for one run and one node.
"""

from dataclasses import dataclass

from cryptography import x509
from flwr.app import ConfigRecord, RecordDict

from mne_fcncp import __version__
from mne_fcncp.messaging.certificates import Key, check_certificate, site_of, to_pem
from mne_fcncp.messaging.codec import PROTOCOL_VERSION, check_version, digest, pack
from mne_fcncp.messaging.protocol import ProtocolError
from mne_fcncp.messaging.revocation import RevokedKeys
from mne_fcncp.messaging.signatures import is_signed, sign
from mne_fcncp.messaging.versions import FIRST_VERSION

_RECORD = "fcncp"
_PURPOSE = "mne-fcncp over Flower"


@dataclass(frozen=True)
class Seal:
    """A party's means to sign and to check messages in the Flower run ``run``."""

    authority: x509.Certificate
    certificate: x509.Certificate
    key: Key
    run: int
    revoked: RevokedKeys | None = None

    def wrap(self, node: int, data: bytes) -> RecordDict:
        """Return the content that carries ``data`` to or from ``node``."""
        record = ConfigRecord(
            {
                "version": PROTOCOL_VERSION,
                "data": data,
                "certificate": to_pem(self.certificate),
                "signature": sign(self.key, _PURPOSE, self._signed(node, data)),
            }
        )
        if site_of(self.certificate) is None:  # as in the socket's handshake
            record["release"] = __version__
            if self.revoked and self.revoked.fingerprints():
                record["revoked"] = self.revoked.signed
        return RecordDict({_RECORD: record})

    def unwrap(self, node: int, content: RecordDict) -> tuple[str | None, bytes]:
        """Return the sender (None is the coordinator) and data, or `ProtocolError`."""
        record = dict(content.config_records.get(_RECORD, {}))
        if self.revoked and isinstance(signed := record.get("revoked"), bytes):
            self.revoked.learn_from_coordinator(signed)
        check_version(record)
        match record:
            case {
                "version": int(),
                "data": bytes(data),
                "certificate": bytes(pem),
                "signature": bytes(signature),
            }:
                certificate = check_certificate(pem, self.authority, self.revoked or ())
            case _:
                raise ProtocolError("the message is not a signed mne-fcncp message")
        if not is_signed(certificate, signature, _PURPOSE, self._signed(node, data)):
            raise ProtocolError(
                "the message was altered, or signed for another run or node"
            )
        return site_of(certificate), data

    def _signed(self, node: int, data: bytes) -> bytes:
        return pack([PROTOCOL_VERSION, self.run, node, digest(data)])


def version_of(content: RecordDict) -> str:
    """Return the coordinator's version of mne-fcncp, from content that it sent."""
    return str(content.config_records[_RECORD].get("release", FIRST_VERSION))


def signer_of(content: RecordDict) -> x509.Certificate:
    """Return the certificate in content that `Seal.unwrap` has accepted."""
    pem = content.config_records[_RECORD]["certificate"]
    assert isinstance(pem, bytes)
    return x509.load_pem_x509_certificate(pem)
