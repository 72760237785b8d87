"""Tensors built from planted components, some of them shared between sites."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
import xarray as xr
from tensorly import cp_to_tensor

from mne_fcncp.inputs.channels import sensor_positions
from mne_fcncp.inputs.parameters import check_amount, check_count
from mne_fcncp.memory import require_memory
from mne_fcncp.tensors.labelled import label_tensor

Seed = int | np.random.Generator | np.random.RandomState | None
Factors = dict[str, np.ndarray]

_PROFILE_NOISE = 0.05  # the paper gives neither this level nor the windows' width
_HALF_WIDTH = 8
_MAX_CONGRUENCE = 0.5  # between the time-frequency maps of planted components


@dataclass(frozen=True, repr=False)
class Simulation:
    """A simulated study and what was planted in it.

    Parameters
    ----------
    sites : dict
        Site name -> its tensor, or its list of ``Epochs``; ready for ``FCNCP.fit``.
    truth : dict
        Site name -> mode -> array whose last axis runs over the planted components,
        shared ones first.
    n_shared : int
        The number of components that all sites share.

    See Also
    --------
    simulate_epochs, simulate_paper, simulate_tensors : Return one.

    Examples
    --------
    >>> from mne_fcncp.datasets import simulate_tensors
    >>> simulation = simulate_tensors(n_shared=2, n_private=1, random_state=0)
    >>> list(simulation.sites)
    ['site_1', 'site_2']
    >>> simulation.truth["site_1"]["frequency"].shape
    (24, 3)
    """

    sites: dict[str, Any]
    truth: dict[str, Factors]
    n_shared: int

    def __repr__(self) -> str:
        return f"<Simulation | sites {', '.join(self.sites)}; {self.n_shared} shared>"


def per_site(value: Any, name: str, n_sites: int) -> list[Any]:
    """Return one value for each site, from one for all or a list."""
    if np.ndim(value) == 0:
        return [value] * n_sites
    if len(value) != n_sites:
        raise ValueError(
            f"{name} must be one value, or one for each of the {n_sites} sites; "
            f"got {value!r}."
        )
    return list(value)


def site_names(n_sites: int) -> list[str]:
    """Return ``site_1``, ``site_2`` and so on."""
    return [f"site_{k + 1}" for k in range(check_count(n_sites, "n_sites", 1))]


def cap_info(montage: str, sfreq: float) -> mne.Info:
    """Describe every electrode of one of MNE's built-in montages."""
    cap = mne.channels.make_standard_montage(montage)
    return mne.create_info(cap.ch_names, sfreq, "eeg").set_montage(cap)


def positions(info: mne.Info) -> np.ndarray:
    """Return the sensors' positions in metres, shape (n_channels, 3)."""
    return sensor_positions(info)[1]


def simulate_paper(
    n_sites: int = 2, *, noise: float = 0.0, random_state: Seed = None
) -> Simulation:
    """Simulate the FCNCP paper's tensors (its equation 10).

    Each site has three components. Two share their frequency and time profiles with
    all other sites; the third is private. Profiles are Hann windows plus white noise,
    and each component lies on four adjacent electrodes.

    Parameters
    ----------
    n_sites : int
        The number of sites, up to 12. The paper has two.
    noise : float
        Norm of the noise, relative to that of the clean tensor. It is Gaussian, and
        the sum is clipped at 0.
    random_state : int | numpy.random.Generator | None
        The seed.

    Returns
    -------
    simulation : Simulation
        Tensors with dims ``frequency, time, channel`` and shape (61, 72, 64), and
        their factors, of shape (size, 3).
    """
    names = site_names(n_sites)
    # The paper's four pairs of centres, then private ones for any further sites.
    centres = [(15, 10), (20, 20), (40, 30), (50, 40), (31, 50), (57, 61), (7, 42)]
    centres += [(45, 4), (27, 67), (35, 15), (4, 56), (54, 25), (11, 33), (43, 54)]
    if n_sites > len(centres) - 2:
        raise ValueError(
            f"n_sites must be at most {len(centres) - 2}, got {n_sites}. "
            "Use simulate_tensors for more."
        )
    rng = np.random.default_rng(random_state)
    info = cap_info("biosemi64", 2048.0)
    axes = {
        "frequency": np.arange(15.0, 76.0),
        "time": np.arange(72) * 10 / 2048,
        "channel": info.ch_names,
    }
    freqs, times = (
        _hann(size, at - 1, _HALF_WIDTH) + _PROFILE_NOISE * rng.random((size, len(at)))
        for size, at in zip((61, 72), np.transpose(centres[: n_sites + 2]), strict=True)
    )
    truth = {
        name: {
            "frequency": freqs[:, [0, 1, 2 + k]],
            "time": times[:, [0, 1, 2 + k]],
            "channel": _electrode_patches(positions(info), 3, rng),
        }
        for k, name in enumerate(names)
    }
    sites = {name: _tensor(truth[name], axes, info, noise, rng) for name in names}
    return Simulation(sites, truth, 2)


def simulate_tensors(
    n_sites: int = 2,
    n_shared: int = 2,
    n_private: int | Sequence[int] = 2,
    n_subjects: int | Sequence[int] = 8,
    *,
    n_conditions: int = 2,
    n_channels: int = 16,
    n_freqs: int = 24,
    n_times: int = 30,
    noise: float = 0.1,
    random_state: Seed = None,
) -> Simulation:
    """Simulate small five-way tensors with smooth components at random places.

    Frequency and time profiles are skewed bumps of random centre and width. Distinct
    components may overlap in either, but their time-frequency maps have a congruence
    of at most 0.5, within and between sites, so that none is shared by accident.

    Parameters
    ----------
    n_sites : int
        The number of sites.
    n_shared : int
        Components whose frequency and time profiles all sites share; may be 0.
    n_private : int | list of int
        Further components at each site.
    n_subjects : int | list of int
        Subjects at each site.
    n_conditions : int
        The number of conditions.
    n_channels : int
        Electrodes, up to 64, spread over a BioSemi cap.
    n_freqs : int
        Frequencies, from 4 Hz in steps of 1 Hz.
    n_times : int
        Times, from 0 s in steps of 20 ms.
    noise : float
        Norm of the noise, relative to that of the clean tensor. It is Gaussian, and
        the sum is clipped at 0.
    random_state : int | numpy.random.Generator | None
        The seed.

    Returns
    -------
    simulation : Simulation
        Tensors with dims ``subject, condition, channel, frequency, time``, and their
        factors, of shape (size, n_shared + n_private).
    """
    names = site_names(n_sites)
    n_shared = check_count(n_shared, "n_shared", 0)
    privates = [
        check_count(count, "n_private", 0 if n_shared else 1)
        for count in per_site(n_private, "n_private", n_sites)
    ]
    check_count(n_channels, "n_channels", 1, 64)
    rng = np.random.default_rng(random_state)
    info = cap_info("biosemi64", 250.0)
    info = mne.pick_info(info, np.sort(_spread(positions(info), n_channels, 47)))
    common = {
        "condition": [
            f"condition_{c + 1}"
            for c in range(check_count(n_conditions, "n_conditions", 1))
        ],
        "channel": info.ch_names,
        "frequency": 4.0 + np.arange(check_count(n_freqs, "n_freqs", 4)),
        "time": np.arange(check_count(n_times, "n_times", 4)) / 50,
    }
    freqs, times = _distinct_profiles(n_freqs, n_times, n_shared + sum(privates), rng)
    sites, truth, first = {}, {}, n_shared
    sizes = per_site(n_subjects, "n_subjects", n_sites)
    for name, private, size in zip(names, privates, sizes, strict=True):
        columns = np.r_[:n_shared, first : first + private]
        first += private
        labels = [str(s + 1) for s in range(check_count(size, "n_subjects", 1))]
        factors = {
            "subject": rng.uniform(0.2, 1.0, (size, len(columns))),
            "condition": rng.uniform(0.4, 1.0, (n_conditions, len(columns))),
            "channel": _blobs(positions(info), len(columns), rng),
            "frequency": freqs[:, columns],
            "time": times[:, columns],
        }
        truth[name] = {m: f / np.linalg.norm(f, axis=0) for m, f in factors.items()}
        truth[name]["subject"] *= rng.uniform(0.6, 1.0, len(columns))
        sites[name] = _tensor(
            truth[name], {"subject": labels} | common, info, noise, rng
        )
    return Simulation(sites, truth, n_shared)


def _hann(size: int, centres: Any, half_widths: Any) -> np.ndarray:
    distances = np.abs(np.arange(size)[:, None] - centres) / half_widths
    return np.where(distances < 1, np.cos(np.pi / 2 * distances) ** 2, 0.0)


def _bumps(size: int, count: int, narrowing: float, rng: Any) -> np.ndarray:
    """Draw unit-norm Hann windows whose two flanks differ in width."""
    centres = rng.uniform(0.05, 0.95, count) * (size - 1)
    left, right = np.maximum(rng.uniform(0.1, 0.3, (2, count)) * size * narrowing, 1.5)
    widths = np.where(np.arange(size)[:, None] < centres, left, right)
    bumps = _hann(size, centres, widths)
    return bumps / np.linalg.norm(bumps, axis=0)


def _distinct_profiles(
    n_freqs: int, n_times: int, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    freqs, times = np.empty((n_freqs, 0)), np.empty((n_times, 0))
    narrowing = min(1.0, np.sqrt(20 / count))
    for _ in range(count):
        new_freqs = _bumps(n_freqs, 500, narrowing, rng)
        new_times = _bumps(n_times, 500, narrowing, rng)
        congruence = (freqs.T @ new_freqs) * (times.T @ new_times)
        distinct = np.flatnonzero((congruence <= _MAX_CONGRUENCE).all(axis=0))
        if not distinct.size:
            raise ValueError(
                f"{count} distinct components do not fit on {n_freqs} frequencies and "
                f"{n_times} times. Raise n_freqs and n_times, or plant fewer."
            )
        freqs = np.column_stack([freqs, new_freqs[:, distinct[0]]])
        times = np.column_stack([times, new_times[:, distinct[0]]])
    order = rng.permutation(count)  # else shared ones would have had the first choice
    return freqs[:, order], times[:, order]


def _spread(points: np.ndarray, count: int, first: int) -> list[int]:
    """Choose points, each as far as can be from those before it."""
    distances = np.linalg.norm(points[:, None] - points, axis=-1).round(6)
    chosen = [first]
    while len(chosen) < count:
        chosen.append(int(distances[chosen].min(axis=0).argmax()))
    return chosen


def _blobs(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    centres = points[np.resize(rng.permutation(len(points)), count)]
    distances = np.linalg.norm(points[:, None] - centres, axis=-1)
    return np.exp(-0.5 * (distances / rng.uniform(0.04, 0.07, count)) ** 2)


def _electrode_patches(
    points: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    factor = np.zeros((len(points), count))
    for column, centre in enumerate(rng.choice(len(points), count, replace=False)):
        adjacent = np.argsort(np.linalg.norm(points - points[centre], axis=1))[:4]
        factor[adjacent, column] = rng.uniform(0.5, 1.0, 4)
    return factor


def _tensor(
    factors: Factors,
    axes: dict[str, Any],
    info: mne.Info,
    noise: float,
    rng: np.random.Generator,
) -> xr.DataArray:
    check_amount(noise, "noise")
    shape = tuple(len(axis) for axis in axes.values())
    require_memory(
        32 * np.prod(shape, dtype=float),
        f"A simulated tensor of shape {shape}",
        "Simulate fewer subjects, frequencies or times.",
    )
    values = cp_to_tensor((None, [factors[mode] for mode in axes]))
    if noise:
        deviation = noise * np.sqrt(np.mean(values**2))
        values = np.maximum(values + rng.normal(0.0, deviation, shape), 0.0)
    return label_tensor(values, axes, "Simulated", info)
