"""
The paper's simulation
======================

The FCNCP paper (Cai et al.) tests the method on two tensors of 61 frequencies, 72
times and 64 channels. Each is a sum of three components, of which two have the same
frequency and time profiles at both sites. The paper reports a fit of 0.996.
"""

# %%
# Fit
# ---
# A site can bring a ready tensor in place of epochs. The fit is 1 minus the relative
# error. These tensors are exact sums of components, so it can reach 1.

import matplotlib.pyplot as plt
import mne

from mne_fcncp import FCNCP
from mne_fcncp.datasets import simulate_paper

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
# With noise
# ----------
# With noise as large as the signal the fit is far lower, as it should be: the model
# leaves the noise out. The clipping of noise at zero adds a constant floor, which takes
# a fourth component. The planted profiles still come back. The figure shows how little
# the rounds of coupling have left to do. The objective's tiny step upwards is the
# switch from single to double precision.

noisy = simulate_paper(noise=1.0, random_state=0)
model = FCNCP(n_components=4, n_shared=2, random_state=0).fit(noisy.sites)
for mode, profiles in model.shared_.items():
    planted = noisy.truth["site_1"][mode][:, :2]
    planted = planted / (planted**2).sum(axis=0) ** 0.5
    print(f"{mode}: congruence {(planted.T @ profiles).max(axis=1).round(4)}")
model.plot_convergence()
