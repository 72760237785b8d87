"""A study's certificate authority and the certificates that it signs."""

import contextlib
import ipaddress
import re
from collections.abc import Container
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Self
from urllib.parse import quote, unquote

import idna
from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from mne_fcncp.messaging.codec import digest
from mne_fcncp.messaging.protocol import ProtocolError

Key = ec.EllipticCurvePrivateKey

AUTHORITY_DAYS = 3653
REVOKED = "the study's organiser has revoked this kit"
# A common name holds 64 bytes at most, so a site is named by this URI instead.
_SITE_URI = "urn:mne-fcncp:site:"
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_CLOCK_SKEW = timedelta(days=1)


def new_key() -> Key:
    """Return a new private key."""
    return ec.generate_private_key(ec.SECP256R1())


def to_pem(item: Key | x509.Certificate | x509.CertificateSigningRequest) -> bytes:
    """Return a key, a certificate or a request as it is stored."""
    pem = serialization.Encoding.PEM
    if isinstance(item, Key):
        return item.private_bytes(
            pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
    return item.public_bytes(pem)


def new_request(site: str, key: Key) -> x509.CertificateSigningRequest:
    """Return the request with which a site that keeps ``key`` gets a certificate."""
    return (
        x509.CertificateSigningRequestBuilder()
        .subject_name(_subject(site))
        .add_extension(x509.SubjectAlternativeName([_uri(site)]), critical=False)
        .sign(key, hashes.SHA256())
    )


def site_of(item: x509.Certificate | x509.CertificateSigningRequest) -> str | None:
    """Return the site that a certificate or request names, if it names one."""
    try:
        names = item.extensions.get_extension_for_class(x509.SubjectAlternativeName)
    except x509.ExtensionNotFound:
        return None
    for uri in names.value.get_values_for_type(x509.UniformResourceIdentifier):
        if uri.startswith(_SITE_URI):
            return unquote(uri.removeprefix(_SITE_URI))
    return None


def key_fingerprint(key: CertificatePublicKeyTypes) -> str:
    """Return a short hash of a public key, for people to compare by telephone."""
    der = key.public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    return digest(der)[:16].hex("-", 2)


def ascii_host(host: str) -> str:
    """Return a host's address or name as it is dialled, or raise `ValueError`."""
    with contextlib.suppress(ValueError):
        return str(ipaddress.ip_address(re.sub(r"^\[(.*)\]$", r"\1", host)))
    # Python's own codec follows IDNA 2003, which turns "straße" into another name.
    with contextlib.suppress(ValueError):
        labels = idna.uts46_remap(host[:1000], std3_rules=False).split(".")
        name = ".".join(x if x.isascii() else idna.alabel(x).decode() for x in labels)
        name = name.removesuffix(".")
        label = r"\w[\w-]{0,62}"  # Windows allows underscores in computers' names
        fits = len(name) <= 253 and re.fullmatch(rf"({label}\.)*{label}", name)
        if fits and re.search(r"[^\d.]", name):
            return name
    raise ValueError(
        f"{host[:80]!r} is not a host name or an IP address. Give it without a scheme "
        "or a port, as in 'eeg.example.org'"
    )


def serves(certificate: x509.Certificate, host: str) -> bool:
    """Return whether a coordinator's certificate is valid at ``host``."""
    names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
    return _host(host) in names.value


def check_certificate(
    pem: bytes, authority: x509.Certificate, revoked: Container[x509.Certificate] = ()
) -> x509.Certificate:
    """Return a peer's certificate if it is valid now, or raise `ProtocolError`."""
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
    if certificate in revoked:
        raise ProtocolError(REVOKED)
    now = datetime.now(UTC)
    if now > certificate.not_valid_after_utc:
        raise ProtocolError("the certificate has expired")
    if now < certificate.not_valid_before_utc:
        raise ProtocolError(
            "the certificate is not valid yet: check both machines' clocks"
        )
    return certificate


@dataclass(frozen=True)
class Authority:
    """The one signer that a study's coordinator and sites trust."""

    key: Key
    certificate: x509.Certificate

    @classmethod
    def create(cls, study: str) -> Self:
        """Make the authority of the study named ``study``."""
        key = new_key()
        # The fingerprint tells apart two authorities of studies with one name.
        subject = _subject(f"{key_fingerprint(key.public_key())[:9]} {study}")
        builder = _builder(subject, subject, key.public_key(), AUTHORITY_DAYS, True)
        return cls(key, builder.sign(key, hashes.SHA256()))

    def sign_site(
        self, site: str, key: CertificatePublicKeyTypes, days: float
    ) -> x509.Certificate:
        """Certify ``key`` as that of ``site``. It cannot be used to serve."""
        usage = ExtendedKeyUsageOID.CLIENT_AUTH
        return self._sign(site, [_uri(site)], usage, key, days)

    def sign_coordinator(
        self, host: str, key: CertificatePublicKeyTypes, days: float
    ) -> x509.Certificate:
        """Certify ``key`` as that of the coordinator, at ``host`` or on loopback."""
        names = [_host(name) for name in dict.fromkeys([host, *_LOOPBACK])]
        usage = ExtendedKeyUsageOID.SERVER_AUTH
        return self._sign("coordinator", names, usage, key, days)

    def _sign(
        self,
        name: str,
        names: list[x509.GeneralName],
        usage: x509.ObjectIdentifier,
        key: CertificatePublicKeyTypes,
        days: float,
    ) -> x509.Certificate:
        signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(
            self.key.public_key()
        )
        return (
            _builder(_subject(name), self.certificate.subject, key, days, False)
            .add_extension(x509.SubjectAlternativeName(names), critical=False)
            .add_extension(x509.ExtendedKeyUsage([usage]), critical=False)
            .add_extension(signer, critical=False)
            .sign(self.key, hashes.SHA256())
        )


def _builder(
    subject: x509.Name,
    issuer: x509.Name,
    key: CertificatePublicKeyTypes,
    days: float,
    authority: bool,
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    end = now + timedelta(days=days)
    usage = x509.KeyUsage(
        digital_signature=not authority,
        key_cert_sign=authority,
        crl_sign=authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    constraints = x509.BasicConstraints(authority, 0 if authority else None)
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(min(now, end) - _CLOCK_SKEW)
        .not_valid_after(end)
        .add_extension(constraints, critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )


def _subject(name: str) -> x509.Name:
    short = name.encode()[:64].decode(errors="ignore") or "unnamed"
    return x509.Name(
        [
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "mne-fcncp"),
            x509.NameAttribute(NameOID.COMMON_NAME, short),
        ]
    )


def _uri(site: str) -> x509.GeneralName:
    return x509.UniformResourceIdentifier(_SITE_URI + quote(site, safe=""))


def _host(name: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(name))
    except ValueError:
        return x509.DNSName(ascii_host(name))
