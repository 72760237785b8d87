"""A kit: the folder with all that one party needs to take part in a study."""

import os
import ssl
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Literal

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from mne.utils import logger

from mne_fcncp.messaging.certificates import REVOKED, Key, site_of
from mne_fcncp.messaging.transports.tls import Credentials
from mne_fcncp.storage import PathLike
from mne_fcncp.study.methods.base import Table
from mne_fcncp.study.study_file import Study, read_study
from mne_fcncp.study.toml_file import read_text, read_toml, validate

KIT_VERSION = 1
MANIFEST, STUDY_FILE, POLICY_FILE = "kit.toml", "study.toml", "policy.toml"
UPDATE_FILE = "update.json"

Role = Literal["authority", "coordinator", "site"]

_EXPIRY_NOTICE = timedelta(days=30)
_RENEW = "The study's organiser makes a new one with 'mne-fcncp renew'."


class Manifest(Table):
    """The content of ``kit.toml``. Only a site's kit has a ``site``."""

    version: Literal[1]
    role: Role
    site: str = ""


@dataclass(frozen=True)
class Kit:
    """A coordinator's or a site's kit, checked."""

    folder: Path
    site: str
    study: Study
    credentials: Credentials


def read_manifest(folder: Path) -> Manifest:
    """Return what kind of kit ``folder`` is."""
    path = folder / MANIFEST
    if not path.is_file():
        inside = sorted(found.parent.name for found in folder.glob(f"*/{MANIFEST}"))
        raise FileNotFoundError(
            f"{folder} is not a kit: it has no {MANIFEST}. "
            + (
                f"Give one of the kits in it: {', '.join(inside)}."
                if inside
                else "Give one of the folders that 'mne-fcncp init' made."
            )
        )
    return validate(path, Manifest, read_toml(path, KIT_VERSION))


def read_role(folder: Path, role: Role) -> Manifest:
    """Return the manifest of ``folder``, which has to be a kit for ``role``."""
    manifest = read_manifest(folder)
    if manifest.role != role:
        raise ValueError(
            f"{folder} is the {manifest.role}'s kit, and this needs the {role}'s. "
            "The coordinator runs 'serve', and a site runs 'consent' and 'join'."
        )
    return manifest


def read_kit(kit: PathLike, role: Role) -> Kit:
    """Read a kit, and find what would make its peer refuse it before connecting."""
    folder = Path(kit).expanduser()
    manifest = read_role(folder, role)
    study = read_study(folder / STUDY_FILE)
    credentials = Credentials.at(folder)
    certificate = _check_credentials(credentials)
    _check_as_saved(credentials)
    if certificate in credentials.revoked_keys():
        raise ValueError(f"{folder}: {REVOKED}. Ask the organiser for a new one.")
    if (site_of(certificate) or "") != manifest.site:
        raise ValueError(
            f"{credentials.certificate} belongs to "
            f"{site_of(certificate) or 'the coordinator'!r}, not to "
            f"{manifest.site or 'the coordinator'!r}. Use this kit's own certificate."
        )
    if role == "site" and manifest.site not in study.sites:
        raise ValueError(
            f"{folder / STUDY_FILE}: sites: {manifest.site!r}, whose kit this is, is "
            "not listed. Ask the study's organiser for the current kit."
        )
    return Kit(folder, manifest.site, study, credentials)


def policy_path(kit: PathLike, policy: PathLike | None) -> Path:
    """Return where a site's policy is: in its kit, unless it gave a ``policy``."""
    return Path(Path(kit, POLICY_FILE) if policy is None else policy).expanduser()


def read_certificate(path: Path) -> x509.Certificate:
    """Read a certificate in PEM format."""
    text = read_text(path)
    try:
        return x509.load_pem_x509_certificate(text.encode())
    except ValueError:
        raise ValueError(f"{path} is not a whole certificate. Copy it again.") from None


def read_key(path: Path) -> Key:
    """Read a private key in PEM format, warning if others can read it too."""
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no private key {path}. A site that keeps its own key puts the "
            "key.pem that 'mne-fcncp request' made there."
        )
    if os.name == "posix" and path.stat().st_mode & 0o077:
        logger.warning(f"Other users can read {path}. Run: chmod 600 '{path}'")
    try:
        key = load_pem_private_key(read_text(path).encode(), password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Key):
        raise ValueError(f"{path} is not a key that mne-fcncp made. Copy it again.")
    return key


def _check_as_saved(credentials: Credentials) -> None:
    """Refuse files that `read_text` understands, and TLS libraries do not."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        for path in (credentials.authority, credentials.certificate):
            context.load_verify_locations(path)
        path = credentials.key
        context.load_cert_chain(credentials.certificate, path)
    except ssl.SSLError:
        raise ValueError(
            f"{path} cannot be used as it is saved: an editor has changed its encoding "
            "(as to UTF-16) or its lines. Copy the original again, or save it as UTF-8."
        ) from None


def _check_credentials(credentials: Credentials) -> x509.Certificate:
    path = credentials.certificate
    certificate = read_certificate(path)
    try:
        certificate.verify_directly_issued_by(read_certificate(credentials.authority))
    except (ValueError, TypeError, InvalidSignature):
        raise ValueError(
            f"{path} was not signed by {credentials.authority}: the file is damaged, "
            "or the two are from different studies. Copy the kit again."
        ) from None
    if read_key(credentials.key).public_key() != certificate.public_key():
        raise ValueError(
            f"{credentials.key} is not the key of {path}. Use the key for which the "
            "certificate was made."
        )
    end = certificate.not_valid_after_utc
    if end < datetime.now(UTC):
        raise ValueError(f"{path} expired on {end:%Y-%m-%d}. {_RENEW}")
    if end < datetime.now(UTC) + _EXPIRY_NOTICE:
        logger.warning(f"{path} expires on {end:%Y-%m-%d}. {_RENEW}")
    return certificate
