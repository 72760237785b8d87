"""The memory that a fit needs beyond its tensor."""

import tempfile
import tracemalloc
from pathlib import Path

import mne
import numpy as np
from workloads import paper_sized_study, print_table

from mne_fcncp import NCP

RANK = 45


def extra_memory(name, array):
    tracemalloc.start()
    NCP(RANK, random_state=0).fit(array)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return name, f"{array.nbytes / 1e6:.0f} MB", f"{peak / 1e6:.0f} MB"


if __name__ == "__main__":
    mne.set_log_level("error")
    large = paper_sized_study(0, n_subjects=70)["site_1"].to_numpy()
    rows = [extra_memory("70 subjects", large)]
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "large.npy"), large)
        mapped = np.load(Path(folder, "large.npy"), mmap_mode="r")
        rows.append(extra_memory("70 subjects, memory-mapped", mapped))
    print_table(["Tensor", "Its size", "Extra memory at the peak"], rows)
