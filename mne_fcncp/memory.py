"""Refusal of work that cannot fit in memory, before it starts."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_OWN_CGROUPS, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By controller, which version 2 of cgroups leaves unnamed: the file with the limit,
# and the line of memory.stat with what is in use and is no cache.
_CONTROLLERS = {
    "": ("memory.max", "anon"),
    "memory": ("memory.limit_in_bytes", "total_rss"),
}


def available_bytes() -> int:
    """Return the memory that is free, within the limits of a job or a container."""
    free = [int(psutil.virtual_memory().available), *_room_in_cgroups()]
    if hasattr(psutil, "RLIMIT_AS"):  # as set by 'ulimit -v'
        process = psutil.Process()
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            free.append(limit - process.memory_info().vms)
    return max(min(free), 0)


def _room_in_cgroups() -> Iterator[int]:
    """Yield what is left of the limit of this process's group, and of each above it."""
    own = _read(_OWN_CGROUPS)
    for controller, (limit_file, in_use) in _CONTROLLERS.items():
        found = re.search(rf"(?m)^\d+:(?:[\w,]+,)?{controller}(?:,[\w,]+)?:/(.*)", own)
        group = PurePosixPath(found[1] if found else "")
        for level in (group, *group.parents):
            folder = _CGROUP_ROOT / controller / level
            if (limit := _read(folder / limit_file).strip()).isdecimal():  # not "max"
                used = re.search(rf"(?m)^{in_use} (\d+)", _read(folder / "memory.stat"))
                yield int(limit) - (int(used[1]) if used else 0)


def _read(path: Path) -> str:
    with suppress(OSError):  # not Linux, or no such controller
        return path.read_text(errors="replace")
    return ""


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise `MemoryError` unless ``n_bytes`` are free for ``what``."""
    free = available_bytes()
    if n_bytes > free:
        raise MemoryError(
            f"{what} needs {n_bytes / 2**30:,.1f} GiB of memory, and "
            f"{free / 2**30:,.1f} GiB are free. {remedy}"
        )
