"""What ERSP costs: against MNE computing the same, and against an analysis of ITPC."""

import mne
import numpy as np
from mne.time_frequency import tfr_array_morlet
from workloads import print_table, real_subjects, timed

from mne_fcncp import ERSP, ITPC, JointNCP


def by_mne(epochs, measure, n_jobs):
    """Return MNE's mean of single-trial dB at every eighth sample, ERSP's own step."""
    axes = epochs.info["sfreq"], measure.freqs_, measure.n_cycles_
    decibels = []
    for name in measure.conditions_:
        data = epochs[name].get_data()
        power = tfr_array_morlet(data, *axes, decim=8, output="power", n_jobs=n_jobs)
        decibels.append(10 * np.log10(power).mean(axis=0))
    return np.array(decibels)


def tensor(subjects):
    measure = ERSP()
    ours = min(timed(measure.fit_transform, subjects)[0] for _ in range(3))
    by_mne(subjects[0][:4], measure, 2)  # starts its workers
    theirs = [
        sum(timed(by_mne, epochs, measure, n_jobs)[0] for epochs in subjects)
        for n_jobs in (1, 2)
    ]
    cells = [f"{seconds:.2f}" for seconds in (*theirs, ours)]
    print_table(
        ["MNE, 1 job, s", "MNE, 2 jobs, s", "`ERSP`, s", "Faster than MNE's best"],
        [[*cells, f"{min(theirs) / ours:.1f}"]],
    )


def analysis(subjects):
    sites = [subjects[:5], subjects[5:]]
    seconds = [
        np.median(
            [
                timed(JointNCP(measure=measure, random_state=seed).fit, sites)[0]
                for seed in range(3)
            ]
        )
        for measure in (ITPC(debias=True, missing="mask"), ERSP(missing="mask"))
    ]
    print_table(
        ["`JointNCP()` of ITPC, s", "Of ERSP, s", "Ratio"],
        [[*(f"{own:.2f}" for own in seconds), f"{seconds[1] / seconds[0]:.2f}"]],
    )


if __name__ == "__main__":
    mne.set_log_level("error")
    recordings = real_subjects()
    tensor(recordings[:4])
    analysis(recordings)
