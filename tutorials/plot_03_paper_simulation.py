"""
The paper's simulation, and choosing the rank
=============================================

The FCNCP paper (Cai et al.) tests the method on two tensors of 61 frequencies, 72
times and 64 channels. Each is a sum of three components, of which two have the same
frequency and time profiles at both sites. The paper reports a fit of 0.996. We repeat
that, and then choose the numbers of components from noisy data.
"""

# %%
# Fit
# ---
# A site can bring a ready tensor in place of epochs. The fit is 1 minus the relative
# error. These tensors are exact sums of components, so it can reach 1.

import matplotlib.pyplot as plt
import mne

from mne_fcncp import FCNCP
from mne_fcncp.datasets import simulate_paper, simulate_tensors
from mne_fcncp.evaluation import plot_pca, select_rank

mne.set_log_level("warning")
simulation = simulate_paper(random_state=0)
model = FCNCP(n_components=3, n_shared=2, random_state=0).fit(simulation.sites)
for site, error in model.relative_error_.items():
    print(f"{site}: fit {1 - error:.4f}")

# %%
# Before coupling
# ---------------
# Each site first decomposes its tensor alone. Two pairs of the candidates correlate
# perfectly in both frequency and time: those become the shared components.

model.plot_correlations()

# %%
# After coupling
# --------------
# The shared components agree in time and frequency, and lie on different electrodes at
# each site.

model.plot_shared()

# %%
# Against the truth
# -----------------
# The order of components is arbitrary, so each planted profile is paired with the
# recovered one that is most like it. Their *congruence* is the cosine between them,
# which is 1 for a perfect match.

figure, axes = plt.subplots(2, 2, figsize=(7, 4), layout="constrained")
for ax in axes.flat:
    ax.set_prop_cycle(color=["#0072B2", "#D55E00", "#009E73"])
labels = {"frequency": "Frequency (Hz)", "time": "Time (s)"}
for row, (site, components) in zip(axes, model.components_.items(), strict=True):
    for ax, (mode, label) in zip(row, labels.items(), strict=True):
        planted = simulation.truth[site][mode]
        planted = planted / (planted**2).sum(axis=0) ** 0.5
        congruence = (planted.T @ components.factors[mode]).max(axis=1)
        print(f"{site}, {mode}: congruence {congruence.round(4)}")
        truth = ax.plot(components.coords[mode], planted, color="0.8", linewidth=4)
        found = ax.plot(components.coords[mode], components.factors[mode], linewidth=1)
        ax.set(xlabel=label, ylabel=f"Loading at {site}")
names = ["Planted", "Shared 0", "Shared 1", "Private"]
figure.legend([truth[0], *found], names, loc="outside upper center", ncols=4)

# %%
# How many components?
# --------------------
# In a real study, nobody knows the number of components, which is called the *rank*. We
# simulate another study with two shared components and one private, now with subjects
# and noise. Each site tries several ranks on its own data, and sends nothing.
# :class:`~mne_fcncp.evaluation.RankSweep` explains the columns.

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
