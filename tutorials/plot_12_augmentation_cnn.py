"""
EMD augmentation and a tensor CNN
=================================

A convolutional neural network (CNN) classifies the time-frequency maps of real motor
imagery, and empirical mode decomposition (EMD) makes more training trials for it. This
needs the extra ``decoding``. The recordings are from the PhysioNet EEG Motor
Movement/Imagery Dataset (Schalk et al. 2004; doi:10.13026/C28G6P; ODC-By 1.0).
"""

# %%
# The data
# --------
# One subject, who is easier to decode than most, imagines moving the left or the right
# fist. Five channels over the motor cortex keep this example quick.

import os

import matplotlib.pyplot as plt
import mne
import numpy as np
from sklearn.model_selection import StratifiedKFold, cross_val_score

from mne_fcncp.datasets import load_eegbci
from mne_fcncp.decoding import (
    EMDAugmentedClassifier,
    TensorCNNClassifier,
    empirical_modes,
    recombine_modes,
)

mne.set_log_level("warning")
(epochs,) = load_eegbci(7, path=os.environ.get("MNE_FCNCP_TEST_DATA"))
epochs.pick(["C3", "CP3", "Cz", "C4", "CP4"])
epochs = epochs.filter(7, 35, method="iir").crop(0.5, 2.5)

# %%
# An artificial trial
# -------------------
# EMD splits a signal into modes, from fast to slow, and a remainder. An artificial
# trial takes each from another trial of one class.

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
# Cross-validation
# ----------------
# Never make artificial trials first and split afterwards: parts of the test trials
# would be in the training set. :class:`~mne_fcncp.decoding.EMDAugmentedClassifier`
# makes them inside ``fit``, from that fold's training trials alone.

cnn = TensorCNNClassifier(range(8, 31, 2), n_filters=16, n_steps=100, random_state=0)
augmented = EMDAugmentedClassifier(cnn, ratio=2, random_state=0)
y = epochs.events[:, 2]
folds = StratifiedKFold(3, shuffle=True, random_state=0)
for name, model in {"CNN": cnn, "CNN with augmentation": augmented}.items():
    print(f"{name}: {cross_val_score(model, epochs, y, cv=folds).mean():.0%} correct")

# %%
# With 45 trials, each one is worth two percentage points, so a difference here says
# little. :doc:`/companion-validation` has ten subjects. As a control, we shuffle the
# labels. With so few trials, chance then gives between about 35% and 65%.

shuffled = np.random.default_rng(0).permutation(y)
print(f"Shuffled: {cross_val_score(augmented, epochs, shuffled, cv=folds).mean():.0%}")
