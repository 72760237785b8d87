"""What JointNCP finds in ERSP at its defaults: in simulations, noise and real data."""

import os

import mne
import numpy as np
from joint import divide, partners, planted
from mne.datasets import eegbci
from workloads import print_table, real_subjects, run_studies

from mne_fcncp import ERSP, JointNCP

MEASURE = ERSP(missing="mask")


def presence(seeds):
    """Plant decreases and increases that all, some and one of the sites have."""
    outcomes = []
    for seed in seeds:
        simulation = planted(seed, induced=True)
        model = JointNCP(measure=MEASURE, random_state=seed).fit(simulation.sites)
        matched, n_planted = partners(model, simulation)
        count = signs = table = model.n_components_ == len(matched) == n_planted
        for site, truth in simulation.truth.items() if count else ():
            changes = dict(zip(truth["response"], truth["change"], strict=True))
            for number, component in matched.items():
                found = model.by_site_.loc[component, site]
                table &= (found["result"] == "present") == (number in changes)
                signs &= found["strength"] * changes.get(number, 0) >= 0
        outcomes.append([count, signs, table, signs and table])
        if not outcomes[-1][-1]:
            print(f"Seed {seed}, {n_planted} planted:\n{model.summary().to_string()}")
    header = ["Runs", "Right count", "And signs", "And presence", "All three"]
    print_table(header, [[len(seeds), *np.sum(outcomes, axis=0)]])


def continuous(number):
    """Return a subject's three runs, unfiltered and with an average reference."""
    path = os.environ.get("MNE_FCNCP_TEST_DATA")
    files = eegbci.load_data(number, [4, 8, 12], path=path, update_path=False)
    runs = [mne.io.read_raw_edf(file, preload=True).crop(0, 120) for file in files]
    raw = mne.concatenate_raws(runs)
    eegbci.standardize(raw)
    return raw.set_eeg_reference("average")


def at_random_times(raw, rng, n_trials=45):
    """Cut epochs of 2 s that do not overlap, and deal them to two conditions."""
    length = 2 * int(raw.info["sfreq"]) + 1
    gaps = np.sort(rng.integers(raw.n_times - (n_trials + 1) * length, size=n_trials))
    onsets = gaps + length * np.arange(1, n_trials + 1)
    events = np.c_[onsets, 0 * onsets, rng.permutation(n_trials) % 2 + 1]
    return mne.Epochs(raw, events, None, -1, 1, baseline=(None, None), preload=True)


def noise(seeds):
    recordings, outcomes = [continuous(number) for number in range(1, 11)], []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        subjects = [at_random_times(raw, rng) for raw in recordings]
        model = JointNCP(measure=MEASURE, random_state=seed)
        model.fit(divide(subjects, 2 + seed % 2, rng))
        outcomes.append([model.n_components_ > 0, model.presence_.any(axis=None)])
        print(seed, *outcomes[-1], flush=True)
    header = ["Runs", "Any component", "Anything present"]
    print_table(header, [[len(seeds), *np.sum(outcomes, axis=0)]])


def imagery(seeds):
    subjects = real_subjects()
    for seed in seeds:
        model = JointNCP(measure=MEASURE, random_state=seed)
        model.fit([subjects[:5], subjects[5:]])
        tables = model.summary(), model.by_site_, model.set_aside_
        print(*(table.to_string() for table in tables), sep="\n")


STUDIES = {"presence": (presence, 50), "noise": (noise, 200), "imagery": (imagery, 3)}


if __name__ == "__main__":
    run_studies(STUDIES, __doc__, seed=9700)
