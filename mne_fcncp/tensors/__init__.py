"""From MNE objects to labelled non-negative tensors."""

from mne_fcncp.inputs.subjects import read_subject
from mne_fcncp.tensors.labelled import tensor_info
from mne_fcncp.tensors.measures import ITPC, Power, TrialPower
from mne_fcncp.tensors.sites import site_tensors

__all__ = ["ITPC", "Power", "TrialPower", "read_subject", "site_tensors", "tensor_info"]
