"""Estimators and their results."""

from mne_fcncp.decomposition.assembly import read_fcncp
from mne_fcncp.decomposition.components import Components
from mne_fcncp.decomposition.fcncp import FCNCP
from mne_fcncp.decomposition.ncp import NCP

__all__ = ["FCNCP", "NCP", "Components", "read_fcncp"]
