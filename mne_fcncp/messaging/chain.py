"""Several methods, run one after another as if they were one.

A chain's state is that of its main part, with the others' under one more key. So a run
that the main part began alone goes on as a chain.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from mne_fcncp.messaging.message_set import MessageSet
from mne_fcncp.messaging.policy import Disclosure
from mne_fcncp.messaging.protocol import (
    Message,
    Participant,
    ProtocolError,
    State,
)
from mne_fcncp.messaging.versions import release

MAIN, _OTHERS = "main", "chained"


def chain_messages(
    sets: Sequence[MessageSet], last: type[Message] | tuple[type[Message], ...]
) -> MessageSet:
    """Return all the messages of ``sets``, of which ``last`` ends a site's part."""
    owners = {kind: own for own in sets for kind in own.requests}
    replies = tuple(dict.fromkeys(kind for own in sets for kind in own.replies))
    for kinds in ([kind for own in sets for kind in own.requests], replies):
        names = [kind.__name__ for kind in kinds]
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise TypeError(f"Two methods have messages named {twice}.")

    def disclose(request: Message, reply: Message) -> Disclosure:
        return owners[type(request)].disclose(request, reply)

    oldest = max((own.oldest for own in sets), key=release)
    return MessageSet(tuple(owners), replies, last, disclose, oldest)


class Chain:
    """Parts, by name, whose states are stored together. A part may be None."""

    def __init__(self, parts: Mapping[str, Any]) -> None:
        self._parts = {name: part for name, part in parts.items() if part is not None}

    def get_state(self) -> State:
        """Return all that the parts need to go on."""
        states = {name: part.get_state() for name, part in self._parts.items()}
        return states.pop(MAIN) | {_OTHERS: states}

    def set_state(self, state: State) -> None:
        """Go on from a state of the chain, or of its main part."""
        main = {key: value for key, value in state.items() if key != _OTHERS}
        for name, own in {MAIN: main, **state.get(_OTHERS, {})}.items():
            self._parts[name].set_state(own)


class ChainedParticipant(Chain):
    """Each of ``parts`` answers the requests of its own messages. It may be None."""

    def __init__(
        self, parts: Mapping[str, tuple[Participant | None, MessageSet]]
    ) -> None:
        super().__init__({name: part for name, (part, _) in parts.items()})
        self._owners = {k: part for part, own in parts.values() for k in own.requests}

    def handle(self, request: Message) -> Message:
        """Answer, or raise `ProtocolError` and stay unchanged."""
        if (part := self._owners.get(type(request))) is None:
            raise ProtocolError(f"This study has no {type(request).__name__} request.")
        return part.handle(request)
