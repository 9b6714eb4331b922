"""A pool of worker processes, in which a crash, a hang or a cancellation costs only one call."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from typing import Any, TypeVar

from coverindex.errors import CoverIndexError
from coverindex.parallel.processes import Worker
from coverindex.parallel.threads import POLL_SECONDS, Cancelled, check_cancelled, never
from coverindex.platform.machine import default_workers

_Result = TypeVar("_Result")

# A cancelled call this young is left to finish, which costs less than starting a new process.
_GRACE_SECONDS = 0.5
_WARM_UP_SECONDS = 600


class WorkerPool:
    """`size` workers, by default one a core. Threads share them, first come first served.

    `warm_up` is a module-level function that loads what calls will need. A worker that had to be
    killed runs it again before its next call, so that no caller waits for it while another is free.
    """

    def __init__(self, size: int | None, warm_up: Callable[[], Any] | None = None) -> None:
        self.workers = [Worker() for _ in range(size or default_workers())]
        self._idle = list(self.workers)
        self._queue: list[object] = []
        self._changed = threading.Condition()
        self._closing = threading.Event()
        self._warm_up = warm_up
        self._warming = ThreadPoolExecutor(len(self.workers), "warming")

    def warm(self, cancelled: Cancelled) -> Any:
        """Start every worker, while calls wait. Returns what `warm_up` does."""
        with ExitStack() as stack:
            for _ in self.workers:
                stack.callback(self._release, self._acquire(cancelled))
            calls = [self._warming.submit(self._warm, one, cancelled) for one in self.workers]
            wait(calls)
        return [call.result() for call in calls][-1]

    def call(
        self,
        function: Callable[..., _Result],
        *arguments: object,
        cancelled: Cancelled = never,
        **options: Any,
    ) -> _Result:
        """Wait for a free worker, and then do as `Worker.call`."""
        worker = self._acquire(cancelled)
        grace_ends = time.monotonic() + _GRACE_SECONDS

        def worth_killing() -> bool:
            return self._closing.is_set() or (time.monotonic() > grace_ends and cancelled())

        try:
            return worker.call(function, *arguments, cancelled=worth_killing, **options)
        finally:
            if worker.running or self._closing.is_set() or not self._warm_up:
                self._release(worker)
            else:
                self._warming.submit(self._restart, worker)

    def close(self) -> None:
        """Cancel the calls that are running or waiting, and stop the workers."""
        with self._changed:
            self._closing.set()
            self._changed.wait_for(lambda: len(self._idle) == len(self.workers))
        self._warming.shutdown()
        for worker in self.workers:
            worker.close()

    def _acquire(self, cancelled: Cancelled) -> Worker:
        with self._changed:
            self._queue.append(ticket := object())
            try:
                while True:
                    check_cancelled(lambda: self._closing.is_set() or cancelled())
                    if self._idle and self._queue[0] is ticket:
                        return self._idle.pop()
                    self._changed.wait(POLL_SECONDS)
            finally:
                self._queue.remove(ticket)
                self._changed.notify_all()

    def _release(self, worker: Worker) -> None:
        with self._changed:
            self._idle.append(worker)
            self._changed.notify_all()

    def _warm(self, worker: Worker, cancelled: Cancelled) -> Any:
        assert self._warm_up
        return worker.call(self._warm_up, timeout=_WARM_UP_SECONDS, cancelled=cancelled)

    def _restart(self, worker: Worker) -> None:
        try:
            with suppress(CoverIndexError):
                self._warm(worker, self._closing.is_set)
        finally:
            self._release(worker)
