"""Whether there is an effect anywhere in a map, from terms that add up over sites.

The statistic is the squared norm of the effect's map, less what each subject's own
noise adds to it. That leaves products between different subjects, whose mean is zero
without an effect, however much the subjects differ in noise (Chen and Qin, 2010). It is
taken in three views of the map, each is divided by its standard error, and they are
added. The standard errors come from the pairs of subjects within sites.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from scipy import stats

from mne_fcncp.solvers.model import Matrix

# Independent pairs of subjects within sites, below which there is no p-value: those of
# two sites with two groups of two. The error rate is known to hold down to there.
MIN_PAIRS = 4
# Deviation of the Gaussian that smooths a view, as a share of each axis. With less,
# a cluster test finds broad effects more often.
_SMOOTHING = 0.1
# Channels share a scale if their variances typically differ by less than this factor,
# as in ITPC and dB, but none may then be louder than the second.
_ALIKE, _LOUDEST = 2.0, 10.0
# Added to each time's relative variance, which is zero at a baseline of one sample.
_QUIETEST = 0.1
# A sum of products has a skewness between these, but a few subjects do not tell which.
_SKEWNESSES = np.linspace(0, np.sqrt(8), 12)
_QUANTILES = (np.arange(200) + 0.5) / 200
_ROUNDING = 1e-9

Totals = Mapping[str, np.ndarray]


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

    def adjusted(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, Matrix]]:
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

    def spread(self) -> dict[str, np.ndarray]:
        """Return the first round's terms, from whose totals `scale` is found."""
        squares = np.square(self._residuals()).sum(axis=0)
        by_channel = squares.mean(axis=2)
        counts = np.zeros(len(squares))
        for channels, _, _, maker in self.adjusted():
            counts[channels] = maker.trace()
        relative = _ratio(squares, by_channel[..., None]).mean(axis=1)
        tested, _ = _adjust(self.tested, self.nuisance)
        return {
            "by_channel": by_channel,
            "by_time": counts @ relative,
            "counts": counts,
            "tested": np.array(tested @ tested),
        }

    def terms(self, spread: Totals) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the second round's map and sums, given the totals of `spread`.

        The map is `scale` times the sum of the adjusted ``tested`` times ``outcomes``.
        ``noise`` is, by view, what the subjects add to its squared norm on their own.
        """
        residuals = self._residuals() * scale(spread)
        # Exact within channels that the same subjects have, and close between others.
        shares = np.zeros((*residuals.shape[:2], 1, 1))
        for channels, subjects, tested, maker in self.adjusted():
            own = _unmixing(maker) @ tested**2
            shares[np.ix_(subjects, channels)] = own[:, None, None, None]
        grams, noise = [], []
        parts = _views(shares * residuals)
        for view, part in zip(_views(residuals), parts, strict=True):
            grams.append(view @ view.T)
            noise.append(np.vdot(view, part))

        tested, maker = _adjust(self.tested, self.nuisance)
        sums = {"noise": np.array(noise), "noise_squared": np.square(noise)}
        sums |= _pair_sums(np.array(grams), tested, maker)
        return np.tensordot(tested, residuals, 1), sums

    def _residuals(self) -> np.ndarray:
        """Return the outcomes less the nuisance's fit, with zeros in the gaps."""
        residuals = np.zeros(self.outcomes.shape)
        for channels, subjects, _, maker in self.adjusted():
            cells = np.ix_(subjects, channels)
            residuals[cells] = np.tensordot(maker, self.outcomes[cells], 1)
        return residuals


def scale(spread: Totals) -> np.ndarray:
    """Return the factor that gives each cell of the effect's map a noise near 1.

    It is as coarse as it can be. Skewed noise, as from few trials, is largest where its
    mean is highest by chance, so dividing by a cell's own would make a false effect.
    """
    by_channel = _ratio(spread["by_channel"], spread["counts"][:, None])
    known = by_channel > 0
    logs = np.log(np.where(known, by_channel, 1))
    usual = _ratio(logs.sum(axis=0), known.sum(axis=0))
    gains = _ratio(np.sum(logs - usual, axis=1, where=known), known.sum(axis=1))
    if gains @ gains < np.count_nonzero(gains) * np.log(_ALIKE) ** 2:
        by_channel = np.maximum(np.exp(usual), by_channel / _LOUDEST)
    by_time = _ratio(spread["by_time"], spread["by_time"].mean()) + _QUIETEST
    variance = spread["tested"] * by_channel[..., None] * by_time
    return _ratio(known[..., None], np.sqrt(variance))


def conclude(effect: np.ndarray, totals: Totals) -> tuple[float, float]:
    """Return the standardised statistic and its p-value, NaN for too few subjects."""
    products, pairs = totals["products"], totals["pairs"]
    used = (products.diagonal() > _ROUNDING**2) & (pairs > _ROUNDING**2)
    if not used.any():
        return np.nan, np.nan
    products, pairs = products[np.ix_(used, used)], pairs[used]
    norms = np.array([np.vdot(view, view) for view in _views(effect[None])])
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


def _views(maps: np.ndarray) -> Iterator[Matrix]:
    """Yield each map's mean over channels, smoothed, and the rest, smoothed and not.

    People differ most in what all channels share, which would hide the rest.
    """
    n_freqs, n_times = maps.shape[2:]
    over_freqs, over_times = _smoother(n_freqs), _smoother(n_times).T
    mean = maps.mean(axis=1, keepdims=True)
    rest = maps - mean
    for view in over_freqs @ mean @ over_times, over_freqs @ rest @ over_times, rest:
        yield view.reshape(len(view), math.prod(view.shape[1:]))


def _smoother(size: int) -> Matrix:
    places = np.linspace(0, 1, size)
    kernel = np.exp(-(((places[:, None] - places) / _SMOOTHING) ** 2) / 2)
    return kernel / np.linalg.norm(kernel, axis=1, keepdims=True)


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
