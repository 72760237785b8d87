"""Fusion of EEG and MEG, over modalities and subjects."""

from .generator import CoupledGenerator, read_coupled_generator
from .matrix_tensor import CoupledMatrixTensor, read_coupled_matrix_tensor
from .selection import SplitHalfSearch

__all__ = [
    "CoupledGenerator",
    "CoupledMatrixTensor",
    "SplitHalfSearch",
    "read_coupled_generator",
    "read_coupled_matrix_tensor",
]
