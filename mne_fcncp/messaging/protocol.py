"""What any federated method and any transport agree on."""

from collections.abc import Mapping
from typing import Any, ClassVar, Protocol

from pydantic import BaseModel, ConfigDict

# Nested dicts (with text keys) and lists of arrays, numbers, text and None.
State = dict[str, Any]


class Message(BaseModel):
    """A request or a reply. Its class name is its kind.

    ``meaning`` tells a reader of the audit log what a reply holds. All `Terms` are of
    one kind, so the request for them says it.
    """

    meaning: ClassVar[str] = ""

    model_config = ConfigDict(
        frozen=True,
        strict=True,
        extra="forbid",
        allow_inf_nan=False,
        arbitrary_types_allowed=True,
    )


class ProtocolError(ValueError):
    """A message is malformed, or is not the one that is due."""


class Resumable(Protocol):
    """A deterministic state machine."""

    def get_state(self) -> State:
        """Return all that is needed to go on, except a site's data."""

    def set_state(self, state: State) -> None:
        """Go on from a state that `get_state` returned."""


class Participant(Resumable, Protocol):
    """A site's side of a method."""

    def handle(self, request: Message) -> Message:
        """Answer, or raise `ProtocolError` and stay unchanged."""


class Phase(Resumable, Protocol):
    """A part of the coordinator's side of a method. It is over once it asks nothing."""

    def requests(self) -> Message | Mapping[str, Message]:
        """Return the next request for all sites, or each site's. Changes nothing."""

    def check(self, site: str, reply: Message) -> None:
        """Raise `ProtocolError` unless ``reply`` answers the site's next request.

        `Terms` are not checked one by one: check their totals in `advance`.
        """

    def advance(self, replies: Mapping[str, Message]) -> None:
        """Complete the exchange with every site's checked reply."""


class Leader(Phase, Protocol):
    """The coordinator's side of a whole method."""

    @property
    def step(self) -> int:
        """The number of exchanges completed so far."""

    def requests(self) -> Mapping[str, Message]:
        """Return each site's next request, or nothing at the end."""
