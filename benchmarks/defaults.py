"""NCP against TensorLy, at their defaults and with the same threads on both sides.

It takes about two minutes, most of them TensorLy's.
"""

import mne
import numpy as np
import tensorly as tl
from tensorly.decomposition import non_negative_parafac_hals
from workloads import paper_sized_study, print_table, real_measure, real_subjects, timed

from mne_fcncp import NCP

SEEDS = range(3)


def relative_error(array, cp):
    return np.linalg.norm(array - tl.cp_to_tensor(cp)) / np.linalg.norm(array)


def tensorly_fit(array, rank, seed):
    """Return the seconds and the error. Only the random start is not its default."""
    seconds, cp = timed(
        non_negative_parafac_hals, array, rank, init="random", random_state=seed
    )
    return seconds, relative_error(array, cp)


def our_fit(tensor, rank, seed):
    seconds, model = timed(NCP(rank, random_state=seed).fit, tensor)
    return seconds, relative_error(tensor.to_numpy(), model.components_.to_cp())


def compare(name, tensor, rank, their_seeds):
    """Return a row of medians over the seeds."""
    array = tensor.to_numpy()
    theirs, their_error = np.median(
        [tensorly_fit(array, rank, seed) for seed in their_seeds], axis=0
    )
    ours, our_error = np.median([our_fit(tensor, rank, seed) for seed in SEEDS], axis=0)
    times = f"{ours:.2f} s", f"{theirs:.1f} s", f"{theirs / ours:.1f}"
    return (
        f"`NCP({rank})`, {name}",
        *times,
        f"{our_error:.4f} against {their_error:.4f}",
    )


if __name__ == "__main__":
    mne.set_log_level("error")
    real = real_measure().fit_transform(real_subjects())
    rows = [
        compare("real tensor", real, 10, SEEDS),
        compare("large tensor", paper_sized_study(0)["site_1"], 45, SEEDS[:1]),
    ]
    print_table(["Work", "Time", "TensorLy's", "Speed-up", "Relative error"], rows)
