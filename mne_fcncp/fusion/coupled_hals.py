"""Non-negative factorisation of a tensor and a matrix that share their last mode."""

from functools import partial
from typing import NamedTuple

import numpy as np
from pydantic import Field

from mne_fcncp.fusion.active_set import Array
from mne_fcncp.inputs.parameters import (
    Checked,
    Count,
    NonNegative,
    Seed,
    frozen_generator,
)
from mne_fcncp.solvers.hals import update_rows
from mne_fcncp.solvers.model import gram_of, hadamard, row_norms, unit_rows
from mne_fcncp.solvers.products import Tensor

# A profile is never wholly zero, so a component that one data set drops can return.
_FLOOR = 1e-16
_update = partial(update_rows, floor=_FLOOR)


class Settings(Checked):
    """The parameters of `CoupledMatrixTensor` that define the model, checked."""

    n_components: Count
    matrix_share: float = Field(gt=0, lt=1, description="a number between 0 and 1")
    n_init: Count
    max_iter: Count
    tol: NonNegative
    random_state: Seed


class Factorisation(NamedTuple):
    """Unit-norm rows, (n_components, size), for data sets scaled to unit norm."""

    factors: list[Array]  # the tensor's modes, then the matrix's own
    weights: Array  # (2, n_components): in the tensor and in the matrix
    errors: Array  # (2,): their squared relative errors
    history: list[float]
    converged: bool


def factorise(array: Array, matrix: Array, settings: Settings) -> Factorisation:
    """Minimise ``(1 - share) |T - [[A, B, C]]|^2 + share |M - V' C|^2`` by HALS."""
    array = np.divide(array, np.linalg.norm(array), order="C")
    tensor, matrix = Tensor(array), matrix / np.linalg.norm(matrix)
    rng = frozen_generator(settings.random_state)
    starts = (
        _start(array, matrix, settings.n_components, rng if index else None)
        for index in range(settings.n_init)
    )
    return min(
        (_descend(tensor, matrix, start, settings) for start in starts),
        key=lambda found: found.history[-1],
    )


def _start(
    array: Array, matrix: Array, n_components: int, rng: np.random.RandomState | None
) -> list[Array]:
    """Start each component at a time that the earlier ones leave unexplained.

    That is the worst time or, given ``rng``, one drawn in proportion to its error. From
    plain random factors, two components often split one strong burst and miss a weak.
    """
    columns = (array.reshape(-1, array.shape[-1]), matrix)
    errors = energies = np.sum([np.einsum("it,it->t", d, d) for d in columns], axis=0)
    picks: list[int] = []
    overlaps = np.empty((0, matrix.shape[1]))
    for _ in range(n_components):
        chances = np.maximum(errors, _FLOOR)
        chances[picks] = 0.0
        chances /= chances.sum()
        picks.append(
            int(rng.choice(len(chances), p=chances) if rng else chances.argmax())
        )
        overlaps = np.vstack([overlaps, sum(d[:, picks[-1]] @ d for d in columns)])
        courses = np.linalg.lstsq(overlaps[:, picks], overlaps)[0]
        errors = energies - np.sum(courses * overlaps, axis=0)
    slices = array[..., picks] + _FLOOR
    spectra = unit_rows(slices.sum(axis=0).T)
    maps = np.einsum("cfr,rf->rc", slices, spectra)
    return [maps, spectra, np.maximum(courses, _FLOOR), matrix[:, picks].T + _FLOOR]


def _descend(
    tensor: Tensor, matrix: Array, start: list[Array], settings: Settings
) -> Factorisation:
    *factors, loadings = start
    shared = len(factors) - 1
    shares = np.array([1 - settings.matrix_share, settings.matrix_share])
    history: list[float] = []
    converged = False
    while len(history) < settings.max_iter and not converged:
        loadings = _update(
            loadings, factors[shared] @ matrix.T, gram_of(factors[shared])
        )
        for mode, product in tensor.products(factors, True):
            gram = hadamard([gram_of(factor) for factor in factors], skip=mode)
            if mode < shared:
                factors[mode] = _update(factors[mode], product, gram)
                continue
            products = np.array([product, loadings @ matrix])
            grams = np.array([gram, gram_of(loadings)])
            product, gram = (np.tensordot(shares, x, 1) for x in (products, grams))
            factors[mode] = _update(factors[mode], product, gram)
        courses = factors[shared]
        errors = 1 + np.sum(courses * (grams @ courses - 2 * products), axis=(1, 2))
        history.append(float(shares @ errors))
        converged = len(history) > 1 and history[-2] - history[-1] < settings.tol
        loadings *= row_norms(courses)[:, None]
        for factor in factors[1:]:
            norms = row_norms(factor)[:, None]
            factor /= norms
            factors[0] *= norms
    weights = np.array([row_norms(factors[0]), row_norms(loadings)])
    units = [unit_rows(factor) for factor in (*factors, loadings)]
    return Factorisation(units, weights, np.maximum(errors, 0.0), history, converged)
