"""
Tensor fusion of EEG and fNIRS
==============================

Some states show only in how two signals go together. Tensor fusion classifies the
outer product of each modality's features, and so can see them. This needs the extra
``decoding``. The data are simulated: the method has not been tested here on a real
simultaneous recording.
"""

# %%
# The data
# --------
# In each trial the mu rhythm weakens in one hemisphere, and the haemodynamic response
# rises in one. The class is whether these are the same hemisphere. Every modality has
# its own channels, sampling rate and time window.

import matplotlib.pyplot as plt
import mne
import numpy as np
from sklearn.model_selection import train_test_split

from mne_fcncp.decoding import TensorFusionClassifier, pair_trials, simulate_eeg_fnirs

mne.set_log_level("warning")
data = simulate_eeg_fnirs(600, random_state=0)
data["eeg"].filter(7, 35, method="iir")
for name, epochs in data.items():
    print(f"{name}: {len(epochs.ch_names)} channels at {epochs.info['sfreq']:g} Hz")

# %%
# From a real fNIRS recording, convert to haemoglobin with
# :func:`mne.preprocessing.nirs.beer_lambert_law`, cut epochs at the EEG's events, and
# pass ``epochs.copy().pick("hbo")`` and ``epochs.copy().pick("hbr")``.
#
# Fusion and its baselines
# ------------------------
# :func:`~mne_fcncp.decoding.pair_trials` checks that the modalities hold the same
# trials, and bundles them so that scikit-learn can split them.

candidates = {
    "EEG alone": ({"eeg": data["eeg"]}, "tensor"),
    "HbO alone": ({"hbo": data["hbo"]}, "tensor"),
    "Concatenation": (data, "concatenation"),
    "Tensor fusion": (data, "tensor"),
}
scores = {}
for name, (modalities, fusion) in candidates.items():
    trials = pair_trials(modalities)
    train, test = train_test_split(trials, test_size=200, random_state=0)
    model = TensorFusionClassifier(fusion=fusion, n_steps=200, random_state=0).fit(
        train
    )
    scores[name] = 100 * model.score(test)
    print(f"{name}: {scores[name]:.0f}% correct")

# %%
# Why it works
# ------------
# The left panel shows each trial's asymmetry between the hemispheres, in the EEG and in
# oxygenated haemoglobin (HbO). Neither tells the classes apart, and no straight line
# does. The sign of their product does, and tensor fusion sees every such product.

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
power = data["eeg"].get_data(["C3", "C4"]).var(axis=2)
eeg = 10 * np.log10(power[:, 0] / power[:, 1])
level = 1e6 * data["hbo"].get_data(tmin=3, tmax=8).mean(axis=2)
hbo = level[:, :3].mean(axis=1) - level[:, 3:].mean(axis=1)
for (name, code), marker in zip(data["eeg"].event_id.items(), "ox", strict=True):
    chosen = data["eeg"].events[:, 2] == code
    left.scatter(eeg[chosen], hbo[chosen], s=10, marker=marker, label=name)
left.set(xlabel="EEG power, C3 over C4 (dB)", ylabel="HbO, left minus right (µM)")
left.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
right.barh(list(scores), list(scores.values()), color="0.6")
right.axvline(50, color="k", linestyle="--", linewidth=1)
right.set(xlabel="Accuracy on unseen trials (%)", xlim=(0, 100))
right.invert_yaxis()
plt.show()
