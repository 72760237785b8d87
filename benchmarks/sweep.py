"""One sweep against its bare products; time and memory at ten times the subjects."""

import tempfile
import tracemalloc
import warnings
from pathlib import Path
from statistics import median

import mne
import numpy as np
from workloads import paper_sized_study, print_table, timed

from mne_fcncp import NCP
from mne_fcncp.solvers.hals import sweep
from mne_fcncp.solvers.penalties import Penalties
from mne_fcncp.solvers.problem import Problem

RANK = 45


def sweeper(array, precise):
    """Return a function that makes one sweep, from a model five sweeps in."""
    problem = Problem(array, RANK, Penalties(), n_init=1, max_iter=5, tol=0, seed=0)
    model = problem.search()[0].model
    return lambda: sweep(problem.tensor, model, problem.penalties, precise)


def bare_products(array, dtype):
    matrix = array.reshape(-1, 61 * 72).astype(dtype)
    left, right = (np.ones((RANK, size), dtype) for size in matrix.shape)
    return lambda: (right @ matrix.T, left @ matrix)


def compare(name, ours, baseline):
    """Time the two in alternating runs of five, so that each finds its data cached."""
    times = [
        [median(timed(run)[0] for _ in range(5)) for run in (ours, baseline)]
        for _ in range(7)
    ]
    ours, baseline = np.median(times, axis=0)
    return (
        name,
        f"{1e3 * ours:.1f} ms",
        f"{1e3 * baseline:.1f} ms",
        f"{ours / baseline:.2f}x",
    )


def extra_memory(name, array):
    tracemalloc.start()
    NCP(RANK, random_state=0).fit(array)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (
        name,
        f"{peak / 1e6:.0f} MB",
        f"{array.nbytes / 1e6:.0f} MB",
        f"{peak / array.nbytes:.2f}x",
    )


def main():
    usual, large = (paper_sized_study(0, n)["site_1"].to_numpy() for n in (7, 70))
    rows = []
    for dtype in ("float32", "float64"):
        ours = sweeper(usual, dtype == "float64")
        name = f"A sweep in {dtype}, against"
        rows.append(
            compare(f"{name} its two products", ours, bare_products(usual, dtype))
        )
        tenfold = sweeper(large, dtype == "float64")
        rows.append(compare(f"{name} a tenth of the subjects", tenfold, ours))
    name = "A fit's peak memory, against the tensor:"
    rows.append(extra_memory(f"{name} 7 subjects", usual))
    rows.append(extra_memory(f"{name} 7 subjects in float32", usual.astype("float32")))
    rows.append(extra_memory(f"{name} 70 subjects", large))
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "large.npy"), large)
        mapped = np.load(Path(folder, "large.npy"), mmap_mode="r")
        rows.append(extra_memory(f"{name} 70 subjects, memory-mapped", mapped))
    print_table(["Work", "Measured", "Against", "Ratio"], rows)


if __name__ == "__main__":
    mne.set_log_level("WARNING")
    warnings.simplefilter("ignore")
    main()
