"""Refusal of work that cannot fit in memory, before it starts."""

from pathlib import Path

import psutil

_CGROUP_LIMITS = (
    Path("/sys/fs/cgroup/memory.max"),
    Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"),
)


def available_bytes() -> int:
    """Return the memory that is free, within a container's limit if there is one."""
    free = int(psutil.virtual_memory().available)
    for path in _CGROUP_LIMITS:
        try:
            return min(free, int(path.read_text()))
        except (OSError, ValueError):  # no such controller, or the limit "max"
            continue
    return free


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise `MemoryError` unless ``n_bytes`` are free for ``what``."""
    free = available_bytes()
    if n_bytes > free:
        raise MemoryError(
            f"{what} needs {n_bytes / 2**30:,.1f} GiB of memory, and "
            f"{free / 2**30:,.1f} GiB are free. {remedy}"
        )
