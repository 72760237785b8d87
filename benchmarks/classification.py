"""Imagined left against right fist, cross-validated, beside baselines and chance."""

import argparse

import mne
import numpy as np
from mne.decoding import CSP
from scipy.stats import sem
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from workloads import print_table, real_subjects

from mne_fcncp import FCNCP, NCP, TrialPower

# From 0.5 s, after the response to the target, which appears on the side of the fist.
MEASURE = TrialPower(range(8, 31, 2), times=np.arange(0.5, 2.51, 0.25))
N_FOLDS = 5


def log_features(features):
    """Take logarithms of loadings, which may be 0, each trial on its own."""
    return np.log(features + 0.01 * features.mean(axis=1, keepdims=True))


def band_power(amplitudes):
    return np.log((amplitudes.data**2).mean(axis=(2, 3)))


def fit_federation(by_subject, seed):
    """Return the transform of two sites, each with the trials of half the subjects."""
    half = len(by_subject) // 2
    sites = [np.concatenate(part) for part in (by_subject[:half], by_subject[half:])]
    model = FCNCP(6, 3, coupled_modes=(2, 3), tol=1e-6, random_state=seed).fit(sites)
    return lambda trials: log_features(model.transform(trials))


def accuracies(train, test, train_labels, test_labels):
    """Return the share of ``test`` that is right, for each row of labels."""
    scaler = StandardScaler().fit(train)
    train, test = scaler.transform(train), scaler.transform(test)
    return [
        LogisticRegression(max_iter=1000).fit(train, known).score(test, hidden)
        for known, hidden in zip(train_labels, test_labels, strict=True)
    ]


def within_subjects(subjects, amplitudes, labels, seed):
    """Test on each fifth of a subject's trials. No step is fitted on that fifth."""
    folds = [list(KFold(N_FOLDS).split(trials)) for trials in amplitudes]
    filtered = [s.copy().filter(8, 30).crop(0.5, 2.5).get_data() for s in subjects]
    results = {}
    for fold in zip(*folds, strict=True):
        training = [
            a.data[train] for a, (train, _) in zip(amplitudes, fold, strict=True)
        ]
        federated = fit_federation(training, seed)
        for n, (train, test) in enumerate(fold):
            trials, y = amplitudes[n], labels[n]
            ncp = NCP(10, tol=1e-6, random_state=seed).fit(trials[train])
            features = {
                "NCP loadings": log_features(ncp.transform(trials)),
                "FCNCP maps": federated(trials.data),
                "Baseline: band power": band_power(trials),
            }
            scores = {
                name: accuracies(x[train], x[test], y[:, train], y[:, test])
                for name, x in features.items()
            }
            few = y[:4]  # CSP learns from the labels, so each shuffle is a new fit
            scores["Baseline: CSP"] = spatial_patterns(filtered[n], few, train, test)
            for name, score in scores.items():
                results.setdefault(name, {}).setdefault(n, []).append(score)
    return {name: np.mean([*by.values()], axis=1) for name, by in results.items()}


def spatial_patterns(data, labels, train, test):
    model = make_pipeline(
        CSP(4, reg=0.01, rank="full", log=True), LinearDiscriminantAnalysis()
    )
    return [model.fit(data[train], y[train]).score(data[test], y[test]) for y in labels]


def describe(scores):
    """Return the cells for (n_subjects, 1 + n_shuffles) accuracies."""
    true, shuffled = scores[:, 0], scores[:, 1:].mean(axis=0)
    return [
        f"{true.mean():.3f} ± {sem(true):.3f}",
        f"{true.min():.2f} to {true.max():.2f}",
        f"{shuffled.mean():.3f}",
        f"{shuffled.max():.3f} ({len(shuffled)})",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shuffles", type=int, default=20)
    parser.add_argument("--seed", type=int, default=7000)
    arguments = parser.parse_args()
    mne.set_log_level("error")
    rng, subjects = np.random.default_rng(arguments.seed), real_subjects()
    labels = [  # by subject: the true labels, then the shuffled ones
        np.array([y, *(rng.permutation(y) for _ in range(arguments.shuffles))])
        for y in (subject.events[:, 2] for subject in subjects)
    ]
    # A trial's amplitude depends on that trial alone, so it is computed once.
    amplitudes = [np.sqrt(MEASURE.fit_transform(subject)) for subject in subjects]
    results = within_subjects(subjects, amplitudes, labels, arguments.seed)
    header = ["Accuracy ± SE", "By subject", "Shuffled: mean", "Highest (of)"]
    rows = [[name, *describe(scores)] for name, scores in results.items()]
    print_table(["Features", *header], rows)
    majority = np.mean([max(np.mean(y[0] == c) for c in (1, 2)) for y in labels])
    print(f"\nAlways answering a subject's commoner class gives {majority:.3f}.")


if __name__ == "__main__":
    main()
