"""The seam between a study and the federated method that it runs.

A method brings its messages, its two state machines and its tables of the study
file. Kits, policy, checkpoints, the audit log and the transports are common to all.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict

from mne_fcncp.messaging.message_set import MessageSet
from mne_fcncp.messaging.policy import Disclosure
from mne_fcncp.messaging.protocol import Leader, Message, Participant, State

# The table that marks a study file as a method's, and where that `Method` lives.
# It is imported only for a study file that has the table.
METHODS = {
    "model": "mne_fcncp.study.methods.fcncp:FCNCPMethod",
    "joint": "mne_fcncp.study.methods.joint:JointMethod",
    "transfer": "mne_fcncp.decoding.transfer.study:TransferMethod",
}


class Table(BaseModel):
    """A table of a TOML file, in which an unknown key or a wrong type is an error."""

    model_config = ConfigDict(
        frozen=True, strict=True, extra="forbid", allow_inf_nan=False
    )


@dataclass(frozen=True)
class Prepared:
    """A site that has read its data and not yet answered a request.

    ``data`` is what a resumed run must find unchanged, as the ``identity`` of a
    `Checkpoint`. ``description`` tells the site's operator what was read.
    """

    participant: Participant
    n_subjects: int
    data: State
    description: str


class Method(Table):
    """A federated method. Its fields are its tables in the study file.

    ``outputs`` are patterns that match the files that `write` leaves. A site may give
    the ``optional`` consents or not. ``along_modes`` says in plain words what it gives
    along the modes of `disclosure`.
    """

    message_set: ClassVar[MessageSet]
    outputs: ClassVar[tuple[str, ...]]
    optional: ClassVar[tuple[str, ...]] = ()
    along_modes: ClassVar[str] = "the range that its recordings cover"

    @abstractmethod
    def disclosure(self) -> Disclosure:
        """Return all that a site will give away, to check before any work."""

    @abstractmethod
    def lead(self, sites: list[str]) -> Leader:
        """Return a new leader, or raise `ValueError` if the sites do not suit."""

    @abstractmethod
    def prepare(self, site: str, subjects: Sequence, n_jobs: int | None) -> Prepared:
        """Read a site's subjects, as `mne_fcncp.study.admission.admit` returns them."""

    def with_delay(self, delay: Any) -> Self:
        """Return the method for a site that corrects this trigger delay, in seconds."""
        if delay:
            raise ValueError(
                "This study's method takes no delay. Leave it out, and correct the "
                "epochs with shift_time."
            )
        return self

    def prepare_to_join(
        self, site: str, subjects: Sequence, n_jobs: int | None
    ) -> Prepared:
        """Do what `prepare` does, but leave for later what depends on other sites."""
        return self.prepare(site, subjects, n_jobs)

    @abstractmethod
    def preview(self, participant: Any) -> list[tuple[Message, str]]:
        """Return a stand-in for each kind of reply, and how often it is sent.

        A stand-in has the real reply's shapes, and none of its values.
        """

    def subject_values(self, participant: Any) -> dict[str, str]:
        """Return what the method reads of each subject in the participants table."""
        return {}

    def describe(self, participant: Any) -> list[str]:
        """Return further lines for a site's operator, before anything is sent."""
        return []

    def withheld(self, participant: Any) -> list[str]:
        """Return a few words on each thing that the site would keep back."""
        return []

    def stamp(self, result: Any, study: str, transport: str) -> None:
        """Note the study's name, and how its messages travelled, in ``result``."""

    @abstractmethod
    def result(self, *, leader: Any = None, participant: Any = None) -> Any:
        """Return what the user gets from a finished leader or participant."""

    @abstractmethod
    def write(self, result: Any, folder: Path) -> None:
        """Write ``result`` into ``folder``, replacing an earlier one."""
