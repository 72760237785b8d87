"""What a whole analysis costs beyond reading and measuring its files once."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import mne
import numpy as np
from workloads import print_table, timed, visual_files

from mne_fcncp import ITPC, JointNCP
from mne_fcncp.datasets import simulate_epochs
from mne_fcncp.study.running import fit_study

MEASURE = ITPC(debias=True, missing="mask")
STUDY = """
name = "one-pass"
sites = ["a", "b", "c"]
[measure]
freqs = {freqs}
n_cycles = {n_cycles}
times = {times}
[joint]
[[test]]
conditions = ["left", "right"]
"""


def write_files(folder):
    """Write 30 subjects of 64 channels x 200 trials x 750 samples."""
    options = {"n_trials": 100, "sfreq": 500, "montage": "biosemi64"}
    for number in range(30):
        simulation = simulate_epochs(1, 3, 0, 1, **options, random_state=number)
        (epochs,) = simulation.sites["site_1"]
        epochs.crop(tmax=epochs.times[749]).save(folder / f"{number:02}-epo.fif")
    return sorted(folder.glob("*-epo.fif"))


def large_files(folder):
    files = write_files(folder)
    sites = {name: files[first::3] for first, name in enumerate("abc")}
    axes = MEASURE.fit(files[:1])
    study = folder / "study.toml"
    keys = "freqs", "n_cycles", "times"
    study.write_text(STUDY.format(**{k: getattr(axes, f"{k}_").tolist() for k in keys}))
    works = {
        "`ITPC.fit_transform`": partial(MEASURE.fit_transform, files),
        "`JointNCP().fit`": partial(JointNCP(random_state=0).fit, sites),
        "`fit --study` with a test, before drawing": partial(
            fit_study, study, sites, {}, None
        ),
    }
    seconds = [min(timed(work)[0] for _ in range(2)) for work in works.values()]
    rows = [
        [name, f"{own:.1f}", f"{own / seconds[0]:.2f}"]
        for name, own in zip(works, seconds, strict=True)
    ]
    print_table(["Work", "Seconds", "Ratio"], rows)


def mne_itc(files, measure):
    for path in files:
        epochs = mne.read_epochs(path)
        for name in epochs.event_id:
            epochs[name].compute_tfr(
                "morlet", np.array(measure.freqs), n_cycles=np.array(measure.n_cycles),
                average=True, return_itc=True, decim=4, n_jobs=2,
            )  # fmt: skip


def against_mne():
    files = visual_files()
    sites = [files[first::3] for first in range(3)]
    runs = [timed(JointNCP(random_state=seed).fit, sites) for seed in range(3)]
    ours = np.median([seconds for seconds, _ in runs])
    mne_itc(files[:1], runs[0][1].measure_)  # starts its workers
    theirs, _ = timed(mne_itc, files, runs[0][1].measure_)
    print_table(
        ["`JointNCP()` on uci-visual, s", "MNE's ITC alone, s", "Speed-up"],
        [[f"{ours:.2f}", f"{theirs:.1f}", f"{theirs / ours:.1f}"]],
    )


if __name__ == "__main__":
    mne.set_log_level("error")
    warnings.simplefilter("ignore", RuntimeWarning)  # short epochs, and flat channels
    against_mne()
    with tempfile.TemporaryDirectory() as scratch:
        large_files(Path(scratch))
