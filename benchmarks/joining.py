"""What a small site gains by joining: known responses added to real recordings."""

import argparse

import mne
import numpy as np
import pandas as pd
from sklearn.base import clone
from workloads import print_table, real_subjects

from mne_fcncp import FCNCP, ITPC, NCP, JointNCP, Power
from mne_fcncp.datasets import add_response

AXES = {"freqs": np.arange(4.0, 31.0), "times": np.arange(-0.1, 0.81, 0.03)}
MODES = ("frequency", "time", "channel")
RANK, N_SHARED = 8, 4
BANDS = [(8, 14), (18, 26)]  # a response in each, Hz
MEASURE = ITPC(**AXES, debias=True)
SITES = {"small": slice(2), "a": slice(2, 6), "b": slice(6, None)}
# Peak amplitude at the small site and elsewhere (µV), and the small site's delay (s).
SCENARIOS = {
    **{f"{a} µV everywhere": (a, a, 0) for a in (2, 3, 6)},
    "6 µV here, 0.1 s later than elsewhere": (6, 6, 0.1),
    "6 µV here only": (6, 0, 0),
}
CAPS = {"small": 24, "a": 19, "b": 32}  # channels, where the caps differ
# Each method's model, and what it is fitted to. JointNCP's "auto" is at its best with
# trials to hold out, so it starts from the epochs.
METHODS = {
    "Alone": (NCP(RANK), "small site"),
    "FCNCP()": (FCNCP(), "tensors"),
    "FCNCP(8, 4)": (FCNCP(RANK, N_SHARED), "tensors"),
    "JointNCP()": (JointNCP(measure=MEASURE), "epochs"),
    "JointNCP(), caps": (JointNCP(measure=MEASURE), "epochs of unlike caps"),
    "JointNCP(8)": (JointNCP(RANK, measure=MEASURE), "tensors"),
    "Pooled": (NCP(RANK), "all subjects"),
}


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


def fit_all(epochs, caps, seed, methods):
    """Yield each method, and the components that the small site ends with."""
    tensor = MEASURE.fit_transform(epochs)
    trials = {name: epochs[rows] for name, rows in SITES.items()}
    inputs = {
        "small site": tensor[SITES["small"]],
        "all subjects": tensor,
        "tensors": {name: tensor[rows] for name, rows in SITES.items()},
        "epochs": trials,
        "epochs of unlike caps": {
            name: [own.copy().pick(caps[name]) for own in trials[name]]
            for name in SITES
        },
    }
    for method in methods:
        model, data = METHODS[method]
        found = clone(model).set_params(random_state=seed).fit(inputs[data]).components_
        yield method, found["small"] if isinstance(found, dict) else found


def recovery(components, truth, names):
    """Return the congruence of the component that is most like the response."""
    own = truth[2][[names.index(name) for name in components.coords["channel"]]]
    profiles = zip([*truth[:2], own / np.linalg.norm(own)], MODES, strict=True)
    return np.prod([t @ components.factors[m] for t, m in profiles], 0).max(initial=0)


def run(subjects, here, elsewhere, delay, seed, methods):
    """Return each method's mean recovery of the responses."""
    rng = np.random.default_rng(seed)  # every scenario gets the same draws
    responses, names = draw_responses(subjects[0].info, rng), subjects[0].ch_names
    order = [subjects[n] for n in rng.permutation(len(subjects))]
    caps = {site: rng.choice(names, n, False).tolist() for site, n in CAPS.items()}
    epochs = [with_responses(one, responses, here, delay) for one in order[:2]]
    epochs += [with_responses(one, responses, elsewhere) for one in order[2:]]
    truths = [true_profiles(subjects[0], response, delay) for response in responses]
    return {
        method: np.mean([recovery(components, truth, names) for truth in truths])
        for method, components in fit_all(epochs, caps, seed, methods)
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=8)
    parser.add_argument("--seed", type=int, default=7000)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    arguments = parser.parse_args()
    mne.set_log_level("error")
    subjects = [e.crop(-0.7, 1.4).pick(slice(0, None, 2)) for e in real_subjects()]
    seeds, rows = range(arguments.seed, arguments.seed + arguments.runs), []
    for name, scenario in SCENARIOS.items():
        scores = pd.DataFrame(
            [run(subjects, *scenario, seed, arguments.methods) for seed in seeds]
        )
        # A run's two responses are not independent, so the run is the unit.
        cells = [f"{own.mean():.2f} ± {own.sem():.2f}" for _, own in scores.items()]
        rows.append([name, *cells])
    print(f"Mean congruence with {2 * len(seeds)} planted responses, ± its SE")
    print_table(["Response", *scores], rows)


if __name__ == "__main__":
    main()
