"""Making kits, and signing and renewing their certificates."""

import json
import re
import tempfile
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from mne.utils import logger, verbose

from mne_fcncp.messaging.certificates import (
    Authority,
    key_fingerprint,
    new_key,
    new_request,
    site_of,
    to_pem,
)
from mne_fcncp.messaging.policy import POLICY_TEMPLATE
from mne_fcncp.messaging.transports.tls import Credentials, write_key
from mne_fcncp.storage import PathLike, atomic_path
from mne_fcncp.study.kits.reading import (
    KIT_VERSION,
    MANIFEST,
    POLICY_FILE,
    STUDY_FILE,
    Role,
    read_certificate,
    read_key,
    read_manifest,
)
from mne_fcncp.study.study_file import Study, check_name, read_study
from mne_fcncp.study.toml_file import read_text

_AUTHORITY, _COORDINATOR = "authority", "coordinator"
_DEVICES = r"con|prn|aux|nul|com\d|lpt\d"  # not file names on Windows


@verbose
def init_study(
    study: PathLike,
    out: PathLike,
    *,
    own_key: Sequence[str] = (),
    days: int = 365,
    verbose: bool | str | int | None = None,
) -> dict[str, Path]:
    """Make a study's certificate authority, and a kit for each party.

    The coordinator's kit is ``out/coordinator``. The folder ``out/authority`` can
    sign for anyone in the study, and stays with the organiser.

    Parameters
    ----------
    study : path-like
        The study file.
    out : path-like
        A new or empty folder. Kits are never overwritten, as keys would be lost.
    own_key : list of str
        Sites that make their own key. Their kits come from :func:`sign_request`.
    days : int
        How long the certificates last.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    kits : dict
        The folder of each site's kit, by site.
    """
    source, root = Path(study).expanduser(), Path(out).expanduser()
    content = read_study(source)
    own_key = [own_key] if isinstance(own_key, str) else own_key
    own_key = [_listed(check_name(site), content) for site in own_key]
    if root.exists() and (not root.is_dir() or any(root.iterdir())):
        raise FileExistsError(
            f"{root} exists and is not an empty folder. Choose another, or renew the "
            "certificates in it with 'mne-fcncp renew'."
        )
    authority = Authority.create(content.name)
    _check_days(days, authority)
    names = _folder_names(content.sites)
    sites = [site for site in content.sites if site not in own_key]
    text = read_text(source)
    root.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".kits-", dir=root.parent) as scratch:
        draft = Path(scratch) / "kits"
        draft.mkdir(0o700)
        kit = _new_kit(draft / _AUTHORITY, "authority", "", None, authority)
        write_key(kit.key, authority.key)
        for site in [None, *sites]:
            key = new_key()
            if site is None:
                kit = _new_kit(draft / _COORDINATOR, "coordinator", "", text, authority)
            else:
                kit = _new_kit(draft / names[site], "site", site, text, authority)
            write_key(kit.key, key)
            _certify(kit, site, key.public_key(), content, authority, days)
        if root.exists():
            for folder in draft.iterdir():
                folder.rename(root / folder.name)
        else:
            draft.rename(root)
    logger.info(f"Keep {root / _AUTHORITY} to yourself: it can sign for anyone.")
    logger.info(f"The coordinator's kit is {root / _COORDINATOR}.")
    for site in content.sites:
        if site in own_key:
            logger.info(f"Site {site!r} gets its kit when you sign its request.")
        else:
            logger.info(f"The kit of site {site!r} is {root / names[site]}.")
    fingerprint = key_fingerprint(authority.key.public_key())
    logger.info(f"The authority's fingerprint is {fingerprint}.")
    return {site: root / names[site] for site in sites}


@verbose
def request_certificate(
    site: str, out: PathLike, *, verbose: bool | str | int | None = None
) -> Path:
    """Make a key that never leaves the site, and a request to have it signed.

    Parameters
    ----------
    site : str
        The site's name in the study file.
    out : path-like
        The folder for ``key.pem`` and ``request.pem``. A key that is there already
        is used, not replaced.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    request : pathlib.Path
        The file to send to the study's organiser. It holds no secret.
    """
    site = check_name(site)
    folder = Path(out).expanduser()
    folder.mkdir(0o700, parents=True, exist_ok=True)
    key_path, request = Credentials.at(folder).key, folder / "request.pem"
    if not key_path.exists():
        write_key(key_path, new_key())
    key = read_key(key_path)
    with atomic_path(request, overwrite=True) as scratch:
        scratch.write_bytes(to_pem(new_request(site, key)))
    logger.info(
        f"Send {request} to the study's organiser, and copy the kit that comes back "
        f"into {folder}.\nThe key's fingerprint is {key_fingerprint(key.public_key())}."
    )
    return request


@verbose
def sign_request(
    kits: PathLike,
    request: PathLike,
    *,
    days: int = 365,
    verbose: bool | str | int | None = None,
) -> Path:
    """Make the kit of a site that keeps its own key.

    Parameters
    ----------
    kits : path-like
        The folder that :func:`init_study` made.
    request : path-like
        The file from the site's :func:`request_certificate`.
    days : int
        How long the certificate lasts.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    kit : pathlib.Path
        The site's kit, complete but for its key. It holds no secret.
    """
    root = Path(kits).expanduser()
    authority, study = _open_authority(root, days)
    site, key = _read_request(Path(request).expanduser())
    folder = _site_kits(root).get(_listed(site, study))
    if folder is None:
        folder = root / _folder_names(study.sites)[site]
        text = read_text(root / _COORDINATOR / STUDY_FILE)
        _new_kit(folder, "site", site, text, authority)
    elif Credentials.at(folder).key.exists():
        raise ValueError(
            f"{folder} already holds a key for site {site!r}, which would stay valid. "
            f"Run 'mne-fcncp init' into a new folder with --own-key {site!r}."
        )
    _certify(Credentials.at(folder), site, key, study, authority, days)
    logger.info(
        f"The kit of site {site!r} is {folder}. Before you send it, have the site "
        f"confirm that its key's fingerprint is {key_fingerprint(key)}."
    )
    return folder


@verbose
def renew_certificates(
    kits: PathLike, *, days: int = 365, verbose: bool | str | int | None = None
) -> list[Path]:
    """Sign every kit's key again, for the address in the coordinator's study file.

    Keys, policies and checkpoints stay as they are, so a paused run goes on.

    Parameters
    ----------
    kits : path-like
        The folder that :func:`init_study` made.
    days : int
        How long the new certificates last.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    certificates : list of pathlib.Path
        The new files, one to send to each party. They hold no secret.
    """
    root = Path(kits).expanduser()
    authority, study = _open_authority(root, days)
    folders: dict[str | None, Path] = {None: root / _COORDINATOR}
    folders |= {s: kit for s, kit in _site_kits(root).items() if s in study.sites}
    for name in sorted(set(study.sites).difference(folders)):
        logger.warning(f"{root} has no kit of site {name!r}, so none was renewed.")
    kit_of = {site: Credentials.at(folder) for site, folder in folders.items()}
    keys = {s: read_certificate(k.certificate).public_key() for s, k in kit_of.items()}
    for site, kit in kit_of.items():
        _certify(kit, site, keys[site], study, authority, days)
        logger.info(f"Renewed {kit.certificate} for {days} days.")
    return [kit.certificate for kit in kit_of.values()]


def _new_kit(
    folder: Path, role: Role, site: str, study: str | None, authority: Authority
) -> Credentials:
    folder.mkdir(0o700)
    files = {MANIFEST: f'version = {KIT_VERSION}\nrole = "{role}"\n'}
    if study is not None:
        files[STUDY_FILE] = study
    if role == "site":
        files[MANIFEST] += f"site = {json.dumps(site, ensure_ascii=False)}\n"
        files[POLICY_FILE] = POLICY_TEMPLATE
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8")
    credentials = Credentials.at(folder)
    credentials.authority.write_bytes(to_pem(authority.certificate))
    return credentials


def _certify(
    kit: Credentials,
    site: str | None,
    key: CertificatePublicKeyTypes,
    study: Study,
    authority: Authority,
    days: int,
) -> None:
    if site is None:
        certificate = authority.sign_coordinator(study.network.address, key, days)
    else:
        certificate = authority.sign_site(site, key, days)
    with atomic_path(kit.certificate, overwrite=True) as scratch:
        scratch.write_bytes(to_pem(certificate))


def _open_authority(root: Path, days: int) -> tuple[Authority, Study]:
    if not (root / _AUTHORITY).is_dir():
        raise FileNotFoundError(
            f"{root} has no folder '{_AUTHORITY}'. Give the folder that "
            "'mne-fcncp init' made, with the authority in it."
        )
    read_manifest(root / _AUTHORITY)
    files = Credentials.at(root / _AUTHORITY)
    authority = Authority(read_key(files.key), read_certificate(files.authority))
    _check_days(days, authority)
    return authority, read_study(root / _COORDINATOR / STUDY_FILE)


def _check_days(days: int, authority: Authority) -> None:
    left = (authority.certificate.not_valid_after_utc - datetime.now(UTC)).days
    if not 1 <= days <= left:
        raise ValueError(
            f"days is {days}, and the study's authority lasts {left} more days. Use "
            "a number from 1 to that, or make a new authority with 'mne-fcncp init'."
        )


def _read_request(path: Path) -> tuple[str, CertificatePublicKeyTypes]:
    text = read_text(path)
    try:
        request = x509.load_pem_x509_csr(text.encode())
        site, key = site_of(request), request.public_key()
        ours = isinstance(key, ec.EllipticCurvePublicKey) and key.key_size >= 256
        if request.is_signature_valid and site and ours:
            return site, key
    except ValueError:
        pass
    raise ValueError(
        f"{path} is not an intact request from 'mne-fcncp request'. Ask the site to "
        "send its request.pem again."
    )


def _listed(site: str, study: Study) -> str:
    if site not in study.sites:
        raise ValueError(
            f"The study has no site {site!r}. Its sites are {study.sites}."
        )
    return site


def _site_kits(root: Path) -> dict[str, Path]:
    found = {p.parent: read_manifest(p.parent) for p in root.glob(f"*/{MANIFEST}")}
    return {kit.site: folder for folder, kit in sorted(found.items()) if kit.site}


def _folder_names(sites: list[str]) -> dict[str, str]:
    """Give each site a folder name that is safe and distinct on every file system."""
    names, taken = {}, {_AUTHORITY, _COORDINATOR}
    for site in sites:
        stem = name = re.sub(r"[^\w-]+", "_", site)[:50].strip("_-") or "site"
        count = 1
        while name.casefold() in taken or re.fullmatch(_DEVICES, name.lower()):
            count += 1
            name = f"{stem}-{count}"
        names[site] = name
        taken.add(name.casefold())
    return names
