"""The coordinator's sweeps over the common profiles, for a batch of models."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Self

import numpy as np

from mne_fcncp.federation.joint import messages as m
from mne_fcncp.federation.joint.loadings import same_direction
from mne_fcncp.federation.joint.rules import TWINS
from mne_fcncp.federation.joint.starts import with_background
from mne_fcncp.messaging.fields import check_shapes
from mne_fcncp.messaging.procedure import require_kind
from mne_fcncp.messaging.protocol import Message, State
from mne_fcncp.messaging.sums import Terms, add_up
from mne_fcncp.solvers import cancellation
from mne_fcncp.solvers.descent import Pace
from mne_fcncp.solvers.hals import update_rows
from mne_fcncp.solvers.model import Matrix, Stack, gram_of, hadamard, row_norms

_N_PASSES = 3
# Below this energy, a component's totals are mostly the rounding of the sums.
_FAINTEST = 1e-10


class Descent:
    """A phase of alternating least squares on totals, with one exchange per mode.

    A site that lacks a channel adds nothing to its gradient, so the fixed points are
    those of the pooled problem. The total Gram product bounds every row's own, so each
    update lowers the pooled error. Each model extrapolates at its own `Pace`.

    ``directions``, (n_models, rank), are the signs of the loadings, or 0 where these
    are free. Increases are fitted as if the decreases were not there, and the other way
    round, so that they cannot cancel.

    The methods that return the descent itself set it up, before its first exchange.
    """

    def __init__(
        self,
        data: m.Data,
        norm: float,
        profiles: list[Stack],
        directions: Matrix,
        tol: float,
        limit: int,
    ) -> None:
        self.data, self.norm, self.limit = data, norm, max(limit, 1)
        self.background = self.watchful = self.frozen = False
        self.directions = directions
        self.noise = 1.0  # smoothing guards against noise, so it falls with the error
        self.mode = 0
        self.history: list[float] = []  # the least error after each sweep
        self._start_at(profiles)
        self.until(tol)

    def _start_at(self, profiles: list[Stack]) -> None:
        # Laid out as a checkpoint's, so that a resumed run rounds in the same way.
        profiles = list(map(np.ascontiguousarray, profiles))
        # The last accepted profiles, with unit rows; those before; and the next.
        self.profiles = self.previous = self.start = profiles
        self.trial = list(profiles)
        # By model and component: its share of the data's energy; whether its map is
        # kept smooth; at how many sites it is faint; and whether its frequency and time
        # profiles are held.
        shape = profiles[0].shape[:2]
        self.energies: Matrix = np.zeros(shape)
        self.smoothed: Matrix = np.ones(shape)
        self.faint: Matrix = np.zeros(shape)
        self.held: Matrix = np.zeros(shape, bool)
        # The inner products of the components' loadings, and see `m.Step`.
        self.guard: Stack = 1.0 * same_direction(self.directions)
        self.overlaps = np.zeros((*shape, shape[1]))

    def until(self, tol: float) -> Self:
        """Stop once sweeps change each model's relative error by less than ``tol``."""
        precise = self.data == "exact"
        self.paces = [Pace(tol, finish=False, precise=precise) for _ in self.energies]
        return self

    def beside_background(self) -> Self:
        """Add a flat component that stays as it is, before the others."""
        self.background = True
        self.directions = np.insert(self.directions, 0, 1, axis=1)
        self._start_at(with_background(self.profiles))
        return self

    def holding_first(self, count: int) -> Self:
        """Hold the frequency and time profiles of the first components."""
        self.held[:, :count] = True
        return self

    def holding_all(self) -> Self:
        """Fit the loadings alone."""
        self.frozen = True
        return self

    def holding_strays(self) -> Self:
        """Bring back and hold any component that is no longer a twin of its start."""
        self.watchful = True
        return self

    def after(self, earlier: "Descent") -> Self:
        """Begin with what an earlier descent has learnt of the noise."""
        self.noise = earlier.noise
        return self

    def on_exact_data(self, n_sweeps: int) -> "Descent":
        """Return the descent that takes this one further, on the tensors themselves."""
        limit = len(self.history) + max(n_sweeps, 1)
        exact = Descent(
            "exact", self.norm, self.profiles, self.directions, self.paces[0].tol, limit
        )
        exact.background, exact.held = self.background, self.held
        exact.guard, exact.frozen = self.guard, self.frozen
        exact.history, exact.smoothed = [*self.history], 1.0 * (self.faint > 0)
        return exact.after(self)

    @property
    def converged(self) -> bool:
        """Whether every model has met its tolerance."""
        return all(pace.converged for pace in self.paces)

    @property
    def losses(self) -> np.ndarray:
        """Each model's squared relative error."""
        return np.array([pace.objective for pace in self.paces])

    def best_first(self) -> list[list[Stack]]:
        """Return each model on its own, without the background."""
        return [
            [profile[model, None, self.background :] for profile in self.profiles]
            for model in np.argsort(self.losses, kind="stable")
        ]

    def strongest_first(self) -> tuple[list[Stack], Matrix, Matrix]:
        """Return the profiles, directions and weights, sorted after any background."""
        keys = -self.energies
        keys[:, : self.background] = -np.inf
        order = np.arange(len(keys))[:, None], np.argsort(keys, kind="stable")
        profiles = [profile[order] for profile in self.profiles]
        return profiles, self.directions[order], np.sqrt(self.energies[order])

    def cancelled(self) -> np.ndarray:
        """Tell which of the first model's components the others largely cancel."""
        whole = hadamard([self.overlaps, *map(gram_of, self.profiles)])
        return cancellation.cancelled(whole)[0, self.background :]

    def requests(self) -> Message | Mapping[str, Message]:
        """Return what every site is asked next, or nothing."""
        if self.converged or len(self.history) >= self.limit:
            return {}
        return m.Step(
            data=self.data,
            norm=self.norm,
            profiles=self.trial,
            mode=self.mode,
            fresh=not any(pace.errors for pace in self.paces),
            energies=self.energies,
            smoothed=self.smoothed * self.noise,
            directions=self.directions,
            guard=self.guard,
        )

    def check(self, site: str, reply: Message) -> None:
        """Raise `ProtocolError` unless ``reply`` holds terms."""
        require_kind(reply, Terms)

    def advance(self, replies: Mapping[str, Message]) -> None:
        """Update one mode from the totals; after the last, judge the sweep."""
        totals, before = add_up(replies), self.trial[self.mode]
        n_models, rank, _ = before.shape
        shapes: dict = {"gradient": before.shape, "gram": (n_models, rank, rank)}
        last = self.mode == len(self.trial) - 1
        if last:
            shapes |= {"loss": (n_models,), "faint": (n_models, rank)}
            shapes["overlaps"] = shapes["gram"]
        check_shapes(totals, shapes)
        gradient, gram = totals["gradient"], totals["gram"]
        diagonal = gram.diagonal(axis1=1, axis2=2)
        free = (diagonal > _FAINTEST) & (np.arange(rank) >= self.background)
        free &= (~self.held | (self.mode == 0)) & (not self.frozen)
        product = gradient + gram @ before
        after = update_rows(before, product, gram * self.guard, _N_PASSES, free=free)
        self.trial[self.mode] = after
        self.mode = 0 if last else self.mode + 1
        if last:
            change, self.faint = after - before, totals["faint"]
            gain = (change * (2 * gradient - gram @ change)).sum(axis=(1, 2))
            energies = diagonal * np.vecdot(after, after)
            losses = totals["loss"] - gain + self._penalty(gram * gram_of(after))
            self._judge(losses, energies, totals["overlaps"])

    def _judge(self, losses: np.ndarray, energies: np.ndarray, overlaps: Stack) -> None:
        accepted = np.array(
            [
                [not pace.converged and pace.accepts(loss, [loss**0.5])]
                for pace, loss in zip(self.paces, losses.clip(0).tolist(), strict=True)
            ]
        )
        self.history.append(float(self.losses.min() ** 0.5))
        self.noise = min(self.noise, 1.5 * self.history[-1])
        self.energies = np.where(accepted, energies, self.energies)
        self.overlaps = np.where(accepted[..., None], overlaps, self.overlaps)
        self.previous = _where(accepted, self.profiles, self.previous)
        trial = list(map(_unit, self.trial, self.profiles))
        self.profiles = _where(accepted, trial, self.profiles)
        if self.watchful:
            self._hold_strays()
        momentum = np.array([pace.momentum for pace in self.paces])[:, None, None]
        # A model that has converged travels as zeros, and costs the sites nothing.
        going = np.array([not pace.converged for pace in self.paces])[:, None, None]
        self.trial = [
            _unit(np.maximum(now + momentum * (now - before), 0), now) * going
            for now, before in zip(self.profiles, self.previous, strict=True)
        ]
        if not self.directions.any():
            whole = hadamard([self.overlaps, *map(gram_of, self.trial)])
            self.guard = cancellation.gram_factors(whole)

    def _penalty(self, whole: Stack) -> np.ndarray:
        """Return what cancelling costs, from the inner products of whole components."""
        if self.directions.any():
            return ((self.guard - 1) * whole).sum(axis=(1, 2))
        return cancellation.penalty(whole)

    def _hold_strays(self) -> None:
        """Bring back a weak response that is leaving to split a stronger one."""
        likeness = hadamard(list(map(np.vecdot, self.profiles[1:], self.start[1:])))
        if (strayed := likeness < TWINS).any():
            self.held = self.held | strayed
            self.profiles = self.previous = _where(strayed, self.start, self.profiles)
            self.paces = [Pace(p.tol, False, errors=p.errors) for p in self.paces]

    def get_state(self) -> State:
        """Return all that is needed to go on: once it is over, only the results."""
        state = vars(self) | {"paces": [asdict(pace) for pace in self.paces]}
        spent = ["start"] + ["previous", "trial"] * (not self.requests())
        return {name: state[name] for name in sorted(state.keys() - spent)}

    def set_state(self, state: State) -> None:
        """Go on from a state that `get_state` returned."""
        vars(self).update(state, paces=[Pace(**pace) for pace in state["paces"]])


def _where(chosen: np.ndarray, these: list[Stack], others: list[Stack]) -> list[Stack]:
    pairs = zip(these, others, strict=True)
    return [np.where(chosen[..., None], this, other) for this, other in pairs]


def _unit(stack: Stack, otherwise: Stack) -> Stack:
    """Scale rows to unit norm. A row that has died keeps its earlier profile."""
    norms = row_norms(stack)[..., None]
    return np.divide(stack, norms, out=otherwise.copy(), where=norms > 1e-100)
