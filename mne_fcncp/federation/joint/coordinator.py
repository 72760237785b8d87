"""The coordinator: it sees the sites' layouts, and otherwise only totals."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mne_fcncp.federation.joint import messages as m
from mne_fcncp.federation.joint import responses
from mne_fcncp.federation.joint.descent import (
    N_PROBES,
    Descent,
    random_profiles,
    side_by_side,
    swapped,
    with_background,
)
from mne_fcncp.federation.joint.layout import agree
from mne_fcncp.federation.joint.presence import LEVEL
from mne_fcncp.federation.joint.settings import JointSettings
from mne_fcncp.messaging.fields import check_shapes
from mne_fcncp.messaging.protocol import Message, ProtocolError, State
from mne_fcncp.messaging.sums import Terms, Totals, add_up
from mne_fcncp.solvers.batch import Stack
from mne_fcncp.solvers.starts import SEARCH_TOL
from mne_fcncp.tensors.modes import folded

# The most sweeps on half the data, for the ranks and for the responses among them, and
# on all data to compare starts. With 250 for the fit, that is under 1,500 exchanges.
_SEARCH_SWEEPS, _REFIT_SWEEPS, _START_SWEEPS, _PROBE_SWEEPS = 50, 25, 60, 10
_MOST_REFITS = 3
_UNMOVED = 0.8  # the congruence with its start of a component that has stayed in place


@dataclass
class Record:
    """What the coordinator knows of a run."""

    stage: str = "describe"
    step: int = 0
    norms: dict[str, float] = field(default_factory=dict)
    # The models that were fitted on half the data, and their tests on the other half.
    held_out: list[Stack] = field(default_factory=list)
    p_values: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    n_refits: int = 0
    fitted: list[Stack] = field(default_factory=list)
    starts: list[Stack] = field(default_factory=list)
    history: list[float] = field(default_factory=list)
    converged: bool = True
    relative_error: float = 1.0
    scores: dict[str, list[float]] = field(default_factory=dict)
    ranks: dict[str, list[float]] = field(default_factory=dict)


class JointCoordinator:
    """Search half the data, test on the other half, and then fit all of it.

    Once the run is over, ``arrangement``, ``conclusion`` and ``outcome`` hold its
    result. They are requests that every site has received too.
    """

    def __init__(self, settings: JointSettings, sites: Sequence[str]) -> None:
        if len(sites) < 2:
            raise ValueError(
                f"JointNCP needs two sites or more, got {list(sites)}. Add a site, or "
                "use NCP for one site."
            )
        self.settings, self.sites = settings, sorted(sites)
        self._auto = settings.n_components == "auto"
        self._record = Record()
        self._descent: Any = None
        self.arrangement: Any = None
        self.conclusion: Any = None

    @property
    def step(self) -> int:
        """The number of exchanges completed so far."""
        return self._record.step

    @property
    def outcome(self) -> m.Finish:
        """What the run's totals show."""
        record = self._record
        return m.Finish(
            scores=record.scores,
            ranks=record.ranks,
            history=record.history,
            relative_error=record.relative_error,
            n_exchanges=record.step + (record.stage != "done"),
            converged=record.converged,
        )

    def requests(self) -> Mapping[str, Message]:
        """Return each site's next request, which is the same for all."""
        record = self._record
        match record.stage:
            case "describe":
                request: Message = m.Describe()
            case "arrange":
                request = self.arrangement
            case "search" | "start" | "probe" | "swap" | "fit" | "polish":
                request = self._descent.request()
            case "validate":
                request = m.Validate(
                    norm=record.norms["half"], profiles=record.held_out
                )
            case "conclude":
                request = self.conclusion
            case "appraise":
                request = m.Appraise(energy=np.array(record.scores["energy"]))
            case "finish":
                request = self.outcome
            case _:
                return {}
        return dict.fromkeys(self.sites, request)

    def check(self, site: str, reply: Message) -> None:
        """Raise `ProtocolError` unless ``reply`` is of the kind that is due."""
        due = {"describe": m.Layout, "finish": m.Done}.get(self._record.stage, Terms)
        if not isinstance(reply, due):
            raise ProtocolError(f"The reply {type(reply).__name__} is not due now.")

    def advance(self, replies: Mapping[str, Any]) -> None:
        """Take the next step."""
        record = self._record
        match record.stage:
            case "describe":
                self.arrangement = agree({site: replies[site] for site in self.sites})
                record.stage = "arrange"
            case "arrange":
                self.arrangement = self.arrangement.checked()
                self._begin(add_up(replies))
            case "search" | "start" | "probe" | "swap" | "fit" | "polish":
                self._descent.advance(add_up(replies))
                if self._descent.finished:
                    self._after_descent(self._descent)
            case "validate":
                self._after_validation(add_up(replies))
            case "conclude":
                totals = self._per_component(add_up(replies), "energy", loss=())
                record.scores["energy"] = totals["energy"].tolist()
                record.relative_error = math.sqrt(totals["loss"].clip(0))
                record.stage = "appraise"
            case "appraise":
                totals = self._per_component(add_up(replies), "carriers")
                record.scores["carriers"] = totals["carriers"].tolist()
                record.stage = "finish"
            case "finish":
                record.stage = "done"
        record.step += 1

    def _begin(self, totals: Totals) -> None:
        """Search half the data: for the responses, or for partners to test."""
        check_shapes(totals, dict.fromkeys(["whole", "half", "other_half"], ()))
        norms = self._record.norms = {
            k: math.sqrt(v.clip(0)) for k, v in totals.items()
        }
        if not norms["whole"]:
            raise ValueError(
                "The tensors are all zero on the channels that the sites have in "
                "common. Check the recordings and the picked channels."
            )
        rank = self.settings.n_components
        if norms["half"] and norms["other_half"]:
            ranks = responses.RANKS if rank == "auto" else ((rank + 1) // 2, rank, rank)
            self._search(self._random(ranks, 0), _SEARCH_SWEEPS)
        elif rank == "auto":
            raise ValueError(
                "n_components='auto' fits half the data and tests on the rest, so it "
                "needs four trials in a condition or, without single trials, two "
                "subjects at a site. Give n_components a number."
            )
        else:
            self._start()

    def _search(self, profiles: list[Stack], n_sweeps: int) -> None:
        # Halves of the trials are unbiased, but a ready tensor may have a floor.
        background = not self.arrangement.layout.has_trials
        self._descend("search", "half", profiles, n_sweeps, background)

    def _start(self) -> None:
        ranks = [int(self.settings.n_components)] * self.settings.n_init
        self._descend("start", "rough", self._random(ranks, 1), _START_SWEEPS, False)

    def _after_validation(self, totals: Totals) -> None:
        record = self._record
        tested = [p[:, self._descent.background :] for p in record.held_out]
        n_models, rank, _ = tested[0].shape
        names = ["statistic", "variance", "third"]
        names += ["squares", "fourths"] * self.arrangement.layout.has_trials
        shapes = dict.fromkeys(names, (n_models, rank))
        check_shapes(totals, shapes | {"loadings": (n_models, rank, rank)})
        record.p_values = responses.held_out_p_values(totals, tested)
        if not self._auto:
            return self._start()
        if record.fitted:
            return self._conclude(with_background(record.fitted))
        reproducible = record.p_values < responses.LEVEL
        found = responses.distinct_responses(totals, tested, reproducible)
        counts = [len(components) for components in found]
        if not record.n_refits:
            record.ranks = {
                "rank": list(map(float, responses.RANKS)),
                "n_reproducible": reproducible.sum(axis=1, dtype=float).tolist(),
                "n_responses": list(map(float, counts)),
            }
        best = int(np.argmax(counts))
        chosen = [profile[best : best + 1, [*found[best]]] for profile in tested]
        if not counts[best]:
            self._conclude(with_background(chosen))
        elif record.n_refits and (
            counts[best] == rank or record.n_refits == _MOST_REFITS
        ):
            self._descend("fit", "rough", chosen, self.settings.max_iter // 2, True)
            self._descent.watched[:, 1:] = True
        else:  # each response takes up its twins, and is tested again
            record.n_refits += 1
            self._search(chosen, _REFIT_SWEEPS)
            self._descent.watched[0, -counts[best] :] = [*found[best].values()]

    def _after_descent(self, descent: Descent) -> None:
        record, max_iter = self._record, self.settings.max_iter
        best = int(descent.losses.argmin())
        profiles = [p[best : best + 1, descent.background :] for p in descent.profiles]
        match record.stage:
            case "search":
                earlier = record.held_out if record.fitted else None  # still partners
                record.held_out = side_by_side(descent.profiles, earlier)
                record.stage = "validate"
            case "start":
                record.starts = [np.delete(p, best, axis=0) for p in descent.profiles]
                probes = self._random([N_PROBES], 2)
                both = [np.hstack(pair) for pair in zip(profiles, probes, strict=True)]
                self._descend("probe", "rough", both, _PROBE_SWEEPS, False)
                self._descent.held[:, :-N_PROBES] = True
            case "probe":  # a way out of local minima
                starts = swapped(descent, int(self.settings.n_components))
                self._descend("swap", "rough", starts, _START_SWEEPS, False)
            case "swap":
                self._descend("fit", "rough", profiles, max_iter // 2, False)
            case "fit":
                record.history = descent.history
                n_left = max_iter - len(record.history)
                self._descend("polish", "exact", profiles, n_left, descent.background)
                self._descent.smoothed = 1.0 * (descent.faint > 0)
                self._descent.held = descent.held
            case "polish":
                record.history = record.history + descent.history
                record.converged = descent.converged
                energies = descent.energies[0, descent.background :]
                ordered = [p[:, np.argsort(-energies, kind="stable")] for p in profiles]
                self._after_fit(ordered)

    def _after_fit(self, profiles: list[Stack]) -> None:
        record = self._record
        if not self._auto:
            self._conclude(profiles)
        elif responses.find_partners(profiles, record.held_out)[1].min() >= _UNMOVED:
            self._conclude(with_background(profiles))
        else:  # all the data led elsewhere: see whether half of them follow
            record.fitted = profiles
            self._search(profiles, _REFIT_SWEEPS)

    def _descend(
        self, stage: str, data: str, profiles: list[Stack], limit: int, background: bool
    ) -> None:
        tol = self.settings.tol if stage in ("fit", "polish") else SEARCH_TOL
        before, self._descent = (
            self._descent,
            Descent.begin(
                data,
                self._record.norms["half" if data == "half" else "whole"],
                with_background(profiles) if background else profiles,
                max(tol, self.settings.tol),
                min(limit, self.settings.max_iter),
                background,
            ),
        )
        if before is not None and stage != "start":
            self._descent.noise = before.noise
        self._record.stage = stage

    def _conclude(self, profiles: list[Stack]) -> None:
        record, has_trials = self._record, self.arrangement.layout.has_trials
        own = [profile[:, self._auto :] for profile in profiles]
        partners, n_tests = np.full((own[0].shape[1], 2), -1), 1
        if record.held_out and partners.size:
            tested = [p[:, not has_trials :] for p in record.held_out]
            partners, congruence = responses.find_partners(own, tested)
            p_values = record.p_values[tuple(partners.T)]
            record.scores["congruence"] = congruence.tolist()
            record.scores["p_value"] = p_values.tolist()
            partners[congruence < responses.SAME] = -1
            # Which partner stands for a component depends on all trials: count all.
            n_tests = int(tested[0].any(axis=-1).sum()) * len(self.sites)
        if record.starts and len(record.starts[0]):
            others = (
                [p[n : n + 1] for p in record.starts]
                for n in range(len(record.starts[0]))
            )
            likeness = [responses.find_partners(own, other)[1] for other in others]
            record.scores["restart_stability"] = np.mean(likeness, axis=0).tolist()
        self.conclusion = m.Conclude(
            norm=record.norms["whole"],
            profiles=profiles,
            background=self._auto,
            held_out=record.held_out if has_trials else [],
            partners=partners.tolist(),
            level=LEVEL / n_tests,
        )
        record.stage, record.held_out, record.starts = "conclude", [], []
        self._descent = None

    def _per_component(self, totals: Totals, name: str, **others: tuple) -> Totals:
        check_shapes(totals, {name: (len(self.conclusion.partners),), **others})
        return totals

    def _random(self, ranks: Sequence[int], stream: int) -> list[Stack]:
        """Draw starts that do not depend on the order of the sites' channels."""
        standings = [
            np.argsort(np.argsort(folded(np.array(axis), mode), kind="stable"))
            if isinstance(axis[0], str)
            else np.arange(len(axis))
            for mode, axis in self.arrangement.layout.axes.items()
        ]
        rng = np.random.default_rng([self.settings.random_state, stream])
        return random_profiles(ranks, standings, rng)

    def get_state(self) -> State:
        """Return all that is needed to go on."""
        return {
            "arrangement": self.arrangement,
            "conclusion": self.conclusion,
            "record": dict(vars(self._record)),
            "descent": self._descent and self._descent.get_state(),
        }

    def set_state(self, state: State) -> None:
        """Go on from a state that `get_state` returned."""
        arrangement, conclusion = state["arrangement"], state["conclusion"]
        self.arrangement = arrangement and m.Arrange.model_validate(arrangement)
        self.conclusion = conclusion and m.Conclude.model_validate(conclusion)
        self._record = Record(**state["record"])
        self._descent = state["descent"] and Descent.from_state(state["descent"])
