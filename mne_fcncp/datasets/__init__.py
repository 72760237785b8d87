"""Simulated studies with a known truth, and public recordings."""

from .eegbci import load_eegbci
from .erpwavelab import fetch_erpwavelab, read_erpwavelab
from .simulated_epochs import add_response, simulate_epochs
from .simulated_tensors import Simulation, simulate_paper, simulate_tensors

__all__ = [
    "Simulation",
    "add_response",
    "fetch_erpwavelab",
    "load_eegbci",
    "read_erpwavelab",
    "simulate_epochs",
    "simulate_paper",
    "simulate_tensors",
]
