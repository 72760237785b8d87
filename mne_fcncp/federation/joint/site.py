"""A site: it keeps its subjects' loadings, and gives its terms of the totals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mne_fcncp.federation.joint import messages as m
from mne_fcncp.federation.joint import presence
from mne_fcncp.federation.joint.layout import check_arrangement, describe, on_own_axes
from mne_fcncp.federation.joint.loadings import coverage_of, fit_rows
from mne_fcncp.federation.joint.rules import LEAK, N_SEARCHES
from mne_fcncp.federation.joint.site_data import LEFT_OUT_GROUPS, SiteData
from mne_fcncp.federation.joint.sweep import Sweeper
from mne_fcncp.federation.joint.upgrade import upgraded_site
from mne_fcncp.memory import require_memory
from mne_fcncp.messaging.protocol import Message, ProtocolError, State
from mne_fcncp.messaging.sums import Terms
from mne_fcncp.solvers.evidence import CUMULANTS, Evidence, beyond_neighbours
from mne_fcncp.solvers.model import Matrix, Stack, row_norms
from mne_fcncp.tensors.folds import Folds
from mne_fcncp.tensors.loadings import rises_and_falls

_UNBEGUN: State = dict.fromkeys(["arrangement", "outcome", "findings", "energies"])
_UNBEGUN |= {"step": 0, "appraised": False}


@dataclass(frozen=True)
class Findings:
    """What a site keeps to itself, by reported component.

    ``loadings`` is (n_components, n_rows) in the tensor's units, and ``maps`` is
    (n_components, n_channels), on the scale of the common ones. ``norm`` is the
    tensor's.
    """

    loadings: Matrix
    maps: Matrix
    coverage: np.ndarray
    p_values: np.ndarray
    verdicts: list[str]
    norm: float


class JointSite:
    """One site's tensor and, if it has single trials, their folds: a state machine.

    Once the run is over, ``findings`` is its own result, and ``arrangement`` and
    ``outcome`` are those of the coordinator. ``step`` counts its answers.
    """

    arrangement: Any
    findings: Any
    outcome: Any
    step: int
    # Once weighed, each subject's share of all sites' data, by component.
    _energies: Matrix | None
    _appraised: bool

    def __init__(self, name: str, tensor: xr.DataArray, folds: Folds | None) -> None:
        self.name, self.tensor, self.folds = name, tensor, folds
        self.layout = describe(tensor, folds is not None, f"Site {name!r}: ")
        require_memory(
            24 * tensor.size,  # mostly the searches' panels
            f"Site {name!r}: decomposing a tensor of shape {tensor.shape}",
            "Use fewer times, frequencies or channels.",
        )
        self._judged: tuple = ()
        self.set_state(_UNBEGUN)

    def handle(self, request: Message) -> Message:
        """Answer, or raise `ProtocolError` and stay unchanged."""
        fitting = self.arrangement is not None and self._energies is None
        reply: Message
        match request:
            case m.Describe() if self.arrangement is None:
                reply = self.layout
            case m.Arrange() if self.arrangement is None:
                reply = self._arrange(request)
            case m.Step() if fitting:
                own = self._own(request.profiles, request.data == "panels")
                reply = self._sweeper.step(
                    request, own, *self._data.tensor(request.data)
                )
            case m.Validate() if fitting:
                reply = self._validate(request)
            case m.Weigh() if fitting:
                reply = self._weigh(request)
            case m.Appraise() if self._energies is not None and not self._appraised:
                reply = self._appraise(request, self._energies)
            case m.Finish() if self._appraised and not self.outcome:
                self.findings, self.outcome = self._find(request.conclusion), request
                reply = m.Done()
            case _:
                kind = type(request).__name__
                raise ProtocolError(f"The request {kind} is not due now.")
        self.step += 1
        return reply

    def _arrange(self, request: m.Arrange) -> Terms:
        check_arrangement(request, self.name, self.layout)
        self.arrangement = request.checked()
        self._sweeper = Sweeper(self.arrangement, self.name)
        energies = {
            "whole": self._data.energy,
            "searched": self._data.tensor("panels")[1].mean(),
            "held_out": self._data.energy * self._data.can_test(),
        }
        return Terms(exact={name: np.array(value) for name, value in energies.items()})

    def _validate(self, request: m.Validate) -> Terms:
        searches = self._own(request.profiles, searches=True)
        if request.directions.shape != searches[0].shape[:2]:
            raise ProtocolError("Expected a direction for each component.")
        found, sizes = self._data.evidence(searches, request.directions, True)
        terms = _weighted(found, sizes / request.norm)
        return Terms(exact={name: rows.sum(axis=-1) for name, rows in terms.items()})

    def _weigh(self, request: m.Weigh) -> Terms:
        profiles, first = self._own(request.profiles), int(request.background)
        if len(profiles[0]) != 1:
            raise ProtocolError("Expected one model.")
        loadings, _, explained = self._fit_rows(profiles)
        seen = np.nan_to_num(loadings) * row_norms(profiles[0][0])[:, None]
        self._energies = self._data.by_subject((seen[first:] / request.norm) ** 2)
        loss = max(self._data.energy - explained, 0) / request.norm**2
        terms = {"energy": self._energies.sum(axis=1), "loss": np.array(loss)}
        if self.layout.signed:
            measured = seen[first:, ~np.isnan(loadings).all(axis=0)]
            terms["signs"] = rises_and_falls(measured.T / request.norm)
        return Terms(exact=terms)

    def _appraise(self, request: m.Appraise, energies: Matrix) -> Terms:
        if not request.energy.shape == (len(request.stand_ins),) == energies.shape[:1]:
            raise ProtocolError("Expected an energy and stand-ins for each component.")
        held_out, rows = self._stand_ins(request)
        carries = energies > request.energy[:, None] / 2
        terms = dict.fromkeys(CUMULANTS, np.zeros(rows.shape))
        if held_out:
            found, sizes = self._judge(held_out)
            found = beyond_neighbours(found, held_out, LEAK)
            for name, by_row in _weighted(found, sizes / request.norm).items():
                own = self._data.by_subject(by_row)[np.arange(N_SEARCHES), rows]
                terms[name] = np.vecdot(own, ~carries[:, None]) * (rows >= 0)
        self._appraised = True  # more answers would single out subjects
        return Terms(exact=terms | {"carriers": carries.sum(axis=1, dtype=float)})

    def _find(self, conclusion: m.Conclusion) -> Findings:
        profiles, reported = self._own(conclusion.profiles), conclusion.reported
        if len(profiles[0]) != 1 or reported.start < 0:
            raise ProtocolError("Expected one model, with all the reported components.")
        (held_out, rows), folds = self._stand_ins(conclusion), self._data.folds
        p_values = np.full(len(rows), np.nan)
        if folds is not None and held_out:
            p_values = presence.in_searches(
                self._judge(held_out)[0], held_out, rows, self.layout.signed
            )
        loadings, maps, _ = self._fit_rows(profiles)
        coverage = coverage_of(profiles[0][0], conclusion.profiles[0][0])[reported]
        n_flips = folds.n_flips(LEFT_OUT_GROUPS) if folds else None
        return Findings(
            loadings[reported],
            maps[reported],
            coverage,
            p_values,
            presence.verdicts(n_flips, p_values, coverage, conclusion.level),
            self._data.exact.norm,
        )

    def _judge(self, held_out: list[Stack]) -> tuple[Evidence, Matrix]:
        """Return the evidence for the stand-ins, which two requests in a row need."""
        if not self._judged or not all(map(np.array_equal, held_out, self._judged[0])):
            directions = np.full(held_out[0].shape[:2], float(not self.layout.signed))
            self._judged = held_out, self._data.evidence(held_out, directions, False)
        return self._judged[1]

    def _stand_ins(
        self, request: m.Appraise | m.Conclusion
    ) -> tuple[list[Stack], np.ndarray]:
        """Return the searches' models, if any has a stand-in, and those rows."""
        if any(len(own) != N_SEARCHES for own in request.stand_ins):
            raise ProtocolError("Expected a stand-in from each search.")
        rows = np.array(request.stand_ins, int).reshape(-1, N_SEARCHES)
        held_out = self._own(request.held_out, True) if (rows >= 0).any() else []
        if held_out and rows.max() >= held_out[0].shape[1]:
            raise ProtocolError("A stand-in is not among the searches' components.")
        return held_out, rows

    def _fit_rows(self, profiles: list[Stack]) -> tuple[Matrix, Matrix, float]:
        return fit_rows(
            self._data.exact,
            self._data.rows,
            profiles,
            ~self._shared,
            self.layout.signed,
        )

    def _own(self, profiles: list[Stack], searches: bool = False) -> list[Stack]:
        """Return profiles on the site's axes. The ``searches`` have a model each."""
        sizes = [len(axis) for axis in self.arrangement.layout.axes.values()]
        shapes = [profile.shape for profile in profiles]
        if (
            not shapes
            or shapes != [(*shapes[0][:2], n) for n in sizes]
            or 0 in shapes[0]
            or (searches and shapes[0][0] != N_SEARCHES)
        ):
            raise ProtocolError(
                f"Expected profiles of the sizes {sizes}, got {shapes}."
            )
        return on_own_axes(profiles, self._places)

    @cached_property
    def _places(self) -> list[np.ndarray]:
        return [np.array(places) for places in self.arrangement.rows[self.name]]

    @property
    def _shared(self) -> np.ndarray:
        return self._places[0] >= 0

    @cached_property
    def _data(self) -> SiteData:
        folds = self.folds if self.arrangement.layout.has_trials else None
        return SiteData(self.tensor, folds, self._shared)

    def arguments(self) -> State:
        """Return what `build_site` needs to make this site in another process."""
        return {
            "data": self.tensor.to_numpy(),
            "modes": list(self.tensor.dims),
            "layout": self.layout,
            **(vars(self.folds) if self.folds else {}),
        }

    def get_state(self) -> State:
        """Return all that is needed to go on, except the site's data."""
        return {
            "step": self.step,
            "arrangement": self.arrangement,
            "outcome": self.outcome,
            "findings": self.findings and dict(vars(self.findings)),
            "energies": self._energies,
            "appraised": self._appraised,
            "loadings": self.arrangement and self._sweeper.loadings,
        }

    def set_state(self, state: State) -> None:
        """Go on from a stored state. An unfinished fit of release 0.1 begins again."""
        if "step" not in state:
            state = upgraded_site(state) or _UNBEGUN
        arrangement, outcome = state["arrangement"], state["outcome"]
        self.arrangement = arrangement and m.Arrange.model_validate(arrangement)
        self.outcome = outcome and m.Finish.model_validate(outcome)
        self.findings = state["findings"] and Findings(**state["findings"])
        self.step, self._appraised = state["step"], state["appraised"]
        self._energies = state["energies"]
        if self.arrangement:
            self._sweeper = Sweeper(self.arrangement, self.name)
            self._sweeper.loadings = state["loadings"]


def _weighted(evidence: Evidence, sizes: Matrix) -> dict[str, np.ndarray]:
    """Return each row's terms of a test over all sites, (n_searches, rank, n_rows).

    A site counts by its size of the component, so that sites without a response do not
    drown one that has it.
    """
    weights = abs(sizes[..., None])
    return {name: weights**n * getattr(evidence, name) for name, n in CUMULANTS.items()}


def build_site(name: str, arguments: State) -> JointSite:
    """Make the site that `JointSite.arguments` described."""
    tensor = xr.DataArray(arguments.pop("data"), dims=arguments.pop("modes"))
    layout = m.Layout.model_validate(arguments.pop("layout"))
    site = JointSite(name, tensor, Folds(**arguments) if arguments else None)
    site.layout = layout
    return site
