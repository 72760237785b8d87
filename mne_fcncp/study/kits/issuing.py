"""Making kits, and signing and renewing their certificates."""

import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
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
from mne_fcncp.messaging.transports.tls import Credentials, write_key
from mne_fcncp.storage import PathLike, flush_folder, publish, writing
from mne_fcncp.study.kits.office import (
    AUTHORITY,
    COORDINATOR,
    Office,
    check_days,
    check_listed,
)
from mne_fcncp.study.kits.reading import read_key
from mne_fcncp.study.study_file import check_name, read_study
from mne_fcncp.study.toml_file import read_text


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
    own_key = check_listed(own_key, content)
    if root.exists() and (not root.is_dir() or any(root.iterdir())):
        raise FileExistsError(
            f"{root} exists and is not an empty folder. Choose another, or renew the "
            "certificates in it with 'mne-fcncp renew'."
        )
    authority = Authority.create(content.name)
    check_days(days, authority)
    sites = [site for site in content.sites if site not in own_key]
    text = read_text(source)
    with writing(root), ExitStack() as stack:
        root.parent.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(prefix=".kits-", dir=root.parent)
        draft = Path(stack.enter_context(scratch)) / "kits"
        office = Office.create(draft, authority, text)
        office.issue(None, days)
        names = {site: office.issue(site, days).name for site in sites}
        if root.exists():
            for folder in draft.iterdir():
                folder.rename(root / folder.name)
        else:
            draft.rename(root)
    for folder in (root, root.parent):
        flush_folder(folder)
    logger.info(
        "Send each site its kit. It begins with 'mne-fcncp consent KIT', which shows "
        "what the study asks for."
    )
    logger.info(f"Keep {root / AUTHORITY} to yourself: it can sign for anyone.")
    logger.info(f"The coordinator's kit is {root / COORDINATOR}.")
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
    with writing(folder):
        folder.mkdir(0o700, parents=True, exist_ok=True)
    key_path, request = Credentials.at(folder).key, folder / "request.pem"
    if not key_path.exists():
        write_key(key_path, new_key())
    key = read_key(key_path)
    publish(request, to_pem(new_request(site, key)))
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
    office = Office.open(kits)
    check_days(days, office.authority)
    site, key = _read_request(Path(request).expanduser())
    check_listed(site, office.study)
    if key_fingerprint(key) in office.revoked.fingerprints():
        raise ValueError(
            f"{request} is for a key that has been revoked. Ask the site to run "
            "'mne-fcncp request' with a new folder, which makes a new key."
        )
    if (earlier := office.key_of(site)) is not None:
        if Credentials.at(office.kits[site]).key.exists():
            raise ValueError(
                f"{office.kits[site]} already holds a key for site {site!r}, which "
                "would stay valid. Run 'mne-fcncp revoke' with --own-key first."
            )
        if earlier != key:
            logger.warning(
                f"The earlier key of site {site!r} stays valid. If it was lost, run "
                "'mne-fcncp revoke', and ask the site for a request with a new key."
            )
    folder = office.issue(site, days, key)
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
    office = Office.open(kits)
    check_days(days, office.authority)
    keys = {party: office.key_of(party) for party in [None, *office.study.sites]}
    renewed = []
    for party, key in keys.items():
        if key is None:
            logger.warning(
                f"{office.root} has no kit of site {party!r}, so none was renewed."
            )
        else:
            renewed.append(office.certify(party, key, days))
            logger.info(f"Renewed {renewed[-1]} for {days} days.")
    return renewed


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
