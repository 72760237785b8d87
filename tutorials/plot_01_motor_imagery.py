"""
Motor imagery at three sites
============================

This is the :doc:`first analysis </first-analysis>` as a script, with a closer look at
each step. The recordings are ten subjects of the PhysioNet EEG Motor Movement/Imagery
Dataset (Schalk et al. 2004; Goldberger et al. 2000; doi:10.13026/C28G6P; ODC-By 1.0),
treated as if they came from three labs with 64, 32 and 19 electrodes.
"""

# %%
# The response to the cue
# -----------------------
# ``FCNCP`` decomposes each lab's phase coherence, and couples the components whose
# frequency profiles and time courses match.

import os

import matplotlib.pyplot as plt
import mne

from mne_fcncp import ERSP, FCNCP, JointNCP
from mne_fcncp.datasets import load_eegbci_sites
from mne_fcncp.evaluation import Regions, compare_conditions, grand_average

mne.set_log_level("warning")
# Without this variable, the recordings go to MNE's data folder.
sites = load_eegbci_sites(os.environ.get("MNE_FCNCP_TEST_DATA"))

model = FCNCP(random_state=0).fit(sites)
model.plot()

# %%
# Are the labs comparable? They are here, as they are really one. A late trigger would
# show as a lag, though with so weak a response only a large one: see its margin.

model.site_checks_[["lag", "lag_margin", "sfreq", "reference", "channels"]].round(2)

# %%
# The desynchronisation
# ---------------------
# ``JointNCP`` fits one model to all labs' subjects, with common scalp maps. On the
# change of power from baseline it finds a slow increase after the cue, strongest at the
# sides of the forehead, and a decrease in the beta band over the centre of the head.

ersp = ERSP()
joint = JointNCP(measure=ersp, random_state=0).fit(sites)
joint.plot()

# %%
# The grand averages need no components. They are MNE's objects, so MNE plots them. In
# the mu band, power falls most on the side opposite the hand.

averages = grand_average(ersp, sites)
mu = {"fmin": 10, "fmax": 14, "tmin": 0.5, "tmax": 2.5, "vlim": (-2, 2)}
figure, axes = plt.subplots(1, 2, figsize=(6, 2.5), layout="constrained")
for ax, (hand, tfr) in zip(axes, averages.tfr.items(), strict=True):
    tfr.plot_topomap(**mu, units="dB", cbar_fmt="%.1f", axes=ax, show=False)
    ax.set_title(f"{hand.capitalize()} hand")

# %%
# The lateralisation
# ------------------
# A region is a hypothesis, so name it before you look at your data. This one is that
# of the literature on motor imagery.

motor = {"channels": {"C3": 1, "C4": -1}, "fmin": 8, "fmax": 26}
motor |= {"tmin": 0.5, "tmax": 2.5}
hand = compare_conditions(Regions(ersp, {"motor": motor}), sites, ["left", "right"])
hand.plot()
hand.table[["estimate", "ci_low", "ci_high", "statistic", "p_corrected"]].round(3)

# %%
# Without a hypothesis, test the whole map. It shows that left and right differ, and
# not where.

anywhere = compare_conditions(ersp, sites, ["left", "right"])
anywhere.plot()
anywhere.table.round(3)

# %%
# The eyes
# --------
# That difference need not come from the brain. The subjects look at the target, and
# the voltage between the sides of the forehead follows their gaze. This is also
# probably the slow increase above, and part of the response to the cue. Only
# :doc:`cleaning </preprocessing>` would tell.

figure, ax = plt.subplots(figsize=(6, 2.5), layout="constrained")
for side, evoked in averages.evoked.items():
    f7, f8 = evoked.apply_baseline((None, 0)).get_data(["F7", "F8"], units="uV")
    ax.plot(evoked.times, f7 - f8, label=f"Target on the {side}")
ax.set(xlabel="Time (s)", ylabel="F7 minus F8 (µV)")
figure.legend(loc="outside upper center", ncols=2)

# %%
# The report
# ----------
# Averages, and tests of regions or of the map, go with any model. Call the report's
# ``save`` to write it as one HTML file.

tests = {"Lateralisation": hand, "Anywhere": anywhere}
report = model.report(tests=tests, averages=averages)
