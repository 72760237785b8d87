"""What a small site gains by joining: known responses added to real recordings."""

import argparse

import mne
import numpy as np
import pandas as pd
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
    **{f"{a} µV everywhere": (a, a, 0) for a in (2, 3, 4, 6, 10)},
    "3 µV here, 6 µV elsewhere": (3, 6, 0),
    "6 µV here, 0.1 s later than elsewhere": (6, 6, 0.1),
    "6 µV here only": (6, 0, 0),
}
CAPS = {"small": 24, "a": 19, "b": 32}  # channels, where the caps differ
FCNCPS = {
    "FCNCP, auto": {},
    "FCNCP, 4": {"n_shared": N_SHARED},
    "FCNCP, 4, exact": {"n_shared": N_SHARED, "coupling": "exact"},
}
JOINTS = ["JointNCP, 8", "JointNCP, 8, caps", "JointNCP, auto", "JointNCP, auto, caps"]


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


def fit_all(tensor, epochs, caps, seed, with_fcncp):
    """Return the components that the small site ends with, by each method."""
    sites = {name: tensor[rows] for name, rows in SITES.items()}
    models = {"Alone": NCP(RANK, random_state=seed).fit(sites["small"])}
    for name, options in FCNCPS.items() if with_fcncp else ():
        models[name] = FCNCP(RANK, **options, random_state=seed).fit(sites)
    capped = {name: sites[name].sel(channel=caps[name]) for name in SITES}
    # "auto" is at its best with trials to hold out, so it starts from the epochs.
    trials = {name: epochs[rows] for name, rows in SITES.items()}
    fewer = {name: [e.copy().pick(caps[name]) for e in trials[name]] for name in SITES}
    for name, data in zip(JOINTS, [sites, capped, trials, fewer], strict=True):
        rank = "auto" if "auto" in name else RANK
        models[name] = JointNCP(rank, measure=MEASURE, random_state=seed).fit(data)
    models["Pooled"] = NCP(RANK, random_state=seed).fit(tensor)
    found = {name: model.components_ for name, model in models.items()}
    return {
        k: own["small"] if isinstance(own, dict) else own for k, own in found.items()
    }


def recovery(components, truth, names):
    """Return the congruence of the component that is most like the response."""
    own = truth[2][[names.index(name) for name in components.coords["channel"]]]
    profiles = zip([*truth[:2], own / np.linalg.norm(own)], MODES, strict=True)
    return np.prod([t @ components.factors[m] for t, m in profiles], 0).max(initial=0)


def run(subjects, here, elsewhere, delay, seed, with_fcncp):
    """Return each method's mean recovery of the responses."""
    rng = np.random.default_rng(seed)  # every scenario gets the same draws
    responses, names = draw_responses(subjects[0].info, rng), subjects[0].ch_names
    order = [subjects[n] for n in rng.permutation(len(subjects))]
    caps = {site: rng.choice(names, n, False).tolist() for site, n in CAPS.items()}
    epochs = [with_responses(one, responses, here, delay) for one in order[:2]]
    epochs += [with_responses(one, responses, elsewhere) for one in order[2:]]
    fits = fit_all(MEASURE.fit_transform(epochs), epochs, caps, seed, with_fcncp)
    truths = [true_profiles(subjects[0], response, delay) for response in responses]
    return {
        method: np.mean([recovery(components, truth, names) for truth in truths])
        for method, components in fits.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=8)
    parser.add_argument("--seed", type=int, default=7000)
    parser.add_argument("--no-fcncp", action="store_true")
    arguments = parser.parse_args()
    mne.set_log_level("error")
    subjects = [e.crop(-0.7, 1.4).pick(slice(0, None, 2)) for e in real_subjects()]
    seeds, rows = range(arguments.seed, arguments.seed + arguments.runs), []
    for name, scenario in SCENARIOS.items():
        scores = pd.DataFrame(
            [run(subjects, *scenario, seed, not arguments.no_fcncp) for seed in seeds]
        )
        # A run's two responses are not independent, so the run is the unit.
        error = scores[JOINTS[:2]].sub(scores["Pooled"], axis=0).sem().max()
        rows.append([name, *scores.mean().map("{:.2f}".format), f"{error:.3f}"])
    print(f"Mean congruence with {2 * len(seeds)} planted responses")
    print_table(["Response", *scores, "SE of JointNCP, 8 less Pooled"], rows)


if __name__ == "__main__":
    main()
