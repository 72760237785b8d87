"""All that serving and joining do, apart from the connection."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mne.utils import logger

from mne_fcncp.messaging.checkpoint import RESTART
from mne_fcncp.messaging.control import rejection
from mne_fcncp.messaging.dispatcher import Carrier, Dispatcher
from mne_fcncp.messaging.guard import Guard
from mne_fcncp.messaging.key_agreement import Masker, Memory, Roster
from mne_fcncp.messaging.policy import Policy
from mne_fcncp.messaging.protocol import ProtocolError
from mne_fcncp.study.kits.reading import Kit, read_certificate, read_key
from mne_fcncp.study.methods.base import Prepared
from mne_fcncp.study.study_file import Study

_REPORT_INTERVAL = 10.0  # seconds
_STOPPED = "the study cannot go on at any site. "


def progress_reporter(step: Callable[[], int]) -> Callable[[], None]:
    """Return a callback for each step that logs the round now and then."""
    last: float | None = None

    def report() -> None:
        nonlocal last
        if last is None:  # the first round takes as long as the sites take to connect
            last = time.monotonic()
        elif time.monotonic() - last > _REPORT_INTERVAL:
            last = time.monotonic()
            logger.info(f"Round {step() - 1} is done.")

    return report


class CoordinatorSession:
    """The coordinator of ``study``, resumed from ``folder`` if it has a checkpoint."""

    def __init__(self, study: Study, folder: Path, transport: str = "socket") -> None:
        self._study, self._folder, self._transport = study, folder, transport
        self.leader = study.method.lead(study.sites)
        self.dispatcher = Dispatcher(
            self.leader, study.method.message_set, folder, study=study.digest
        )

    def run(self, carrier: Carrier) -> None:
        """Exchange the remaining messages over ``carrier``."""
        if self.leader.step:
            logger.info(f"Resuming at round {self.leader.step}.")
        try:
            self.dispatcher.run(carrier, progress_reporter(lambda: self.leader.step))
        except ProtocolError:
            raise
        except ValueError as error:  # the sites' data do not go together
            text = f"{error} {RESTART}"
            notice = rejection(_STOPPED + text)
            carrier.dismiss(dict.fromkeys(self._study.sites, notice))
            raise ValueError(text) from None

    def conclude(self) -> Any:
        """Write the finished run's result into the folder, and return it."""
        result = _conclude(
            self._study, self._transport, self._folder, leader=self.leader
        )
        logger.info(f"The study is complete. Its results are in {self._folder}.")
        return result


class SiteSession:
    """The site of ``kit``, resumed from ``folder`` if it has a checkpoint.

    Hand each request to ``guard.respond``, and `conclude` once ``guard.finished``.
    ``transport`` is ``"socket"`` or ``"flower"``.
    ``memory`` is for a process that ends between messages: see `Masker`.
    """

    def __init__(
        self,
        kit: Kit,
        policy: Policy,
        prepared: Prepared,
        folder: Path,
        *,
        transport: str = "socket",
        memory: Memory | None = None,
    ) -> None:
        study, files = kit.study, kit.credentials
        policy.check_sites(len(study.sites))
        masker = None
        if study.method.message_set.has_sums:
            roster = Roster(
                study.sites,
                read_certificate(files.authority),
                read_certificate(files.certificate),
                read_key(files.key),
                files.revoked_keys(),
            )
            masker = Masker(kit.site, study.digest, roster, memory)
        route = f"at {study.network.address}, port {study.network.port}"
        if transport == "flower":
            route = "through Flower's SuperLink"
        self._study, self._folder, self._transport = study, folder, transport
        self._participant = prepared.participant
        self.guard = Guard(
            kit.site,
            prepared.participant,
            study.method.message_set,
            folder,
            study=study.digest,
            policy=policy,
            n_subjects=prepared.n_subjects,
            data=prepared.data,
            masker=masker,
            title=study.name,
            recipient=f"the study's coordinator, {route}",
        )

    def conclude(self) -> Any:
        """Write the finished site's result into the folder, and return it."""
        result = _conclude(
            self._study, self._transport, self._folder, participant=self._participant
        )
        logger.info(f"This site's results and audit log are in {self._folder}.")
        return result


def _conclude(study: Study, transport: str, folder: Path, **party: Any) -> Any:
    result = study.method.result(**party)
    study.method.stamp(result, study.name, transport)
    study.method.write(result, folder)
    return result
