from copy import deepcopy
from types import SimpleNamespace

import mne
import numpy as np
import pytest
from scipy.signal import lfilter

from mne_fcncp.artifacts import TensorDenoiser
from mne_fcncp.inputs.channels import ten_five_montage

SFREQ = 160
NAMES = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 Oz O2".split()  # noqa: SIM905


@pytest.fixture(scope="session")
def simulate():
    """Make EEG with a known brain signal, blinks and mains interference."""
    info = mne.create_info(NAMES, SFREQ, "eeg").set_montage(ten_five_montage())
    places = np.array([channel["loc"][:3] for channel in info["chs"]])

    def spread(centres, width):
        distances = np.linalg.norm(places[:, None] - centres, axis=2)
        maps = np.exp(-((distances / width) ** 2))
        return maps - maps.mean(axis=0)

    def make(seconds=30, blinks=200e-6, mains=0.0, line_freq=50, seed=0):
        rng = np.random.default_rng(seed)
        times = np.arange(seconds * SFREQ) / SFREQ
        sources = lfilter([1], [1, -0.9], rng.standard_normal((40, len(times))))
        centres = rng.uniform(places.min(axis=0), places.max(axis=0), (40, 3))
        brain = 5e-6 * spread(centres, 0.08) @ sources
        brain += 5e-7 * rng.standard_normal(brain.shape)
        brain -= brain.mean(axis=0)
        pattern = spread(np.array([[0, 0.1, -0.02]]), 0.08)[:, 0]
        pattern /= pattern.max()
        peaks = np.arange(1.5, seconds - 1, 3.7)
        train = blinks * np.exp(-0.5 * ((times - peaks[:, None]) / 0.07) ** 2).sum(0)
        phases = 2 * np.pi * line_freq * times
        hum = mains * rng.standard_normal((20, 2)) @ [np.sin(phases), np.cos(phases)]
        return SimpleNamespace(
            raw=mne.io.RawArray(brain + np.outer(pattern, train) + hum, info.copy()),
            clean=mne.io.RawArray(brain, info.copy()),
            pattern=pattern,
            train=train,
            peaks=peaks,
        )

    return make


@pytest.fixture
def case(simulate):
    return simulate()


@pytest.fixture(scope="session")
def fit_blinks():
    """Fit a denoiser and exclude the blinks that it finds."""

    def fit(inst, **parameters):
        parameters = {"n_components": 5, "random_state": 0} | parameters
        denoiser = TensorDenoiser(**parameters).fit(inst)
        denoiser.exclude, _ = denoiser.find_bads_eog(inst)
        return denoiser

    return fit


@pytest.fixture(scope="session")
def _denoiser(simulate, fit_blinks):
    return fit_blinks(simulate().raw)


@pytest.fixture
def denoiser(_denoiser):
    """A denoiser that was fitted to ``case``."""
    return deepcopy(_denoiser)
