"""The organiser's folder: the authority, and a copy of every party's kit."""

import json
import re
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import Self

from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes

from mne_fcncp.messaging.certificates import (
    Authority,
    key_fingerprint,
    new_key,
    site_of,
    to_pem,
)
from mne_fcncp.messaging.policy import POLICY_TEMPLATE
from mne_fcncp.messaging.revocation import RevokedKeys
from mne_fcncp.messaging.transports.tls import Credentials
from mne_fcncp.storage import PathLike, atomic_path, publish, writing
from mne_fcncp.study.kits.reading import (
    KIT_VERSION,
    MANIFEST,
    POLICY_FILE,
    STUDY_FILE,
    UPDATE_FILE,
    Role,
    read_certificate,
    read_key,
    read_manifest,
)
from mne_fcncp.study.study_file import Study, check_name, parse_study
from mne_fcncp.study.toml_file import read_text

AUTHORITY, COORDINATOR = "authority", "coordinator"
_DEVICES = r"con|prn|aux|nul|com\d|lpt\d"  # not file names on Windows
_README = b"""\
This folder is your site's kit for a study with mne-fcncp. Below, KIT is its path, and
FILES are your subjects' epochs: files, a pattern or a BIDS folder.

1. Read what the study asks for, and decide:  mne-fcncp consent KIT
2. Check your data. This sends nothing:       mne-fcncp join KIT FILES --check
3. Take part:                                 mne-fcncp join KIT FILES --out results
4. See what has left the site:                mne-fcncp audit results

Keep key.pem as you would a password.
"""


class Office:
    """The folder ``root``, for the study file ``text``.

    A party is a site's name, or None for the coordinator. ``kits`` has the folder of
    each one that has ever had a kit.
    """

    def __init__(self, root: Path, authority: Authority, text: str) -> None:
        self.root, self.authority, self.text = root, authority, text
        self.study = parse_study(text, root / COORDINATOR / STUDY_FILE)
        folders = sorted(path.parent for path in root.glob(f"*/{MANIFEST}"))
        self.kits: dict[str | None, Path] = {None: root / COORDINATOR}
        self.kits |= {s: kit for kit in folders if (s := read_manifest(kit).site)}
        self.revoked = self._revoked_in(root / AUTHORITY)

    @classmethod
    def create(cls, root: Path, authority: Authority, text: str) -> Self:
        """Make the folder, with the authority in it and no kit yet."""
        root.mkdir(0o700)
        office = cls(root, authority, text)
        office._lay_out(root / AUTHORITY, "authority")
        with atomic_path(Credentials.at(root / AUTHORITY).key, False) as scratch:
            scratch.write_bytes(to_pem(authority.key))
        return office

    @classmethod
    def open(cls, kits: PathLike) -> Self:
        """Read the folder. The coordinator's study file is the one that counts."""
        root = Path(kits).expanduser()
        if not (root / AUTHORITY).is_dir():
            raise FileNotFoundError(
                f"{root} has no folder '{AUTHORITY}'. Give the folder that "
                "'mne-fcncp init' made, with the authority in it."
            )
        read_manifest(root / AUTHORITY)
        files = Credentials.at(root / AUTHORITY)
        authority = Authority(read_key(files.key), read_certificate(files.authority))
        return cls(root, authority, read_text(root / COORDINATOR / STUDY_FILE))

    def key_of(self, party: str | None) -> CertificatePublicKeyTypes | None:
        """Return the key in a party's certificate, unless it has no valid one."""
        if party not in self.kits:
            return None
        path = Credentials.at(self.kits[party]).certificate
        if not path.exists() or (certificate := read_certificate(path)) in self.revoked:
            return None
        return certificate.public_key()

    def issue(
        self, party: str | None, days: int, key: CertificatePublicKeyTypes | None = None
    ) -> Path:
        """Write a party's kit as the study now stands, for ``key`` or a new one."""
        folder = self.kits.get(party) or self._free_folder(party or "")
        self._lay_out(folder, "site" if party else "coordinator", party or "")
        self.kits[party], files = folder, Credentials.at(folder)
        publish(folder / STUDY_FILE, self.text.encode())
        if (update := self.root / AUTHORITY / UPDATE_FILE).exists():
            publish(folder / UPDATE_FILE, update.read_bytes())
        if self.revoked.signed:
            self._revoked_in(folder).learn(self.revoked.signed)
        if (earlier := self.key_of(party)) not in (None, key):
            assert earlier is not None  # still valid, so `revoke` has to find it
            kept = self.root / AUTHORITY / f"replaced-{key_fingerprint(earlier)}.pem"
            publish(kept, files.certificate.read_bytes())
        if key is None:
            secret = new_key()
            with atomic_path(files.key, overwrite=True) as scratch:
                scratch.write_bytes(to_pem(secret))
            key = secret.public_key()
        else:
            files.key.unlink(missing_ok=True)  # a revoked one
        self.certify(party, key, days)
        return folder

    def certify(
        self, party: str | None, key: CertificatePublicKeyTypes, days: int
    ) -> Path:
        """Write a new certificate for ``key`` into a party's kit."""
        if party is None:
            address = self.study.network.address
            certificate = self.authority.sign_coordinator(address, key, days)
        else:
            certificate = self.authority.sign_site(party, key, days)
        path = Credentials.at(self.kits[party]).certificate
        publish(path, to_pem(certificate))
        return path

    def revoke(self, party: str | None) -> None:
        """Revoke every key that a party has had, also at the coordinator's kit here."""
        keys = [self.key_of(party)]
        for path in (self.root / AUTHORITY).glob("replaced-*.pem"):
            if site_of(certificate := read_certificate(path)) == party:
                keys.append(certificate.public_key())
        fingerprints = [key_fingerprint(key) for key in keys if key is not None]
        signed = self.revoked.extended(fingerprints, self.authority)
        self.revoked.learn(signed)
        self._revoked_in(self.kits[None]).learn(signed)

    def _revoked_in(self, folder: Path) -> RevokedKeys:
        return RevokedKeys(Credentials.at(folder).revoked, self.authority.certificate)

    def _lay_out(self, folder: Path, role: Role, site: str = "") -> None:
        with writing(folder):
            folder.mkdir(0o700, exist_ok=True)
        manifest = f'version = {KIT_VERSION}\nrole = "{role}"\n'
        if role == "site":
            manifest += f"site = {json.dumps(site, ensure_ascii=False)}\n"
            publish(folder / "README.txt", _README)
            if not (folder / POLICY_FILE).exists():
                publish(folder / POLICY_FILE, POLICY_TEMPLATE.encode())
        publish(Credentials.at(folder).authority, to_pem(self.authority.certificate))
        publish(folder / MANIFEST, manifest.encode())

    def _free_folder(self, site: str) -> Path:
        """Return a new folder whose name is safe and distinct on every file system."""
        taken = {path.name.casefold() for path in self.root.iterdir()} | {COORDINATOR}
        stem = name = re.sub(r"[^\w-]+", "_", site)[:50].strip("_-") or "site"
        count = 1
        while name.casefold() in taken or re.fullmatch(_DEVICES, name.lower()):
            count += 1
            name = f"{stem}-{count}"
        return self.root / name


def check_listed(sites: str | Iterable[str], study: Study) -> list[str]:
    """Return the names of some of the study's sites, or raise `ValueError`."""
    names = [
        check_name(site) for site in ([sites] if isinstance(sites, str) else sites)
    ]
    for site in names:
        if site not in study.sites:
            raise ValueError(
                f"The study has no site {site!r}. Its sites are {study.sites}."
            )
    return names


def check_days(days: int, authority: Authority) -> None:
    """Raise `ValueError` unless ``authority`` outlasts a certificate of ``days``."""
    left = (authority.certificate.not_valid_after_utc - datetime.now(UTC)).days
    if not 1 <= days <= left:
        raise ValueError(
            f"days is {days}, and the study's authority lasts {left} more days. Use "
            "a number from 1 to that, or make a new authority with 'mne-fcncp init'."
        )
