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
from mne_fcncp.solvers.model import hadamard

_N_PASSES = 3
N_PROBES = 4
_SWAPS = [(0, 0), (0, 1), (0, 2), (1, 0)]  # which spare component, for which probe
# Below this energy, a component's totals are mostly the rounding of the sums.
_FAINTEST = 1e-10
# With less congruence than this with its start, a response has become something else.
_STRAYED = 0.85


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


def side_by_side(batch: list[Stack], others: list[Stack] | None) -> list[Stack]:
    """Return one batch of both, ``others`` being of no lower rank."""
    if others is None:
        return batch
    padding = [(0, 0), (0, others[0].shape[1] - batch[0].shape[1]), (0, 0)]
    pairs = zip(batch, others, strict=True)
    return [np.vstack([np.pad(own, padding), other]) for own, other in pairs]


def swapped(probed: "Descent", rank: int) -> list[Stack]:
    """Return a model's first ``rank`` components, and new starts made from them.

    The others were fitted to its residual. In each new start, one of the strongest of
    those takes the place of a component that the rest can best make up for.
    """
    (energies,), profiles = probed.energies, [stack[0] for stack in probed.profiles]
    gram = hadamard([rows[:rank] @ rows[:rank].T for rows in profiles])
    costs = energies[:rank] / np.linalg.inv(gram + 1e-9 * np.eye(rank)).diagonal()
    spare, found = (
        np.argsort(costs, kind="stable"),
        np.argsort(-energies[rank:], kind="stable"),
    )
    orders = np.tile(np.arange(rank), (1 + len(_SWAPS), 1))
    for order, (old, new) in zip(orders[1:], _SWAPS, strict=True):
        order[spare[min(old, rank - 1)]] = rank + found[new]
    return [rows[orders] for rows in profiles]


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
    start: list[Stack]
    # By model and component: its share of the data's energy; whether its map is kept
    # smooth; at how many sites it is faint; whether it may not stray from its start;
    # and whether it did, so that its frequency and time profiles are now held there.
    energies: np.ndarray
    smoothed: np.ndarray
    faint: np.ndarray
    watched: np.ndarray
    held: np.ndarray
    noise: float = 1.0  # smoothing guards against noise, so it falls with the error
    mode: int = 0
    # The least error after each sweep.
    history: list[float] = field(default_factory=list)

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
            start=profiles,
            watched=zeros > 0,
            held=zeros > 0,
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
            smoothed=self.smoothed * self.noise,
        )

    def advance(self, totals: Totals) -> None:
        """Update one mode from the totals; after the last, judge the sweep."""
        before = self.trial[self.mode]
        n_models, rank, _ = before.shape
        shapes: dict = {"gradient": before.shape, "gram": (n_models, rank, rank)}
        last = self.mode == len(self.trial) - 1
        if last:
            shapes |= {"loss": (n_models,), "faint": (n_models, rank)}
        check_shapes(totals, shapes)
        gradient, gram = totals["gradient"], totals["gram"]
        diagonal = gram.diagonal(axis1=1, axis2=2)
        free = (diagonal > _FAINTEST) & (np.arange(rank) >= self.background)
        free &= ~self.held | (self.mode == 0)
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
        self.noise = min(self.noise, 1.5 * self.history[-1])
        self.energies = np.where(accepted[:, None], energies, self.energies)
        self.previous = _where(accepted[:, None], self.profiles, self.previous)
        trial = list(map(_unit, self.trial, self.profiles))
        self.profiles = _where(accepted[:, None], trial, self.profiles)
        self._hold_strays()
        momentum = np.array([pace.momentum for pace in self.paces])[:, None, None]
        # A model that has converged travels as zeros, and costs the sites nothing.
        going = np.array([not pace.converged for pace in self.paces])[:, None, None]
        self.trial = [
            _unit(np.maximum(now + momentum * (now - before), 0), now) * going
            for now, before in zip(self.profiles, self.previous, strict=True)
        ]

    def _hold_strays(self) -> None:
        """Bring back a weak response that is leaving to split a stronger one."""
        likeness = hadamard(list(map(np.vecdot, self.profiles[1:], self.start[1:])))
        if (strayed := self.watched & (likeness < _STRAYED)).any():
            self.held = self.held | strayed
            self.profiles = self.previous = _where(strayed, self.start, self.profiles)
            self.paces = [Pace(p.tol, False, p.precise) for p in self.paces]

    def get_state(self) -> State:
        """Return all that is needed to go on."""
        return vars(self) | {"paces": [asdict(pace) for pace in self.paces]}

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Go on from a state that `get_state` returned."""
        descent = cls(**state)
        descent.paces = [Pace(**pace) for pace in state["paces"]]
        return descent


def _where(chosen: np.ndarray, these: list[Stack], others: list[Stack]) -> list[Stack]:
    pairs = zip(these, others, strict=True)
    return [np.where(chosen[..., None], this, other) for this, other in pairs]


def _unit(stack: Stack, otherwise: Stack) -> Stack:
    """Scale rows to unit norm. A row that has died keeps its earlier profile."""
    norms = np.sqrt(np.vecdot(stack, stack))[..., None]
    return np.divide(stack, norms, out=otherwise.copy(), where=norms > 1e-100)
