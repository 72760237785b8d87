"""From the ten real subjects' epochs to components, against MNE and TensorLy."""

import warnings

import mne
import numpy as np
from mne.time_frequency import tfr_array_morlet
from ncp import run_tensorly, time_to_error
from workloads import (
    REAL_CYCLES,
    REAL_FREQS,
    REAL_TIMES,
    print_table,
    real_measure,
    real_subjects,
    timed,
)

from mne_fcncp import FCNCP

RANK, N_ITER = 8, 50


def mne_itc(subjects, n_jobs):
    first = subjects[0].time_as_index(REAL_TIMES[0], use_rounding=True)[0]
    decim = slice(first, first + 3 * len(REAL_TIMES), 3)
    options = {
        "n_cycles": REAL_CYCLES,
        "decim": decim,
        "output": "itc",
        "n_jobs": n_jobs,
    }
    return np.array(
        [
            [
                tfr_array_morlet(epochs[name].get_data(), 160, REAL_FREQS, **options)
                for name in ("left", "right")
            ]
            for epochs in subjects
        ]
    )


def one_seed(sites, seed):
    """Return the seconds of the peers, of ITPC and NCP, and of a default FCNCP."""
    measure, peers, ours = real_measure(debias=False), 0, 0
    for subjects in sites.values():
        runs = [timed(mne_itc, subjects, n_jobs) for n_jobs in (1, 2)]
        tensor_seconds, peer_tensor = min(runs, key=lambda run: run[0])
        fit_seconds, error = run_tensorly(peer_tensor, RANK, N_ITER, seed)
        peers += tensor_seconds + fit_seconds
        seconds, tensor = timed(measure.fit_transform, subjects)
        np.testing.assert_allclose(tensor, peer_tensor, atol=1e-5)
        ours += seconds + time_to_error(tensor.to_numpy(), RANK, error, seed)
    model = FCNCP(RANK, 3, measure=measure, random_state=seed)
    return peers, ours, timed(model.fit, sites)[0]


def main():
    # No more samples than the wavelets reach, as MNE transforms all it is given.
    subjects = [epochs.crop(-0.6, 1.2) for epochs in real_subjects()]
    sites = {"a": subjects[:5], "b": subjects[5:]}
    peers, *ours = np.transpose([one_seed(sites, seed) for seed in range(3)])
    names = (
        "ITPC, then NCP per site to equal error",
        "FCNCP with defaults, to convergence",
    )
    rows = [
        (
            name,
            f"{np.median(peers):.2f} s",
            f"{np.median(own):.2f} s",
            f"{np.median(peers / own):.1f}x",
        )
        for name, own in zip(names, ours, strict=True)
    ]
    print_table(["Work", "MNE, then TensorLy", "mne-fcncp", "Ratio"], rows)


if __name__ == "__main__":
    mne.set_log_level("WARNING")
    warnings.simplefilter("ignore")
    main()
