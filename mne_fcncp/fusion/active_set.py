"""Many small non-negative least-squares problems, solved exactly and at once."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

Array = NDArray[np.float64]
Support = NDArray[np.bool_]

# A support and its block are packed into one 64-bit key.
MAX_VARIABLES = 40
# Relative to the mean of a Gram matrix's diagonal. It gives duplicate archetypes, and
# more archetypes than channels, one solution.
_RIDGE = 1e-9
_SLACK = 1e-10
# Exchanging every wrong variable is fast but can cycle, so later rounds exchange one.
_FULL_EXCHANGES = 8
_CHUNK = 2**21


def solve_nonnegative(
    grams: Array, products: Array, support: Support, *, sum_to_one: bool
) -> Array:
    """Minimise ``s' B s - 2 a' s`` over ``s >= 0`` by block principal pivoting.

    ``grams`` holds one ``B`` per block, (n_blocks, k, k), and ``products`` one ``a``
    per problem, (n_blocks, n_problems, k). ``support``, shaped like ``products``,
    guesses which entries are positive, and is corrected in place: a good guess leaves
    little to do. With ``sum_to_one``, no problem's guess may be empty.
    """
    n_blocks, n_problems, k = products.shape
    size = np.trace(grams, axis1=1, axis2=2)[:, None, None] / k
    size = np.where(size > 0, size, 1.0)
    grams = grams / size + _RIDGE * np.eye(k)
    if sum_to_one:
        grams += 1.0  # constant on the simplex; keeps an archetype at zero regular
    targets = (products / size).reshape(-1, k)
    free = support.reshape(-1, k)
    solution = np.empty_like(targets)
    step = max(_CHUNK // k**2, 1)
    for first in range(0, n_blocks * n_problems, step):
        todo = np.arange(first, min(first + step, len(targets)))
        for exchange in range(_FULL_EXCHANGES + 2 * k):
            guess = free.take(todo, axis=0)
            values = _solve_on_support(
                grams, todo // n_problems, targets.take(todo, axis=0), guess, sum_to_one
            )
            solution[todo] = values
            wrong = values < -_SLACK
            unsolved = np.unique(np.flatnonzero(wrong) // k)
            if not unsolved.size:
                break
            todo, wrong = todo[unsolved], wrong[unsolved]
            if exchange >= _FULL_EXCHANGES:
                wrong &= wrong.cumsum(axis=1) == 1
            free[todo] ^= wrong
        else:  # rounding can keep the pivots of a singular problem cycling
            for index in todo:
                gram = grams[index // n_problems]
                solution[index] = _solve_one(gram, targets[index], sum_to_one)
            free[todo] = solution[todo] > 0
    solution = np.maximum(solution, 0.0, out=solution) * free
    if sum_to_one:
        solution /= (solution @ np.ones(k))[:, None]
    return solution.reshape(products.shape)


def _solve_one(gram: Array, target: Array, sum_to_one: bool) -> Array:
    """Solve one problem by Lawson and Hanson's method, which is slower but sure."""
    root = np.linalg.cholesky(gram)
    design, values = root.T, np.linalg.solve(root, target)
    if sum_to_one:
        # On the simplex the residual is (design - values 1') s, and the multiple of s
        # that solves this problem has the same direction.
        design = np.vstack([design - values[:, None], np.ones(len(gram))])
        values = np.append(np.zeros(len(gram)), 1.0)
    return nnls(design, values, maxiter=100 * len(gram))[0]


def _solve_on_support(
    grams: Array,
    blocks: NDArray[np.int_],
    targets: Array,
    free: Support,
    sum_to_one: bool,
) -> Array:
    """Return the free variables' values, and the multipliers of those held at zero.

    Both are affine in the target, and few supports occur, so the map is made once
    for each pair of block and support.
    """
    k = grams.shape[1]
    keys = blocks * 2**k + free @ 2 ** np.arange(k)
    keys, kind = np.unique(keys, return_inverse=True)
    gram = grams[keys >> k]
    mask = (keys[:, None] >> np.arange(k)) & 1 == 1
    # B s - multipliers - shift = a, with the unknowns side by side.
    system = np.where(mask[:, None, :], gram, -np.eye(k))
    if not sum_to_one:
        return np.einsum("nij,nj->ni", np.linalg.inv(system).take(kind, 0), targets)
    bordered = np.zeros((len(keys), k + 1, k + 1))
    bordered[:, :k, :k], bordered[:, :k, k], bordered[:, k, :k] = system, -1.0, mask
    inverse = np.linalg.inv(bordered)
    linear, offset = inverse[:, :k, :k].take(kind, 0), inverse[:, :k, k].take(kind, 0)
    return np.einsum("nij,nj->ni", linear, targets) + offset
