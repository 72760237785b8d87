"""From MNE objects to labelled non-negative tensors."""

from .labelled import tensor_info
from .measures import ITPC, Power, TrialPower
from .sites import site_tensors
from .subjects import read_subject

__all__ = ["ITPC", "Power", "TrialPower", "read_subject", "site_tensors", "tensor_info"]
