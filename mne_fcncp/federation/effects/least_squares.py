"""Least squares in two passes, whose terms add up over sites.

The tested columns come last. Between subjects, columns and outcomes are centred within
each site, which equals an intercept per site, and errors are MacKinnon and White's HC3.
Within subjects the tested column is the intercept, and errors are the classical ones.
"""

from typing import NamedTuple

import numpy as np

from mne_fcncp.messaging.sums import Totals
from mne_fcncp.solvers.model import Matrix

_ZERO = 1e-10


class Effect(NamedTuple):
    """The tested coefficients, their covariance, and the residuals' spread."""

    estimate: np.ndarray
    covariance: Matrix
    df: int
    deviation: float


def centred(values: Matrix) -> Matrix:
    """Return columns less their means. A constant one is exactly zero."""
    if not len(values):
        return values
    return (values - values.mean(axis=0)) * (np.ptp(values, axis=0) > 0)


def invert(xx: Matrix) -> tuple[Matrix, int]:
    """Return a generalised inverse of cross-products, and their rank."""
    scale = np.sqrt(np.where(xx.diagonal() > 0, xx.diagonal(), 1))
    values, vectors = np.linalg.eigh(xx / np.outer(scale, scale))
    vectors = vectors[:, values > _ZERO] / scale[:, None]
    return vectors / values[values > _ZERO] @ vectors.T, vectors.shape[1]


def is_estimable(xx: Matrix, n_tested: int) -> bool:
    """Tell whether the tested columns say something that the others do not."""
    return invert(xx)[1] - invert(xx[:-n_tested, :-n_tested])[1] == n_tested


def residual_terms(
    x: Matrix, y: Matrix, coefficients: Matrix, inverse: Matrix, n_tested: int
) -> Totals:
    """Return one site's terms of the errors, for coefficients of any sites' data.

    Only the tested corner of the robust covariance is made: the whole of it could be
    solved for the residuals of each combination of categories. ``lone`` counts the
    subjects whom the model fits exactly, so that their error cannot be known.
    """
    residuals = y - x @ coefficients
    free = 1 - 1 / max(len(x), 1) - np.vecdot(x @ inverse, x)
    pull = x @ inverse[:, -n_tested:]
    matters = (pull**2 > _ZERO * inverse.diagonal()[-n_tested:]).any(axis=1)
    scaled = pull * residuals[:, :1] / np.where(free > _ZERO, free, np.inf)[:, None]
    return {
        "squares": residuals.T @ residuals,
        "robust": scaled.T @ scaled,
        "lone": np.array(np.sum(matters & (free <= _ZERO)), float),
    }


def effect_of(totals: Totals, n_tested: int, within: bool) -> Effect | None:
    """Return the effect from both passes' totals, or None if its error is unknown."""
    inverse, rank = invert(totals["xx"])
    df = round(float(totals["n"] - rank - (0 if within else totals["n_sites"])))
    squares = totals["squares"]
    if df < len(squares) or not is_estimable(totals["xx"], n_tested):
        return None
    estimate = (inverse @ totals["xy"])[-n_tested:].ravel()
    covariance = inverse[-1, -1] * squares / df if within else totals["robust"]
    rounding = (covariance.diagonal() <= (1e-13 * estimate) ** 2).any()
    if rounding or invert(covariance)[1] < len(estimate):
        return None
    if not within and totals["lone"]:
        return None
    return Effect(estimate, covariance, df, float(np.sqrt(squares[0, 0] / df)))


def own_effect(x: Matrix, y: Matrix, n_tested: int, within: bool) -> Effect | None:
    """Return the effect in one site's subjects alone."""
    totals = {
        "xx": x.T @ x,
        "xy": x.T @ y,
        "n": np.array(len(x)),
        "n_sites": np.array(1),
    }
    inverse = invert(totals["xx"])[0]
    totals |= residual_terms(x, y, inverse @ totals["xy"], inverse, n_tested)
    return effect_of(totals, n_tested, within)


def heterogeneity_terms(effect: Effect | None, size: int) -> Totals:
    """Return a site's terms of Cochran's Q: w, w b and w b squared."""
    weight = invert(effect.covariance)[0] if effect else np.zeros((size, size))
    estimate = effect.estimate if effect else np.zeros(size)
    return {
        "w": weight,
        "wb": weight @ estimate,
        "wbb": np.array(estimate @ weight @ estimate),
    }
