"""What speaks for and against one rank: fit, reproducibility and prediction."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linear_sum_assignment

from mne_fcncp.inputs.sites import sample_mode
from mne_fcncp.solvers.consistency import core_consistency
from mne_fcncp.solvers.matching import congruence
from mne_fcncp.solvers.model import Model, cross_grams, hadamard, khatri_rao
from mne_fcncp.solvers.stability import over_restarts
from mne_fcncp.solvers.starts import DEAD_WEIGHT
from mne_fcncp.tensors.modes import public_name
from mne_fcncp.tensors.problem import FitSettings, pose_problem

# The cosine from which two profiles are customarily called alike.
_ALIKE = 0.85


@dataclass(frozen=True)
class Splits:
    """How a tensor is divided. All ranks get the same, so they differ by rank alone.

    ``modes`` are those of the subjects and channels, or their stand-ins. ``orders``
    are the subjects in random orders, to be cut in half. ``folds`` gives each
    subject-channel pair the number of the fold that holds it out.
    """

    modes: tuple[int, int]
    orders: list[np.ndarray]
    folds: np.ndarray


def draw_splits(tensor: xr.DataArray, n_splits: int, seed: int) -> Splits:
    """Draw the halves and the folds."""
    dims, shape = tensor.dims, tensor.shape
    samples = sample_mode(dims)
    others = [n for n, size in enumerate(shape) if n != samples and size > 1]
    if shape[samples] < 2 or len(others) < 2:
        raise ValueError(
            f"Cannot select a rank for a tensor of sizes {dict(tensor.sizes)}. It "
            f"needs two entries or more in the mode {public_name(dims[samples])!r}, "
            "which is split in halves, and in two other modes. Add subjects, or for "
            "one subject use measure=TrialPower()."
        )
    channels = next((n for n in others if dims[n] == "channel"), others[0])
    rng = np.random.default_rng([seed, 2])
    orders = [rng.permutation(shape[samples]) for _ in range(n_splits)]
    # Diagonals of a shuffled table: no fold takes all of a subject or of a channel.
    diagonals = np.add.outer(*(rng.permutation(shape[n]) for n in (samples, channels)))
    return Splits((samples, channels), orders, diagonals % n_splits)


def judge_rank(
    tensor: xr.DataArray, rank: int, splits: Splits, settings: FitSettings
) -> tuple[dict[str, float], Model]:
    """Return one row of the sweep's table, and the fit to the whole tensor."""
    problem = pose_problem(tensor, rank, settings, settings.max_iter, 1)
    best, *others = (found.model for found in problem.search())
    norm = problem.tensor.norm
    del problem  # it may hold a copy of the tensor
    streams = np.random.default_rng([settings.random_state, 3]).spawn(2)
    halves, folds = (_Refit(tensor.dims, rank, settings, rng) for rng in streams)
    array = tensor.to_numpy()
    split_half, n_reliable = _split_half(array, splits, halves)
    return {
        "relative_error": best.error,
        "held_out_error": _held_out_error(array, splits, folds),
        "restart_similarity": over_restarts(best, [o.factors for o in others]).mean(),
        "split_half": split_half,
        "n_reliable": n_reliable,
        "core_consistency": _three_way_consistency(array, best, norm),
    }, best


def recommend(table: pd.DataFrame) -> int:
    """Return the smallest rank with the most reliable components.

    Only ranks that predict better than every smaller one compete: a component that is
    split in two may well be found in both halves, but it predicts nothing new.
    """
    errors = table["held_out_error"].fillna(np.inf)
    return int(table["n_reliable"][errors <= errors.cummin()].idxmax())


def without_floor(rank: int, models: Mapping[int, Model]) -> int:
    """Return one rank less if the fit there has every response of that at ``rank``.

    Half of the subjects may need a component for the noise floor where all do not.
    """
    if rank - 1 not in models:
        return rank
    responses = models[rank].take(np.flatnonzero(_is_response(models[rank])))
    found = congruence(responses.factors, models[rank - 1].factors)
    kept = found.size and found.min() >= _ALIKE ** len(responses.factors)
    return rank - 1 if kept else rank


def _three_way_consistency(array: np.ndarray, model: Model, norm: float) -> float:
    """Return the core consistency with all modes but the last two merged into one.

    Components differ little in their subject and condition profiles. Inverting those
    one by one amplifies noise until even the true rank scores far below zero.
    """
    weights = np.where(model.weights < DEAD_WEIGHT, 0, norm * model.weights)
    factors = [khatri_rao(model.factors[:-2]), *model.factors[-2:]]
    return core_consistency(array.reshape(-1, *array.shape[-2:]), weights, factors)


@dataclass(frozen=True)
class _Refit:
    """Fits part of a tensor from a new start, which knows nothing of the whole."""

    dims: Sequence[object]
    rank: int
    settings: FitSettings
    rng: np.random.Generator

    def __call__(self, array: np.ndarray) -> tuple[Model, float] | None:
        if not np.fmax.reduce(array, None) > 0:
            return None
        start = {"n_init": 1, "random_state": int(self.rng.integers(2**31))}
        settings = self.settings.model_copy(update=start)
        part = xr.DataArray(array, dims=self.dims)
        problem = pose_problem(part, self.rank, settings, settings.max_iter, 1)
        return problem.search()[0].model, problem.tensor.norm


def _split_half(array: np.ndarray, splits: Splits, fit: _Refit) -> tuple[float, int]:
    """Return the halves' mean congruence and their count of reliable components.

    Both are medians over the splits, which a start in a local minimum does not move.
    """
    mode, results = splits.modes[0], []
    for order in splits.orders:
        a, b = (fit(array.take(half, mode)) for half in np.array_split(order, 2))
        results.append(_compare_halves(a[0], b[0], mode) if a and b else (0.0, 0))
    similarity, count = np.median(results, axis=0)
    return float(similarity), int(count)


def _compare_halves(first: Model, second: Model, mode: int) -> tuple[float, int]:
    kept = [n for n in range(len(first.factors)) if n != mode]
    likeness = hadamard(
        cross_grams([first.factors[n] for n in kept], [second.factors[n] for n in kept])
    )
    rows, columns = linear_sum_assignment(likeness, maximize=True)
    similarity = np.minimum(likeness[rows, columns], 1)
    reliable = similarity >= _ALIKE ** len(kept)
    reliable &= _is_response(first)[rows] & _is_response(second)[columns]
    return float(similarity.mean()), int(reliable.sum())


def _is_response(model: Model) -> np.ndarray:
    """Tell responses from dead components and from the noise floor, which is flat."""
    flatness = np.prod([f.sum(axis=1) / f.shape[1] ** 0.5 for f in model.factors], 0)
    return (flatness < _ALIKE) & (model.weights >= DEAD_WEIGHT)


def _held_out_error(array: np.ndarray, splits: Splits, fit: _Refit) -> float:
    """Return the median over folds of the relative error on what was left out."""
    errors = []
    for fold in np.unique(splits.folds):
        subjects, channels = np.nonzero(splits.folds == fold)
        training = np.array(array)
        pairs = np.moveaxis(training, splits.modes, (0, 1))
        hidden = pairs[subjects, channels].reshape(len(subjects), -1).astype(float)
        pairs[subjects, channels] = np.nan
        energy = np.nansum(hidden**2)
        if energy and (found := fit(training)):
            model, norm = found
            first, second = (model.factors[n] for n in splits.modes)
            rest = [f for n, f in enumerate(model.factors) if n not in splits.modes]
            loadings = (
                norm * model.weights * (first[:, subjects] * second[:, channels]).T
            )
            residual = hidden - loadings @ khatri_rao(rest)
            errors.append(np.sqrt(np.nansum(residual**2) / energy))
    return float(np.median(errors)) if errors else np.nan
