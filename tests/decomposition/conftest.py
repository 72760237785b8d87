import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from mne_fcncp import FCNCP, ITPC
from mne_fcncp.datasets import simulate_epochs, simulate_tensors


@pytest.fixture(scope="session")
def congruence():
    """Each planted component's product of cosines with its partner, and the partner."""

    def congruence(found, planted):
        likeness = 1
        for mode, factor in planted.items():
            likeness *= (factor / np.linalg.norm(factor, axis=0)).T @ found[mode]
        rows, partners = linear_sum_assignment(likeness, maximize=True)
        return likeness[rows, partners], partners

    return congruence


@pytest.fixture(scope="session")
def study():
    return simulate_tensors(
        n_channels=8, n_freqs=16, n_times=20, noise=0.2, random_state=0
    )


@pytest.fixture(scope="session")
def recordings():
    return simulate_epochs(n_private=2, random_state=0)


@pytest.fixture(scope="session")
def fitted(recordings):
    measure = ITPC(range(4, 36, 2), times=np.arange(30) / 32, debias=True)
    return FCNCP(4, measure=measure, random_state=0).fit(recordings.sites)
