"""
Classify trials and subjects
============================

The estimators are scikit-learn transformers, so inside a ``Pipeline`` they are fitted
on training data only. The recordings are from the PhysioNet EEG Motor Movement/Imagery
Dataset (Schalk et al. 2004; Goldberger et al. 2000; doi:10.13026/C28G6P; ODC-By 1.0),
in which subjects imagine moving the left or the right fist. The first run downloads
about 8 MB. The part on neural networks needs the extra ``decoding``.
"""

# %%
# Components as features
# ----------------------
# ``TrialPower`` turns epochs into a tensor of trials, and ``NCP`` turns each trial into
# a few loadings. Square roots keep a few strong trials from dominating the fit. The fit
# does not see the labels and spends its components on whatever is strongest, so it gets
# the channels over the motor cortex only. Subject 7 is among the easiest to classify.
# Over :doc:`ten subjects </validation>`, the loadings do no better than band power.

import os

import matplotlib.pyplot as plt
import mne
import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold, StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from mne_fcncp import FCNCP, ITPC, NCP, TrialPower
from mne_fcncp.datasets import add_response, load_eegbci, simulate_epochs
from mne_fcncp.decoding import (
    EMDAugmentedClassifier,
    TensorCNNClassifier,
    empirical_modes,
    recombine_modes,
)

mne.set_log_level("warning")
# Without this variable, the recordings go to MNE's data folder.
(epochs,) = load_eegbci(7, path=os.environ.get("MNE_FCNCP_TEST_DATA"))
hands = epochs.events[:, 2]

# A trial's power depends on that trial alone, so it can be computed before splitting.
motor = [f"{row}{place}" for row in ("FC", "C", "CP") for place in "531z246"]
power = TrialPower(range(8, 31, 2), times=np.arange(0.5, 2.51, 0.25), picks=motor)
trials = np.sqrt(power.fit_transform(epochs)).to_numpy()

decomposed = make_pipeline(
    NCP(10, n_init=1, tol=1e-6, random_state=0), StandardScaler(), LogisticRegression()
)
band_power = make_pipeline(
    FunctionTransformer(lambda x: np.log(np.mean(x**2, axis=(2, 3)))),
    StandardScaler(),
    LogisticRegression(),
)
shuffled = np.random.default_rng(0).permutation(hands)
scores = {
    "NCP loadings": cross_val_score(decomposed, trials, hands, cv=KFold(5)),
    "Band power": cross_val_score(band_power, trials, hands, cv=KFold(5)),
    "NCP, shuffled labels": cross_val_score(decomposed, trials, shuffled, cv=KFold(5)),
}

figure, ax = plt.subplots(figsize=(5, 3), layout="constrained")
ax.bar(list(scores), [folds.mean() for folds in scores.values()], color="#56B4E9")
for position, folds in enumerate(scores.values()):
    ax.plot(position + np.linspace(-0.2, 0.2, len(folds)), folds, "k.")
ax.axhline(0.5, color="k", linestyle="--", linewidth=0.8)
ax.set(
    ylabel="Accuracy", ylim=(0, 1.05), title="Mean, folds (dots) and chance (dashed)"
)
plt.show()

# %%
# A network with artificial trials
# --------------------------------
# A convolutional neural network (CNN) can classify the time-frequency maps directly,
# but has few trials to learn from. Empirical mode decomposition (EMD) makes more. It
# splits a signal into modes, from fast to slow, and a remainder. An artificial trial
# takes each from another trial of one class. Five channels keep this example quick.

epochs.pick(["C3", "CP3", "Cz", "C4", "CP4"])
epochs = epochs.filter(7, 35, method="iir").crop(0.5, 2.5)
modes = empirical_modes(epochs["left"], n_modes=4)
donors = [3, 0, 7, 12, 5]
(artificial,) = recombine_modes(modes, [donors])

names = ["Mode 1", "Mode 2", "Mode 3", "Mode 4", "Remainder"]
figure, axes = plt.subplots(
    6, sharex=True, sharey=True, figsize=(7, 6), layout="constrained"
)
for mode, (name, donor) in enumerate(zip(names, donors, strict=True)):
    axes[mode].plot(epochs.times, 1e6 * modes[donor, mode, 0], linewidth=0.8)
    axes[mode].set_title(f"{name} of trial {donor}", loc="left", size="medium")
axes[-1].plot(epochs.times, 1e6 * artificial[0], color="k", linewidth=0.8)
axes[-1].set_title("Their sum: an artificial trial", loc="left", size="medium")
axes[-1].set_xlabel("Time (s)")
figure.supylabel("Amplitude at C3 (µV)", size="medium")
plt.show()

# %%
# Never make artificial trials first and split afterwards: parts of the test trials
# would be in the training set. :class:`~mne_fcncp.decoding.EMDAugmentedClassifier`
# makes them inside ``fit``, from that fold's training trials alone.

cnn = TensorCNNClassifier(range(8, 31, 2), n_filters=16, n_steps=100, random_state=0)
augmented = EMDAugmentedClassifier(cnn, ratio=2, random_state=0)
folds = StratifiedKFold(3, shuffle=True, random_state=0)
for name, model in {"CNN": cnn, "CNN with augmentation": augmented}.items():
    accuracy = cross_val_score(model, epochs, hands, cv=folds)
    print(f"{name}: {accuracy.mean():.0%} correct")

# %%
# With 45 trials, each one is worth two percentage points, so a difference here says
# little. :doc:`/companion-validation` has ten subjects. As a control, we shuffle the
# labels. With so few trials, chance then gives between about 35% and 65%.

print(f"Shuffled: {cross_val_score(augmented, epochs, shuffled, cv=folds).mean():.0%}")

# %%
# Classify subjects across sites
# ------------------------------
# ``FCNCP.transform`` gives a row per subject: a map over conditions and channels for
# each shared component. Pass the subjects as one list, and their sites as a fit
# parameter, which scikit-learn splits along with them. In this simulated study, every
# second subject has a weaker 6 Hz response at the front of the head.

study = simulate_epochs(
    2, 1, 0, 8, n_trials=20, sfreq=80.0, montage="biosemi16", random_state=0
)
subjects = [subject for site in study.sites.values() for subject in site]
sites = np.repeat(list(study.sites), 8)
is_control = np.arange(16) % 2 == 0
topography = 4e-6 * study.truth["site_1"]["channel"][:, 0]  # V
subjects = [
    add_response(subject, 6.0, 0.2, topography) if control else subject
    for subject, control in zip(subjects, is_control, strict=True)
]

measure = ITPC(range(4, 15), times=np.linspace(-0.1, 0.6, 15), debias=True)
pipeline = make_pipeline(
    FCNCP(2, 1, measure=measure, random_state=0), StandardScaler(), LogisticRegression()
)
accuracy = cross_val_score(
    pipeline,
    subjects,
    is_control,
    cv=StratifiedKFold(4),
    params={"fcncp__sites": sites},
)
print(f"Accuracy on unseen subjects: {accuracy.mean():.2f}")

# %%
# The decomposition is federated, but this classifier sees all subjects' features.
# Across machines, each site would train its own on the maps of its subjects.
