"""Removal of blinks and line noise by tensor decomposition."""

from mne_fcncp.artifacts.denoiser import TensorDenoiser, read_denoiser
from mne_fcncp.artifacts.quality import correlation, power_change, relative_rmse

__all__ = [
    "TensorDenoiser",
    "correlation",
    "power_change",
    "read_denoiser",
    "relative_rmse",
]
