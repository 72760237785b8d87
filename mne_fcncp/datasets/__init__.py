"""Simulated studies with a known truth, and public recordings."""

from mne_fcncp.datasets.eegbci import load_eegbci, load_eegbci_sites
from mne_fcncp.datasets.erpwavelab import fetch_erpwavelab, read_erpwavelab
from mne_fcncp.datasets.simulated_epochs import add_response, simulate_epochs
from mne_fcncp.datasets.simulated_tensors import (
    Simulation,
    simulate_paper,
    simulate_tensors,
)

__all__ = [
    "Simulation",
    "add_response",
    "fetch_erpwavelab",
    "load_eegbci",
    "load_eegbci_sites",
    "read_erpwavelab",
    "simulate_epochs",
    "simulate_paper",
    "simulate_tensors",
]
