"""Accuracy of the decoders, on real motor imagery and on simulations.

python benchmarks/decoding.py              # ten PhysioNet subjects, left against right
python benchmarks/decoding.py transfer     # simulated sites, one with few trials
python benchmarks/decoding.py fusion       # simulated EEG and fNIRS

No decoder's settings were chosen on the real data; docs/companion-validation.md
says how they were.
"""

import argparse

import mne
import numpy as np
import torch
from joblib import Parallel, delayed
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from scipy import stats
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_limits
from workloads import print_table, real_subjects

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


def on_one_thread(function, *arguments):
    torch.set_num_threads(1)
    with threadpool_limits(1), mne.use_log_level("warning"):
        return function(*arguments)


def interval(values, sign=""):
    """Format a mean in percent, with its 95 % t interval."""
    values = 100 * np.asarray(values)
    half = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    mean, style = values.mean(), f"{sign}z.1f"
    return f"{mean:{style}} ({mean - half:{style}} to {mean + half:{style}})"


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
    subjects = {
        f"S{number:02}": epochs.pick(epochs.ch_names[::2])
        .filter(*BAND, method="iir")
        .crop(*WINDOW)
        for number, epochs in enumerate(real_subjects(), 1)
    }
    splitter = StratifiedKFold(N_FOLDS, shuffle=True, random_state=0)
    folds = {
        k: list(splitter.split(e.events, e.events[:, 2])) for k, e in subjects.items()
    }
    cnn = TensorCNNClassifier(range(8, 31, 2), sfreq=160.0, random_state=0)
    csp = mne.decoding.CSP(4, reg="oas")
    network = FederatedTransferClassifier(random_state=0)
    local = {
        "CSP + LDA": make_pipeline(csp, LinearDiscriminantAnalysis()),
        "Tangent space + logistic regression": tangent_space(),
        "CNN": cnn,
        "CNN with EMD augmentation": EMDAugmentedClassifier(cnn, random_state=0),
    }
    networks = {
        "Network, local": clone(network).set_params(setting="specific"),
        FEDERATED: network,
    }
    accuracies = {}
    with Parallel(n_jobs) as parallel:
        for name, model in (local | networks).items():
            if name in local:
                tasks = [
                    (within_subject, model, e, folds[k]) for k, e in subjects.items()
                ]
            else:
                splits = [{k: folds[k][i] for k in folds} for i in range(N_FOLDS)]
                tasks = [(across_subjects, model, subjects, one) for one in splits]
            results = parallel(delayed(on_one_thread)(*task) for task in tasks)
            if name in networks:
                results = np.sum(results, axis=0) / [len(e) for e in subjects.values()]
            accuracies[name] = np.array(results)
    rivals = [name for name in accuracies if name != FEDERATED]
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
    results = {"Tangent space, local": peer.score(new.get_data(), new.events[:, 2])}
    for name, options in {
        "Network, local": {"setting": "specific"},
        f"{FEDERATED}, mmd_weight=0": {"mmd_weight": 0},
        FEDERATED: {},
    }.items():
        model = FederatedTransferClassifier(random_state=seed, **options).fit(train)
        results[name] = model.score({"site_4": new})
    return results


def transfer(n_jobs):
    runs = Parallel(n_jobs)(
        delayed(on_one_thread)(one_transfer_study, s) for s in range(100, 110)
    )
    table = {name: np.array([run[name] for run in runs]) for name in runs[0]}
    local = table["Network, local"]
    rows = []
    for name, values in table.items():
        gain = "" if name == "Network, local" else interval(values - local, "+")
        rows.append([name, interval(values), gain])
    header = ["Method", "Accuracy, %", "Against the local network, points"]
    print_table(header, rows)


def one_fusion_study(seed):
    """Train on 400 trials, and test on 400 more."""
    data = simulate_eeg_fnirs(800, random_state=seed)
    data["eeg"].filter(*BAND, method="iir")
    results = {}
    for name, (modalities, options) in {
        "EEG alone": (["eeg"], {}),
        "HbO alone": (["hbo"], {}),
        "Linear concatenation": (data, {"fusion": "concatenation"}),
        "Tensor fusion": (data, {}),
    }.items():
        model = TensorFusionClassifier(random_state=seed, **options)
        model.fit({key: data[key][:400] for key in modalities})
        results[name] = model.score({key: data[key][400:] for key in modalities})
    return results


def fusion(n_jobs):
    runs = Parallel(n_jobs)(
        delayed(on_one_thread)(one_fusion_study, s) for s in range(100, 108)
    )
    table = {name: [run[name] for run in runs] for name in runs[0]}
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
