"""One pool of threads for the whole process, for kernels that release the GIL."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

from coverindex.errors import CancelledError

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

Cancelled = Callable[[], bool]
Progress = Callable[[int, int], None]


def never() -> bool:
    return False


def cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "coverindex")


# A forked child has the pool but not its threads.
os.register_at_fork(after_in_child=_pool.cache_clear)


def map_on_threads(
    function: Callable[[_Item], _Result], items: Sequence[_Item], cancelled: Cancelled = never
) -> list[_Result]:
    """Results in order. No call is still running when this returns or raises.

    `function` must not call this in turn: the pool would wait for itself.
    """
    size = max(1, -(-len(items) // (4 * cores())))

    def run(start: int) -> list[_Result]:
        if cancelled():
            raise CancelledError("the work was cancelled")
        return [function(item) for item in items[start : start + size]]

    futures = [_pool().submit(run, start) for start in range(0, len(items), size)]
    try:
        return [result for future in futures for result in future.result()]
    finally:
        wait([future for future in futures if not future.cancel()])
