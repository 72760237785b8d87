"""
Decoding across sites
=====================

A new lab has ten labelled trials of motor imagery, too few to train a decoder. Two
other labs have more trials and other caps, and are not allowed to share recordings.
Federated transfer learning lets the new lab profit from them. This needs the extra
``decoding``.
"""

# %%
# The data
# --------
# Each simulated site has its own cap, head and background activity. Most of the new
# site's trials are set aside, to measure how well its decoder does.

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
from sklearn.base import clone

from mne_fcncp.decoding import (
    FederatedTransferClassifier,
    read_decoder,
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
# ten. Each site has its own matrices for the reduction, and they stay with it.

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
# Save it, or run it across machines
# ----------------------------------
# The file is HDF5, with nothing pickled. ``transport="socket"`` rehearses the same fit
# with a process for each site, and a study file with a ``[transfer]`` table runs it on
# separate machines: see :doc:`/transfer`.

with tempfile.TemporaryDirectory() as folder:
    federated.save(Path(folder) / "imagery-decoder.h5")
    restored = read_decoder(Path(folder) / "imagery-decoder.h5")
print(restored.predict(test[:5], sites="site_3"))
