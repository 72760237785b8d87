"""
Removing blinks and line noise
==============================

:class:`~mne_fcncp.artifacts.TensorDenoiser` is used like MNE's ICA: fit it, choose
components, apply it. The data are one subject of the PhysioNet EEG Motor
Movement/Imagery Dataset (Schalk et al. 2004), who blinks often and was recorded with
strong 60 Hz interference. There is no EOG channel.
"""

# %%
# Fit
# ---
# Raw and Epochs both work, and need no filtering. Set the reference first: the
# patterns hold for one reference only.

import os

import matplotlib.pyplot as plt
import mne

from mne_fcncp.artifacts import TensorDenoiser, correlation, power_change
from mne_fcncp.datasets import load_eegbci

mne.set_log_level("warning")
(epochs,) = load_eegbci(5, path=os.environ.get("MNE_FCNCP_TEST_DATA"))
denoiser = TensorDenoiser(n_components=6, random_state=0).fit(epochs)

# %%
# Choose components
# -----------------
# Both searches return a list of components, and a score for every component.

blinks, _ = denoiser.find_bads_eog(epochs)
mains, _ = denoiser.find_bads_line(epochs)
denoiser.exclude = blinks + mains
print(denoiser.summary().round(1))

# %%
# Look before you remove. Blinks are frontal, slow and brief; line noise has one
# frequency and never stops. Two components with the same map are one source that
# the model has split, and they are removed as one.

denoiser.plot_components()

# %%
# Clean
# -----
# ``apply`` works in place, as ICA's does, so clean a copy to compare. The blink goes,
# and so does most of the 60 Hz peak. A notch filter would take the rest.

cleaned = denoiser.apply(epochs.copy())

fig, (trace, spectrum) = plt.subplots(1, 2, figsize=(8, 2.8), layout="constrained")
trial = epochs.get_data("Fpz").max(axis=(1, 2)).argmax()
for label, data in {"Before": epochs, "After": cleaned}.items():
    trace.plot(data.times, data.get_data("Fpz", units="uV")[trial, 0], linewidth=0.8)
    psd = data.compute_psd("welch", fmin=1, fmax=75, n_fft=320)
    spectrum.semilogy(psd.freqs, 1e12 * psd.get_data().mean(axis=(0, 1)), label=label)
trace.set(title=f"Fpz, trial {trial}", xlabel="Time (s)", ylabel="Voltage (µV)")
spectrum.set(title="All channels", xlabel="Frequency (Hz)", ylabel="Power (µV²/Hz)")
spectrum.legend()
plt.show()

# %%
# What changed
# ------------
# The true brain signal is unknown, so compare with the original. Removing only the
# blinks should take much power from the forehead and little from the back of the head.

without_blinks = epochs.copy()
denoiser.exclude = blinks
denoiser.apply(without_blinks)
change = power_change(epochs, without_blinks)
match = correlation(epochs, without_blinks)
for name in ("Fpz", "Fz", "Cz", "Pz", "Oz"):
    print(f"{name:>3}: power {change[name]:+4.0f}%, correlation {match[name]:.2f}")
