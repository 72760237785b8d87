"""Time the ITPC against MNE's tfr_array_morlet, on the same number of threads.

python benchmarks/itpc.py              speed, under a minute
python benchmarks/itpc.py --accuracy   agreement with MNE on the real recordings
"""

import argparse
from dataclasses import dataclass

import mne
import numpy as np
from joblib import parallel_config
from mne.time_frequency import tfr_array_morlet
from threadpoolctl import threadpool_limits
from workloads import print_table, real_subjects, timed

from mne_fcncp.tensors import ITPC

N_THREADS = 2


@dataclass
class Case:
    """Epochs of noise, and the points at which their ITPC is wanted."""

    name: str
    shape: tuple
    sfreq: float
    freqs: np.ndarray
    n_cycles: np.ndarray | float
    samples: slice


PAPER, SPREAD = np.arange(15.0, 76), np.geomspace(2, 80, 20)
CASES = [
    Case(
        "The paper's size", (360, 64, 512), 512.0, PAPER, PAPER / 5, slice(112, 400, 4)
    ),
    Case("Every sample of 5 s", (40, 16, 5000), 1000.0, SPREAD, 5.0, slice(None)),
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


def compare(case):
    """Return a row: MNE's seconds on one job and on all, ours, and how they differ."""
    data = np.random.default_rng(0).standard_normal(case.shape)
    epochs = mne.EpochsArray(data, mne.create_info(case.shape[1], case.sfreq, "eeg"))
    mne_itc(data[:2], case, N_THREADS)  # neither side pays for starting up
    our_itpc(epochs[:2], case)
    parallel, expected = timed(mne_itc, data, case, N_THREADS)
    serial, _ = timed(mne_itc, data, case, 1)
    runs = [timed(our_itpc, epochs, case) for _ in range(3)]
    ours, found = np.median([seconds for seconds, _ in runs]), runs[0][1]
    return [
        case.name,
        *(f"{seconds:.2f} s" for seconds in (serial, parallel, ours)),
        f"{min(serial, parallel) / ours:.1f}",
        f"{np.abs(found - expected).max():.0e}",
    ]


def speed():
    header = ["Work", "MNE, 1 job", f"MNE, {N_THREADS} jobs", "`ITPC`", "Speed-up"]
    print_table([*header, "Largest difference"], [compare(case) for case in CASES])


def accuracy():
    freqs, worst, n_values = np.arange(3.0, 31), 0.0, 0
    for epochs in real_subjects():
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
