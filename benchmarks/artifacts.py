"""TensorDenoiser beside MNE's ICA and SSP, on real EEG with known blinks added.

python benchmarks/artifacts.py            # the published subjects and seeds
python benchmarks/artifacts.py --develop  # those on which all settings were chosen
"""

import argparse
import itertools
import os
import time
import tracemalloc
import warnings

import mne
import numpy as np
import pandas as pd
from mne.datasets import eegbci
from scipy.signal import find_peaks
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from mne_fcncp.artifacts import TensorDenoiser, correlation, relative_rmse

# Subjects 3 and 9 blink too often to give two minutes without.
DEVELOPMENT, PUBLISHED = (1, 2, 4), (5, 6, 7, 8, 10)
SECONDS = (10, 30, 120)
DECIBELS = (-10, -5, 0, 5, 10)
EYE_CHANNEL = "Fpz"
BAND = (1, 40)  # MNE advises a 1 Hz high-pass for ICA; every method gets these data
SFREQ = 160
VARIANTS = {
    "Default": {},
    '`spectrogram="stft"`': {"spectrogram": "stft"},
    '`method="tucker"`': {"method": "tucker"},
    '`method="parafac2"`': {"method": "parafac2"},
    '`n_components="core_consistency"`': {"n_components": "core_consistency"},
    '`projection="orthogonal"`': {"projection": "orthogonal"},
}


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
    return ica.apply(raw, exclude=found or [np.abs(scores).argmax()]), ica


def by_ica_knowing_truth(ica, raw, clean):
    """Exclude components one by one for as long as the true error falls."""
    sources = ica.get_sources(raw).get_data()
    patterns = ica.pre_whitener_ * ica.get_components()
    error, exclude = raw.get_data() - clean.get_data(), []
    while True:
        gains = 2 * np.sum(patterns.T @ error * sources, axis=1)
        gains -= np.sum(patterns**2, axis=0) * np.sum(sources**2, axis=1)
        gains[exclude] = 0
        if gains.max() <= 0:
            return ica.apply(raw.copy(), exclude=exclude)
        exclude.append(best := int(gains.argmax()))
        error -= np.outer(patterns[:, best], sources[best])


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


def timed(function, raw, **parameters):
    raw, start = raw.copy(), time.process_time()
    return function(raw, **parameters), time.process_time() - start


def run_case(clean, raw, with_variants):
    """Yield each method's name, relative RMSE, correlation and CPU seconds."""
    (after_ica, ica), ica_seconds = timed(by_ica, raw)
    results = {
        "TensorDenoiser": timed(by_tensor, raw),
        "ICA": (after_ica, ica_seconds),
        "ICA, told the truth": (by_ica_knowing_truth(ica, raw, clean), np.nan),
        "SSP": timed(by_ssp, raw),
        "No cleaning": (raw, np.nan),
    }
    for name, parameters in VARIANTS.items() if with_variants else ():
        results[name] = timed(by_tensor, raw, **parameters)
    for name, (cleaned, seconds) in results.items():
        error, match = relative_rmse(clean, cleaned), correlation(clean, cleaned).mean()
        yield {"method": name, "error": error, "correlation": match, "time": seconds}


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print()


def print_accuracy(results, keys, header):
    """Print mean error (correlation) by SNR, and the time of a recording."""
    rows = []
    for key, group in results.groupby(keys, sort=False):
        means = group.groupby("decibels")[["error", "correlation"]].mean()
        seconds = group.time.mean()
        cells = [f"{error:.3f} ({match:.3f})" for error, match in means.to_numpy()]
        rows.append([*key, *cells, "" if np.isnan(seconds) else f"{seconds:.2f}"])
    levels = [f"{level} dB" for level in sorted(set(results.decibels))]
    print_table([*header, *levels, "CPU (s)"], rows)


def print_wins(results):
    errors = results.pivot(
        index=["seconds", "subject", "decibels"], columns="method", values="error"
    )
    peers, rows = ["ICA", "ICA, told the truth", "SSP"], []
    for seconds, group in errors.groupby("seconds"):
        wins = [(group.TensorDenoiser < group[peer]).sum() for peer in peers]
        rows.append([seconds, *(f"{n} of {len(group)}" for n in wins)])
    print_table(["Length (s)", *(f"Lower error than {peer}" for peer in peers)], rows)


def print_one_hour(eeg, topography, rng):
    """Measure what fit, find_bads_eog and apply allocate beside the recording."""
    clean = np.resize(eeg.get_data().T, (3600 * SFREQ, len(topography))).T
    clean = mne.io.RawArray(np.ascontiguousarray(clean), eeg.info)
    train, rows = blink_train(clean.n_times, rng), []
    for method in ("cp", "randomized_cp"):
        raw = mne.io.RawArray(clean.get_data() + np.outer(topography, train), eeg.info)
        size, start = 8 * raw.n_times * len(topography), time.process_time()
        tracemalloc.start()
        by_tensor(raw, method=method)
        peak = size + tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        seconds, error = time.process_time() - start, relative_rmse(clean, raw)
        cells = f"{size / 1e6:.0f} {peak / size:.2f} {error:.3f} {seconds:.1f}".split()
        rows.append([f"`{method}`", *cells])
    header = [
        "One hour",
        "Recording (MB)",
        "Peak / recording",
        "Relative RMSE",
        "CPU (s)",
    ]
    print_table(header, rows)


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
            case = {"subject": subject, "seconds": seconds, "decibels": decibels}
            rng = np.random.default_rng([subject, seconds, 100 + decibels])
            clean, raw = contaminate(eeg, topography, seconds, decibels, rng)
            with_variants = seconds == 30 and decibels % 10 == 0
            rows += [case | row for row in run_case(clean, raw, with_variants)]
    results = pd.DataFrame(rows)
    variant = results.method.isin(VARIANTS)
    print(f"Relative RMSE (correlation), mean over subjects {subjects}, one thread\n")
    print_accuracy(results[~variant], ["seconds", "method"], ["Length (s)", "Method"])
    print_wins(results[~variant])
    print_accuracy(results[variant], ["method"], ["TensorDenoiser, 30 s"])
    print_one_hour(eeg, topography, rng)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
