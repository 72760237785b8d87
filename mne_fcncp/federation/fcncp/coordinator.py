"""The coordinator: it sees profiles of the coupled modes, and never a tensor."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mne_fcncp.federation.fcncp import messages as m
from mne_fcncp.federation.fcncp.coupling import ElasticCoupling, ExactCoupling
from mne_fcncp.federation.fcncp.selection import Selection, select_shared
from mne_fcncp.federation.fcncp.settings import Settings
from mne_fcncp.messaging.fields import check_shapes
from mne_fcncp.messaging.protocol import Message, ProtocolError, State


@dataclass
class Record:
    """What the coordinator knows of a run. Lists and rows go by site, as sorted."""

    stage: str = "start"
    step: int = 0
    # A row per round: the objective, then each site's relative error.
    history: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    relative_errors: list[float] = field(default_factory=list)


class Coordinator:
    """The server of Algorithm 1, as a state machine."""

    def __init__(self, settings: Settings, sites: Sequence[str]) -> None:
        settings.check_sites(list(sites))
        self.settings, self.sites = settings, sorted(sites)
        self.record = Record(history=np.empty((0, 1 + len(sites))))
        self.selection = Selection()
        kind = ExactCoupling if settings.coupling == "exact" else ElasticCoupling
        self.coupling = kind(settings, self.sites)

    @property
    def step(self) -> int:
        """The number of exchanges completed so far."""
        return self.record.step

    @property
    def n_rounds(self) -> int:
        """The number of rounds of Algorithm 1 completed so far."""
        return len(self.record.history)

    @property
    def result(self) -> Record | None:
        """The record of the run, once it is over."""
        return self.record if self.record.stage == "done" else None

    def requests(self) -> Mapping[str, Message]:
        """Return each site's next request, or nothing at the end."""
        request: Message
        match self.record.stage:
            case "start":
                request = m.Start()
            case "select":
                return {site: self._select(k) for k, site in enumerate(self.sites)}
            case "couple":
                request = self.coupling.request()
            case "finish":
                request = self.coupling.finish(self.n_rounds)
            case _:
                return {}
        return dict.fromkeys(self.sites, request)

    def _select(self, k: int) -> m.Select:
        return m.Select(
            components=self.selection.groups[:, k].tolist(),
            agreement=self.selection.agreement[:, k].tolist(),
            shared=self.coupling.shared,
        )

    def advance(self, replies: Mapping[str, Message]) -> None:
        """Take the next step of Algorithm 1."""
        record = self.record
        answers: list[Any] = [replies[site] for site in self.sites]
        match record.stage:
            case "start":  # the sites have decomposed alone: Algorithm 2
                self.selection = select_shared(self.settings, self.sites, answers)
                self.coupling.begin(self.selection.consensus())
                record.stage = "select"
            case "select":  # the sites know which of their components are shared
                record.stage = "couple"
            case "couple":  # they have applied equations 5 and 7: now 8, 9 and 12
                if progress := self.coupling.advance(answers):
                    record.history = np.vstack([record.history, progress])
                spent = self.n_rounds >= self.settings.max_iter
                if self.coupling.pace.converged or spent:
                    record.stage = "finish"
            case "finish":
                record.relative_errors = [done.relative_error for done in answers]
                record.stage = "done"
        record.step += 1

    def check(self, site: str, reply: Message) -> None:
        """Raise `ProtocolError` unless ``reply`` answers the site's next request."""
        stage = self.record.stage
        match reply:
            case m.Candidates() if stage == "start":
                self._check_candidates(site, reply)
            case m.Upload() if stage == "select":
                self.coupling.check_upload(reply)
            case m.Done() if stage == "finish":
                pass
            case _ if stage == "couple":
                self.coupling.check(reply)
            case _:
                raise ProtocolError(f"The reply {type(reply).__name__} is not due now.")

    def _check_candidates(self, site: str, reply: m.Candidates) -> None:
        modes = self.settings.coupled_modes
        if not set(reply.axes) == set(reply.profiles) == set(modes):
            raise ProtocolError(f"Expected profiles and axes for the modes {modes}.")
        rank = self.settings.rank_of(site)
        if rank == "pca":
            fewest = max(1, *(self.settings.shared_counts() or {"": 0}).values())
            rank = max(len(reply.profiles[modes[0]]), fewest)
        check_shapes(reply.profiles, {n: (rank, len(reply.axes[n])) for n in modes})

    def get_state(self) -> State:
        """Return all that is needed to go on."""
        return {
            "record": dict(vars(self.record)),
            "selection": dict(vars(self.selection)),
            "coupling": self.coupling.get_state(),
        }

    def set_state(self, state: State) -> None:
        """Go on from a state that `get_state` returned."""
        self.record = Record(**state["record"])
        self.selection = Selection(**state["selection"])
        self.coupling.set_state(state["coupling"])
