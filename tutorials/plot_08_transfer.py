"""
Decode across sites and modalities
==================================

Two classifiers combine data that do not fit into one array: the trials of labs with
different caps, and EEG with fNIRS. Both need the extra ``decoding``, and the data here
are simulated. :doc:`/decoding` has the details.
"""

# %%
# A lab with few trials
# ---------------------
# A new lab has ten labelled trials of motor imagery, too few to train a decoder. Two
# other labs have more trials and other caps, and are not allowed to share recordings.
# We set most of the new lab's trials aside, to measure how well its decoder does.

import matplotlib.pyplot as plt
import mne
import numpy as np
from sklearn.base import clone
from sklearn.model_selection import train_test_split

from mne_fcncp.decoding import (
    FederatedTransferClassifier,
    TensorFusionClassifier,
    pair_trials,
    simulate_eeg_fnirs,
    simulate_imagery,
)

mne.set_log_level("warning")
caps = ["biosemi32", "biosemi64", "biosemi16"]
sites = simulate_imagery(3, [80, 80, 210], montage=caps, effect=0.5, random_state=0)
test = sites["site_3"][10:]
sites["site_3"] = sites["site_3"][:10]

# %%
# Alone, and together
# -------------------
# Each site reduces its trials' covariance matrices, step by step, to a size that is
# common to all. ``dims`` gives the size after each step, and the last can be no larger
# than the smallest cap. Labels come from each site's ``event_id``. We train the new
# site alone, and then with the others. By default, a penalty on the maximum mean
# discrepancy (MMD) makes the sites' features alike, so we also try it without.

federated = FederatedTransferClassifier((24, 12), band=(7, 35), random_state=0)
alone = clone(federated).set_params(setting="specific")
unaligned = clone(federated).set_params(mmd_weight=0)
for name, model in {
    "alone": alone,
    "no MMD": unaligned,
    "federated": federated,
}.items():
    print(f"{name}: {model.fit(sites).score(test, sites='site_3'):.0%} correct")

# %%
# The gain in this one study is small. :doc:`/companion-validation` measures it over
# many. Each site has its own matrices for the reduction, and they stay with it.

for site, maps in federated.maps_.items():
    print(site, [layer.shape for layer in maps])

# %%
# What the sites share
# --------------------
# The classifier layer is common to all, so the new site's unseen trials are scored
# on the same axis as the other sites' training trials. The MMD measures how far a
# class at one site lies from that class at the others.

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
left.plot(federated.mmd_curve_, color="k", label="With the MMD term")
left.plot(unaligned.mmd_curve_, color="k", linestyle="--", label="Without")
left.set(xlabel="Round", ylabel="Squared MMD of training trials", ylim=(0, None))
left.legend()

shown = sites | {"site_3": test}
rng = np.random.default_rng(0)
for row, (site, probabilities) in enumerate(federated.predict_proba(shown).items()):
    for name, marker in (("left", "<"), ("right", ">")):
        chosen = shown[site].events[:, 2] == shown[site].event_id[name]
        right.scatter(
            probabilities[chosen, 1],
            row + rng.uniform(-0.3, 0.3, chosen.sum()),
            s=12,
            marker=marker,
            color="C0" if name == "left" else "C1",
            label=name if row == 0 else None,
        )
right.set_yticks(range(3), ["site_1, training", "site_2, training", "site_3, unseen"])
right.set(xlabel='Probability of "right"', xlim=(0, 1))
right.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
plt.show()

# %%
# Tensor fusion of EEG and fNIRS
# ------------------------------
# Some states show only in how two signals go together. Here, in each trial the mu
# rhythm weakens in one hemisphere, and the haemodynamic response rises in one. The
# class is whether these are the same hemisphere. Every modality has its own channels,
# sampling rate and time window.

data = simulate_eeg_fnirs(600, random_state=0)
data["eeg"].filter(7, 35, method="iir")
for name, epochs in data.items():
    print(f"{name}: {len(epochs.ch_names)} channels at {epochs.info['sfreq']:g} Hz")

# %%
# From a real fNIRS recording, convert to haemoglobin with
# :func:`mne.preprocessing.nirs.beer_lambert_law`, cut epochs at the EEG's events, and
# pass ``epochs.copy().pick("hbo")`` and ``epochs.copy().pick("hbr")``.
#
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
    model = TensorFusionClassifier(fusion=fusion, n_steps=200, random_state=0)
    scores[name] = 100 * model.fit(train).score(test)
    print(f"{name}: {scores[name]:.0f}% correct")

# %%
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
