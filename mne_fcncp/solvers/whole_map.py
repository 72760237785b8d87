"""Whether there is an effect anywhere in a map, from terms that add up over sites.

The statistic is the squared norm of the effect's map, less what each subject's own
noise adds to it. That leaves products between different subjects, whose mean is zero
without an effect, however much the subjects differ in noise (Chen and Qin, 2010). It is
taken in two views of the map, each is divided by its standard error, and they are
added. The standard errors come from the pairs of subjects within sites.
"""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from mne_fcncp.solvers.model import Matrix

# Independent pairs of subjects within sites, below which there is no p-value: those of
# two sites with two groups of two. The error rate is known to hold down to there.
MIN_PAIRS = 4
# Deviations of the Gaussians that smooth a map: over the scalp in m, and as a share of
# the other axes. With less, a cluster test finds broad effects more often.
_BROAD, _FINE = (0.035, 0.15), (0.025, 0.12)
# A part of the map counts less if its noise, smoothed so, is this many times the usual.
# Chance stays below that factor.
_NOISE, _NOISY = (0.05, 0.15), 1.6
# Channels share a scale if their variances typically differ by less than this factor,
# as in ITPC and dB, but none may then be louder than the second.
_ALIKE, _LOUDEST = 2.0, 10.0
# Added to each time's relative variance, which is zero at a baseline of one sample.
_QUIETEST = 0.1
# Smooth maps give the statistic a skewness of up to the second. A few subjects do not
# tell it, and allowing for less than the first gives over 5% false findings.
_SKEWNESSES = np.linspace(1, np.sqrt(8), 12)
_QUANTILES = (np.arange(200) + 0.5) / 200
_ROUNDING = 1e-9

Totals = Mapping[str, np.ndarray]


class Moments(NamedTuple):
    """What an estimate and its error follow from. Each field adds up over sites.

    A cell of an average is a condition in a group. A test has one cell, whose
    ``sums`` and ``weights`` are those of a regression on the tested column, and whose
    ``free`` are the ``counts`` less what the other columns cost. The first three
    fields are (n_channels, n_cells), and the others also have frequency and time.
    """

    counts: Matrix
    free: Matrix
    weights: Matrix
    sums: np.ndarray
    squares: np.ndarray

    def estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean or the slope, and its standard error; NaN if unknown."""
        weights = np.where(self.weights > 0, self.weights, np.nan)[..., None, None]
        df = np.where(self.free > 1, self.free - 1, np.nan)[..., None, None]
        estimate = self.sums / weights
        residual = np.maximum(self.squares - estimate * self.sums, 0)
        return estimate, np.sqrt(residual / df / weights)


class Views:
    """Two views of any map, on a scale where the ``pooled`` effect has a noise near 1.

    One is smoothed broadly. The other is smoothed less, and lacks the mean over
    channels: people differ most in that, and it would hide the rest. ``positions``,
    (n_channels, 3) in m, are zero where unknown.
    """

    def __init__(self, pooled: Moments, positions: Matrix) -> None:
        placed = positions.any(axis=1)
        self._distances = cdist(positions, positions)
        self._distances[~np.outer(placed, placed)] = np.inf
        np.fill_diagonal(self._distances, 0)

        variance = _ratio(pooled.squares[:, 0], pooled.free[..., None])
        coarse = _coarse(variance)
        relative, known = _ratio(variance, coarse), 1.0 * (coarse > 0)
        local = _ratio(*(self._smoothed(own, *_NOISE) for own in (relative, known)))
        usual = np.median(local[coarse > 0]) if coarse.any() else 0
        noise = coarse * np.maximum(_ratio(local, _NOISY * usual), 1)
        self._scale = _ratio(known, np.sqrt(noise * pooled.weights.max()))

    def __call__(self, maps: np.ndarray) -> Iterator[Matrix]:
        """Yield each view of (n_maps, n_channels, n_freqs, n_times), a row per map."""
        maps = maps * self._scale
        rest = maps - maps.mean(axis=1, keepdims=True)
        for view in self._smoothed(maps, *_BROAD), self._smoothed(rest, *_FINE):
            yield view.reshape(len(view), math.prod(view.shape[1:]))

    def _smoothed(self, maps: np.ndarray, reach: float, share: float) -> np.ndarray:
        places = (np.linspace(0, 1, size) for size in maps.shape[-2:])
        freqs, times = (_gaussian(own[:, None] - own, share) for own in places)
        rows = (freqs @ maps @ times.T).reshape(
            *maps.shape[:-2], len(freqs) * len(times)
        )
        return (_gaussian(self._distances, reach) @ rows).reshape(maps.shape)


class SiteMaps:
    """One site's subjects, and its terms of the test.

    ``outcomes``, (n_subjects, n_channels, n_freqs, n_times), are NaN where a subject
    lacks a channel. ``tested``, (n_subjects,), is a group, a score, or ones for
    contrasts. ``nuisance``, (n_subjects, k), is fitted within the site.
    """

    def __init__(
        self, outcomes: np.ndarray, tested: np.ndarray, nuisance: Matrix
    ) -> None:
        self.outcomes = outcomes
        self.tested = np.asarray(tested, float)
        self.nuisance = nuisance

    def _adjusted(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, Matrix]]:
        """Yield each set of channels that the same subjects have.

        With it come the mask of those subjects, their ``tested`` with the nuisance
        regressed out, and the matrix that regresses it out.
        """
        has = ~np.isnan(self.outcomes[:, :, 0, 0])
        patterns: dict[bytes, list[int]] = {}
        for channel in np.flatnonzero(has.any(axis=0)).tolist():
            patterns.setdefault(has[:, channel].tobytes(), []).append(channel)
        for channels in patterns.values():
            subjects = has[:, channels[0]]
            tested, maker = _adjust(self.tested[subjects], self.nuisance[subjects])
            yield np.array(channels), subjects, tested, maker

    def moments(self) -> Moments:
        """Return the first round's terms: a regression of every point of the map."""
        n_channels, *rest = self.outcomes.shape[1:]
        counts, free, weights = np.zeros((3, n_channels, 1))
        residuals, sums = self._residuals, np.zeros((n_channels, 1, *rest))
        for channels, subjects, tested, maker in self._adjusted():
            counts[channels], free[channels] = len(tested), round(maker.trace())
            weights[channels] = tested @ tested
            own = residuals[np.ix_(subjects, channels)]
            sums[channels, 0] = np.tensordot(tested, own, 1)
        squares = np.square(residuals).sum(axis=0)[:, None]
        return Moments(counts, free, weights, sums, squares)

    def terms(self, views: Views) -> dict[str, np.ndarray]:
        """Return the second round's terms, which are a few numbers for each view.

        ``noise`` is what the subjects add on their own to the effect's squared norm.
        """
        residuals = self._residuals
        shares = np.zeros((*residuals.shape[:2], 1, 1))
        for channels, subjects, tested, maker in self._adjusted():
            own = _unmixing(maker) @ tested**2
            shares[np.ix_(subjects, channels)] = own[:, None, None, None]
        grams, noise = [], []
        for view, part in zip(views(residuals), views(shares * residuals), strict=True):
            grams.append(view @ view.T)
            noise.append(np.vdot(view, part))

        tested, maker = _adjust(self.tested, self.nuisance)
        sums = {"noise": np.array(noise), "noise_squared": np.square(noise)}
        return sums | _pair_sums(np.array(grams), tested, maker)

    @cached_property
    def _residuals(self) -> np.ndarray:
        """The outcomes less the nuisance's fit, with zeros in the gaps."""
        residuals = np.zeros(self.outcomes.shape)
        for channels, subjects, _, maker in self._adjusted():
            cells = np.ix_(subjects, channels)
            residuals[cells] = np.tensordot(maker, self.outcomes[cells], 1)
        return residuals


def conclude(pooled: Moments, views: Views, totals: Totals) -> tuple[float, float]:
    """Return the standardised statistic and its p-value, NaN for too few subjects."""
    products, pairs = totals["products"], totals["pairs"]
    used = (products.diagonal() > _ROUNDING**2) & (pairs > _ROUNDING**2)
    if not used.any():
        return np.nan, np.nan
    products, pairs = products[np.ix_(used, used)], pairs[used]
    norms = np.array(
        [np.vdot(view, view) for view in views(pooled.sums.swapaxes(0, 1))]
    )
    across = np.maximum(totals["noise"] ** 2 - totals["noise_squared"], 0)[used]
    within = np.sqrt(products.diagonal())
    errors = within * np.sqrt(2 * (pairs + across) / totals["expected"][used])
    correlations = products / np.outer(within, within)
    scores = (norms - totals["noise"])[used] / errors
    statistic = float(scores.sum() / np.sqrt(correlations.sum()))
    if totals["n_pairs"].item() < MIN_PAIRS:
        return statistic, np.nan
    degrees = np.mean(pairs**2 / totals["pairs_squared"][used])
    # The variance's error matters less for the pairs that it was found from. Without
    # the floor, a small site alone would reject too often.
    unseen = max(np.mean(across / (across + pairs)), 0.5)
    return statistic, _p_value(statistic, degrees / unseen)


def _coarse(variance: np.ndarray) -> np.ndarray:
    """Return the variance by frequency and time and, only if they differ much, channel.

    Skewed noise, as from few trials, is largest where its mean is highest by chance, so
    dividing by a finer estimate would make a false effect.
    """
    by_channel = variance.mean(axis=2)
    by_time = _ratio(variance, by_channel[..., None]).mean(axis=(0, 1))
    known = by_channel > 0
    logs = np.log(np.where(known, by_channel, 1))
    usual = _ratio(logs.sum(axis=0), known.sum(axis=0))
    gains = _ratio(np.sum(logs - usual, axis=1, where=known), known.sum(axis=1))
    if gains @ gains < np.count_nonzero(gains) * np.log(_ALIKE) ** 2:
        by_channel = np.maximum(np.exp(usual), by_channel / _LOUDEST) * known
    return by_channel[..., None] * (_ratio(by_time, by_time.mean()) + _QUIETEST)


def _gaussian(distances: Matrix, deviation: float) -> Matrix:
    kernel = np.exp(-((distances / deviation) ** 2) / 2)
    return kernel / kernel.sum(axis=1, keepdims=True)


def _pair_sums(
    grams: np.ndarray, tested: np.ndarray, maker: Matrix
) -> dict[str, np.ndarray]:
    """Return a site's sums by view, from its residuals' (n_views, n, n) Gram matrices.

    ``products`` are the sums of squares and products of the pairs' terms. If all
    subjects' noise had one pattern, the squares would add up to ``expected``, and to
    ``pairs`` had no nuisance been fitted.
    """
    unmixing = _unmixing(maker)
    own = grams.diagonal(axis1=1, axis2=2) @ unmixing
    between = grams - maker * own[:, None] @ maker
    weights = np.outer(tested, tested) - maker * (unmixing @ tested**2) @ maker
    terms = (weights * between).reshape(len(grams), weights.size)

    n, rank = len(maker), round(maker.trace())
    n_pairs = math.comb(rank + 1, 2) - round(np.vdot(unmixing, maker**2))
    kept = n_pairs / max(math.comb(n, 2), 1)
    sizes = np.maximum(own, 0)[..., None]
    pairs = weights**2 * sizes * sizes.mT
    # The fit leaves a pair a share of its product, and mixes in its members' others.
    others = weights**2 * sizes * sizes.sum(axis=1, keepdims=True) / max(n, 1)
    expected = kept * (kept * pairs + (1 - kept) * others)
    return {
        "n_pairs": np.array(float(n_pairs) * tested.any()),
        "products": terms @ terms.T,
        "expected": expected.sum(axis=(1, 2)),
        "pairs": pairs.sum(axis=(1, 2)),
        "pairs_squared": _ratio(2 * np.square(pairs).sum(axis=(1, 2)), kept),
    }


def _unmixing(maker: Matrix) -> Matrix:
    """Return the matrix that turns squared residuals into the subjects' own variances.

    Taking these out is Székely and Rizzo's (2014) U-centring, for any nuisance.
    """
    return np.linalg.pinv(maker**2, _ROUNDING, hermitian=True)


def _p_value(statistic: float, degrees: float) -> float:
    """Return the gamma law's tail, averaged over skewness and the variance's error."""
    errors = np.sqrt(stats.chi2.ppf(_QUANTILES, degrees) / degrees)
    return float(stats.pearson3.sf(statistic * errors, _SKEWNESSES[:, None]).mean())


def _adjust(tested: np.ndarray, nuisance: Matrix) -> tuple[np.ndarray, Matrix]:
    """Return ``tested`` less its fit by ``nuisance``, and the matrix that does that."""
    columns = _ratio(nuisance, np.linalg.norm(nuisance, axis=0))
    basis, strengths, _ = np.linalg.svd(columns)
    rest = basis[:, np.count_nonzero(strengths > _ROUNDING) :]
    maker = rest @ rest.T
    left = maker @ tested
    if np.linalg.norm(left) < _ROUNDING * np.linalg.norm(tested):
        left = np.zeros_like(left)
    return left, maker


def _ratio(above: np.ndarray, below: np.ndarray | float) -> np.ndarray:
    return above / np.where(below > 0, below, np.inf)
