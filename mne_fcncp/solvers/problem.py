"""One tensor's decomposition, from the raw array to the stability of the result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mne_fcncp.memory import require_memory
from mne_fcncp.solvers import stability
from mne_fcncp.solvers.compression import CompressedTensor
from mne_fcncp.solvers.descent import Pace, descend
from mne_fcncp.solvers.gaps import with_gaps
from mne_fcncp.solvers.hals import evaluate
from mne_fcncp.solvers.model import Matrix, Model
from mne_fcncp.solvers.penalties import Penalties
from mne_fcncp.solvers.products import Tensor, is_mapped
from mne_fcncp.solvers.starts import Restart, restart


@dataclass(frozen=True)
class Solution:
    """A finished decomposition: ``norm`` times the model approximates the tensor.

    The stabilities are one congruence per component, NaN where not measured.
    """

    model: Model
    norm: float
    restart_stability: np.ndarray
    resample_stability: np.ndarray


@dataclass
class Problem:
    """An array, with NaN where it is missing, and how to decompose it."""

    array: np.ndarray
    rank: int
    penalties: Penalties
    n_init: int
    max_iter: int
    tol: float
    seed: int
    compression: int | None = None
    n_jobs: int | None = None
    tensor: Tensor = field(init=False)

    def __post_init__(self) -> None:
        array = self.array
        incomplete = bool(np.isnan(array.min()))
        require_memory(
            self._working_bytes(incomplete),
            f"Decomposing a tensor of shape {array.shape} at rank {self.rank}",
            "Use fewer components, times or frequencies, or a float32 tensor.",
        )
        if incomplete and self.compression:
            raise ValueError(
                "compression needs a complete tensor, and this one has missing "
                "entries. Use compression=None."
            )
        if self.compression:
            self.tensor = CompressedTensor(array, self.compression, self.seed)
        else:
            self.tensor = with_gaps(array)

    def solve(
        self, n_resamples: int, sample_mode: int, on_sweep: Callable[[], object]
    ) -> tuple[Solution, list[float], bool]:
        """Return the solution, the error after each sweep, and whether it converged."""
        best, *others = self.search(on_sweep)
        errors, pace = list(best.errors), Pace(self.tol)

        def note(model: Model) -> None:
            errors.append(model.error)
            on_sweep()

        budget = self.max_iter - len(errors)
        model = descend(self.tensor, best.model, self.penalties, pace, budget, note)
        starts = [other.model.factors for other in others]
        solution = self.conclude(model, 0, starts, n_resamples, sample_mode)
        return solution, errors, pace.converged

    def search(self, on_sweep: Callable[[], object] | None = None) -> list[Restart]:
        """Descend from each random start, and return the results, best first."""
        return self.search_ranks([self.rank], on_sweep)[0]

    def search_ranks(
        self, ranks: Sequence[int], on_sweep: Callable[[], object] | None = None
    ) -> list[list[Restart]]:
        """Return what `search` does, for each of several ranks up to the problem's."""
        return restart(
            self.tensor,
            ranks,
            self.penalties,
            n_init=self.n_init,
            max_iter=self.max_iter,
            tol=self.tol,
            seed=self.seed,
            n_jobs=self.n_jobs,
            on_sweep=on_sweep,
        )

    def conclude(
        self,
        model: Model,
        n_shared: int,
        other_starts: list[list[Matrix]],
        n_resamples: int,
        sample_mode: int,
    ) -> Solution:
        """Order the private components by weight; measure error and stability."""
        private = n_shared + np.argsort(-model.weights[n_shared:], kind="stable")
        model = evaluate(self.tensor, model.take([*range(n_shared), *private]))
        resampled = stability.over_resamples(
            model,
            self.array,
            sample_mode,
            self._refit,
            n_resamples=n_resamples,
            seed=self.seed,
            n_jobs=self.n_jobs,
        )
        restarted = stability.over_restarts(model, other_starts)
        return Solution(model, self.tensor.norm, restarted, resampled)

    def _refit(self, array: np.ndarray, seed: int) -> Model:
        problem = replace(self, array=array, seed=seed, n_init=1, n_jobs=1)
        return problem.search()[0].model

    def _working_bytes(self, incomplete: bool) -> float:
        array, rank = self.array, max(self.rank, self.compression or 0)
        if incomplete:
            copies = 18 * array.size
        elif is_mapped(array):
            copies = 0
        else:  # the projection and the starts' shared products; a copy in float32
            copies = (3 if array.dtype == np.float32 else 7) * array.size
        halves = min(
            math.prod(array.shape[:cut]) + math.prod(array.shape[cut:])
            for cut in range(1, array.ndim)
        )
        return copies + 8 * rank * (3 * halves + (array.ndim + 4) * rank)
