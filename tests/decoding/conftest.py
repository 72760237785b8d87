import pytest
import torch

from mne_fcncp.decoding import simulate_imagery

torch.set_num_threads(1)


@pytest.fixture(scope="session")
def _imagery():
    sites = simulate_imagery(1, 60, effect=0.9, shift=0, random_state=0)
    epochs = sites["site_1"].filter(7, 35, method="iir")
    return epochs.pick(["F3", "F4", "C3", "Cz", "C4", "Pz"])


@pytest.fixture
def epochs(_imagery):
    """Sixty easy trials of six channels, with the hand areas under C3 and C4."""
    return _imagery.copy()
