"""Permutation tests of many components at once, on arrays of scores."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

# Scores permuted at a time, to bound the memory.
_BATCH = 2**21


@dataclass(frozen=True)
class Outcome:
    """A test's results, each of shape (n_components,), and what it could resolve."""

    statistic: np.ndarray
    effect_size: np.ndarray
    p_value: np.ndarray
    p_corrected: np.ndarray
    smallest_p: float
    method: str


def paired_test(
    samples: Sequence[np.ndarray], n_permutations: int, seed: int
) -> Outcome:
    """Compare conditions, each (n_components, n_subjects), within subjects."""
    k, n = len(samples), samples[0].shape[1]
    samples = _rescaled(samples)
    f = _repeated_f(*samples)
    if k == 2:
        statistic = np.sign((samples[0] - samples[1]).mean(axis=1)) * np.sqrt(f)
        effect, names = statistic / np.sqrt(n), "Paired t, with Cohen's dz"
    else:
        statistic, effect = f, f / (f + n - 1)
        names = "Repeated-measures F, with partial eta squared"
    # Renaming the conditions in all subjects at once leaves F as it is.
    counts = math.factorial(k) ** n, math.factorial(k)
    p_values = _permute(samples, "samples", *counts, n_permutations, seed, names)
    return Outcome(statistic, effect, *p_values)


def independent_test(
    samples: Sequence[np.ndarray], n_permutations: int, seed: int
) -> Outcome:
    """Compare groups, each (n_components, n_subjects), without equal variances."""
    sizes = [sample.shape[1] for sample in samples]
    samples = _rescaled(samples)
    f = _brown_forsythe_f(*samples)
    within = np.array(sizes) @ [sample.var(axis=1) for sample in samples]
    if len(samples) == 2:
        difference = samples[0].mean(axis=1) - samples[1].mean(axis=1)
        statistic, df = np.sign(difference) * np.sqrt(f), sum(sizes) - 2
        d = np.sign(difference) * np.sqrt(_ratio(difference**2, within / df))
        effect, names = d * (1 - 3 / (4 * df - 1)), "Welch's t, with Hedges' g"
    else:
        total = sum(sizes) * np.hstack(samples).var(axis=1)
        statistic, effect = f, _ratio(total - within, total)
        names = "Brown-Forsythe F, with eta squared"
    n_orders = math.factorial(sum(sizes)) // math.prod(map(math.factorial, sizes))
    n_ties = math.prod(math.factorial(sizes.count(size)) for size in set(sizes))
    p_values = _permute(
        samples, "independent", n_orders, n_ties, n_permutations, seed, names
    )
    return Outcome(statistic, effect, *p_values)


def _rescaled(samples: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Bring every component's scores to at most 1, whatever their unit."""
    scale = np.abs(np.hstack(samples)).max(axis=1, keepdims=True)
    return [sample / np.where(scale > 0, scale, 1) for sample in samples]


def _ratio(effect: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Divide variances of rescaled scores. Those below 1e-20 are rounding noise."""
    return np.where(effect > 1e-20, effect, 0) / np.maximum(error, 1e-20)


def _repeated_f(*samples: np.ndarray, axis: int = -1) -> np.ndarray:
    scores = np.stack(samples)
    scores = scores - scores.mean(axis=0)
    means, n = scores.mean(axis=-1, keepdims=True), scores.shape[-1]
    error = np.square(scores - means).sum(axis=(0, -1)) / (n - 1)
    return _ratio(n * np.square(means).sum(axis=(0, -1)), error)


def _brown_forsythe_f(*samples: np.ndarray, axis: int = -1) -> np.ndarray:
    """Return an F that allows unequal variances. For two groups it is Welch's t²."""
    pooled = np.concatenate(samples, axis=-1)
    mean, total = pooled.mean(axis=-1), pooled.shape[-1]
    effect = [s.shape[-1] * (s.mean(axis=-1) - mean) ** 2 for s in samples]
    error = [(1 - s.shape[-1] / total) * s.var(axis=-1, ddof=1) for s in samples]
    return _ratio(np.sum(effect, axis=0), np.sum(error, axis=0))


def _permute(
    samples: Sequence[np.ndarray],
    kind: str,
    n_orders: int,
    n_ties: int,
    n_permutations: int,
    seed: int,
    names: str,
) -> tuple[np.ndarray, np.ndarray, float, str]:
    """Return plain and corrected p-values, the smallest possible, and the method."""
    result = stats.permutation_test(
        samples,
        _repeated_f if kind == "samples" else _brown_forsythe_f,
        permutation_type=kind,
        vectorized=True,
        n_resamples=n_permutations,
        batch=max(1, _BATCH // sum(sample.size for sample in samples)),
        alternative="greater",
        axis=-1,
        rng=seed,
    )
    observed, null = result.statistic, result.null_distribution
    if exact := n_orders <= n_permutations:
        count = f"all {n_orders}"
    else:  # the labelling that was observed is one of the possible ones
        count, null = f"{n_permutations} random", np.vstack([null, observed])
    level = observed * (1 - 1e-9)  # equal up to rounding is equal
    smallest = max(n_ties / n_orders, 0 if exact else 1 / len(null))
    method = (
        f"{names}; {count} permutations "
        f"{'within' if kind == 'samples' else 'between'} subjects; family-wise error "
        "over components controlled by the step-down maximum statistic."
    )
    return (null >= level).mean(axis=0), _step_down(level, null), smallest, method


def _step_down(observed: np.ndarray, null: np.ndarray) -> np.ndarray:
    """Compare each statistic with the null's maximum over it and all weaker ones.

    This is Westfall and Young's correction: components whose scores go together cost
    less than independent ones.
    """
    weakest_first = np.argsort(observed)
    maxima = np.maximum.accumulate(null[:, weakest_first], axis=1)
    p_values = (maxima >= observed[weakest_first]).mean(axis=0)
    corrected = np.empty(len(observed))
    corrected[weakest_first] = np.maximum.accumulate(p_values[::-1])[::-1]
    return corrected
