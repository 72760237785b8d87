"""A site's side of the roll call and of the reports."""

from collections.abc import Callable

import numpy as np

from mne_fcncp.federation.summaries import messages as m
from mne_fcncp.messaging.protocol import Message, ProtocolError, State
from mne_fcncp.messaging.sums import Terms


class RollSite:
    """Answers the roll call. ``cover`` then says what the site keeps back."""

    def __init__(
        self, name: str, consent: m.Consent, counts: dict[m.Counted, int]
    ) -> None:
        self.consent, self._counts = consent, counts
        self.step, self.cover = 0, m.Cover(strengths=[name], counts=[name])

    def handle(self, request: Message) -> Message:
        """Answer, or raise `ProtocolError` and stay unchanged."""
        match request:
            case m.RollCall() if self.step == 0:
                reply: Message = self.consent
            case m.CountUp() if self.step == 1 and {*request.counts} <= {*self._counts}:
                self.cover = request.cover
                terms: dict[str, np.ndarray] = {
                    k: np.array(float(self._counts[k])) for k in request.counts
                }
                reply = Terms(exact=terms)
            case _:
                raise ProtocolError(
                    f"The request {type(request).__name__} is not due now."
                )
        self.step += 1
        return reply

    def get_state(self) -> State:
        """Return all that is needed to go on."""
        return {"step": self.step, "cover": self.cover}

    def set_state(self, state: State) -> None:
        """Go on from a state that `get_state` returned."""
        self.step, self.cover = state["step"], m.Cover.model_validate(state["cover"])


class ReportSite:
    """Gives what ``report`` returns, and keeps the results of all as ``outcome``."""

    def __init__(self, report: Callable[[], m.SiteReport | m.Withheld]) -> None:
        self._report, self._reported = report, False
        self.outcome: m.Share | None = None

    def handle(self, request: Message) -> Message:
        """Answer, or raise `ProtocolError` and stay unchanged."""
        match request:
            case m.Report() if not self._reported:
                reply, self._reported = self._report(), True
                return reply
            case m.Share() if self._reported and self.outcome is None:
                self.outcome = request
                return m.Received()
        raise ProtocolError(f"The request {type(request).__name__} is not due now.")

    def get_state(self) -> State:
        """Return all that is needed to go on."""
        return {"reported": self._reported, "outcome": self.outcome}

    def set_state(self, state: State) -> None:
        """Go on from a state that `get_state` returned."""
        self._reported = state["reported"]
        self.outcome = state["outcome"] and m.Share.model_validate(state["outcome"])
