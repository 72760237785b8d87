"""Spreading work over threads or a joblib backend, without oversubscribing BLAS."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from itertools import islice
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from mne_fcncp.progress import shows_bars


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> AbstractContextManager:
    """Keep BLAS off the other cores in a ``with`` block. Its idle threads spin."""
    return _blas().limit(limits=1)


def plan_workers(n_jobs: int | None) -> tuple[int, int]:
    """Return the number of subjects worked on at once, and the threads for each.

    Threads share one subject. Only a backend that the user chose with
    `joblib.parallel_config` (processes, Dask) is sent whole subjects.
    """
    backend, configured = get_active_backend(prefer="threads")
    threaded = getattr(backend, "uses_threads", False)
    if not threaded and (n_workers := effective_n_jobs(n_jobs)) > 1:
        return n_workers, 1
    if n_jobs is None and configured in (None, 1):
        # As many as one matrix product would take; they are better spent on channels.
        return 1, min((pool["num_threads"] for pool in _blas().info()), default=1)
    return 1, effective_n_jobs(n_jobs)


def in_parallel(jobs: Iterable[Any], n_jobs: int | None) -> Iterator[Any]:
    """Yield the results of joblib's ``delayed`` jobs in order, on any backend."""
    if get_active_backend()[0].supports_return_generator:
        yield from Parallel(n_jobs, return_as="generator", batch_size=1)(jobs)
        return
    # The multiprocessing backend returns all results at once, so it gets few at a time.
    waiting, n_at_once = iter(jobs), 2 * effective_n_jobs(n_jobs)
    with Parallel(n_jobs) as parallel:
        while batch := list(islice(waiting, n_at_once)):
            yield from parallel(batch)


def map_subjects(
    function: Callable[..., Any],
    tasks: Sequence[tuple[Any, ...]],
    n_workers: int,
    title: str | None = None,
) -> Iterator[Any]:
    """Yield ``function(*task)`` in order, with a progress bar if it has a title."""
    results: Iterator[Any] = (function(*task) for task in tasks)
    if n_workers > 1:
        results = in_parallel((delayed(function)(*task) for task in tasks), n_workers)
    hidden = title is None or not shows_bars()
    with one_blas_thread():
        yield from tqdm(
            results, title, len(tasks), leave=False, unit="subject", disable=hidden
        )


def map_blocks(
    function: Callable[[slice], Any], size: int, step: int, n_threads: int
) -> list[Any]:
    """Call ``function`` on consecutive slices of ``range(size)``."""
    blocks = [slice(first, first + step) for first in range(0, size, step)]
    with one_blas_thread():
        if n_threads == 1 or len(blocks) == 1:
            return [function(block) for block in blocks]
        # joblib polls for results every 10 ms, as long as a small subject takes.
        with ThreadPoolExecutor(n_threads) as pool:
            return list(pool.map(function, blocks))
