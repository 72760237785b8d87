"""Time the ITPC against MNE's tfr_array_morlet, on the same number of threads.

python benchmarks/itpc.py              speed, about two minutes
python benchmarks/itpc.py --accuracy   agreement with MNE on the real recordings
"""

import argparse
import os
from dataclasses import dataclass

import mne
import numpy as np
from joblib import parallel_config
from mne.time_frequency import tfr_array_morlet
from threadpoolctl import threadpool_limits
from workloads import timed

from mne_fcncp.datasets import load_eegbci
from mne_fcncp.tensors import ITPC

N_THREADS = 2
N_SEEDS = 3


@dataclass
class Case:
    """Epochs of noise, and the points at which their ITPC is wanted."""

    name: str
    shape: tuple
    sfreq: float
    freqs: np.ndarray
    n_cycles: np.ndarray | float
    samples: slice
    offset: float = 0.0


PAPER, USUAL = np.arange(15.0, 76), np.arange(4.0, 41)
LONG = ((40, 16, 5000), 1000.0, np.geomspace(2, 80, 20), 5.0, slice(None))
CASES = [
    Case(
        "The paper's size", (360, 64, 512), 512.0, PAPER, PAPER / 5, slice(112, 400, 4)
    ),
    Case("2 s at 1 kHz", (100, 16, 2000), 1000.0, USUAL, USUAL / 2, slice(0, None, 20)),
    Case("Undecimated 5 s", *LONG),
    Case("Undecimated 5 s, large offset", *LONG, offset=1e3),
    Case("Undecimated 5 s, one frequency", *LONG[:2], np.array([10.0]), *LONG[3:]),
    Case("Undecimated 5 s, five trials", (5, 16, 5000), *LONG[1:]),
]


def mne_itc(data, case, n_jobs):
    inner = N_THREADS // n_jobs
    with threadpool_limits(inner), parallel_config("loky", inner_max_num_threads=inner):
        return tfr_array_morlet(
            data,
            case.sfreq,
            case.freqs,
            case.n_cycles,
            decim=case.samples,
            output="itc",
            n_jobs=n_jobs,
        )


def our_itpc(epochs, case):
    times = epochs.times[case.samples]
    measure = ITPC(case.freqs, n_cycles=case.n_cycles, times=times, n_jobs=N_THREADS)
    return measure.fit_transform(epochs).values[0, 0]


def compare(case, seed):
    """Return MNE's seconds on one job and on all, ours, and the largest difference."""
    data = np.random.default_rng(seed).standard_normal(case.shape) + case.offset
    epochs = mne.EpochsArray(data, mne.create_info(case.shape[1], case.sfreq, "eeg"))
    mne_itc(data[:2], case, N_THREADS)  # neither side pays for starting up
    our_itpc(epochs[:2], case)
    parallel, expected = timed(mne_itc, data, case, N_THREADS)
    serial, _ = timed(mne_itc, data, case, 1)
    ours, found = timed(our_itpc, epochs, case)
    return serial, parallel, ours, np.abs(found - expected).max()


def speed():
    print(
        f"| Work | Trials x channels x frequencies x times | MNE, 1 job | MNE, "
        f"{N_THREADS} jobs | `ITPC` | Faster than MNE's best | Largest difference |"
    )
    print("|---|---|---|---|---|---|---|")
    for case in CASES:
        runs = np.array([compare(case, seed) for seed in range(N_SEEDS)])
        ratio = np.median(runs[:, :2].min(axis=1) / runs[:, 2])
        seconds = " | ".join(f"{value:.2f} s" for value in np.median(runs[:, :3], 0))
        n_times = len(range(case.shape[2])[case.samples])
        size = " x ".join(map(str, [*case.shape[:2], len(case.freqs), n_times]))
        print(
            f"| {case.name} | {size} | {seconds} | {ratio:.1f}x | "
            f"{runs[:, 3].max():.0e} |",
            flush=True,
        )


def accuracy():
    freqs, worst, n_values = np.arange(3.0, 31), 0.0, 0
    for subject in range(1, 11):
        (epochs,) = load_eegbci(subject, os.environ.get("MNE_FCNCP_TEST_DATA"))
        tensor = ITPC(freqs, n_cycles=freqs / 2, times=epochs.times).fit_transform(
            epochs
        )
        for condition, found in zip(tensor.condition.values, tensor[0], strict=True):
            data = epochs[str(condition)].get_data()
            expected = tfr_array_morlet(data, 160.0, freqs, freqs / 2, output="itc")
            worst = max(worst, np.abs(found.values - expected).max())
            n_values += expected.size
    print("| Data | Values compared | Largest difference from MNE |\n|---|---|---|")
    print(f"| Ten real subjects, 3-30 Hz, every sample | {n_values:,} | {worst:.1e} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--accuracy", action="store_true")
    mne.set_log_level("WARNING")
    accuracy() if parser.parse_args().accuracy else speed()
