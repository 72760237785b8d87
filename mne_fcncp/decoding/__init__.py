"""Classifiers of single trials: across sites, with augmentation, across modalities."""

from importlib.util import find_spec

_EXTRA = {"torch": "torch", "pyriemann": "pyriemann", "PyEMD": "EMD-signal"}
if _missing := [package for name, package in _EXTRA.items() if not find_spec(name)]:
    raise ModuleNotFoundError(
        f"mne_fcncp.decoding needs {', '.join(_missing)}. Install the extra with: "
        'pip install ".[decoding]" in the mne-fcncp source folder'
    )
else:
    from mne_fcncp.decoding.augmentation import EMDAugmentedClassifier
    from mne_fcncp.decoding.base import read_decoder
    from mne_fcncp.decoding.cnn import TensorCNNClassifier
    from mne_fcncp.decoding.emd import empirical_modes, recombine_modes
    from mne_fcncp.decoding.fusion import TensorFusionClassifier
    from mne_fcncp.decoding.multimodal import pair_trials
    from mne_fcncp.decoding.simulation import simulate_eeg_fnirs, simulate_imagery
    from mne_fcncp.decoding.transfer.classifier import FederatedTransferClassifier

__all__ = [
    "EMDAugmentedClassifier",
    "FederatedTransferClassifier",
    "TensorCNNClassifier",
    "TensorFusionClassifier",
    "empirical_modes",
    "pair_trials",
    "read_decoder",
    "recombine_modes",
    "simulate_eeg_fnirs",
    "simulate_imagery",
]
