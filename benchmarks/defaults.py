"""Default calls against TensorLy's and MNE's, with the same threads on both sides.

It takes about four minutes, most of them TensorLy's.
"""

import warnings

import mne
import numpy as np
import tensorly as tl
from mne.time_frequency import tfr_array_morlet
from tensorly.decomposition import non_negative_parafac_hals
from workloads import (
    paper_sized_study,
    print_table,
    real_measure,
    real_subjects,
    timed,
    visual_files,
)

from mne_fcncp import NCP, JointNCP
from mne_fcncp.evaluation import select_rank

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


def row(work, ours, peer, theirs):
    """Give medians over the runs, which are (seconds,) or (seconds, error)."""
    ours, theirs = np.median(ours, axis=0), np.median(theirs, axis=0)
    errors = f"{ours[1]:.4f} against {theirs[1]:.4f}" if len(ours) > 1 else ""
    ratio = f"{theirs[0] / ours[0]:.3g}x"
    return work, f"{ours[0]:.2f} s", peer, f"{theirs[0]:.1f} s", ratio, errors


def real_tensor():
    tensor = real_measure().fit_transform(real_subjects())
    theirs = [tensorly_fit(tensor.to_numpy(), 10, seed) for seed in SEEDS]
    fits = [our_fit(tensor, 10, seed) for seed in SEEDS]
    sweeps = [timed(select_rank, tensor, random_state=seed)[:1] for seed in SEEDS]
    return (
        row("`NCP(10)`, real tensor", fits, "TensorLy", theirs),
        row("`select_rank`, real tensor", sweeps, "One TensorLy fit, rank 10", theirs),
    )


def paper_size():
    tensor = paper_sized_study(0)["site_1"]
    theirs = [tensorly_fit(tensor.to_numpy(), 45, 0)]
    fits = [our_fit(tensor, 45, seed) for seed in SEEDS]
    return row("`NCP(45)`, large tensor", fits, "TensorLy", theirs)


def mne_itc(files, measure):
    """Read the files, and return MNE's ITC at the samples nearest to our times."""
    subjects = []
    for path in files:
        epochs = mne.read_epochs(path)
        samples = epochs.time_as_index(measure.times, use_rounding=True)
        axes = epochs.info["sfreq"], np.array(measure.freqs), np.array(measure.n_cycles)
        conditions = [epochs[name].get_data() for name in sorted(epochs.event_id)]
        subjects.append(
            [tfr_array_morlet(x, *axes, output="itc")[..., samples] for x in conditions]
        )
    return np.nan_to_num(subjects)  # of flat channels


def files_to_model():
    """Time JointNCP. The peers are given the axes and the rank that it has to find."""
    files = visual_files()
    sites = [files[first::3] for first in range(3)]
    runs = [timed(JointNCP(random_state=seed).fit, sites) for seed in SEEDS]
    model = runs[0][1]
    measuring, array = timed(mne_itc, files, model.measure_)
    rank = max(model.n_components_, 1)
    fitting, _ = tensorly_fit(array, rank, 0)
    peer = f"MNE's ITC ({measuring:.1f} s), then TensorLy at rank {rank}"
    ours = [run[:1] for run in runs]
    return row("`JointNCP()`, from 20 files", ours, peer, [[measuring + fitting]])


def main():
    fit, sweep = real_tensor()
    print_table(
        ["Work", "Time", "Compared with", "Its time", "Speed-up", "Relative error"],
        [fit, paper_size(), sweep, files_to_model()],
    )


if __name__ == "__main__":
    mne.set_log_level("ERROR")
    warnings.simplefilter("ignore", RuntimeWarning)  # short epochs, and flat channels
    main()
