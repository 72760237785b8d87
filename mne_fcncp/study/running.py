"""Coordinating a study, and taking part in one, over the socket transport."""

from collections.abc import Mapping, Sequence
from typing import Any

from mne.utils import logger, verbose

from mne_fcncp.inputs.channels import quoted
from mne_fcncp.inputs.roster import describe_roster, take_roster
from mne_fcncp.messaging.certificates import key_fingerprint, serves
from mne_fcncp.messaging.policy import SUMMARIES, Policy, PolicyError
from mne_fcncp.messaging.transports.client import attend, is_loopback
from mne_fcncp.messaging.transports.server import SocketServer
from mne_fcncp.storage import PathLike
from mne_fcncp.study.admission import SiteSubjects, admit
from mne_fcncp.study.audit_summary import preview_messages
from mne_fcncp.study.kits.consent import as_screen, consent_command, describe_request
from mne_fcncp.study.kits.reading import Kit, policy_path, read_certificate, read_kit
from mne_fcncp.study.methods.base import Prepared
from mne_fcncp.study.methods.decomposition import DecompositionMethod
from mne_fcncp.study.run_folder import (
    awaiting_sites,
    claim_folder,
    discard_checkpoint,
    report_finished_site,
)
from mne_fcncp.study.sessions import CoordinatorSession, SiteSession, progress_reporter
from mne_fcncp.study.study_file import check_name, read_policy, read_study
from mne_fcncp.tensors.delay import check_delay


@verbose
def serve(
    kit: PathLike,
    out: PathLike | None = None,
    *,
    restart: bool = False,
    verbose: bool | str | int | None = None,
) -> Any:
    """Coordinate a study until it is complete. Calling it again resumes.

    Parameters
    ----------
    kit : path-like
        The coordinator's kit, from :func:`init_study`.
    out : path-like | None
        The folder for the checkpoint and the results. None is ``results`` in the kit.
    restart : bool
        Discard the run in ``out`` and begin anew. Every site must do so too.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    model : FCNCP | JointNCP | FederatedTransferClassifier
        The global model. It has ``shared_`` and ``record_``, and no site's components.

    Raises
    ------
    TimeoutError
        If a site stays away for the study file's ``timeout``, or is connected and
        does not answer for its ``answer_timeout``.
    """
    own = read_kit(kit, "coordinator")
    study, out = own.study, own.folder / "results" if out is None else out
    with claim_folder(out, study, restart) as folder:
        session = None if restart else CoordinatorSession(study, folder)
        if session is not None and session.dispatcher.closed:
            logger.info(f"The run in {folder} is over; --restart begins another.")
            return session.conclude()
        with _listen(own) as server:
            if session is None:
                discard_checkpoint(folder)
                session = CoordinatorSession(study, folder)
            with awaiting_sites(session.leader, restart):
                session.run(server)
        return session.conclude()


@verbose
def join(
    kit: PathLike,
    subjects: Sequence | PathLike,
    out: PathLike,
    *,
    participants: PathLike | None = None,
    policy: PathLike | None = None,
    delay: float = 0.0,
    restart: bool = False,
    n_jobs: int | None = None,
    verbose: bool | str | int | None = None,
) -> Any:
    """Take part in a study as a site, until it is complete. Calling it again resumes.

    Parameters
    ----------
    kit : path-like
        The site's kit.
    subjects : list | path-like
        One entry per subject: :class:`mne.Epochs`, a time-frequency object, a dict
        of those by condition, or the path of a file. Or a pattern, a BIDS folder, or
        the result of :func:`mne_fcncp.find_subjects`.
    out : path-like
        The folder for the checkpoint, the audit log and the site's results.
    participants : path-like | None
        The site's ``participants.tsv``, for the study's tests. None is the one found
        with the subjects' files.
    policy : path-like | None
        The site's policy file. None is ``policy.toml`` in the kit.
    delay : float
        By how many seconds the site's stimuli follow their triggers, to correct that.
    restart : bool
        Discard the run in ``out`` and begin anew. The audit log is kept.
    n_jobs : int | None
        The number of jobs that work in parallel, through joblib.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    model : FCNCP | JointNCP | FederatedTransferClassifier
        The global model with its ``record_``, and this site's components.

    Raises
    ------
    TimeoutError
        If the coordinator stays away for the study file's ``timeout``.
    """
    own, rules, subjects = open_site(kit, subjects, policy, participants)
    study, network = own.study, own.study.network
    method = study.method.with_delay(check_delay(delay))
    with claim_folder(out, study, restart) as folder:
        prepared = method.prepare_to_join(own.site, subjects, n_jobs)
        logger.info(f"Site {own.site!r} has {prepared.description}.")
        if restart:
            discard_checkpoint(folder)
        session = SiteSession(own, rules, prepared, folder)
        guard = session.guard
        if guard.dismissed:
            report_finished_site(folder)
        elif guard.step:
            logger.info(f"Resuming at round {guard.step}.")
        attend(
            guard,
            own.credentials,
            network.address,
            network.port,
            timeout=network.timeout,
            after_step=progress_reporter(lambda: guard.step),
        )
        return session.conclude()


@verbose
def check_site(
    kit: PathLike,
    subjects: Sequence | PathLike,
    *,
    participants: PathLike | None = None,
    policy: PathLike | None = None,
    delay: float = 0.0,
    details: bool = True,
    n_jobs: int | None = None,
    verbose: bool | str | int | None = None,
) -> str:
    """Check a site's kit, policy and data, without connecting or writing anything.

    Parameters
    ----------
    kit : path-like
        The site's kit.
    subjects : list | path-like
        One entry per subject, as for :func:`join`.
    participants : path-like | None
        The site's ``participants.tsv``, for the study's tests. None is the one found
        with the subjects' files.
    policy : path-like | None
        The site's policy file. None is ``policy.toml`` in the kit.
    delay : float
        By how many seconds the site's stimuli follow their triggers, to correct that.
    details : bool
        Follow the summary with each subject's files and group, the trial counts, each
        test's groups and missing values, and every message's size.
    n_jobs : int | None
        The number of jobs that work in parallel, through joblib.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    report : str
        In plain words, what would leave the site and what would be withheld.

    Raises
    ------
    ValueError
        If a required consent is missing. The data are checked all the same, and the
        report is the error's note.
    """
    own, rules = read_kit(kit, "site"), read_policy(policy_path(kit, policy))
    study, asked = own.study, own.study.method.disclosure()
    rules.check_sites(len(study.sites))
    subjects = admit(subjects, own.site, rules.granting(asked), participants)
    method = study.method.with_delay(check_delay(delay))
    prepared = method.prepare(own.site, subjects, n_jobs)
    rules.check_subjects(prepared.n_subjects)
    proviso = "" if subjects.policy == rules else ", once it has consented"
    conditions = sorted(set().union(*subjects.census.trials))
    withheld = "; ".join(study.method.withheld(prepared.participant))
    summary = [
        f"Site {own.site!r} can join the study {study.name!r}{proviso}.",
        f"Subjects: {prepared.n_subjects}. Conditions: {quoted(conditions)}.",
        *describe_request(study, own.site, rules),
        f"Withheld, as far as the site's own data show: {withheld or 'nothing'}.",
    ]
    more = _check_details(own, subjects, prepared) if details else []
    report = "\n".join([as_screen(summary), *more, "Nothing was sent."])
    try:
        rules.check_study(asked, consent_command(kit, policy))
    except PolicyError as refusal:
        refusal.add_note(report)
        raise
    return report


def _check_details(kit: Kit, subjects: SiteSubjects, prepared: Prepared) -> list[str]:
    method, network = kit.study.method, kit.study.network
    authority = read_certificate(kit.credentials.authority)
    expiry = read_certificate(kit.credentials.certificate).not_valid_after_utc
    values = method.subject_values(prepared.participant)
    messages = preview_messages(method.preview(prepared.participant))
    return [
        "",
        f"Coordinator: {network.address}, port {network.port}",
        f"Authority's fingerprint: {key_fingerprint(authority.public_key())}",
        f"Certificate: valid until {expiry:%Y-%m-%d}",
        f"Stays here: {prepared.description}",
        *([f"Participants: {subjects.table}"] if subjects.table else []),
        *describe_roster(take_roster(subjects), values),
        "Conditions in the data; check that all sites name them alike:",
        *(f"  {line}" for line in subjects.census.describe_conditions()),
        *method.describe(prepared.participant),
        "",
        "Would leave the site:",
        *(f"  {line}" for line in messages),
        "",
    ]


def fit_study(
    fname: PathLike,
    sites: Mapping[str, Any],
    tables: Mapping[str, PathLike],
    n_jobs: int | None,
    delays: Mapping[str, float] | None = None,
) -> Any:
    """Run a study file on this machine, where nothing is withheld."""
    study = read_study(fname)
    if not isinstance(study.method, DecompositionMethod):
        raise ValueError(
            f"{fname} has no [model] or [joint] table, and only such studies run on "
            "one machine. Use 'mne-fcncp serve' and 'mne-fcncp join'."
        )
    names = {check_name(name): name for name in sites}
    if sorted(names) != sorted(study.sites):
        raise ValueError(
            f"{fname} has the sites {study.sites}, and there are data for "
            f"{list(sites)}. Give each of the study's sites, under its name."
        )
    rules = Policy(min_subjects=1, min_cell=1, allow=[SUMMARIES])
    subjects = {
        site: admit(sites[names[site]], site, rules, tables.get(names[site]))
        for site in study.sites
    }
    delay = delays and {site: delays.get(names[site], 0.0) for site in study.sites}
    model = study.method.with_delay(delay or 0.0).fit_here(subjects, n_jobs)
    study.method.stamp(model, study.name, "in_process")
    return model


def open_site(
    kit: PathLike,
    subjects: Sequence | PathLike,
    policy: PathLike | None,
    participants: PathLike | None = None,
) -> tuple[Kit, Policy, SiteSubjects]:
    """Check the kit and the policy, and that the site has enough different people."""
    own = read_kit(kit, "site")
    rules = read_policy(policy_path(kit, policy))
    rules.check_study(own.study.method.disclosure(), consent_command(kit, policy))
    rules.check_sites(len(own.study.sites))
    return own, rules, admit(subjects, own.site, rules, participants)


def _listen(kit: Kit) -> SocketServer:
    study, network = kit.study, kit.study.network
    try:
        server = SocketServer(
            kit.credentials,
            study.sites,
            study=study.digest,
            host=network.listen,
            port=network.port,
            timeout=network.timeout,
            answer_timeout=network.answer_timeout,
            oldest=study.method.message_set.oldest,
        )
    except OSError as error:
        raise OSError(
            f"Cannot listen on {network.listen}, port {network.port}: "
            f"{error.strerror or error}. Stop what uses the port, or change 'listen' "
            "or 'port' under [network] in the study file."
        ) from None
    logger.info(
        f"Study {study.name!r} is listening on {network.listen}, port {network.port}, "
        f"for {len(study.sites)} sites."
    )
    if is_loopback(network.listen) and not is_loopback(network.address):
        logger.warning(
            f"Sites dial {network.address}, but only this machine can connect. Unless "
            'a tunnel forwards to it, set listen = "0.0.0.0" under [network].'
        )
    if not serves(read_certificate(kit.credentials.certificate), network.address):
        logger.warning(
            f"Sites that dial {network.address} will refuse this certificate, which is "
            "for another address. The organiser mends this with 'mne-fcncp renew'."
        )
    return server
