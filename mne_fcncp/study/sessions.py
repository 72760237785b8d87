"""All that serving and joining do, apart from the connection."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mne.utils import logger

from mne_fcncp.messaging.dispatcher import Carrier, Dispatcher
from mne_fcncp.messaging.guard import Guard
from mne_fcncp.messaging.key_agreement import Masker, Memory, Roster
from mne_fcncp.messaging.policy import Policy
from mne_fcncp.study.kits.reading import Kit, read_certificate, read_key
from mne_fcncp.study.methods.base import Prepared
from mne_fcncp.study.study_file import Study

_REPORT_INTERVAL = 10.0  # seconds


def progress_reporter(step: Callable[[], int]) -> Callable[[], None]:
    """Return a callback for each step that logs the round now and then."""
    last = time.monotonic()

    def report() -> None:
        nonlocal last
        if time.monotonic() - last > _REPORT_INTERVAL:
            last = time.monotonic()
            logger.info(f"Round {step() - 1} is done.")

    return report


class CoordinatorSession:
    """The coordinator of ``study``, resumed from ``folder`` if it has a checkpoint."""

    def __init__(self, study: Study, folder: Path) -> None:
        self._method, self._folder = study.method, folder
        self.leader = study.method.lead(study.sites)
        self.dispatcher = Dispatcher(
            self.leader, study.method.message_set, folder, study=study.digest
        )

    def run(self, carrier: Carrier) -> None:
        """Exchange the remaining messages over ``carrier``."""
        if self.leader.step:
            logger.info(f"Resuming at round {self.leader.step}.")
        self.dispatcher.run(carrier, progress_reporter(lambda: self.leader.step))

    def conclude(self) -> Any:
        """Write the finished run's result into the folder, and return it."""
        result = self._method.result(leader=self.leader)
        self._method.write(result, self._folder)
        logger.info(f"The study is complete. Its results are in {self._folder}.")
        return result


class SiteSession:
    """The site of ``kit``, resumed from ``folder`` if it has a checkpoint.

    Hand each request to ``guard.respond``, and `conclude` once ``guard.finished``.
    ``route`` says how messages reach the coordinator, if not at the study file's
    address. ``memory`` is for a process that ends between messages: see `Masker`.
    """

    def __init__(
        self,
        kit: Kit,
        policy: Policy,
        prepared: Prepared,
        folder: Path,
        *,
        route: str | None = None,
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
        route = route or f"at {study.network.address}, port {study.network.port}"
        self._method, self._folder = study.method, folder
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
        result = self._method.result(participant=self._participant)
        self._method.write(result, self._folder)
        logger.info(f"This site's results and audit log are in {self._folder}.")
        return result
