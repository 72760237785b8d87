"""Signing with a party's key, for what passes through a party that could alter it."""

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

from mne_fcncp.messaging.certificates import Key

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


def _prefix(purpose: str) -> bytes:
    # The key also serves TLS, where a peer chooses the first 32 bytes that are signed.
    return purpose.encode().ljust(64, b"\0")
