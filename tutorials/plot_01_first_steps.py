"""
First steps with FCNCP
======================

Two labs ran the same experiment with different caps, sampling rates and numbers of
trials. Which oscillatory responses do they have in common? The epochs here are
simulated, so that the answer is known.
"""

# %%
# The data
# --------
# Each lab is a *site*, and the data are a dict with a list of subjects for each site. A
# subject is an :class:`mne.Epochs`, or the path of a file that holds one. Both sites
# have a response at 6 Hz and 0.2 s and one at 20 Hz and 0.45 s. Each also has a
# response of its own.

import tempfile
from pathlib import Path

import mne
import numpy as np

from mne_fcncp import FCNCP, ITPC, read_fcncp
from mne_fcncp.datasets import simulate_epochs

mne.set_log_level("warning")
sites = simulate_epochs(n_sites=2, n_shared=2, n_private=1, random_state=0).sites
for name, subjects in sites.items():
    epochs = subjects[0]
    print(
        f"{name}: {len(subjects)} subjects, {len(epochs)} trials, "
        f"{len(epochs.ch_names)} channels, {epochs.info['sfreq']:g} Hz"
    )

# %%
# Fit
# ---
# The *measure* computes inter-trial phase coherence (ITPC) from each site's epochs. The
# result is a *tensor*: an array of subject, condition, channel, frequency and time.
# Debiasing removes the ITPC that noise alone has, which depends on the number of
# trials. Each site then splits its tensor into three *components*, each with a scalp
# map, a frequency profile and a time course. Those whose frequency and time profiles
# match across sites better than chance are *shared*.

measure = ITPC(freqs=range(4, 37), times=np.linspace(-0.2, 1, 61), debias=True)
model = FCNCP(n_components=3, n_shared="auto", measure=measure, random_state=0)
model.fit(sites)

# %%
# What is shared
# --------------
# A shared component has one time-frequency pattern and, at each site, a topography on
# that site's own cap. The fit never compares topographies, so their likeness is
# independent evidence.

model.plot_shared()

# %%
# One site's components
# ---------------------
# Shared components come first, and private ones follow. The *loadings* say in which
# subjects and conditions a response is strong. In a study across machines they stay at
# the site.

components = model.components_["site_1"]
components.plot()

# %%
# The numbers behind the figure are arrays, and a component converts to MNE's types.

print(components.factors["channel"].shape)
print(components.to_tfr(0))

# %%
# Save
# ----
# The model goes into one HDF5 file. ``model.report()`` gathers the figures, the tables
# and a methods paragraph in an :class:`mne.Report`.

with tempfile.TemporaryDirectory() as folder:
    fname = Path(folder) / "study-fcncp.h5"
    model.save(fname)
    print(read_fcncp(fname).n_shared_)
