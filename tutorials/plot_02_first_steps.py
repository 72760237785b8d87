"""
Both methods on simulated data
==============================

Three labs ran the same experiment with different caps, sampling rates and numbers of
trials. Which oscillatory responses do they have in common? The epochs here are
simulated, so that the answer is known and nothing is downloaded.
"""

# %%
# The data
# --------
# Each lab is a *site*, and the data are a dict with a list of subjects for each site. A
# subject is an :class:`mne.Epochs`, or the path of a file that holds one. All sites
# have a response at 6 Hz and 0.2 s and one at 20 Hz and 0.45 s. Each also has a
# response of its own.

import mne

from mne_fcncp import FCNCP, JointNCP
from mne_fcncp.datasets import simulate_epochs

mne.set_log_level("warning")
sites = simulate_epochs(n_sites=3, n_shared=2, n_private=1, random_state=0).sites
for name, subjects in sites.items():
    epochs = subjects[0]
    print(
        f"{name}: {len(subjects)} subjects, {len(epochs)} trials, "
        f"{len(epochs.ch_names)} channels, {epochs.info['sfreq']:g} Hz"
    )

# %%
# FCNCP: a model for each site
# ----------------------------
# Each site computes the inter-trial phase coherence of its epochs, and splits it into
# three *components*, each with a scalp map, a frequency profile and a time course.
# Those whose frequency and time profiles match across sites better than chance are
# *shared*. The fit never compares the scalp maps, so their likeness is independent
# evidence.

model = FCNCP(n_components=3, random_state=0).fit(sites)
model.plot()

# %%
# A site's own components begin with the shared ones. The *loadings* say in which
# subjects and conditions a response is strong. In a study across machines they stay at
# the site.

components = model.components_["site_1"]
components.plot()

# %%
# The numbers behind the figure are arrays, and a component converts to MNE's types.

print(components.factors["channel"].shape)
print(components.to_tfr(0))

# %%
# JointNCP: one model for all sites
# ---------------------------------
# If the sites agree to add up their scalp maps, they can fit a single model. It is not
# told that there are five responses. Each row has one scalp map for all sites, and
# every subject's strength. :doc:`/reading-components` explains the figure.

joint = JointNCP(random_state=0).fit(sites)
joint.plot()

# %%
# A test on trials that were left out of the fit says where each response is. True means
# that the site's own trials show it. False does not prove that it is absent there.

joint.presence_

# %%
# A lab that took no part needs only the fitted model. Its subjects have the two
# responses that all sites share, and none of the others.

subjects = simulate_epochs(1, n_private=0, random_state=1).sites["site_1"]
joint.find_presence(subjects)[["present", "p_value", "strength"]].round(3)
