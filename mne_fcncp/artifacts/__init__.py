"""Removal of blinks and line noise by tensor decomposition."""

from .denoiser import TensorDenoiser, read_denoiser
from .quality import correlation, power_change, relative_rmse

__all__ = [
    "TensorDenoiser",
    "correlation",
    "power_change",
    "read_denoiser",
    "relative_rmse",
]
