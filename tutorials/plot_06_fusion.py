"""
Fuse subjects, and EEG with MEG
===============================

The *coupled generator* finds components of evoked responses. Each component is built
from the same time points in every subject and every kind of sensor (*modality*), but
has its own scalp map and time course in each. We fit it to ten subjects' EEG, and then
to simulated EEG and MEG. There, a second model finds an oscillation that averaging
hides. :doc:`/fusion` has the details.
"""

# %%
# Ten subjects' responses to a cue
# --------------------------------
# The data are from the PhysioNet EEG Motor Movement/Imagery Dataset (Schalk et al.
# 2004). A target appears on the left or right at time zero. The model does not centre
# the data, so we correct the baseline.

import os

import mne
import numpy as np

from mne_fcncp.datasets import load_eegbci
from mne_fcncp.fusion import CoupledGenerator, CoupledMatrixTensor, SplitHalfSearch

mne.set_log_level("WARNING")
subjects = [
    epochs.crop(-0.2, 0.795).resample(80, method="polyphase").apply_baseline((None, 0))
    for epochs in load_eegbci(range(1, 11), path=os.environ.get("MNE_FCNCP_TEST_DATA"))
]

# %%
# Choose the number of components and the penalties
# -------------------------------------------------
# Each candidate is fitted to half of the trials and has to predict the other half. A
# loss of 1 is no better than predicting zero. With about ten trials in each average,
# most of the loss is the held-out half's own noise. The grid is small, to be quick.
# With ``"group"`` all subjects have the same time courses, and with
# ``"multimodal_multisubject"`` each has their own.

axes, searches = None, {}
for formulation in ("group", "multimodal_multisubject"):
    searches[formulation] = SplitHalfSearch(
        CoupledGenerator(formulation=formulation, window=(0, None), tol=1e-6),
        n_components=[1, 2, 3, 4, 6],
        l1=[1e-4, 1e-3],
        l2=[1e-2, 1e-1],
        random_state=0,
    ).fit(subjects)
    (axes,) = searches[formulation].plot(axes=axes, show=False).axes
    print(formulation, searches[formulation].best_params_)

# %%
# Both searches choose the largest values of this grid, so a real analysis would widen
# it. The curves level off at three or four components, which would do as well.
#
# The generator (top) says which time points make each component. The mixing is each
# component's time course. Mixing and maps are averaged over subjects here;
# ``plot(subject=3)`` shows one subject's. The strongest components, with opposite
# signs at the two temples, look like eye movements towards the target
# (:term:`model-labelled`). In a study of the brain's response, remove those first. The
# table gives the share of each subject's response that the model explains.

model = searches["multimodal_multisubject"].best_estimator_
model.plot()
model.explained_

# %%
# EEG and MEG together
# --------------------
# We simulate three dipoles in a spherical head. Two respond at 0.1 and 0.25 s. The
# third gives a 20 Hz burst at 0.5 s, with another phase in every trial.

meg = mne.channels.read_meg_canonical_info("neuromag")
meg = mne.pick_info(meg, mne.pick_types(meg, meg="mag"))
montage = mne.channels.make_standard_montage("biosemi32")
info = mne.create_info(
    meg.ch_names + montage.ch_names, 100.0, ["mag"] * 102 + ["eeg"] * 32
).set_montage(montage)
for channel, sensor in zip(info["chs"], meg["chs"], strict=False):
    channel.update(loc=sensor["loc"], coil_type=sensor["coil_type"])
info["dev_head_t"] = mne.transforms.Transform("meg", "head")
info["dev_head_t"]["trans"][2, 3] = 0.04

positions = [[0.0, -0.05, 0.06], [0.05, 0.0, 0.06], [-0.035, 0.01, 0.09]]
orientations = [[1.0, 0, 0], [0, 0, 1.0], [0, 1.0, 0]]
dipoles = mne.Dipole(np.arange(3.0), positions, np.ones(3), orientations, np.ones(3))
sphere = mne.make_sphere_model((0, 0, 0.04), 0.095)
gain = mne.make_forward_dipole(dipoles, sphere, info)[0]["sol"]["data"]

rng = np.random.default_rng(0)
times = np.arange(-30, 90) / 100
bumps = np.exp(-(((times - np.c_[[0.1, 0.25, 0.5]]) / np.c_[[0.03, 0.05, 0.1]]) ** 2))
sources = np.tile(4e-8 * bumps, (60, 1, 1))
sources[:, 2] *= np.cos(2 * np.pi * (20 * times + rng.random((60, 1))))
noise = np.c_[[3e-14] * 102 + [1e-6] * 32] * rng.standard_normal((60, 134, len(times)))
epochs = mne.EpochsArray(gain @ sources + noise, info, tmin=times[0])

# %%
# Channel types are the modalities. They share the generator, and each has its own maps.

CoupledGenerator(2, l1=3e-3, window=(0, None)).fit({"one": {"Cue": epochs}}).plot()

# %%
# The burst is not in the average, but it is in the trials' power. The EEG tensor gives
# its frequency, and the shared time course ties the MEG map to it.

fusion = CoupledMatrixTensor(3, freqs=np.arange(6, 31), random_state=0).fit(epochs)
fusion.plot()
fusion.weights_
