"""Updates: the signed file in which the organiser tells every party of a change.

An update holds the whole state of the study, so the latest is all that a party needs.
"""

import json
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cryptography import x509
from mne.utils import logger, verbose

from mne_fcncp.messaging.certificates import REVOKED, key_fingerprint
from mne_fcncp.messaging.codec import printable
from mne_fcncp.messaging.policy import PolicyError
from mne_fcncp.messaging.revocation import (
    RevokedKeys,
    open_notice,
    read_notice,
    sign_notice,
)
from mne_fcncp.messaging.transports.tls import Credentials
from mne_fcncp.storage import PathLike, publish
from mne_fcncp.study.kits.consent import consent_command
from mne_fcncp.study.kits.office import AUTHORITY, Office
from mne_fcncp.study.kits.reading import (
    POLICY_FILE,
    STUDY_FILE,
    UPDATE_FILE,
    read_certificate,
    read_manifest,
)
from mne_fcncp.study.study_file import Network, parse_study, read_policy
from mne_fcncp.study.toml_file import encode_like, read_text, set_key

_KIND = "an update"
_UNSET = "(not set)"


@verbose
def review_update(
    kit: PathLike, update: PathLike, *, verbose: bool | str | int | None = None
) -> str:
    """Check an update from the study's organiser, and say what it would change.

    Parameters
    ----------
    kit : path-like
        A site's or the coordinator's kit. It is not changed.
    update : path-like
        The organiser's ``update.json``.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    report : str
        Every key of the study file that would change, and the number of revoked kits.

    See Also
    --------
    accept_update
    """
    offer = _Offer(Path(kit).expanduser(), Path(update).expanduser())
    lines = [f"Update {offer.update.number} is signed by this study's organiser."]
    if changes := list_changes(offer.old_text, offer.text):
        lines += ["It changes the study file:", *changes]
    else:
        lines.append("The study file stays as it is.")
    if n_revoked := len(offer.revoking - offer.revoked.fingerprints()):
        lines.append(f"It revokes {n_revoked} key{'s' * (n_revoked > 1)}.")
    lines += [f"This kit keeps its own network.{line}." for line in offer.own_network]
    if (policy := offer.folder / POLICY_FILE).exists():
        try:
            rules = read_policy(policy)
            rules.check_sites(len(offer.study.sites))
            command = f"{consent_command(kit)} (once you have accepted)"
            rules.check_study(offer.study.method.disclosure(), command)
        except PolicyError as error:
            lines.append(f"{policy} does not allow this analysis. {error}")
    return "\n".join(lines)


@verbose
def accept_update(
    kit: PathLike, update: PathLike, *, verbose: bool | str | int | None = None
) -> Path:
    """Bring a kit up to date. Its key and its policy stay as they are.

    Parameters
    ----------
    kit : path-like
        A site's or the coordinator's kit.
    update : path-like
        The organiser's ``update.json``.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    study : pathlib.Path
        The kit's study file. The one that it replaces is kept beside it.

    See Also
    --------
    review_update
    """
    offer = _Offer(Path(kit).expanduser(), Path(update).expanduser())
    folder, files = offer.folder, Credentials.at(offer.folder)
    if offer.update.revoked:
        offer.revoked.learn(offer.update.revoked.encode())
    own, offered = offer.certificate, offer.update.certificate.encode()
    coordinator = x509.load_pem_x509_certificate(offered)
    later = coordinator.not_valid_before_utc >= own.not_valid_before_utc
    if later and coordinator.public_key() == own.public_key():
        publish(files.certificate, offered)
    store_study(folder, offer.text, offer.update.number)
    publish(folder / UPDATE_FILE, offer.signed)
    logger.info(f"{folder} is up to date.")
    if offer.old_digest != offer.study.digest:
        logger.info("This is a new analysis: run it with a new output folder (--out).")
    return folder / STUDY_FILE


@dataclass(frozen=True)
class Update:
    """An update's content.

    ``networks`` are all that the organiser has ever set: a value in a kit that is not
    among them is the kit's own. ``certificate`` is the coordinator's.
    """

    number: int
    study: str
    networks: list[dict[str, Any]]
    revoked: str
    certificate: str


def announce(office: Office, networks: Sequence[Network] = ()) -> Path:
    """Write the update that describes ``office``, which has also used ``networks``."""
    kept, coordinator = office.root / AUTHORITY / UPDATE_FILE, office.kits[None]
    last = _read_update(kept, office.authority.certificate) if kept.exists() else None
    used = last.networks if last else []
    for network in [*networks, office.study.network]:
        if network.model_dump() not in used:
            used.append(network.model_dump())
    update = Update(
        last.number + 1 if last else 1,
        office.text,
        used,
        office.revoked.signed.decode(),
        read_text(Credentials.at(coordinator).certificate),
    )
    signed = sign_notice(office.authority, _KIND, vars(update))
    publish(kept, signed)
    store_study(coordinator, office.text, update.number)
    for folder in (coordinator, office.root):
        publish(folder / UPDATE_FILE, signed)
    return office.root / UPDATE_FILE


def store_study(kit: Path, text: str, number: int) -> None:
    """Make ``text`` the kit's study file, keeping the one before update ``number``."""
    path = kit / STUDY_FILE
    earlier = path.read_bytes() if path.exists() else b""
    if earlier != (content := encode_like(text, earlier)):
        if earlier and not (kept := kit / f"study-before-{number}.toml").exists():
            publish(kept, earlier)
        publish(path, content)


def list_changes(old: str, new: str) -> list[str]:
    """Return a line for each key that differs between two study files."""
    before, after = (dict(_leaves("", tomllib.loads(text))) for text in (old, new))
    return [
        printable(
            f"  {key}: {before.get(key, _UNSET)} -> {after.get(key, _UNSET)}", 10**7
        )
        for key in before | after
        if before.get(key) != after.get(key)
    ]


class _Offer:
    """An update, checked against the kit in ``folder``, and that kit's study file."""

    def __init__(self, folder: Path, path: Path) -> None:
        manifest, files = read_manifest(folder), Credentials.at(folder)
        if manifest.role == "authority":
            raise ValueError(f"{folder} makes updates. Give the kit of another party.")
        authority = read_certificate(files.authority)
        self.folder, self.update = folder, _read_update(path, authority)
        self.signed = read_notice(path)
        with suppress(FileNotFoundError, _Unreadable):  # accepting mends that file
            held = _read_update(folder / UPDATE_FILE, authority).number
            if held > self.update.number:
                raise ValueError(
                    f"{path} is update {self.update.number}, and {folder} already has "
                    f"update {held}. Use the organiser's latest."
                )
        self.text, self.study = self.update.study, parse_study(self.update.study, path)
        if manifest.site and manifest.site not in self.study.sites:
            raise ValueError(
                f"In {path}, site {manifest.site!r} does not take part: the sites are "
                f"{self.study.sites}. There is nothing for it to accept."
            )
        self.revoked = RevokedKeys(files.revoked, authority, mending=True)
        self.revoking = self.revoked.listed_in(self.update.revoked.encode())
        self.certificate = read_certificate(files.certificate)
        if key_fingerprint(self.certificate.public_key()) in self.revoking:
            raise ValueError(f"{folder}: {REVOKED}. Ask the organiser for a new one.")
        self.old_text, self.old_digest = "", b""
        self.own_network: list[str] = []
        with suppress(FileNotFoundError, ValueError):  # and that one
            text = read_text(folder / STUDY_FILE)
            old = parse_study(text, folder / STUDY_FILE)
            self.old_text, self.old_digest = text, old.digest
            self._keep_own(old.network)

    def _keep_own(self, network: Network) -> None:
        for key, value in network:
            if all(used.get(key) != value for used in self.update.networks):
                self.text = set_key(self.text, f"network.{key}", value)
                self.own_network.append(f"{key} = {_as_toml(value)}")


class _Unreadable(ValueError):
    """A file is not an update of this study."""


def _read_update(path: Path, authority: x509.Certificate) -> Update:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    try:
        return Update(**open_notice(read_notice(path), _KIND, authority))
    except ValueError as error:
        raise _Unreadable(
            f"{path} {error}. Ask the organiser for this study's {UPDATE_FILE}."
        ) from None


def _as_toml(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=str)


def _leaves(key: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict) and value:
        for name, item in value.items():
            yield from _leaves(f"{key}.{name}" if key else name, item)
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        for index, item in enumerate(value):
            yield from _leaves(f"{key}[{index}]", item)
    elif key:
        yield key, _as_toml(value)
