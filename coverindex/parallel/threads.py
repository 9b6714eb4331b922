"""Threads: one pool for kernels that release the GIL, and others for calls that wait."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import cache
from itertools import islice
from typing import TypeVar

from coverindex.errors import CancelledError
from coverindex.platform.machine import cores
from coverindex.platform.processes import after_fork

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

Cancelled = Callable[[], bool]
Progress = Callable[[int, int], None]

POLL_SECONDS = 0.05  # How often work that waits looks whether it is cancelled.


def never() -> bool:
    return False


def check_cancelled(cancelled: Cancelled) -> None:
    if cancelled():
        raise CancelledError


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "coverindex")


# A forked child has the pool but not its threads.
after_fork(_pool.cache_clear)


def map_on_threads(
    function: Callable[[_Item], _Result], items: Sequence[_Item], cancelled: Cancelled = never
) -> list[_Result]:
    """Map `function` over `items` on all cores. No call is still running when this ends.

    `function` must not call this in turn: the pool would wait for itself.
    """
    waiting, results = iter(range(len(items))), dict[int, _Result]()

    def run() -> None:
        try:
            for number in waiting:  # Shared, so that all threads end together.
                check_cancelled(cancelled)
                results[number] = function(items[number])
        finally:
            deque(waiting, 0)  # After a failure, the others take no more.

    futures = [_pool().submit(run) for _ in range(min(cores(), len(items)))]
    try:
        for future in futures:
            future.result()
    finally:
        deque(waiting, 0)
        wait([future for future in futures if not future.cancel()])
    return [results[number] for number in range(len(items))]


def as_they_finish(
    function: Callable[[_Item, Cancelled], _Result], items: Iterable[_Item], count: int
) -> Generator[tuple[_Item, _Result], None, None]:
    """Run calls that mostly wait on `count` threads of their own, drawing items as there is room.

    Closing the generator cancels the calls in flight, and waits for them.
    """
    stopping = threading.Event()
    waiting = iter(items)
    flying: dict[Future[_Result], _Item] = {}
    threads = ThreadPoolExecutor(count)
    try:
        while True:
            for item in islice(waiting, 4 * count - len(flying)):
                flying[threads.submit(function, item, stopping.is_set)] = item
            if not flying:
                break
            # On Windows, a wait with no timeout would not see Ctrl-C.
            done = wait(flying, 10 * POLL_SECONDS, FIRST_COMPLETED).done
            for future in [future for future in flying if future in done]:
                yield flying.pop(future), future.result()
    finally:
        stopping.set()
        threads.shutdown(cancel_futures=True)
