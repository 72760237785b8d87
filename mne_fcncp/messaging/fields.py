"""Kinds of value that the messages of several methods hold."""

from typing import Annotated

import numpy as np
from pydantic import AfterValidator

from mne_fcncp.messaging.protocol import ProtocolError


def _check_matrix(matrix: np.ndarray) -> np.ndarray:
    if matrix.ndim != 2 or matrix.dtype != np.float64:
        raise ValueError(
            f"expected a float64 matrix, got {matrix.dtype} of shape {matrix.shape}"
        )
    if not np.isfinite(matrix).all():
        raise ValueError("the matrix holds NaN or infinite values")
    return matrix


Matrix = Annotated[np.ndarray, AfterValidator(_check_matrix)]


def check_shapes(
    matrices: dict[str, np.ndarray], expected: dict[str, tuple[int, ...]]
) -> None:
    """Raise `ProtocolError` unless exactly these matrices have these shapes."""
    found = {name: matrix.shape for name, matrix in matrices.items()}
    if found != expected:
        raise ProtocolError(f"Expected the shapes {expected}, got {found}.")
