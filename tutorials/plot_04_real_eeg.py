"""
Real EEG at two sites
=====================

Ten subjects of the PhysioNet EEG Motor Movement/Imagery Dataset (Schalk et al. 2004;
Goldberger et al. 2000; doi:10.13026/C28G6P; ODC-By 1.0) stand in for two labs of five.
At time 0 a target appears on the left or the right, and the subject imagines moving
that fist. The first run downloads about 80 MB.
"""

# %%
# Fit
# ---
# Phase locking to the cue is slow, so the frequencies are spaced logarithmically. With
# five subjects at a site we ask for only four components, and check them at the end.

import os

import mne
import numpy as np

from mne_fcncp import FCNCP, ITPC
from mne_fcncp.datasets import load_eegbci

mne.set_log_level("warning")
# Without this variable, the recordings go to MNE's data folder.
subjects = load_eegbci(range(1, 11), path=os.environ.get("MNE_FCNCP_TEST_DATA"))
sites = {"Lab A": subjects[:5], "Lab B": subjects[5:]}

measure = ITPC(np.geomspace(3, 30, 25), times=np.linspace(-0.2, 0.8, 51), debias=True)
model = FCNCP(n_components=4, measure=measure, n_resamples=5, random_state=0)
model.fit(sites)

# %%
# What the labs share
# -------------------
# Two shared responses below 8 Hz follow the cue. The later one is parietal in both
# labs, although channels were never coupled.
#
# Shared does not mean neural. The earlier response is strong at the sides of the
# forehead, and is probably in part a glance towards the target: these recordings were
# not cleaned of eye movements (see :doc:`/reading-components`). Also, both peak at
# 3 Hz, the lowest frequency analysed, so their true peaks may lie lower.

model.plot_shared()

# %%
# How sure is that?
# -----------------
# Each p-value is the chance of so good a match between profiles shifted at random.

print(model.p_values_.round(3))

# %%
# The correlations behind the match show why both modes count: most candidates are alike
# in frequency, and only their time courses tell them apart.

model.plot_correlations()

# %%
# One lab's components
# --------------------
# The subject loadings show that a few subjects carry each response. One private
# component is nearly flat over the head, time and frequency. It is not a response, but
# the small positive ITPC that noise has even after debiasing. The other is
# fronto-central. Lab B has such a response too, but it peaks earlier there, and the
# match does not beat chance: private means only "not shown to be shared".

model.components_["Lab A"].plot()

# %%
# Stability
# ---------
# A stability near 1 means that a component comes back from other random starts, or when
# the subjects are resampled. Resampling is usually the harder test. Below 0.7, the
# report warns that a component does not reproduce.

columns = ["kind", "peak_channel", "restart_stability", "resample_stability"]
model.summary()[columns].round(2)
