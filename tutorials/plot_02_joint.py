"""
One model for all sites
=======================

:class:`~mne_fcncp.JointNCP` finds the components that pooled data would give, from sums
over the sites, and tests at which sites each one is present. The epochs here are
simulated, so that the answer is known.
"""

# %%
# Fit
# ---
# Three sites have different caps, sampling rates and numbers of trials. All have two
# responses, the first and the third site have another, and each has one of its own.
# That makes six. The model is not told how many there are.

import mne

from mne_fcncp import JointNCP
from mne_fcncp.datasets import simulate_epochs

mne.set_log_level("warning")
sites = simulate_epochs(3, shared_by=[["site_1", "site_3"]], random_state=0).sites
model = JointNCP(random_state=0).fit(sites)
model.summary()[["kind", "peak_channel", "peak_frequency", "peak_time"]]

# %%
# Look
# ----
# Each row is a component. Its scalp map and its time-frequency map are common to the
# sites. Its strength is each subject's own. :doc:`/reading-components` explains the
# figure with real examples.

model.plot()

# %%
# Where is each response?
# -----------------------
# The test uses trials that were left out of the fit. True means that the site's own
# trials show the component. False does not prove that it is absent there.

model.presence_

# %%
# A lab that took no part
# -----------------------
# Another lab needs only the fitted model. Its subjects have the two responses that all
# sites share, and none of the others.

subjects = simulate_epochs(1, n_private=0, random_state=1).sites["site_1"]
model.find_presence(subjects)[["present", "p_value", "strength"]].round(3)
