"""The data that the benchmarks share, and how they count and print."""

import argparse
import os
import platform
import time
import warnings
from pathlib import Path

import mne
import numpy as np
from scipy.stats import binomtest
from threadpoolctl import threadpool_info

from mne_fcncp import ITPC
from mne_fcncp.datasets import load_eegbci, simulate_tensors

LEVEL = 0.05
REAL_FREQS = np.arange(3.0, 31.0)
# Every third sample at 160 Hz, so that MNE can give the same times.
REAL_TIMES = np.arange(-32, 129, 3) / 160
REAL_CYCLES = REAL_FREQS / 2


def paper_sized_study(seed, n_subjects=7):
    """Two sites of 2 x 7 x 64 x 61 x 72: 45 and 43 components, 15 shared, 30% noise."""
    study = simulate_tensors(
        2, 15, [30, 28], n_subjects, n_channels=64, n_freqs=61, n_times=72,
        noise=0.3, random_state=seed,
    )  # fmt: skip
    swapped = (t.transpose("condition", "subject", ...) for t in study.sites.values())
    tensors = (t.copy(data=np.ascontiguousarray(t)) for t in swapped)
    return dict(zip(study.sites, tensors, strict=True))


def real_subjects():
    return load_eegbci(range(1, 11), path=os.environ.get("MNE_FCNCP_TEST_DATA"))


def visual_files():
    folder = Path(os.environ["MNE_FCNCP_TEST_DATA"], "uci-visual")
    return sorted(folder.glob("sub-*/eeg/*_epo.fif"))


def visual_subjects():
    return [mne.read_epochs(path) for path in visual_files()]


def real_measure(debias=True):
    return ITPC(REAL_FREQS, n_cycles=REAL_CYCLES, times=REAL_TIMES, debias=debias)


def any_effect(result):
    """Return whether there is a finding; None if no component had a p-value."""
    p_values = result.table["p_corrected"].dropna()
    return bool((p_values <= LEVEL).any()) if len(p_values) else None


def rate(outcomes):
    """Return the share of findings with its interval, and how many runs had a test."""
    hits, tested = sum(map(bool, outcomes)), sum(one is not None for one in outcomes)
    low, high = binomtest(hits, len(outcomes)).proportion_ci()
    return [f"{hits / len(outcomes):.1%} ({100 * low:.1f} to {100 * high:.1f})", tested]


def streams(seeds, part):
    """Return a generator for each run. Another ``part`` has other random numbers."""
    return np.random.default_rng([seeds.start, part]).spawn(len(seeds))


def print_rates(one_run, part, seeds):
    """Print how often each verdict of ``one_run(rng)``, a dictionary, is a finding."""
    runs = [one_run(rng) for rng in streams(seeds, part)]
    rows = [[name, *rate([run[name] for run in runs])] for name in runs[0]]
    print_table([f"Of {len(runs)} runs", "Share (95% interval)", "Tested"], rows)


def print_table(header, rows):
    blas = next(pool for pool in threadpool_info() if pool["user_api"] == "blas")
    print(
        f"\n{os.cpu_count()} cores ({platform.machine()}), {blas['internal_api']} "
        f"{blas.get('architecture', '')} with {blas['num_threads']} threads\n"
    )
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def timed(function, *args, **kwargs):
    """Return the seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - start, result


def run_studies(studies, description, seed):
    """Run those named on the command line, of name -> (function of seeds, runs)."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("studies", nargs="*", help=f"among {', '.join(studies)}")
    parser.add_argument("--runs", type=int)
    parser.add_argument("--seed", type=int, default=seed)
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(studies):
        parser.error(f"choose among {', '.join(studies)}, not {', '.join(unknown)}")
    mne.set_log_level("error")
    warnings.simplefilter("ignore")  # of flat channels, in every run
    for name in arguments.studies or studies:
        study, n_runs = studies[name]
        study(range(arguments.seed, arguments.seed + (arguments.runs or n_runs)))
