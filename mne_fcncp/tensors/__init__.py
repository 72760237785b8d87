"""From MNE objects to labelled tensors."""

from mne_fcncp.inputs.subjects import read_subject
from mne_fcncp.tensors.ersp import ERSP
from mne_fcncp.tensors.labelled import tensor_info
from mne_fcncp.tensors.measures import ITPC, Power, TrialPower
from mne_fcncp.tensors.sites import site_tensors

__all__ = [
    "ERSP",
    "ITPC",
    "Power",
    "TrialPower",
    "read_subject",
    "site_tensors",
    "tensor_info",
]
