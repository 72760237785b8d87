"""A site: it keeps its subjects' loadings, and gives its terms of the totals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mne_fcncp.federation.joint import messages as m
from mne_fcncp.federation.joint import presence
from mne_fcncp.federation.joint.caps import roughness
from mne_fcncp.federation.joint.layout import (
    as_rows,
    check_arrangement,
    describe,
    on_own_axes,
    own_modes,
)
from mne_fcncp.federation.joint.loadings import LEAST_SEEN, coverage_of, fit_rows
from mne_fcncp.memory import require_memory
from mne_fcncp.messaging.protocol import Message, ProtocolError, State
from mne_fcncp.messaging.sums import Terms
from mne_fcncp.solvers.batch import BatchTensor, Stack, gram_of, update_stack
from mne_fcncp.solvers.evidence import by_flips, by_shifts
from mne_fcncp.solvers.model import Matrix, hadamard
from mne_fcncp.tensors.folds import Folds

# Passes over the loadings: from those of the last sweep, and from zero.
_N_PASSES, _N_FRESH_PASSES = 3, 20
_SMOOTHING = 0.2
# A component is faint at a site with less than this of what the site's size would give.
_FAINT = 0.1


@dataclass(frozen=True)
class Findings:
    """What a site keeps to itself, by component.

    ``loadings`` is (n_components, n_rows) in the tensor's units, and ``maps`` is
    (n_components, n_channels), on the scale of the common ones. ``energies`` is
    (n_components, n_subjects), as shares of all sites' data. ``norm`` is the tensor's.
    """

    loadings: Matrix
    maps: Matrix
    energies: Matrix
    coverage: np.ndarray
    p_values: np.ndarray
    verdicts: list[str]
    norm: float


class JointSite:
    """One site's tensor and, if it has single trials, their folds: a state machine.

    Once the run is over, ``findings`` is its own result, and ``arrangement``,
    ``conclusion`` and ``outcome`` are those of the coordinator.
    """

    def __init__(self, name: str, tensor: xr.DataArray, folds: Folds | None) -> None:
        self.name, self.tensor, self.folds = name, tensor, folds
        self.layout = describe(tensor, folds is not None, f"Site {name!r}: ")
        require_memory(
            12 * tensor.size,
            f"Site {name!r}: decomposing a tensor of shape {tensor.shape}",
            "Use fewer times, frequencies or channels.",
        )
        self._n_subjects = tensor.sizes[own_modes(tensor)[0]]
        self._loadings = np.empty(0)
        self._summed: np.ndarray | None = None  # serves the rest of a sweep
        self._appraised = False
        self.arrangement: Any = None
        self.conclusion: Any = None
        self.findings: Any = None
        self.outcome: Any = None

    def handle(self, request: Message) -> Message:
        """Answer, or raise `ProtocolError` and stay unchanged."""
        fitting = self.arrangement is not None and self.conclusion is None
        match request:
            case m.Describe() if self.arrangement is None:
                return self.layout
            case m.Arrange() if self.arrangement is None:
                return self._arrange(request)
            case m.Step() if fitting:
                return self._step(request)
            case m.Validate() if fitting:
                return self._validate(request)
            case m.Conclude() if fitting:
                return self._conclude(request)
            case m.Appraise() if self.findings and not self._appraised:
                if request.energy.shape != self.findings.coverage.shape:
                    raise ProtocolError("Expected one energy for each component.")
                self._appraised = True  # more counts would single out subjects
                over_half = self.findings.energies > request.energy[:, None] / 2
                return Terms(exact={"carriers": over_half.sum(axis=1, dtype=float)})
            case m.Finish() if self._appraised and not self.outcome:
                self.outcome = request
                return m.Done()
        raise ProtocolError(f"The request {type(request).__name__} is not due now.")

    def _arrange(self, request: m.Arrange) -> Terms:
        check_arrangement(request, self.name, self.layout)
        self.arrangement = request.checked()
        other = self.folds.tensor("even") if self._by_trials else self._exact  # type: ignore[union-attr]
        other_half = other.energies[~self._fitted | self._by_trials][:, self._shared]
        energies = {"whole": self._energy, "half": self._half_energy}
        energies["other_half"] = other_half.sum()
        return Terms(exact={name: np.array(value) for name, value in energies.items()})

    def _step(self, request: m.Step) -> Terms:
        profiles, mode = self._own(request.profiles), request.mode
        shape = (*profiles[0].shape[:2], len(self._fitted))
        fresh = request.fresh and not mode
        follows = fresh or self._loadings.shape == shape
        alike = request.energies.shape == request.smoothed.shape == shape[:2]
        if mode >= len(profiles) or not alike or not follows:
            raise ProtocolError("The step does not follow from the last one.")
        tensor, scale = getattr(self, f"_{request.data}"), 1 / request.norm
        grams = [gram_of(profile) for profile in profiles]
        smoothed = request.smoothed[..., None]
        rough = smoothed * (request.profiles[0] @ self._excess.T)
        grams[0] += gram_of(rough)
        if not mode:
            summed = scale * tensor.over_maps(profiles[1:])
            start = None if fresh else self._loadings
            self._loadings = self._solve(request.data, summed, profiles, grams, start)
            product, self._summed = (self._loadings[:, :, None] @ summed)[:, :, 0], None
        else:
            if self._summed is None:
                self._summed = scale * tensor.over_rows(self._loadings, profiles[0])
            product = tensor.map_product(self._summed, profiles[1:], mode - 1)
        gram, own = gram_of(self._loadings) * hadamard(grams, skip=mode), profiles[mode]
        in_gaps = tensor.gaps.product([self._loadings, *profiles], mode + 1)
        gradient = product + in_gaps - gram @ own
        bounded, exact = {"gram": gram}, {}
        if mode == len(profiles) - 1:
            energy = self._half_energy if request.data == "half" else self._energy
            explained = (own * (product + gradient)).sum(axis=(1, 2))
            exact["loss"] = scale**2 * energy - explained
            share = gram.diagonal(axis1=1, axis2=2) * np.vecdot(own, own)
            faint = share < _FAINT * request.energies * scale**2 * energy
            bounded["faint"] = 1.0 * (
                faint & self._has_rare & (request.data == "rough")
            )
        sent = np.zeros(request.profiles[mode].shape)
        if not mode:
            sent -= smoothed * (gram @ rough @ self._excess)
        places = self._rows[mode]
        sent[..., places[places >= 0]] += gradient[..., places >= 0]
        return Terms(bounded=bounded | {"gradient": sent}, exact=exact)

    def _solve(
        self,
        data: str,
        summed: np.ndarray,
        profiles: list[Stack],
        grams: list[Stack],
        start: Stack | None,
    ) -> Stack:
        """Return better loadings, from the result of `BatchTensor.over_maps`."""
        projected = (summed @ profiles[0][..., None])[..., 0]
        if data == "half":
            projected *= self._fitted
        gram = hadamard(grams)
        seen = gram.diagonal(axis1=1, axis2=2) > LEAST_SEEN
        n_passes = _N_FRESH_PASSES if start is None else _N_PASSES
        start = 0 * projected if start is None else start * seen[..., None]
        projected += getattr(self, f"_{data}").gaps.product([start, *profiles], 0)
        return update_stack(start, projected, gram, n_passes, seen)

    def _validate(self, request: m.Validate) -> Terms:
        profiles, scale = self._own(request.profiles), 1 / request.norm
        summed = scale * self._half.over_maps(profiles[1:])
        seen = np.linalg.norm(profiles[0], axis=-1, keepdims=True)
        first = 0 if self._by_trials else 1  # after the background
        grams = [gram_of(profile) for profile in profiles]
        loadings = (seen * self._solve("half", summed, profiles, grams, None))[
            :, first:
        ]
        exact = {}
        if self.folds is not None and self._by_trials:
            folds, rows = self.folds, self._fitted
            found = by_flips(
                folds.tensor("even"), folds.groups, folds.n_pairs, profiles
            )
            scores = self._by_subject(seen * found.score).clip(0)
            exact = {"squares": (scores**2).sum(-1), "fourths": (scores**4).sum(-1)}
        else:
            found, rows = by_shifts(self._rough, profiles, scale), ~self._fitted
        for name in ("statistic", "variance", "third"):
            exact[name] = getattr(found, name)[:, first:] @ rows
        return Terms(bounded={"loadings": gram_of(loadings)}, exact=exact)

    def _conclude(self, request: m.Conclude) -> Terms:
        profiles, first = self._own(request.profiles), int(request.background)
        partners = np.array(request.partners, dtype=int).reshape(-1, 2)
        if profiles[0].shape[:2] != (1, first + len(partners)):
            raise ProtocolError("Expected one model, and a partner for each component.")
        p_values = np.full(len(partners), np.nan)
        folds = self.folds if self._by_trials else None
        if folds is not None and (paired := partners[:, 0] >= 0).any():
            held_out = self._own(request.held_out)
            if (partners >= held_out[0].shape[:2]).any():
                raise ProtocolError("A partner is not among the held-out models.")
            tested = presence.presence_p_values(folds, held_out)
            p_values[paired] = tested[tuple(partners[paired].T)]
        loadings, maps, explained = fit_rows(self._exact, profiles, ~self._shared)
        own = profiles[0][0, first:]
        coverage = coverage_of(own, request.profiles[0][0, first:])
        seen = np.nan_to_num(loadings[first:]) * np.linalg.norm(own, axis=1)[:, None]
        loss = max(self._energy - explained, 0)
        self.conclusion, self._loadings, self._summed = request, np.empty(0), None
        self.findings = Findings(
            loadings[first:],
            maps[first:],
            self._by_subject((seen / request.norm) ** 2),
            coverage,
            p_values,
            presence.verdicts(folds, p_values, coverage, request.level),
            float(np.sqrt(self._exact.energies.sum())),
        )
        energy = self.findings.energies.sum(axis=1)
        return Terms(exact={"energy": energy, "loss": np.array(loss / request.norm**2)})

    def _own(self, profiles: list[Stack]) -> list[Stack]:
        sizes = [len(axis) for axis in self.arrangement.layout.axes.values()]
        shapes = [profile.shape for profile in profiles]
        if (
            not shapes
            or shapes != [(*shapes[0][:2], n) for n in sizes]
            or 0 in shapes[0]
        ):
            raise ProtocolError(
                f"Expected profiles of the sizes {sizes}, got {shapes}."
            )
        return on_own_axes(profiles, self._rows)

    def _by_subject(self, values: np.ndarray) -> np.ndarray:
        n_conditions = values.shape[-1] // self._n_subjects
        return values.reshape(*values.shape[:-1], self._n_subjects, n_conditions).sum(
            -1
        )

    @property
    def _by_trials(self) -> bool:
        return self.arrangement.layout.has_trials

    @cached_property
    def _rows(self) -> list[np.ndarray]:
        return [np.array(places) for places in self.arrangement.rows[self.name]]

    @property
    def _shared(self) -> np.ndarray:
        return self._rows[0] >= 0

    @cached_property
    def _has_rare(self) -> bool:
        """Whether this site has a channel in the exchange that another one lacks."""
        own = set(self._rows[0][self._shared].tolist())
        return any(own.difference(rows[0]) for rows in self.arrangement.rows.values())

    @cached_property
    def _excess(self) -> Matrix:
        """What makes a penalty of a map's roughness at the channels that are not here.

        If only this site has a response, least squares would fill its map there with
        the other sites' noise. The penalty goes in the last sweeps, unless the
        component is faint at a site on which such channels depend.
        """
        layout = self.arrangement.layout
        has = np.isin(range(len(next(iter(layout.axes.values())))), self._rows[0])
        excess = roughness(layout.cap, has)
        largest = np.linalg.norm(excess, 2) if excess.size else 1
        return excess * min(_SMOOTHING**0.5, 0.7 / largest)  # or steps would overshoot

    @cached_property
    def _fitted(self) -> np.ndarray:
        """The rows of the fitted half: without trials, every other subject's."""
        n_rows = len(self._exact.array)
        subjects = np.arange(n_rows) // (n_rows // self._n_subjects)
        return (subjects % 2 == 0) | self._by_trials

    @cached_property
    def _exact(self) -> BatchTensor:
        return BatchTensor(as_rows(self.tensor))

    @cached_property
    def _rough(self) -> BatchTensor:
        return self._exact.compressed()

    @cached_property
    def _half(self) -> BatchTensor:
        return (
            self.folds.tensor("odd") if self.folds and self._by_trials else self._rough
        )

    @cached_property
    def _energy(self) -> float:
        return float(self._exact.energies[:, self._shared].sum())

    @cached_property
    def _half_energy(self) -> float:
        half = self._half if self._by_trials else self._exact
        return float(half.energies[self._fitted][:, self._shared].sum())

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
            "arrangement": self.arrangement,
            "conclusion": self.conclusion,
            "outcome": self.outcome,
            "findings": self.findings and dict(vars(self.findings)),
            "loadings": self._loadings,
            "appraised": self._appraised,
        }

    def set_state(self, state: State) -> None:
        """Go on from a state that `get_state` returned."""
        kinds: dict[str, type[Message]] = {
            "arrangement": m.Arrange,
            "conclusion": m.Conclude,
            "outcome": m.Finish,
        }
        for name, kind in kinds.items():
            setattr(self, name, state[name] and kind.model_validate(state[name]))
        self.findings = state["findings"] and Findings(**state["findings"])
        self._loadings, self._summed = state["loadings"], None
        self._appraised = state["appraised"]


def build_site(name: str, arguments: State) -> JointSite:
    """Make the site that `JointSite.arguments` described."""
    tensor = xr.DataArray(arguments.pop("data"), dims=arguments.pop("modes"))
    layout = m.Layout.model_validate(arguments.pop("layout"))
    site = JointSite(name, tensor, Folds(**arguments) if arguments else None)
    site.layout = layout
    return site
