"""Fusion of EEG and MEG, over modalities and subjects."""

from mne_fcncp.fusion.generator import CoupledGenerator, read_coupled_generator
from mne_fcncp.fusion.matrix_tensor import (
    CoupledMatrixTensor,
    read_coupled_matrix_tensor,
)
from mne_fcncp.fusion.selection import SplitHalfSearch

__all__ = [
    "CoupledGenerator",
    "CoupledMatrixTensor",
    "SplitHalfSearch",
    "read_coupled_generator",
    "read_coupled_matrix_tensor",
]
