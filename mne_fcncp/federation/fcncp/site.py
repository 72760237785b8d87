"""A site: it holds one tensor, and answers the coordinator's requests."""

import math
from dataclasses import asdict, replace

import numpy as np
import xarray as xr

from mne_fcncp.federation.fcncp import messages as m
from mne_fcncp.federation.fcncp import splits
from mne_fcncp.federation.fcncp.settings import Settings
from mne_fcncp.inputs.sites import sample_mode
from mne_fcncp.messaging.fields import check_shapes
from mne_fcncp.messaging.protocol import Message, ProtocolError, State
from mne_fcncp.solvers.descent import Pace, descend
from mne_fcncp.solvers.model import Model
from mne_fcncp.solvers.penalties import Penalties
from mne_fcncp.solvers.pooling import pooled_terms
from mne_fcncp.solvers.problem import Solution
from mne_fcncp.solvers.products import is_mapped
from mne_fcncp.tensors.labelled import is_signed
from mne_fcncp.tensors.modes import mode_index, plain_axis
from mne_fcncp.tensors.problem import pose_problem

# From one start, before the rounds. Allowing few rounds must not cut this short.
_MAX_SWEEPS = 2000


class Site:
    """The client of Algorithm 1, as a state machine.

    Once it has handled `Finish`, ``result`` is its decomposition and ``outcome`` is
    that last request, with the global model.
    """

    def __init__(
        self,
        name: str,
        tensor: xr.DataArray,
        settings: Settings,
        *,
        n_jobs: int | None = None,
    ) -> None:
        self.name, self.tensor, self.settings = name, tensor, settings
        where = f"Site {name!r}: "
        self._modes = {
            mode: mode_index(tensor, mode, "coupled_modes", where)
            for mode in settings.coupled_modes
        }
        self._samples = sample_mode(tensor.dims)
        if settings.n_resamples and self._samples in self._modes.values():
            raise ValueError(
                f"{where}n_resamples needs an uncoupled subject, trial or first mode "
                "to resample. Use n_resamples=0."
            )
        if is_signed(tensor) and self._samples in self._modes.values():
            raise ValueError(
                f"{where}the loadings along {tensor.dims[self._samples]!r} have either "
                "sign, and cannot be coupled. Leave that mode out of coupled_modes."
            )
        levels = splits.twin_levels(tensor.dims, self._modes.values())
        self._twin_levels = levels if settings.n_shared == "auto" else None
        if not is_mapped(tensor.to_numpy()):
            # The order in memory sets the order of a sweep: make it one everywhere.
            tensor = tensor.copy(deep=False, data=np.ascontiguousarray(tensor))
        rank = settings.rank_of(name)
        self._problem = pose_problem(tensor, rank, settings, _MAX_SWEEPS, n_jobs, where)
        settings.check_rank(name, self._problem.rank)
        self._models: list[Model] = []  # the best start; then the previous and current
        # The other starts' factors side by side, (n_init - 1, rank, sum of sizes). They
        # only measure stability, and are in every checkpoint: float32 will do.
        self._others = np.empty(0, np.float32)
        self._counts: dict[str, int] = {}
        self.agreement: list[float] = []
        self.result: Solution | None = None
        self.outcome: m.Finish | None = None

    def handle(self, request: Message) -> Message:
        """Answer, or raise `ProtocolError` and stay unchanged."""
        coupling = self.settings.coupling if self._counts and not self.result else None
        match request:
            case m.Start() if not self._models:
                return self._start()
            case m.Select() if self._models and not self._counts:
                return self._select(request)
            case m.Update() if coupling == "elastic":
                return self._update(request)
            case m.Contribute() if coupling == "exact" and request.mode in self._modes:
                return self._contribute(request)
            case m.Finish() if coupling:
                return self._finish(request)
        raise ProtocolError(f"The request {type(request).__name__} is not due now.")

    def _start(self) -> m.Candidates:
        best, *others = (found.model for found in self._problem.search())
        self._models = [best]
        self._others = np.array([np.hstack(o.factors) for o in others], np.float32)
        factors = splits.candidate_profiles(best, self._twin_levels)
        profiles = {mode: factors[n] for mode, n in self._modes.items()}
        axes = {mode: plain_axis(self.tensor, mode) for mode in self._modes}
        return m.Candidates(profiles=profiles, axes=axes)

    def _select(self, request: m.Select) -> m.Upload:
        best, chosen = self._models[0], request.components
        counts = self.settings.shared_counts()
        counts = counts or dict.fromkeys(self._modes, len(chosen))
        valid = set(chosen) & set(range(best.rank))
        if (
            not len(chosen)
            == len(valid)
            == len(request.agreement)
            == max(counts.values())
        ):
            raise ProtocolError("The selection does not name the shared components.")
        penalties = self._penalties(request.shared, counts)
        model = best.take(chosen + [r for r in range(best.rank) if r not in valid])
        if self._twin_levels is not None:
            model = splits.make_whole(
                self._problem, model, self._twin_levels, len(chosen), penalties
            )
        self._counts, self._models = counts, [model, model]
        self.agreement = request.agreement
        return self._upload(model)

    def _update(self, request: m.Update) -> m.Upload:
        penalties = self._penalties(request.shared, self._counts)
        previous, model = self._models
        if request.undo:
            model = previous
        start = model.extrapolate(previous, request.momentum, penalties.signed)
        self._models = [model, self._sweep(start, penalties, request.precise)]
        return self._upload(self._models[1])

    def _contribute(self, request: m.Contribute) -> m.Contribution:
        penalties = self._penalties(request.shared, self._counts)
        tensor, mode = self._problem.tensor, self._modes[request.mode]
        model = self._models[1].with_leading_rows(penalties.anchors)
        if request.mode == self.settings.coupled_modes[0]:
            model = self._sweep(model, penalties, precise=True)
        model, product, gram = pooled_terms(tensor, model, mode, penalties)
        self._models = [model, model]
        return m.Contribution(
            product=product,
            gram=gram,
            relative_error=model.error,
            loss=penalties.loss(model),
            energy=tensor.norm**2,
        )

    def _finish(self, request: m.Finish) -> m.Done:
        penalties = self._penalties(request.shared, self._counts)
        model = self._models[0 if request.undo else 1]
        if self.settings.coupling == "exact":
            model = model.with_leading_rows(penalties.anchors)
        cuts = np.cumsum(self.tensor.shape[:-1])
        self.result = self._problem.conclude(
            splits.fill_rank(self._problem, model, self._modes.values()),
            len(self.agreement),
            [np.split(other, cuts, axis=1) for other in self._others],
            self.settings.n_resamples,
            self._samples,
        )
        self.outcome = request
        return m.Done(relative_error=self.result.model.error)

    def _sweep(self, model: Model, penalties: Penalties, precise: bool) -> Model:
        pace = Pace(self.settings.tol, finish=False, precise=precise)
        n_sweeps = self.settings.local_sweeps
        return descend(self._problem.tensor, model, penalties, pace, n_sweeps)

    def _penalties(self, shared: m.Profiles, counts: dict[str, int]) -> Penalties:
        """Return the penalties that pull towards ``shared``, checking its shapes."""
        check_shapes(shared, {n: (c, self.tensor.sizes[n]) for n, c in counts.items()})
        return replace(
            self._problem.penalties,
            anchors={n: shared[mode] for mode, n in self._modes.items()},
            rho=math.inf if self.settings.coupling == "exact" else self.settings.rho,
        )

    def _upload(self, model: Model) -> m.Upload:
        return m.Upload(
            profiles={
                mode: model.factors[n][: self._counts[mode]]
                for mode, n in self._modes.items()
            },
            relative_error=model.error,
            loss=self._problem.penalties.loss(model),
        )

    def arguments(self) -> State:
        """Return what `build_site` needs to make this site in another process."""
        return {
            "data": self.tensor.values,
            "modes": list(self.tensor.dims),
            "axes": {mode: plain_axis(self.tensor, mode) for mode in self._modes},
            "settings": self.settings.model_dump(),
            "signed": is_signed(self.tensor),
        }

    def get_state(self) -> State:
        """Return all that is needed to go on, except the site's data."""
        return {
            "others": self._others,
            "models": [dict(vars(model)) for model in self._models],
            "counts": self._counts,
            "agreement": self.agreement,
            "result": self.result and asdict(self.result),
            "outcome": self.outcome and dict(self.outcome),
        }

    def set_state(self, state: State) -> None:
        """Go on from a state that `get_state` returned."""
        self._others = state["others"]
        self._models = [Model(**model) for model in state["models"]]
        self._counts, self.agreement = state["counts"], state["agreement"]
        result, outcome = state["result"], state["outcome"]
        self.result = result and Solution(
            **result | {"model": Model(**result["model"])}
        )
        self.outcome = outcome and m.Finish(**outcome)


def build_site(name: str, arguments: State) -> Site:
    """Make the site that `Site.arguments` described."""
    tensor = xr.DataArray(arguments["data"], arguments["axes"], arguments["modes"])
    tensor.attrs["signed"] = arguments["signed"]
    return Site(name, tensor, Settings(**arguments["settings"]))
