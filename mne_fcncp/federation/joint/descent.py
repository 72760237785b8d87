"""The coordinator's sweeps over the common profiles, for a batch of models."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np

from mne_fcncp.federation.joint.messages import Step
from mne_fcncp.messaging.fields import check_shapes
from mne_fcncp.messaging.protocol import State
from mne_fcncp.messaging.sums import Totals
from mne_fcncp.solvers.batch import Stack, update_stack
from mne_fcncp.solvers.descent import Pace

_N_PASSES = 3
# Below this energy, a component's totals are mostly the rounding of the sums.
_FAINTEST = 1e-10


def random_profiles(
    ranks: Sequence[int], standings: Sequence[np.ndarray], rng: np.random.Generator
) -> list[Stack]:
    """Draw a start for each rank. Numbers are dealt to entries by their standing."""
    live = (np.arange(max(ranks)) < np.array(ranks)[:, None])[..., None]
    # Cubed, the rows start less alike than uniform ones.
    draws = [rng.random((*live.shape[:2], len(s)))[..., s] ** 3 for s in standings]
    return [_unit(rows * live, 0 * rows) for rows in draws]


def with_background(profiles: Sequence[Stack]) -> list[Stack]:
    """Put a flat component before the others, to take up a floor of noise."""
    return [
        np.concatenate(
            [np.full((len(p), 1, p.shape[2]), p.shape[2] ** -0.5), p], axis=1
        )
        for p in profiles
    ]


@dataclass
class Descent:
    """Alternating least squares on totals, with one exchange per mode.

    A site that lacks a channel adds nothing to its gradient, so the fixed points are
    those of the pooled problem. The total Gram product bounds every row's own, so each
    update lowers the pooled error. Each model extrapolates at its own `Pace`.
    """

    data: Any
    norm: float
    profiles: list[Stack]  # the last accepted ones, with unit rows
    paces: list[Pace]
    limit: int
    background: bool
    previous: list[Stack]
    trial: list[Stack]
    energies: np.ndarray  # (n_models, rank), as shares of the data's
    smoothed: np.ndarray
    faint: np.ndarray  # at how many sites each component is
    mode: int = 0
    history: list[float] = field(
        default_factory=list
    )  # the best error after each sweep

    @classmethod
    def begin(
        cls,
        data: str,
        norm: float,
        profiles: list[Stack],
        tol: float,
        limit: int,
        background: bool,
    ) -> Self:
        """Start from ``profiles``, of which the first is fixed if ``background``."""
        paces = [Pace(tol, finish=False, precise=data == "exact") for _ in profiles[0]]
        zeros = np.zeros(profiles[0].shape[:2])
        return cls(
            *(data, norm, profiles, paces, max(limit, 1), background),
            previous=profiles,
            trial=list(profiles),
            energies=zeros,
            smoothed=zeros + 1,
            faint=zeros,
        )

    @property
    def converged(self) -> bool:
        """Whether every model has met its tolerance."""
        return all(pace.converged for pace in self.paces)

    @property
    def finished(self) -> bool:
        """Whether no more sweeps are due."""
        return self.converged or len(self.history) >= self.limit

    @property
    def losses(self) -> np.ndarray:
        """Each model's squared relative error."""
        return np.array([pace.objective for pace in self.paces])

    def request(self) -> Step:
        """Return what every site is asked next."""
        return Step(
            data=self.data,
            norm=self.norm,
            profiles=self.trial,
            mode=self.mode,
            fresh=not self.history,
            energies=self.energies,
            smoothed=self.smoothed,
        )

    def advance(self, totals: Totals) -> None:
        """Update one mode from the totals; after the last, judge the sweep."""
        before = self.trial[self.mode]
        n_models, rank, _ = before.shape
        shapes = {"gradient": before.shape, "gram": (n_models, rank, rank)}
        last = self.mode == len(self.trial) - 1
        check_shapes(
            totals,
            shapes | {"loss": (n_models,), "faint": (n_models, rank)}
            if last
            else shapes,
        )
        gradient, gram = totals["gradient"], totals["gram"]
        diagonal = gram.diagonal(axis1=1, axis2=2)
        free = (diagonal > _FAINTEST) & (np.arange(rank) >= self.background)
        after = update_stack(before, gradient + gram @ before, gram, _N_PASSES, free)
        self.trial[self.mode] = after
        self.mode = 0 if last else self.mode + 1
        if last:
            change, self.faint = after - before, totals["faint"]
            gain = (change * (2 * gradient - gram @ change)).sum(axis=(1, 2))
            self._judge(totals["loss"] - gain, diagonal * np.vecdot(after, after))

    def _judge(self, losses: np.ndarray, energies: np.ndarray) -> None:
        accepted = np.array(
            [
                not pace.converged and pace.accepts(loss, [loss**0.5])
                for pace, loss in zip(self.paces, losses.clip(0).tolist(), strict=True)
            ]
        )
        self.history.append(float(self.losses.min() ** 0.5))
        self.energies = np.where(accepted[:, None], energies, self.energies)
        taken = accepted[:, None, None]
        momentum = np.array([pace.momentum for pace in self.paces])[:, None, None]
        # A model that has converged travels as zeros, and costs the sites nothing.
        going = np.array([not pace.converged for pace in self.paces])[:, None, None]
        profiles, previous = [], []
        for n, (old, older) in enumerate(
            zip(self.profiles, self.previous, strict=True)
        ):
            profiles.append(np.where(taken, _unit(self.trial[n], old), old))
            previous.append(np.where(taken, old, older))
            ahead = profiles[n] + momentum * (profiles[n] - previous[n])
            self.trial[n] = _unit(np.maximum(ahead, 0), profiles[n]) * going
        self.profiles, self.previous = profiles, previous

    def get_state(self) -> State:
        """Return all that is needed to go on."""
        return vars(self) | {"paces": [asdict(pace) for pace in self.paces]}

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Go on from a state that `get_state` returned."""
        descent = cls(**state)
        descent.paces = [Pace(**pace) for pace in state["paces"]]
        return descent


def _unit(stack: Stack, otherwise: Stack) -> Stack:
    """Scale rows to unit norm. A row that has died keeps its earlier profile."""
    norms = np.sqrt(np.vecdot(stack, stack))[..., None]
    return np.divide(stack, norms, out=otherwise.copy(), where=norms > 1e-100)
