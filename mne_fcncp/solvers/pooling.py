"""Exact coupling (equation 1): a site's terms of the pooled problem, and its solver."""

from mne_fcncp.solvers.cancellation import gram_factors
from mne_fcncp.solvers.hals import update_rows, with_residual
from mne_fcncp.solvers.model import Matrix, Model, cross_grams, hadamard, unit_rows
from mne_fcncp.solvers.penalties import Penalties
from mne_fcncp.solvers.products import Tensor

_N_PASSES = 3


def pooled_terms(
    tensor: Tensor, model: Model, mode: int, penalties: Penalties
) -> tuple[Model, Matrix, Matrix]:
    """Return the model with its residual, and the terms for the shared rows U.

    As a function of U, the loss is ``<U, gram @ U> - 2 <U, product>`` and a constant.
    """
    tensor.impute(model)
    product = tensor.product(model.factors, mode)
    gram = hadamard(cross_grams(model.factors, model.factors), skip=mode)
    model = with_residual(tensor, model, mode, product, gram)
    n_shared, weights = len(penalties.anchors[mode]), model.weights[:, None]
    gram = weights * gram * weights.T
    if penalties.signed is not None:
        gram *= gram_factors(model.gram)
    product = weights * (product - penalties.threshold(mode, model.factors))
    product -= gram[:, n_shared:] @ model.factors[mode][n_shared:]
    return model, product[:n_shared], gram[:n_shared, :n_shared].copy()


def solve_pooled(shared: Matrix, product: Matrix, gram: Matrix) -> Matrix:
    """Lower the pooled loss over non-negative unit rows, one row at a time."""
    rules = dict.fromkeys(range(len(shared)), lambda _, row: unit_rows(row[None])[0])
    return update_rows(shared, product, gram, _N_PASSES, rules=rules)
