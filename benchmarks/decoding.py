"""Accuracy of the decoders, on real motor imagery and on simulations.

python benchmarks/decoding.py              # ten PhysioNet subjects, left against right
python benchmarks/decoding.py transfer     # simulated sites, one with few trials
python benchmarks/decoding.py fusion       # simulated EEG and fNIRS

No decoder's settings were chosen on the real data; docs/decoding.md says how they were.
"""

import argparse
import os
import time

import mne
import numpy as np
import torch
from joblib import Parallel, delayed
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from scipy import stats
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_limits

from mne_fcncp.datasets import load_eegbci
from mne_fcncp.decoding import (
    EMDAugmentedClassifier,
    FederatedTransferClassifier,
    TensorCNNClassifier,
    TensorFusionClassifier,
    simulate_eeg_fnirs,
    simulate_imagery,
)

BAND, WINDOW, N_FOLDS = (7, 35), (0.5, 2.5), 5
FEDERATED = "Network, federated"


def tangent_space():
    return make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression())


def timed(function, *arguments):
    """Run on one thread, and return the result and the CPU time."""
    torch.set_num_threads(1)
    with threadpool_limits(1), mne.use_log_level("warning"):
        start = time.process_time()
        return function(*arguments), time.process_time() - start


def interval(values, sign=""):
    """Format a mean in percent, with its 95 % t interval."""
    values = 100 * np.asarray(values)
    half = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    mean, style = values.mean(), f"{sign}z.1f"
    return f"{mean:{style}} ({mean - half:{style}} to {mean + half:{style}})"


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(row), "|")


def within_subject(model, epochs, folds):
    """Return one subject's accuracy over all folds."""
    X, y = epochs.get_data(), epochs.events[:, 2]
    hits = [clone(model).fit(X[a], y[a]).predict(X[b]) == y[b] for a, b in folds]
    return np.concatenate(hits).mean()


def across_subjects(model, subjects, splits):
    """Return each subject's correct test trials in one fold, held out everywhere."""
    train = {name: subjects[name][a] for name, (a, _) in splits.items()}
    test = {name: subjects[name][b] for name, (_, b) in splits.items()}
    model = clone(model).fit(train)
    return [model.score({name: own}) * len(own) for name, own in test.items()]


def real(n_jobs):
    recordings = load_eegbci(range(1, 11), path=os.environ.get("MNE_FCNCP_TEST_DATA"))
    subjects = {
        f"S{number:02}": epochs.pick(epochs.ch_names[::2])
        .filter(*BAND, method="iir")
        .crop(*WINDOW)
        for number, epochs in enumerate(recordings, 1)
    }
    splitter = StratifiedKFold(N_FOLDS, shuffle=True, random_state=0)
    folds = {
        k: list(splitter.split(e.events, e.events[:, 2])) for k, e in subjects.items()
    }
    cnn = TensorCNNClassifier(range(8, 31, 2), sfreq=160.0, random_state=0)
    csp = mne.decoding.CSP(4, reg="oas")
    network = FederatedTransferClassifier(random_state=0)
    small = clone(network).set_params(dims=(16, 4))
    local = {
        "CSP + LDA": make_pipeline(csp, LinearDiscriminantAnalysis()),
        "Tangent space + logistic regression": tangent_space(),
        "CNN": cnn,
        "CNN with EMD augmentation": EMDAugmentedClassifier(cnn, random_state=0),
    }
    networks = {
        "Network, local": clone(network).set_params(setting="specific"),
        FEDERATED: network,
        f"{FEDERATED}, dims=(16, 4)": small,
    }
    accuracies, seconds = {}, {}
    with Parallel(n_jobs) as parallel:
        for name, model in (local | networks).items():
            if name in local:
                tasks = [
                    (within_subject, model, e, folds[k]) for k, e in subjects.items()
                ]
            else:
                splits = [{k: folds[k][i] for k in folds} for i in range(N_FOLDS)]
                tasks = [(across_subjects, model, subjects, one) for one in splits]
            results, times = zip(
                *parallel(delayed(timed)(*t) for t in tasks), strict=True
            )
            if name in networks:
                results = np.sum(results, axis=0) / [len(e) for e in subjects.values()]
            accuracies[name], seconds[name] = np.array(results), sum(times)
    rivals = [name for name in accuracies if not name.startswith(FEDERATED)]
    best = max(rivals, key=lambda name: accuracies[name].mean())
    print_table(
        ["Method", "Accuracy, %", "Against the best local method, points"],
        [
            [
                name,
                interval(own),
                interval(own - accuracies[best], "+") * (name != best),
            ]
            for name, own in accuracies.items()
        ],
    )
    print()
    peer = seconds["Tangent space + logistic regression"]
    print_table(
        ["Method", "CPU time, s", "Relative to tangent space"],
        [[name, f"{own:.1f}", f"{own / peer:.1f}"] for name, own in seconds.items()],
    )


def class_mmd(features, labels):
    """Return the exact, unbiased squared MMD between two sites, averaged by class."""

    def kernel(a, b):
        values = np.exp(-cdist(a, b, "sqeuclidean") / 2)
        return values[~np.eye(len(a), dtype=bool)].mean() if a is b else values.mean()

    pairs = [[x[y == c] for x, y in zip(features, labels, strict=True)] for c in (1, 2)]
    return np.mean([kernel(a, a) + kernel(b, b) - 2 * kernel(a, b) for a, b in pairs])


def one_transfer_study(seed):
    """Three sites with 60 trials, and a fourth with 10 and another cap."""
    caps = ["biosemi32", "biosemi64", "biosemi32", "easycap-M1"]
    sites = simulate_imagery(4, 260, montage=caps, random_state=seed)
    train, test = {}, {}
    for (name, epochs), n_each in zip(sites.items(), (30, 30, 30, 5), strict=True):
        epochs.filter(*BAND, method="iir")
        rows = [np.flatnonzero(epochs.events[:, 2] == code) for code in (1, 2)]
        train[name] = epochs[np.concatenate([own[:n_each] for own in rows])]
        test[name] = epochs[np.concatenate([own[30:] for own in rows])]
    few, new = train["site_4"], test["site_4"]
    peer = tangent_space().fit(few.get_data(), few.events[:, 2])
    results = {"Tangent space, local": [peer.score(new.get_data(), new.events[:, 2])]}
    for name, options in {
        "Network, local": {"setting": "specific"},
        f"{FEDERATED}, mmd_weight=0": {"mmd_weight": 0},
        FEDERATED: {},
    }.items():
        model = FederatedTransferClassifier(random_state=seed, **options).fit(train)
        results[name] = [model.score({"site_4": new})]
        if model.mmd_curve_ is not None:
            features = list(model.transform(test).values())
            labels = [epochs.events[:, 2] for epochs in test.values()]
            pairs = [(a, b) for a in range(4) for b in range(a)]
            unseen = [
                class_mmd((features[a], features[b]), (labels[a], labels[b]))
                for a, b in pairs
            ]
            results[name] += [model.mmd_curve_[-1], np.mean(unseen)]
    return results


def transfer(n_jobs):
    runs = Parallel(n_jobs)(
        delayed(timed)(one_transfer_study, s) for s in range(100, 110)
    )
    table = {name: np.array([run[name] for run, _ in runs]) for name in runs[0][0]}
    local = table["Network, local"][:, 0]
    rows = []
    for name, values in table.items():
        gain = "" if name == "Network, local" else interval(values[:, 0] - local, "+")
        mmd = [f"{mean:.4f}" for mean in values[:, 1:].mean(axis=0)] or ["", ""]
        rows.append([name, interval(values[:, 0]), gain, *mmd])
    header = ["Method", "Accuracy, %", "Against the local network, points"]
    print_table([*header, "MMD², training", "MMD², new trials"], rows)


def one_fusion_study(seed):
    """Train on 400 trials, and test on 400 more."""
    data = simulate_eeg_fnirs(800, random_state=seed)
    data["eeg"].filter(*BAND, method="iir")
    results = {}
    for name, (modalities, options) in {
        "EEG alone": (["eeg"], {}),
        "HbO alone": (["hbo"], {}),
        "HbR alone": (["hbr"], {}),
        "Linear concatenation": (data, {"fusion": "concatenation"}),
        "Tensor fusion, EEG and HbO": (["eeg", "hbo"], {}),
        "Tensor fusion, rank 8": (data, {"rank": 8}),
        "Tensor fusion, full": (data, {}),
    }.items():
        model = TensorFusionClassifier(random_state=seed, **options)
        model.fit({key: data[key][:400] for key in modalities})
        results[name] = model.score({key: data[key][400:] for key in modalities})
    return results


def fusion(n_jobs):
    runs = Parallel(n_jobs)(
        delayed(timed)(one_fusion_study, s) for s in range(100, 108)
    )
    table = {name: [run[name] for run, _ in runs] for name in runs[0][0]}
    print_table(
        ["Method", "Accuracy, %", "Worst study, %"],
        [[name, interval(own), f"{100 * min(own):.1f}"] for name, own in table.items()],
    )


if __name__ == "__main__":
    parts = {"real": real, "transfer": transfer, "fusion": fusion}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", default="real", choices=parts)
    parser.add_argument("--n-jobs", type=int, default=2)
    options = parser.parse_args()
    mne.set_log_level("warning")
    parts[options.part](options.n_jobs)
