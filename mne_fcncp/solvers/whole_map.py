"""Whether there is an effect anywhere in a map, from terms that add up over sites.

The statistic is the squared norm of the effect's map, less what each subject's own
noise adds to it. That leaves products between different subjects, whose mean is zero
without an effect, however much the subjects differ in noise (Chen and Qin, 2010).
"""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy import stats

from mne_fcncp.solvers.model import Matrix

_ROUNDING = 1e-9
MIN_PAIRS = 4.0
_SKEWNESSES = np.linspace(0, np.sqrt(8), 8)
_QUANTILES = (np.arange(200) + 0.5) / 200
_SCALARS = ("noise", "noise_squared", "products", "pairs", "pairs_squared", "free")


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
        for channel in np.flatnonzero(has.any(axis=0)):
            patterns.setdefault(has[:, channel].tobytes(), []).append(channel)
        for channels in patterns.values():
            subjects = has[:, channels[0]]
            maker = _residual_maker(self.nuisance[subjects])
            yield np.array(channels), subjects, maker @ self.tested[subjects], maker

    def spread(self) -> dict[str, np.ndarray]:
        """Return the first round's terms, which put all cells on one scale."""
        _, n_channels, n_freqs, n_times = self.outcomes.shape
        squares = np.zeros((n_channels, n_freqs, n_times))
        counts, tested = np.zeros(n_channels), 0.0
        for channels, subjects, x, maker in self.adjusted():
            residuals = np.tensordot(
                maker, self.outcomes[np.ix_(subjects, channels)], 1
            )
            squares[channels] = np.square(residuals).sum(axis=0)
            counts[channels] = maker.trace()
            tested = max(tested, x @ x)
        return {
            "squares": squares.mean(axis=2),
            "counts": counts,
            "tested": np.array(tested),
        }

    def terms(
        self, spread: Mapping[str, np.ndarray]
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the second round's map and scalars, given the totals of `spread`."""
        squares = spread["squares"] * spread["tested"]
        counts = spread["counts"][:, None]
        scale = np.sqrt(counts / np.where(squares > 0, squares, np.inf))[..., None]
        n = len(self.outcomes)
        effect, noise = np.zeros(self.outcomes.shape[1:]), 0.0
        products, pairs, free = np.zeros((n, n)), np.zeros((n, n)), 0.0
        for channels, subjects, x, maker in self.adjusted():
            maps = self.outcomes[np.ix_(subjects, channels)] * scale[channels]
            residuals = maker @ maps.reshape(len(x), -1)
            effect[channels] = (x @ residuals).reshape(maps.shape[1:])
            gram = residuals @ residuals.T
            unmix = np.linalg.pinv(maker**2, _ROUNDING, hermitian=True)
            own = unmix @ gram.diagonal()
            noise += x**2 @ own
            rank = round(maker.trace())
            n_free = rank * (rank + 1) // 2 - round(np.vdot(unmix, maker**2))
            if n_free > 0:
                share = n_free / (len(x) * (len(x) - 1) / 2)
                weights = np.outer(x, x) - maker * (unmix @ x**2) @ maker
                sizes = np.sqrt(np.maximum(own, 0))
                block = np.ix_(subjects, subjects)
                products[block] += weights * (gram - maker * own @ maker) / share**0.5
                pairs[block] += weights * np.outer(sizes, sizes)
                free = max(free, share)
        values = (
            noise,
            noise**2,
            np.sum(products**2),
            np.sum(pairs**2),
            np.sum(pairs**4) / free if free else 0.0,
            free,
        )
        return effect, dict(zip(_SCALARS, map(np.array, values), strict=True))


def conclude(
    effect: np.ndarray, totals: Mapping[str, np.ndarray]
) -> tuple[float, float]:
    """Return the standardised statistic and its p-value, NaN for too few subjects."""
    if not (totals["products"] > 0 and totals["pairs"] > _ROUNDING):
        return np.nan, np.nan
    all_pairs = totals["noise"] ** 2 - totals["noise_squared"] + totals["pairs"]
    variance = 2 * all_pairs * totals["products"] / totals["pairs"]
    statistic = float((np.vdot(effect, effect) - totals["noise"]) / np.sqrt(variance))
    n_pairs = totals["pairs"] ** 2 / (2 * totals["pairs_squared"])
    if n_pairs < MIN_PAIRS:
        return statistic, np.nan
    errors = np.sqrt(stats.chi2.ppf(_QUANTILES, n_pairs) / n_pairs)
    chances = stats.pearson3.sf(statistic * errors, _SKEWNESSES[:, None])
    return statistic, float(chances.mean(axis=1).max())


def _residual_maker(nuisance: Matrix) -> Matrix:
    """Return the projection that removes these columns, whatever their units."""
    norms = np.linalg.norm(nuisance, axis=0)
    columns = nuisance[:, norms > 0] / norms[norms > 0]
    basis, strengths, _ = np.linalg.svd(columns)
    rest = basis[:, np.count_nonzero(strengths > _ROUNDING) :]
    return rest @ rest.T
