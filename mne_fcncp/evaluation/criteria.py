"""What speaks for and against one rank: fit, reproducibility and prediction."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from joblib import delayed
from scipy.optimize import linear_sum_assignment

from mne_fcncp.inputs.sites import sample_mode
from mne_fcncp.solvers.consistency import core_consistency
from mne_fcncp.solvers.matching import congruence
from mne_fcncp.solvers.model import Model, cross_grams, hadamard, khatri_rao
from mne_fcncp.solvers.stability import over_restarts
from mne_fcncp.solvers.starts import DEAD_WEIGHT
from mne_fcncp.tensors.labelled import is_signed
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


def judge_ranks(
    tensor: xr.DataArray,
    ranks: list[int],
    splits: Splits,
    settings: FitSettings,
    run: Callable[[list[Any]], Iterable[Any]],
) -> tuple[pd.DataFrame, dict[int, Model]]:
    """Return the sweep's table, and the fits to the whole tensor.

    Each part of the tensor is a job for ``run``, which fits it at all ranks at once.
    """
    array, fit = (
        tensor.to_numpy(),
        _Fit(tensor.dims, is_signed(tensor), ranks, settings),
    )
    halves, folds = np.random.default_rng([settings.random_state, 3]).spawn(2)
    jobs = [delayed(_judge_whole)(array, fit)]
    jobs += [
        delayed(_split_half)(
            array, splits.modes[0], order, [fit.anew(halves) for _ in range(2)]
        )
        for order in splits.orders
    ]
    jobs += [
        delayed(_held_out_errors)(array, splits, fold, fit.anew(folds))
        for fold in np.unique(splits.folds)
    ]
    (whole, models), *parts = run(jobs)
    # Medians over the splits, which a start in a local minimum does not move.
    similarity, count = np.median(parts[: len(splits.orders)], axis=0).T
    errors = [part for part in parts[len(splits.orders) :] if part]
    error, restarts, consistency = np.transpose(whole)
    columns = {
        "relative_error": error,
        "held_out_error": np.median(errors, axis=0) if errors else np.nan,
        "restart_similarity": restarts,
        "split_half": similarity,
        "n_reliable": count.astype(int),
        "core_consistency": consistency,
    }
    return pd.DataFrame(columns, index=pd.Index(ranks, name="rank")), models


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
class _Fit:
    """Fits a tensor, or part of one, at every rank."""

    dims: Sequence[object]
    signed: bool
    ranks: list[int]
    settings: FitSettings

    def __call__(self, array: np.ndarray) -> tuple[list[list[Model]], float]:
        """Return each rank's models, best first, and the norm. Zeros have none."""
        if not (np.fmax.reduce(array, None) > 0 or np.fmin.reduce(array, None) < 0):
            return [], 0.0
        part = xr.DataArray(array, dims=self.dims, attrs={"signed": self.signed})
        settings = self.settings
        problem = pose_problem(part, max(self.ranks), settings, settings.max_iter, 1)
        found = problem.search_ranks(self.ranks)
        return [[one.model for one in each] for each in found], problem.tensor.norm

    def anew(self, rng: np.random.Generator) -> Self:
        """Return a fit from one new start, which knows nothing of the whole."""
        start = {"n_init": 1, "random_state": int(rng.integers(2**31))}
        return replace(self, settings=self.settings.model_copy(update=start))


def _judge_whole(
    array: np.ndarray, fit: _Fit
) -> tuple[list[tuple[float, ...]], dict[int, Model]]:
    """Return each rank's error, similarity of starts and consistency, and its model."""
    found, norm = fit(array)
    rows: list[tuple[float, ...]] = [
        (
            best.error,
            over_restarts(best, [other.factors for other in others]).mean(),
            _three_way_consistency(array, best, norm),
        )
        for best, *others in found
    ]
    return rows, {best.rank: best for best, *_ in found}


def _split_half(
    array: np.ndarray, mode: int, order: np.ndarray, fits: Sequence[_Fit]
) -> list[tuple[float, int]]:
    """Return, by rank, the halves' mean congruence and their reliable components."""
    halves = zip(fits, np.array_split(order, 2), strict=True)
    first, second = (fit(array.take(half, mode))[0] for fit, half in halves)
    if not (first and second):
        return [(0.0, 0)] * len(fits[0].ranks)
    return [
        _compare_halves(a, b, mode) for (a,), (b,) in zip(first, second, strict=True)
    ]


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
    return (abs(flatness) < _ALIKE) & (model.weights >= DEAD_WEIGHT)


def _held_out_errors(
    array: np.ndarray, splits: Splits, fold: int, fit: _Fit
) -> list[float]:
    """Return, by rank, the relative error on what ``fold`` leaves out, if anything."""
    subjects, channels = np.nonzero(splits.folds == fold)
    training = np.array(array)
    pairs = np.moveaxis(training, splits.modes, (0, 1))
    hidden = pairs[subjects, channels].reshape(len(subjects), -1).astype(float)
    pairs[subjects, channels] = np.nan
    if not (energy := np.nansum(hidden**2)):
        return []
    (found, norm), errors = fit(training), []
    for (model,) in found:
        first, second = (model.factors[n] for n in splits.modes)
        rest = [f for n, f in enumerate(model.factors) if n not in splits.modes]
        loadings = norm * model.weights * (first[:, subjects] * second[:, channels]).T
        residual = hidden - loadings @ khatri_rao(rest)
        errors.append(np.sqrt(np.nansum(residual**2) / energy))
    return errors
