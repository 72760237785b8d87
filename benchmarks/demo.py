"""The whole process of ``mne-fcncp demo``, against that of release 7ab30f7.

Both run from source in this environment, in turns, after one run each that is not
timed. Run it in a git checkout, on an idle machine.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from workloads import print_table, timed

RELEASE = "7ab30f7"
CHECKOUT = Path(__file__).resolve().parents[1]
N_RUNS = 5


def unpack_release(folder):
    command = ["git", "-C", str(CHECKOUT), "archive", RELEASE, "mne_fcncp"]
    with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(command))) as archive:
        archive.extractall(folder, filter="data")
    return folder


def run_demo(source, out):
    """Return the seconds that the demo takes: on the clock, and of all its CPUs."""
    environment = os.environ | {"PYTHONPATH": str(source)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installation has byte code
    command = [sys.executable, "-P", "-m", "mne_fcncp", "demo", "--quiet", "--out", out]
    before = os.times()
    seconds, _ = timed(subprocess.run, command, env=environment, check=True)
    return seconds, sum(os.times()[2:4]) - sum(before[2:4])


def check_same_outputs(old, new):
    """Fail unless every file of the release is still written, with its components."""
    files = [{path.relative_to(out) for path in out.rglob("*")} for out in (old, new)]
    assert files[0] <= files[1], files[0] - files[1]
    before, now = (pd.read_csv(out / "components.csv") for out in (old, new))
    columns = [
        "site",
        "kind",
        "peak_channel",
        "peak_frequency",
        "peak_time",
        "strength",
    ]
    pd.testing.assert_frame_equal(before[columns], now[columns], atol=1e-3)


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sources = {"old": unpack_release(folder / "release"), "new": CHECKOUT}
        times = np.array(
            [
                [
                    run_demo(source, folder / f"{k}{run}")
                    for k, source in sources.items()
                ]
                for run in range(1 + N_RUNS)
            ]
        )[1:]
        check_same_outputs(folder / "old0", folder / "new0")
    rows = [
        (
            name,
            f"{np.median(old):.1f} s",
            f"{np.median(new):.1f} s",
            f"{np.median(new / old):.2f}",
        )
        for name, (old, new) in zip(["Elapsed", "CPU"], times.T, strict=True)
    ]
    print_table([f"Median of {N_RUNS} runs", RELEASE, "Now", "Ratio"], rows)


if __name__ == "__main__":
    main()
