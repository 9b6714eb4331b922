"""Tells how many cores and how much memory this process may use, in a container too."""

import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
_WORKER_BYTES = 300 << 20  # An interpreter with the decoder and the kernels loaded, and a track.


def cores() -> int:
    """The cores that this process may run on, or its cgroup's share of CPU time if that is less."""
    if hasattr(os, "sched_getaffinity"):
        visible = len(os.sched_getaffinity(0))
    else:
        visible = os.cpu_count() or 1
    return math.ceil(min(visible, _cpu_quota()))


def memory_bytes() -> int:
    """The machine's memory, or this process's cgroup's limit if that is less."""
    if sys.platform == "win32":
        import psutil

        return int(psutil.virtual_memory().total)
    else:
        return int(min(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), _memory_limit()))


def default_workers() -> int:
    """One worker process a core, or as many as fit in memory beside this process."""
    return max(1, min(cores(), memory_bytes() // _WORKER_BYTES - 1))


def tame_openmp(set_threads: Callable[[int], object]) -> None:
    """Call this on a thread before FAISS works there, with its `omp_set_num_threads`.

    On macOS, FAISS and scikit-learn each bring a copy of OpenMP. The second to start would abort,
    and the two can crash in each other's threads.
    """
    if sys.platform == "darwin":
        os.environ.setdefault("KMP_DUPLICATE_LIB_OK", "True")
        set_threads(1)


@cache
def _cpu_quota() -> float:
    shares = [math.inf]
    for folder in _groups("cpu"):
        for names in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:
            with suppress(OSError, ValueError):  # No limit is written as "max" or -1.
                quota, period = " ".join((folder / name).read_text() for name in names).split()
                if int(quota) > 0:
                    shares.append(int(quota) / int(period))
    return min(shares)


@cache
def _memory_limit() -> float:
    limits = [math.inf]
    for folder in _groups("memory"):
        for name in "memory.max", "memory.high", "memory.limit_in_bytes":
            with suppress(OSError, ValueError):
                limits.append(int((folder / name).read_text()))
    return min(limits)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of those above it, in version 1 or 2.

    A container sees its own group at the top, whatever path it is told.
    """
    try:
        lines = _MEMBERSHIP.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            top, own = _CGROUPS / (controllers and controller), Path(group.lstrip("/"))
            yield from (top / path for path in (own, *own.parents))
