"""The two ways in which the coordinator moves the global model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from mne_fcncp.federation.fcncp import messages as m
from mne_fcncp.federation.fcncp.settings import Settings
from mne_fcncp.messaging.fields import check_shapes
from mne_fcncp.messaging.protocol import Message, ProtocolError, State
from mne_fcncp.progress import warn
from mne_fcncp.solvers.descent import Pace
from mne_fcncp.solvers.model import Matrix, extrapolate_rows, unit_rows
from mne_fcncp.solvers.pooling import solve_pooled

# A site with less of the pooled squared norm probably uses other units.
_LEAST_SHARE = 1e-5


def pull_towards_sites(shared: Matrix, uploads: np.ndarray, step: float) -> Matrix:
    """Move the global profiles towards the mean of the sites' (equations 8 and 9)."""
    return unit_rows(shared + step * (uploads.mean(axis=0) - shared))


class Coupling(ABC):
    """The global model, and the rounds that improve it."""

    def __init__(self, settings: Settings, sites: list[str]) -> None:
        self.settings, self.sites = settings, sites
        self.pace = Pace(settings.tol, precise=settings.coupling == "exact")
        self.shared: m.Profiles = {}
        self._previous: m.Profiles = {}
        self._undo = False
        self._turn = 0

    def begin(self, shared: m.Profiles) -> None:
        """Start from this global model."""
        self.shared = self._previous = shared

    @abstractmethod
    def request(self) -> Message:
        """Return what every site is asked next."""

    @abstractmethod
    def check(self, reply: Message) -> None:
        """Raise `ProtocolError` unless ``reply`` answers `request`."""

    @abstractmethod
    def advance(self, replies: Sequence[Any]) -> list[float] | None:
        """Update the global model; after a round, return its objective and errors."""

    def finish(self, n_rounds: int) -> m.Finish:
        """Return the last request."""
        return m.Finish(
            shared=self.shared,
            undo=self._undo,
            n_rounds=n_rounds,
            converged=self.pace.converged,
        )

    def check_upload(self, reply: Message) -> None:
        """Raise `ProtocolError` unless ``reply`` uploads the shared profiles."""
        if not isinstance(reply, m.Upload):
            raise ProtocolError(f"Expected an Upload, got {type(reply).__name__}.")
        check_shapes(reply.profiles, {n: p.shape for n, p in self.shared.items()})

    def get_state(self) -> State:
        """Return all that is needed to go on."""
        return {
            "pace": asdict(self.pace),
            "shared": self.shared,
            "previous": self._previous,
            "undo": self._undo,
            "turn": self._turn,
        }

    def set_state(self, state: State) -> None:
        """Go on from a state that `get_state` returned."""
        self.pace = Pace(**state["pace"])
        self.shared, self._previous = state["shared"], state["previous"]
        self._undo, self._turn = state["undo"], state["turn"]


class ElasticCoupling(Coupling):
    """Equation 3: each site keeps its own shared profiles, pulled to the global ones.

    The coordinator and the sites extrapolate in step. A round that raises the
    objective is taken back by all of them.
    """

    def request(self) -> m.Update:
        """Return what every site is asked next."""
        return m.Update(
            shared=self._ahead(),
            momentum=self.pace.momentum,
            undo=self._undo,
            precise=self.pace.precise,
        )

    def check(self, reply: Message) -> None:
        """Raise `ProtocolError` unless ``reply`` answers `request`."""
        self.check_upload(reply)

    def advance(self, replies: Sequence[m.Upload]) -> list[float]:
        """Update the global model, and return the objective and the errors."""
        rho, alpha = self.settings.rho, self.settings.alpha
        objective, shared = sum(reply.loss for reply in replies), {}
        for mode, sent in self._ahead().items():
            uploads = np.stack([reply.profiles[mode] for reply in replies])
            shared[mode] = pull_towards_sites(
                sent, uploads, alpha * rho if alpha else 1
            )
            objective += rho / 2 * float(np.square(uploads - shared[mode]).sum())
        errors = [reply.relative_error for reply in replies]
        self._undo = not self.pace.accepts(objective, errors)
        if not self._undo:
            self._previous, self.shared = self.shared, shared
        return [self.pace.objective, *self.pace.errors]

    def _ahead(self) -> m.Profiles:
        return {
            mode: extrapolate_rows(now, self._previous[mode], self.pace.momentum)
            for mode, now in self.shared.items()
        }


class ExactCoupling(Coupling):
    """Equation 1: one set of shared profiles, solved for as if the data were pooled.

    A round takes one exchange per coupled mode. Every step is a descent step.
    """

    def request(self) -> m.Contribute:
        """Return what every site is asked next."""
        return m.Contribute(shared=self.shared, mode=self._mode)

    def check(self, reply: Message) -> None:
        """Raise `ProtocolError` unless ``reply`` answers `request`."""
        if not isinstance(reply, m.Contribution):
            raise ProtocolError(f"Expected a Contribution, got {type(reply).__name__}.")
        n_shared, size = self.shared[self._mode].shape
        check_shapes(
            {"product": reply.product, "gram": reply.gram},
            {"product": (n_shared, size), "gram": (n_shared, n_shared)},
        )
        if (reply.gram.diagonal() < 0).any():
            raise ProtocolError(
                "The Gram matrix holds negative values on its diagonal."
            )

    def advance(self, replies: Sequence[m.Contribution]) -> list[float] | None:
        """Solve for one mode; after the last, return the objective and the errors."""
        energy = np.array([reply.energy for reply in replies])
        share, mode = energy / energy.sum(), self._mode
        if share.min() < _LEAST_SHARE and not self.pace.comparable and not self._turn:
            warn(
                f"Site {self.sites[share.argmax()]!r} outweighs site "
                f"{self.sites[share.argmin()]!r} by {share.max() / share.min():.0e} in "
                "exact coupling, which pools squared errors. Give all sites the same "
                "units, or use coupling='elastic'."
            )
        product = np.tensordot(share, [reply.product for reply in replies], axes=1)
        gram = np.tensordot(share, [reply.gram for reply in replies], axes=1)
        self.shared = self.shared | {
            mode: solve_pooled(self.shared[mode], product, gram)
        }
        self._turn = (self._turn + 1) % len(self.shared)
        if self._turn:
            return None
        objective = float(share @ [reply.loss for reply in replies])
        errors = [reply.relative_error for reply in replies]
        self.pace.settle(objective, errors)
        return [objective, *errors]

    @property
    def _mode(self) -> str:
        return self.settings.coupled_modes[self._turn]
