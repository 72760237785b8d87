"""What an organiser changes in a study's life: its sites, its kits, its analysis."""

import json
from collections.abc import Sequence
from pathlib import Path

from mne.utils import logger, verbose

from mne_fcncp.messaging.certificates import serves
from mne_fcncp.messaging.transports.tls import Credentials
from mne_fcncp.storage import PathLike, publish
from mne_fcncp.study.kits.office import Office, check_days, check_listed
from mne_fcncp.study.kits.reading import STUDY_FILE, UPDATE_FILE, read_certificate
from mne_fcncp.study.kits.updates import announce, list_changes
from mne_fcncp.study.study_file import check_name, parse_study, read_study
from mne_fcncp.study.toml_file import read_text, set_key


@verbose
def amend_study(
    kits: PathLike,
    study: PathLike,
    *,
    own_key: Sequence[str] = (),
    days: int = 365,
    verbose: bool | str | int | None = None,
) -> Path:
    """Propose another study file for the same kits, such as a second analysis.

    New sites get kits. A site that is left out keeps its kit, for later analyses.

    Parameters
    ----------
    kits : path-like
        The folder that :func:`init_study` made.
    study : path-like
        The new study file.
    own_key : list of str
        New sites that make their own key. Their kits come from :func:`sign_request`.
    days : int
        How long a new certificate lasts.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    update : pathlib.Path
        The file to send to every party, for :func:`accept_update`. It holds no secret.
    """
    office, source = Office.open(kits), Path(study).expanduser()
    own_key = check_listed(own_key, read_study(source))
    check_days(days, office.authority)
    if source.samefile(office.kits[None] / STUDY_FILE):
        # It was edited in place, so only a site's copy still says what it was.
        copies = [kit / STUDY_FILE for site, kit in office.kits.items() if site]
        if copies:
            office = Office(office.root, office.authority, read_text(copies[0]))
    return _change(office, read_text(source), own_key, days)


@verbose
def add_site(
    kits: PathLike,
    site: str,
    *,
    own_key: bool = False,
    days: int = 365,
    verbose: bool | str | int | None = None,
) -> Path:
    """Add a site to a study, and make its kit. The other kits keep their keys.

    Parameters
    ----------
    kits : path-like
        The folder that :func:`init_study` made.
    site : str
        The new site's name.
    own_key : bool
        Whether the site makes its own key. Its kit then comes from
        :func:`sign_request`.
    days : int
        How long a new certificate lasts.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    update : pathlib.Path
        The file to send to every party, for :func:`accept_update`. It holds no secret.
    """
    office, site = Office.open(kits), check_name(site)
    check_days(days, office.authority)
    if site in office.study.sites:
        raise ValueError(
            f"The study already has a site {site!r}. To replace its kit, use "
            "'mne-fcncp revoke'."
        )
    text = _with_sites(office, [*office.study.sites, site])
    return _change(office, text, [site] * own_key, days)


@verbose
def withdraw_site(
    kits: PathLike, site: str, *, verbose: bool | str | int | None = None
) -> Path:
    """Take a site out of a study, and revoke its kit.

    Parameters
    ----------
    kits : path-like
        The folder that :func:`init_study` made.
    site : str
        The site's name.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    update : pathlib.Path
        The file to send to every party, for :func:`accept_update`. It holds no secret.
    """
    office = Office.open(kits)
    site = _known(office, site)
    text = _with_sites(office, [name for name in office.study.sites if name != site])
    office.revoke(site)
    logger.info(f"The kit of site {site!r} is revoked.")
    return _change(office, text)


@verbose
def revoke_kit(
    kits: PathLike,
    site: str | None,
    *,
    own_key: bool = False,
    days: int = 365,
    verbose: bool | str | int | None = None,
) -> Path:
    """Revoke a kit that was lost or stolen, and make a new one in its place.

    The other kits stay valid, and a run that has begun goes on.

    Parameters
    ----------
    kits : path-like
        The folder that :func:`init_study` made.
    site : str | None
        The site's name, or None for the coordinator's kit.
    own_key : bool
        Whether the site makes its new key itself, as one does that made its old one.
        Its kit then comes from :func:`sign_request`.
    days : int
        How long a new certificate lasts.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    update : pathlib.Path
        The file to send to every party, for :func:`accept_update`. It holds no secret.
    """
    office = Office.open(kits)
    check_days(days, office.authority)
    if site is None and own_key:
        raise ValueError("Only a site can make its own key. Leave out --own-key.")
    site = None if site is None else _known(office, site)
    if site not in office.kits:
        raise ValueError(f"Site {site!r} has no kit yet, so there is none to revoke.")
    office.revoke(site)
    logger.info(f"The kit of {_called(site)} is revoked.")
    if site is None or (not own_key and Credentials.at(office.kits[site]).key.exists()):
        logger.info(f"Its new kit is {office.issue(site, days)}.")
    else:
        logger.info("It gets a new kit when you sign its request for a new key.")
    update = announce(office)
    if site is None:
        logger.info(
            f"Send {update} to every site now. Until a site runs 'mne-fcncp accept', "
            "it still trusts the old kit."
        )
    else:
        logger.info(
            f"A coordinator running from {office.kits[None]} now refuses the old kit. "
            f"One that runs elsewhere needs 'mne-fcncp accept' with {update}, and need "
            "not be stopped. It tells the other sites."
        )
    return update


def _change(
    before: Office, text: str, own_key: Sequence[str] = (), days: int | None = None
) -> Path:
    """Make ``text`` the study file. With ``days``, sign what it needs."""
    office, issued = Office(before.root, before.authority, text), []
    if changes := list_changes(before.text, text):
        logger.info("\n".join(["The study file changes:", *changes]))
    if days is not None:
        own = read_certificate(Credentials.at(office.kits[None]).certificate)
        if not serves(own, office.study.network.address):
            office.certify(None, own.public_key(), days)
        new = [site for site in office.study.sites if site not in before.study.sites]
        for site in [site for site in new if office.key_of(site) is None]:
            if site in own_key:
                logger.info(f"Site {site!r} gets its kit when you sign its request.")
            else:
                issued.append(office.issue(site, days))
                logger.info(f"The kit of site {site!r} is {issued[-1]}.")
    update = announce(office, [before.study.network])
    for kit in issued:
        publish(kit / UPDATE_FILE, update.read_bytes())
    logger.info(
        f"{office.kits[None]} is up to date. Send {update} to every other party, which "
        f"runs: mne-fcncp accept KIT {UPDATE_FILE}"
    )
    if office.study.digest != before.study.digest:
        logger.info("This is a new analysis: everyone runs it with a new --out folder.")
    return update


def _with_sites(office: Office, sites: list[str]) -> str:
    text = set_key(office.text, "sites", sites)
    try:
        parse_study(text, office.kits[None] / STUDY_FILE)
    except ValueError as error:
        listed = json.dumps(sites, ensure_ascii=False)
        raise ValueError(
            f"The study cannot have the sites {listed}, and is unchanged. {error}\nIf "
            "other keys must change too, edit a copy and use 'mne-fcncp amend'."
        ) from None
    return text


def _known(office: Office, site: str) -> str:
    """Return the name of a site that has a kit, or that the study lists."""
    site = check_name(site)
    return site if site in office.kits else check_listed(site, office.study)[0]


def _called(party: str | None) -> str:
    return "the coordinator" if party is None else f"site {party!r}"
