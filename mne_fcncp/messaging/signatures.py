"""Signing with a kit's key, for what passes through a party that could alter it."""

from collections.abc import Container
from datetime import UTC, datetime

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

from mne_fcncp.messaging.certificates import Key
from mne_fcncp.messaging.protocol import ProtocolError

_ALGORITHM = ec.ECDSA(hashes.SHA256())


def sign(key: Key, purpose: str, data: bytes) -> bytes:
    """Return a signature of ``data`` that is good for ``purpose`` alone."""
    return key.sign(_prefix(purpose) + data, _ALGORITHM)


def is_signed(
    certificate: x509.Certificate, signature: bytes, purpose: str, data: bytes
) -> bool:
    """Return whether the holder of ``certificate`` made ``signature`` with `sign`."""
    key = certificate.public_key()
    if not isinstance(key, ec.EllipticCurvePublicKey):
        return False
    try:
        key.verify(signature, _prefix(purpose) + data, _ALGORITHM)
    except InvalidSignature:
        return False
    return True


def check_peer(
    pem: bytes, authority: x509.Certificate, revoked: Container[x509.Certificate]
) -> x509.Certificate:
    """Return the certificate in ``pem``, or raise `ProtocolError` if it is invalid."""
    try:
        certificate = x509.load_pem_x509_certificate(pem)
        certificate.verify_directly_issued_by(authority)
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
    if certificate in revoked:
        raise ProtocolError("the certificate was revoked")
    return certificate


def _prefix(purpose: str) -> bytes:
    # The key also serves TLS, where a peer chooses the first 32 bytes that are signed.
    return purpose.encode().ljust(64, b"\0")
