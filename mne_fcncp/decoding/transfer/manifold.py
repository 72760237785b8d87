"""The layers between a covariance matrix and its vector in the tangent space."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

# The least eigenvalue after a reduction; the site's mean matrix has eigenvalues of 1.
FLOOR = 1e-3


class _OnEigenvalues(torch.autograd.Function):
    """Rectify symmetric matrices' eigenvalues, and optionally take their logarithm.

    Torch's own gradient of ``eigh`` divides by gaps between eigenvalues, and is NaN
    where two are equal, as after rectification. That of the matrix function is not
    (the Daleckii-Krein formula).
    """

    @staticmethod
    def forward(ctx: Any, matrices: Tensor, logarithm: bool) -> Tensor:
        values, vectors = torch.linalg.eigh(matrices)
        mapped, slopes = values.clamp(min=FLOOR), (values > FLOOR).to(values.dtype)
        if logarithm:
            mapped, slopes = mapped.log(), slopes / mapped
        ctx.save_for_backward(values, vectors, mapped, slopes)
        return (vectors * mapped[..., None, :]) @ vectors.mT

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        values, vectors, mapped, slopes = ctx.saved_tensors
        gaps = values[..., :, None] - values[..., None, :]
        quotients = torch.where(
            gaps.abs() > 1e-9 * (values.abs()[..., None] + FLOOR),
            (mapped[..., :, None] - mapped[..., None, :]) / gaps,
            slopes[..., None],
        )
        rotated = vectors.mT @ (gradient + gradient.mT) @ vectors / 2
        return vectors @ (quotients * rotated) @ vectors.mT, None


def rectify(matrices: Tensor) -> Tensor:
    """Raise the eigenvalues that are below `FLOOR` to it."""
    floor = FLOOR * torch.eye(matrices.shape[-1], dtype=matrices.dtype)
    # Usually there are none, which a Cholesky factorisation shows far more cheaply.
    if not torch.linalg.cholesky_ex(matrices.detach() - floor).info.any():
        return matrices
    return _OnEigenvalues.apply(matrices, False)


def tangent_vectors(matrices: Tensor, maps: Sequence[Tensor]) -> Tensor:
    """Reduce matrices to the common space, and unfold their logarithms.

    Distances between the vectors are the matrices' log-Euclidean distances.
    """
    for layer in maps[:-1]:
        matrices = rectify(layer.T @ matrices @ layer)
    logarithms = _OnEigenvalues.apply(maps[-1].T @ matrices @ maps[-1], True)
    rows, columns = np.triu_indices(logarithms.shape[-1])
    scale = torch.from_numpy(np.where(rows == columns, 1.0, np.sqrt(2)))
    return logarithms[:, rows, columns] * scale


def orthonormalise(matrix: np.ndarray) -> np.ndarray:
    """Return the nearest matrix with orthonormal columns."""
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


def along_manifold(layer: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Return the part of ``gradient`` that keeps the layer's columns orthonormal."""
    inner = layer.T @ gradient
    return gradient - layer @ (inner + inner.T) / 2
