from types import SimpleNamespace

import mne
import numpy as np
import pytest

from mne_fcncp.inputs.channels import ten_five_montage

SFREQ, TMIN, N_TIMES = 100.0, -0.1, 60
EEG = ["Fp1", "Fp2", "F3", "F4", "C3", "Cz", "C4", "P3", "P4", "O1", "O2", "Pz"]
MAG = [f"MEG{index}" for index in range(16)]
UNITS = np.repeat([1e-6, 1e-13], [len(EEG), len(MAG)])[:, None]


def planted_courses(model, rng):
    """Three time courses over two conditions, of the kind that ``model`` assumes."""
    times = TMIN + np.arange(N_TIMES) / SFREQ
    distances = (times - np.array([[0.08], [0.22], [0.38]])) ** 2
    if model == "sparse_pca":
        bumps = np.exp(-distances / (2 * 0.025**2))
        return np.hstack([bumps, bumps * [[0.5], [1.2], [0.8]]])
    pure = np.repeat(np.eye(3), 12, axis=1)
    mixed = rng.dirichlet(np.ones(3), 2 * N_TIMES - 36).T
    courses = np.hstack([mixed[:, :12], pure, mixed[:, 12:]])
    if model == "directional":
        courses *= rng.choice([-1, 1], 2 * N_TIMES) * rng.uniform(0.5, 2, 2 * N_TIMES)
    return courses


@pytest.fixture(scope="session")
def info():
    info = mne.create_info(EEG + MAG, SFREQ, ["eeg"] * len(EEG) + ["mag"] * len(MAG))
    return info.set_montage(ten_five_montage())


@pytest.fixture
def plant(info):
    """Make subjects with their own maps of three common time courses."""

    def plant(model="sparse_pca", n_subjects=3, noise=0.03, n_trials=None, seed=0):
        rng = np.random.default_rng(seed)
        courses = planted_courses(model, rng)
        maps = rng.standard_normal((n_subjects, len(UNITS), 3))
        # Maps of one length make the directional model's mixing the planted one.
        for part in np.split(maps, [len(EEG)], axis=1):
            part /= np.sqrt(np.mean(part**2, axis=1, keepdims=True))
        maps *= UNITS
        subjects = []
        for own in maps:
            clean = np.array(np.split(own @ courses, 2, axis=1))
            data = np.repeat(clean, n_trials or 1, axis=0)
            data += noise * UNITS * rng.standard_normal(data.shape)
            if n_trials:
                events = np.zeros((len(data), 3), dtype=int)
                events[:, 0] = 100 * np.arange(len(data))
                events[:, 2] = np.repeat([1, 2], n_trials)
                subject = mne.EpochsArray(data, info, events, TMIN, {"a": 1, "b": 2})
            else:
                subject = [
                    mne.EvokedArray(one, info, TMIN, name, nave=10)
                    for one, name in zip(data, "ab", strict=True)
                ]
            subjects.append(subject)
        return SimpleNamespace(subjects=subjects, maps=maps, courses=courses)

    return plant


@pytest.fixture(scope="session")
def sample_evokeds(data_path):
    evokeds = mne.read_evokeds(
        data_path / "meg-eeg" / "sample-ave.fif.gz", baseline=(None, 0)
    )
    for evoked in evokeds:
        evoked.info["bads"] = ["MEG 2443", "EEG 053"]
        evoked.filter(None, 30, method="iir").decimate(6)
    return evokeds
