"""CP, Tucker and PARAFAC2 models of a channel x frequency x time magnitude tensor."""

from dataclasses import dataclass

import numpy as np
from tensorly.decomposition import non_negative_tucker_hals

from mne_fcncp.memory import require_memory
from mne_fcncp.solvers.consistency import core_consistency
from mne_fcncp.solvers.hals import update_rows
from mne_fcncp.solvers.model import Matrix, khatri_rao, row_norms
from mne_fcncp.solvers.penalties import Penalties
from mne_fcncp.solvers.problem import Problem

_N_STARTS = 2
_CONSISTENT = 50.0  # percent
_HIGHEST_RANK = 12
_TINY = 1e-12


@dataclass
class Factorization:
    """Factors with a row per component; ``time`` has the scale.

    With a ``core``, a row of ``channel`` is a component, and the core says how it
    mixes the rows of the other two factors.
    """

    channel: Matrix
    frequency: Matrix
    time: Matrix
    error: float
    n_iter: int
    converged: bool
    core: np.ndarray | None = None

    def activity(self, frames: slice) -> np.ndarray:
        """Return each component's magnitude, (rank, n_freqs, n_frames)."""
        if self.core is None:
            return self.frequency[:, :, None] * self.time[:, None, frames]
        return self.frequency.T @ self.core @ self.time[:, frames]


@dataclass(frozen=True)
class Solver:
    """The settings that the models have in common."""

    max_iter: int
    tol: float
    seed: int

    def cp(self, tensor: np.ndarray, rank: int) -> Factorization:
        """Fit non-negative CP (equation 2)."""
        problem = Problem(
            tensor, rank, Penalties(), _N_STARTS, self.max_iter, self.tol, self.seed
        )
        best = problem.search()[0]
        channel, frequency, time = best.model.factors
        time = time * problem.tensor.norm * best.model.weights[:, None]
        n_iter = len(best.errors)
        return Factorization(
            channel, frequency, time, best.model.error, n_iter, n_iter < self.max_iter
        )

    def consistent_cp(
        self, tensor: np.ndarray
    ) -> tuple[Factorization, dict[int, float]]:
        """Raise the rank from 2 while core consistency holds (equation 7).

        Return the last consistent model, and the consistency of each rank tried.
        """
        scores: dict[int, float] = {}
        for rank in range(2, max(2, min(_HIGHEST_RANK, *tensor.shape)) + 1):
            model = self.cp(tensor, rank)
            factors = [model.channel, model.frequency, model.time]
            scores[rank] = core_consistency(tensor, np.ones(rank), factors)
            if rank == 2 or scores[rank] >= _CONSISTENT:
                chosen = model
            elif not scores[rank - 1] >= _CONSISTENT:  # one poor fit may be bad luck
                break
        return chosen, scores

    def tucker(self, tensor: np.ndarray, start: Factorization) -> Factorization:
        """Fit non-negative Tucker (equation 3), which frees the CP model's core."""
        _require_copies(tensor, 8, "tucker")
        rank, scales = len(start.time), row_norms(start.time) + _TINY
        core = np.zeros((rank,) * 3)
        core[np.diag_indices(rank, 3)] = scales
        factors = [start.channel.T, start.frequency.T, start.time.T / scales]
        tensor, converged = tensor.astype(float), False
        errors: list[float] = []
        # TensorLy also takes n_iter_max steps on the core in each sweep: keep it low.
        while not converged and len(errors) < self.max_iter:
            (core, factors), latest = non_negative_tucker_hals(
                tensor,
                core.shape,
                n_iter_max=min(10, self.max_iter - len(errors)),
                init=(core, factors),
                tol=self.tol,
                return_errors=True,
            )
            errors += latest
            converged = len(latest) > 2 and abs(latest[-2] - latest[-1]) < self.tol
        channel, frequency, time = (factor.T for factor in factors)
        norms = row_norms(channel)[:, None] + _TINY
        channel, core = channel / norms, core * norms[:, None]
        return Factorization(
            channel, frequency, time, errors[-1], len(errors), converged, core
        )

    def parafac2(self, tensor: np.ndarray, start: Factorization) -> Factorization:
        """Fit PARAFAC2 (equation 5), in which channel signatures vary over time.

        This is the direct algorithm of Kiers, ten Berge and Bro (1999) on all frames
        at once, with the frequency and time factors kept non-negative.
        """
        _require_copies(tensor, 3, "parafac2")
        frames = tensor.transpose(2, 0, 1)
        # Only each frame's cross-product matters, so its triangular factor will do.
        frames = np.asarray(np.linalg.qr(frames, mode="r"), dtype=float)
        shape = np.linalg.qr(start.channel.T).R.T
        frequency, time = start.frequency.copy(), start.time.copy()
        total, errors = _energy(tensor), [np.inf]
        while len(errors) <= self.max_iter:
            targets = frames @ frequency.T * time.T[:, None] @ shape
            left, _, right = np.linalg.svd(targets, full_matrices=False)
            aligned = (left @ right).swapaxes(1, 2) @ frames
            summed = np.tensordot(time, aligned, 1)
            gram = time @ time.T
            product = np.einsum("rsf,rf->rs", summed, frequency)
            shape = np.linalg.lstsq(gram * (frequency @ frequency.T), product)[0]
            product = np.einsum("rsf,rs->rf", summed, shape)
            frequency = update_rows(frequency, product, gram * (shape @ shape.T), 3)
            norms = [row_norms(f)[:, None] + _TINY for f in (shape, frequency)]
            shape, frequency = shape / norms[0], frequency / norms[1]
            design = khatri_rao([shape, frequency])
            gram = design @ design.T
            product = design @ aligned.reshape(len(frames), -1).T
            time = update_rows(time * norms[0] * norms[1], product, gram, 3)
            residual = total + np.vdot(time, gram @ time - 2 * product)
            errors.append(np.sqrt(max(residual, 0) / total))
            if converged := abs(errors[-2] - errors[-1]) < self.tol:
                break
        return Factorization(
            start.channel, frequency, time, errors[-1], len(errors) - 1, converged
        )


def fit_time(model: Factorization, tensor: np.ndarray) -> Matrix:
    """Return the time factor of new frames, given a CP model's other factors."""
    design = khatri_rao([model.channel, model.frequency])
    gram, product = design @ design.T, design @ tensor.reshape(design.shape[1], -1)
    return update_rows(np.zeros_like(product), product, gram, 50)


def _energy(tensor: np.ndarray) -> float:
    return float(sum(np.square(part, dtype=float).sum() for part in tensor))


def _require_copies(tensor: np.ndarray, n_copies: int, method: str) -> None:
    require_memory(
        n_copies * tensor.nbytes,
        f"method={method!r} on a tensor of shape {tensor.shape}",
        "Use method='randomized_cp', or fit on part of the recording.",
    )
