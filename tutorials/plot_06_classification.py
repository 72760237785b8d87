"""
Classification
==============

The estimators are scikit-learn transformers, so inside a ``Pipeline`` they are fitted
on training data only. The recordings are from the PhysioNet EEG Motor Movement/Imagery
Dataset (Schalk et al. 2004; Goldberger et al. 2000; doi:10.13026/C28G6P; ODC-By 1.0),
in which subjects imagine moving the left or the right fist. The first run downloads
about 8 MB.
"""

# %%
# Over trials
# -----------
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
# Over subjects, across sites
# ---------------------------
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
