"""The coordinator as a Flower ``ServerApp``, and a site as a ``ClientApp``."""

import secrets
from pathlib import Path

from flwr.app import ConfigRecord, Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from mne.utils import logger

from mne_fcncp import __version__
from mne_fcncp.messaging.guard import Refused
from mne_fcncp.messaging.protocol import ProtocolError
from mne_fcncp.messaging.transports.flower_carrier import GREETING, FlowerCarrier
from mne_fcncp.messaging.transports.flower_seal import Seal, version_of
from mne_fcncp.messaging.versions import VersionError, check_versions
from mne_fcncp.study.flower.preparation import NODE_KEY, method_of
from mne_fcncp.study.flower.store import PREPARE, StoredSite, read_site
from mne_fcncp.study.kits.reading import (
    STUDY_FILE,
    Kit,
    read_certificate,
    read_key,
    read_kit,
)
from mne_fcncp.study.run_folder import (
    awaiting_sites,
    claim_folder,
    discard_checkpoint,
    lock_folder,
)
from mne_fcncp.study.sessions import CoordinatorSession, SiteSession
from mne_fcncp.study.study_file import read_policy

server = ServerApp()
client = ClientApp()

# With a `VersionError`, all that a node says without its guard and its audit log.
_NO_SITE = f"its --node-config has no {NODE_KEY}"
_FAILED = "it could not answer, and its SuperNode's log says why"


@server.main()
def coordinate(grid: Grid, context: Context) -> None:
    """Coordinate the study until it is complete. Running the app again resumes."""
    match dict(context.run_config):
        case {"kit": str(kit), "results": str(results), "restart": bool(restart)}:
            own = read_kit(kit, "coordinator")
        case config:
            raise ValueError(
                f"The run's configuration is {config}. It needs the paths 'kit' and "
                "'results', and restart=true or restart=false, without quotes."
            )
    study = own.study
    carrier = FlowerCarrier(
        grid,
        _seal(own, context),
        study.sites,
        study=study.digest,
        timeout=study.network.timeout,
        answer_timeout=study.network.answer_timeout,
        oldest=study.method.message_set.oldest,
    )
    with claim_folder(results, study, restart) as folder:
        if restart:
            discard_checkpoint(folder)
        session = CoordinatorSession(study, folder, "flower")
        if session.dispatcher.closed:
            logger.info(f"The run in {folder} is over; restart=true begins another.")
        else:
            logger.info(
                f"Study {study.name!r} is looking for {len(study.sites)} sites."
            )
            with awaiting_sites(session.leader, restart):
                session.run(carrier)
        session.conclude()


@client.query()
def answer(message: Message, context: Context) -> Message:
    """Answer one message on behalf of the node's site."""
    if NODE_KEY not in context.node_config:
        return Message(Error(0, _NO_SITE), reply_to=message)
    try:
        return Message(_respond(message.content, context), reply_to=message)
    except VersionError as error:
        logger.error(f"Error: {error}.")
        return Message(Error(0, str(error)), reply_to=message)
    # Flower would send the exception's text, which may hold subjects' names or paths.
    except Exception as error:
        mendable = isinstance(error, ValueError | OSError | RuntimeError | MemoryError)
        logger.error(f"Error: {error}", exc_info=not mendable)
        return Message(Error(0, _FAILED), reply_to=message)


def _respond(content: RecordDict, context: Context) -> RecordDict:
    folder = Path(str(context.node_config[NODE_KEY])).expanduser()
    stored = read_site(folder)
    own = read_kit(stored.kit, "site")
    seal = _seal(own, context)
    try:
        sender, request = seal.unwrap(context.node_id, content)
        if sender is not None:
            raise ProtocolError(f"it is signed by site {sender!r}")
    except ProtocolError as error:
        raise ProtocolError(
            f"Refused a request to site {own.site!r}: {error}."
        ) from None
    check_versions(
        __version__, version_of(content), own.study.method.message_set.oldest
    )
    with lock_folder(folder):
        reply = _step(_resume(own, stored, folder, context), request)
    return seal.wrap(context.node_id, reply)


def _resume(
    own: Kit, stored: StoredSite, folder: Path, context: Context
) -> SiteSession:
    if own.study.digest != stored.study:
        raise ValueError(
            f"{own.folder / STUDY_FILE} has changed since {folder} was prepared. "
            f"{PREPARE} again."
        )
    policy = read_policy(stored.policy)
    prepared = method_of(own).prepare_measured(
        own.site, stored.measured, policy, stored.n_jobs
    )
    # A SuperNode holds this in memory between messages, and sends it nowhere.
    memory = context.state.config_records.setdefault("fcncp-masks", ConfigRecord())
    return SiteSession(own, policy, prepared, folder, transport="flower", memory=memory)


def _step(session: SiteSession, request: bytes) -> bytes:
    """Return the guard's answer, and write the site's results with the last one."""
    if request == GREETING:
        return session.guard.hello(secrets.token_hex(8))
    try:
        reply = session.guard.respond(request)
    except Refused as refusal:
        logger.error(f"Error: {refusal}")
        return refusal.notice
    if session.guard.finished:
        try:
            session.conclude()
        except Exception as error:  # the other sites need not wait for these files
            logger.error(
                f"Error: the run is complete, but its results were not written: "
                f"{error}\n{PREPARE} again, without --restart, to write them."
            )
    return reply or b""


def _seal(kit: Kit, context: Context) -> Seal:
    files = kit.credentials
    return Seal(
        read_certificate(files.authority),
        read_certificate(files.certificate),
        read_key(files.key),
        context.run_id,
        files.revoked_keys(),
    )
