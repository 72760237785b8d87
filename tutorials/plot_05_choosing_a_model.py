"""
Choosing and testing a model
============================

A reviewer will ask how many components there are, which are really shared, whether they
are stable, and whether conditions or groups differ. Each takes one call. The study here
is simulated, so the answers are known: each site has three components, two shared.
"""

# %%
# How many components?
# --------------------
# The number of components is called the *rank*. Each site tries several ranks on its
# own data, and sends nothing. :doc:`/model-selection` explains the columns.

import mne
import numpy as np

from mne_fcncp import FCNCP
from mne_fcncp.datasets import simulate_tensors
from mne_fcncp.evaluation import (
    compare_conditions,
    compare_groups,
    plot_pca,
    select_rank,
)

mne.set_log_level("warning")
study = simulate_tensors(
    n_shared=2, n_private=1, n_subjects=12, n_channels=12, noise=0.5, random_state=4
)
sweeps = {
    site: select_rank(tensor, range(1, 7), n_splits=3, random_state=0)
    for site, tensor in study.sites.items()
}
sweeps["site_1"]

# %%
# The fitted error falls with every added component, so it cannot decide. The count of
# components that both halves of the subjects show reaches three at rank 3. A fourth is
# just as reproducible, but it is the flat noise floor and does not count. Beyond it,
# restarts and halves disagree, and held-out data are predicted worse. That rules out
# rank 6, although its count is higher.

sweeps["site_1"].plot()

# %%
# The paper's rule, ``n_components="pca"``, keeps 95% of the variance. Much of that is
# noise here, so it asks for many more.

plot_pca(study.sites)

# %%
# Which are shared, and are they stable?
# --------------------------------------
# ``n_shared="auto"`` shares a component if its match across sites beats that of the
# same profiles shifted at random. ``n_resamples`` refits on resampled subjects.

ranks = {site: sweep.rank for site, sweep in sweeps.items()}
model = FCNCP(ranks, n_shared="auto", n_resamples=10, random_state=0).fit(study.sites)
print("p-values of the shared components:", model.p_values_.round(5))
columns = ["kind", "agreement", "restart_stability", "resample_stability"]
model.summary()[columns].round(3)

# %%
# Do conditions differ?
# ---------------------
# Every subject gets a score per condition and component. The model has seen the
# condition labels, so the components are first found again without them;
# ``congruence`` says how like the model's they are. The simulation gave every component
# a random gain per condition, the same in all subjects, so real differences exist.

components, tensor = model.components_["site_1"], study.sites["site_1"]
compare_conditions(components, tensor, random_state=0)

# %%
# Do groups differ?
# -----------------
# These groups are arbitrary, and no corrected p-value is below 0.05. In a real study,
# pass the path of a BIDS ``participants.tsv`` in place of the list.

groups = np.tile(["control", "patient"], 6)
compare_groups(components, tensor, groups, random_state=0)
