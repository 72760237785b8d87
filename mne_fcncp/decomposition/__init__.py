"""Estimators and their results."""

from mne_fcncp.decomposition.components import Components
from mne_fcncp.decomposition.fcncp import FCNCP
from mne_fcncp.decomposition.joint import JointNCP
from mne_fcncp.decomposition.ncp import NCP
from mne_fcncp.decomposition.reading import read_fcncp
from mne_fcncp.decomposition.record import Record

__all__ = ["FCNCP", "NCP", "Components", "JointNCP", "Record", "read_fcncp"]
