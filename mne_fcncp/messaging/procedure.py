"""A coordinator's method, written from top to bottom as a generator of phases."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from types import UnionType
from typing import Any, TypeVar

from mne_fcncp.messaging.fields import check_shapes
from mne_fcncp.messaging.protocol import Message, Phase, ProtocolError, State
from mne_fcncp.messaging.sums import Terms, Totals, add_up

Result = TypeVar("Result")
# What ``result = yield from steps(...)`` runs in a procedure.
Steps = Generator[Phase, None, Result]


class Procedure:
    """A `Leader` that runs the phases of `phases`, one after another.

    A generator cannot be stored, so a checkpoint holds the states of the phases so far.
    To resume, the generator runs from its start, and each phase gets its state back.
    """

    def __init__(self, sites: Sequence[str]) -> None:
        self.sites, self._n_exchanges = sorted(sites), 0
        self._begin([])

    def phases(self) -> Iterator[Phase]:
        """Yield each phase. The code after a ``yield`` runs when the phase is over."""
        raise NotImplementedError

    @property
    def step(self) -> int:
        """The number of exchanges completed so far."""
        return self._n_exchanges

    def requests(self) -> Mapping[str, Message]:
        """Return each site's next request, or nothing at the end."""
        return self._requests

    def check(self, site: str, reply: Message) -> None:
        """Raise `ProtocolError` unless ``reply`` answers the site's next request."""
        self._begun[-1].check(site, reply)

    def advance(self, replies: Mapping[str, Message]) -> None:
        """Complete the exchange with every site's checked reply."""
        self._begun[-1].advance(replies)
        self._n_exchanges += 1
        self._go_on([])

    def get_state(self) -> State:
        """Return all that is needed to go on."""
        states = [phase.get_state() for phase in self._begun]
        return {"phases": states, "step": self._n_exchanges}

    def set_state(self, state: State) -> None:
        """Go on from a state that `get_state` returned."""
        self._n_exchanges = state["step"]
        self._begin(state["phases"])

    def _begin(self, states: list[State]) -> None:
        self._phases = self.phases()
        self._begun: list[Phase] = []
        self._go_on(states)

    def _go_on(self, states: list[State]) -> None:
        """Find the first phase that has a request. New phases get ``states``."""
        asked = self._begun[-1].requests() if self._begun else {}
        while not asked and (phase := next(self._phases, None)):
            if len(self._begun) < len(states):
                phase.set_state(states[len(self._begun)])
            self._begun.append(phase)
            asked = phase.requests()
        is_one = isinstance(asked, Message)
        self._requests: Any = dict.fromkeys(self.sites, asked) if is_one else asked


def ask(request: Message, kind: type[Message]) -> Steps[dict[str, Any]]:
    """Send one request, and return each site's reply, which is of this ``kind``."""
    exchange = _Exchange(request, kind)
    yield exchange
    return {site: kind.model_validate(reply) for site, reply in exchange.kept.items()}


def ask_totals(request: Message, **shapes: tuple[int, ...]) -> Steps[Totals]:
    """Send one request, and return the totals of the sites' terms, of these shapes."""
    exchange = _Exchange(request, Terms)
    yield exchange
    check_shapes(exchange.kept, shapes)
    return exchange.kept


def require_kind(reply: Message, kind: type[Message] | UnionType) -> None:
    """Raise `ProtocolError` unless ``reply`` is of the kind that is due."""
    if not isinstance(reply, kind):
        raise ProtocolError(f"The reply {type(reply).__name__} is not due now.")


class _Exchange:
    """A phase of one request. It keeps the replies or, of `Terms`, their totals."""

    def __init__(self, request: Message, kind: type[Message]) -> None:
        self._request, self._kind = request, kind
        self.kept: dict[str, Any] = {}

    def requests(self) -> Message | Mapping[str, Message]:
        return {} if self.kept else self._request

    def check(self, site: str, reply: Message) -> None:
        require_kind(reply, self._kind)

    def advance(self, replies: Mapping[str, Message]) -> None:
        in_order = dict(sorted(replies.items()))
        self.kept = add_up(in_order) if self._kind is Terms else in_order

    def get_state(self) -> State:
        return self.kept

    def set_state(self, state: State) -> None:
        self.kept = state
