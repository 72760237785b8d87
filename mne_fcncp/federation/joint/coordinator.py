"""The coordinator: it runs the procedure, and keeps what that found."""

from collections.abc import Iterator, Sequence
from typing import Any

from mne_fcncp.federation.joint.messages import Arrange, Finish
from mne_fcncp.federation.joint.procedure import analyse
from mne_fcncp.federation.joint.settings import JointSettings
from mne_fcncp.federation.joint.upgrade import upgraded_coordinator
from mne_fcncp.messaging.procedure import Procedure
from mne_fcncp.messaging.protocol import Phase, State


class JointCoordinator(Procedure):
    """The coordinator's side of JointNCP.

    Once the run is over, ``arrangement`` and ``outcome`` hold its result. They are
    requests that every site has received too.
    """

    def __init__(self, settings: JointSettings, sites: Sequence[str]) -> None:
        if len(sites) < 2:
            raise ValueError(
                f"JointNCP needs two sites or more, got {list(sites)}. Add a site, or "
                "use NCP for one site."
            )
        self.settings = settings
        self.arrangement: Any = None
        self.outcome: Any = None
        self._inherited: State | None = None
        super().__init__(sites)

    def phases(self) -> Iterator[Phase]:
        """Yield the phases of the method, unless an earlier release has run it."""
        if self._inherited is None:
            self.arrangement, self.outcome = yield from analyse(self.settings)
        else:
            self.arrangement = Arrange.model_validate(self._inherited["arrangement"])
            self.outcome = Finish.model_validate(self._inherited["outcome"])

    def get_state(self) -> State:
        """Return all that is needed to go on."""
        return super().get_state() | {"inherited": self._inherited}

    def set_state(self, state: State) -> None:
        """Go on from a stored state. An unfinished fit of release 0.1 begins again."""
        if "phases" not in state:
            ended = upgraded_coordinator(state)
            state = {
                "phases": [],
                "step": ended["step"] if ended else 0,
                "inherited": ended,
            }
        self._inherited = state["inherited"]
        super().set_state(state)
