"""TensorDenoiser beside MNE's ICA and SSP, on real EEG with known blinks added.

python benchmarks/artifacts.py            # the published subjects and seeds
python benchmarks/artifacts.py --develop  # those on which all settings were chosen
"""

import argparse
import itertools
import os
import warnings
from functools import partial

import mne
import numpy as np
import pandas as pd
from mne.datasets import eegbci
from scipy.signal import find_peaks
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits
from workloads import print_table

from mne_fcncp.artifacts import TensorDenoiser, relative_rmse

# Subjects 3 and 9 blink too often to give two minutes without.
DEVELOPMENT, PUBLISHED = (1, 2, 4), (5, 6, 7, 8, 10)
SECONDS = (10, 30, 120)
DECIBELS = (-10, -5, 0, 5, 10)
EYE_CHANNEL = "Fpz"
BAND = (1, 40)  # MNE advises a 1 Hz high-pass for ICA; every method gets these data
SFREQ = 160


def load_subject(subject):
    """Return a subject's EEG between blinks, and the map of their own blinks."""
    path = os.environ.get("MNE_FCNCP_TEST_DATA")
    files = eegbci.load_data(subject, [4, 8, 12], path=path, update_path=False)
    runs = [mne.io.read_raw_edf(file, preload=True).crop(0, 120) for file in files]
    raw = mne.concatenate_raws(runs)
    eegbci.standardize(raw)
    data = raw.set_eeg_reference().filter(*BAND).get_data()
    frontal = raw.get_data(["Fp1", "Fpz", "Fp2"]).mean(axis=0)
    frontal = mne.filter.filter_data(frontal, SFREQ, None, 10)
    threshold = min(6 * np.median(np.abs(frontal)), 100e-6)
    peaks, _ = find_peaks(frontal, height=threshold, distance=SFREQ // 4)
    near = np.convolve(np.abs(frontal) > threshold, np.ones(3 * SFREQ // 2), "same") > 0
    quiet = np.flatnonzero(np.diff(np.r_[1, near, 1])).reshape(-1, 2)
    stretches = [data[:, start:stop] for start, stop in quiet if stop - start >= SFREQ]
    return mne.io.RawArray(splice(stretches), raw.info), data[:, peaks].mean(axis=1)


def splice(stretches):
    """Join stretches with cross-fades of constant power."""
    n = SFREQ // 4
    angles = np.linspace(0, np.pi / 2, n)
    parts = []
    for before, after in itertools.pairwise(stretches):
        fade = before[:, -n:] * np.cos(angles) + after[:, :n] * np.sin(angles)
        parts += [fade, after[:, n:-n]]
    return np.hstack([stretches[0][:, :-n], *parts])


def blink_train(n_times, rng):
    """Return about 15 blinks a minute, of varied size and length."""
    train, peak = np.zeros(n_times), rng.uniform(0.5, 3)
    while peak < n_times / SFREQ - 0.5:
        near = np.arange(
            max(0, int(peak - 1) * SFREQ), min(n_times, int(peak + 2) * SFREQ)
        )
        lags, closing = near / SFREQ - peak, rng.uniform(0.035, 0.06)
        widths = np.where(lags < 0, closing, 2 * closing)
        train[near] += rng.lognormal(0, 0.25) * np.exp(-0.5 * (lags / widths) ** 2)
        peak += 0.8 + rng.exponential(3.2)
    return mne.filter.filter_data(train, SFREQ, *BAND)


def contaminate(eeg, topography, seconds, decibels, rng):
    """Return a stretch of clean EEG, and the same with blinks."""
    start = rng.integers(eeg.n_times - seconds * SFREQ)
    clean = eeg.get_data(start=start, stop=start + seconds * SFREQ)
    blinks = np.outer(topography, blink_train(clean.shape[1], rng))
    blinks *= np.linalg.norm(clean) / np.linalg.norm(blinks) / 10 ** (decibels / 20)
    return mne.io.RawArray(clean, eeg.info), mne.io.RawArray(clean + blinks, eeg.info)


def by_tensor(raw, **parameters):
    denoiser = TensorDenoiser(random_state=0, **parameters).fit(raw)
    denoiser.exclude, _ = denoiser.find_bads_eog(raw, EYE_CHANNEL)
    return denoiser.apply(raw)


def by_ica(raw):
    """Clean as MNE's tutorial does, and take the best match if none stands out."""
    ica = mne.preprocessing.ICA(15, max_iter="auto", random_state=0).fit(raw)
    found, scores = ica.find_bads_eog(raw, EYE_CHANNEL)
    return ica.apply(raw, exclude=found or [np.abs(scores).argmax()])


def by_ssp(raw):
    projectors, _ = mne.preprocessing.compute_proj_eog(
        raw,
        n_eeg=1,
        reject=None,
        no_proj=True,
        filter_length="auto",
        ch_name=EYE_CHANNEL,
    )
    return raw.add_proj(projectors or []).apply_proj()


METHODS = {
    "TensorDenoiser": by_tensor,
    '`projection="orthogonal"`': partial(by_tensor, projection="orthogonal"),
    "ICA": by_ica,
    "SSP": by_ssp,
}


def print_errors(errors):
    """Print the mean error by length, over subjects and signal-to-noise ratios."""
    rows = [
        [
            seconds,
            *own[[*METHODS]].mean().map("{:.2f}".format),
            f"{(own.TensorDenoiser < own.ICA).sum()} of {len(own)}",
        ]
        for seconds, own in errors.groupby("seconds")
    ]
    print_table(["Length (s)", *METHODS, "Lower error than ICA"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--develop", action="store_true")
    subjects = DEVELOPMENT if parser.parse_args().develop else PUBLISHED
    mne.set_log_level("error")
    warnings.simplefilter("ignore", ConvergenceWarning)  # FastICA, on short recordings
    warnings.filterwarnings("ignore", "filter_length")  # SSP's filter, on 10 s
    rows = []
    for subject in subjects:
        eeg, topography = load_subject(subject)
        for seconds, decibels in itertools.product(SECONDS, DECIBELS):
            rng = np.random.default_rng([subject, seconds, 100 + decibels])
            clean, raw = contaminate(eeg, topography, seconds, decibels, rng)
            errors = {
                name: relative_rmse(clean, method(raw.copy()))
                for name, method in METHODS.items()
            }
            rows.append({"seconds": seconds} | errors)
    print(f"Relative RMSE, mean over subjects {subjects}")
    print_errors(pd.DataFrame(rows))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
