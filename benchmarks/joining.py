"""What a small site gains by joining: known responses added to real recordings."""

import argparse

import mne
import numpy as np
import xarray as xr
from workloads import print_table, real_subjects

from mne_fcncp import FCNCP, ITPC, NCP, Power
from mne_fcncp.datasets import add_response

AXES = {"freqs": np.arange(4.0, 31.0), "times": np.arange(-0.1, 0.81, 0.03)}
MODES = ("frequency", "time", "channel")
RANK, N_SHARED = 8, 4
BANDS = [(8, 14), (18, 26)]  # a response in each, Hz
FOUND = 0.7
# Peak amplitude at the small site and elsewhere (µV), and the small site's delay (s).
SCENARIOS = {
    **{f"{a} µV everywhere": (a, a, 0) for a in (2, 3, 4, 6, 10)},
    "3 µV here, 6 µV elsewhere": (3, 6, 0),
    "6 µV here, 0.1 s later than elsewhere": (6, 6, 0.1),
    "6 µV here only": (6, 0, 0),
}
METHODS = ["Alone", "Federated, auto", "Federated, 4", "Federated, 4, exact", "Pooled"]


def draw_responses(info, rng):
    """Return the frequency, latency and topography of a burst in each band."""
    places = np.array([channel["loc"][:3] for channel in info["chs"]])
    responses = []
    for band in BANDS:
        distances = np.linalg.norm(places - rng.choice(places), axis=1)
        topography = np.exp(-0.5 * (distances / 0.05) ** 2)
        responses.append((rng.uniform(*band), rng.uniform(0.15, 0.55), topography))
    return responses


def with_responses(epochs, responses, microvolts, delay=0):
    for frequency, latency, topography in responses:
        amplitudes = 1e-6 * microvolts * topography
        epochs = add_response(epochs, frequency, latency + delay, amplitudes)
    return epochs


def true_profiles(template, response, delay):
    """Return the profiles of a response's power, which weak phase locking follows."""
    silence = mne.EpochsArray(
        0 * template.get_data(item=[0, 1]), template.info, tmin=template.tmin
    )
    frequency, latency, topography = response
    burst = add_response(silence, frequency, latency + delay, np.ones(len(topography)))
    power = Power(**AXES).fit_transform([burst])[0, 0, 0].data
    profiles = [power.sum(axis=1), power.sum(axis=0), topography**2]
    return [profile / np.linalg.norm(profile) for profile in profiles]


def fit_all(sites, seed):
    """Return the components that the small site ends with, by each method."""
    pooled = xr.concat(sites.values(), "subject")
    federations = [
        FCNCP(RANK, "auto", random_state=seed),
        FCNCP(RANK, N_SHARED, random_state=seed),
        FCNCP(RANK, N_SHARED, coupling="exact", random_state=seed),
    ]
    return [
        NCP(RANK, random_state=seed).fit(sites["small"]).components_,
        *(model.fit(sites).components_["small"] for model in federations),
        NCP(RANK, random_state=seed).fit(pooled).components_,
    ]


def recovery(components, truth):
    """Return the congruence of the component that is most like the response."""
    cosines = [t @ components.factors[m] for t, m in zip(truth, MODES, strict=True)]
    return np.prod(cosines, axis=0).max()


def run(subjects, here, elsewhere, delay, seed):
    """Return the recovery of each response by each method."""
    rng = np.random.default_rng(seed)  # every scenario gets the same draws
    responses = draw_responses(subjects[0].info, rng)
    order = [subjects[n] for n in rng.permutation(len(subjects))]
    tensor = ITPC(**AXES, debias=True).fit_transform(
        [with_responses(epochs, responses, here, delay) for epochs in order[:2]]
        + [with_responses(epochs, responses, elsewhere) for epochs in order[2:]]
    )
    fits = fit_all({"small": tensor[:2], "a": tensor[2:6], "b": tensor[6:]}, seed)
    truths = [true_profiles(subjects[0], response, delay) for response in responses]
    return [[recovery(components, truth) for components in fits] for truth in truths]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=8)
    parser.add_argument("--seed", type=int, default=7000)
    arguments = parser.parse_args()
    mne.set_log_level("warning")
    subjects = [e.crop(-0.7, 1.4).pick(slice(0, None, 2)) for e in real_subjects()]
    seeds, rows = range(arguments.seed, arguments.seed + arguments.runs), []
    for name, scenario in SCENARIOS.items():
        scores = np.array([run(subjects, *scenario, seed) for seed in seeds])
        means, counts = scores.mean(axis=(0, 1)), (scores >= FOUND).sum(axis=(0, 1))
        # A run's two responses are not independent, so the run is the unit.
        gains = (scores[..., 1:4] - scores[..., :1]).mean(axis=1)
        error = (gains.std(axis=0, ddof=1) / np.sqrt(len(gains))).max()
        cells = [f"{mean:.2f} ({n})" for mean, n in zip(means, counts, strict=True)]
        rows.append([name, *cells, f"{error:.3f}"])
    print(f"Mean congruence (responses of {2 * len(seeds)} that reach {FOUND})")
    print_table(["Response", *METHODS, "SE of gain"], rows)


if __name__ == "__main__":
    main()
