"""Jobs on a Dask cluster. Dask is imported only when a scheduler is named."""

import re
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from coverindex.errors import CancelledError, CoverIndexError, StoreError, UsageError, WorkerError
from coverindex.parallel.processes import attempt
from coverindex.parallel.threads import Cancelled, never

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")

_CONNECTION_ERRORS = (OSError, RuntimeError, AttributeError, futures.CancelledError)
_CRASHED = "crashed every worker that tried it"
_CONNECT_SECONDS = 10
_NO_WORKER_SECONDS = 30
_POLL_SECONDS = 0.25
_FETCH_SECONDS = 5.0
_JOBS_PER_THREAD = 3
_MEMORY_POLL_SECONDS = 0.02
_MEMORY_SHARE = 0.5  # Dask pauses a worker at 0.8 of its limit, and kills it at 0.95.


class Cluster:
    """A connection to a scheduler. TLS comes from Dask's own configuration."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise UsageError("a scheduler needs Dask: install coverindex[cluster]") from None
        if not re.fullmatch(r"((tcp|tls|ws|wss)://)?[^/]+:\d+", address):
            raise UsageError(
                f"{address}: a scheduler's address is tcp://HOST:PORT or tls://HOST:PORT"
            )
        self._address = address
        self._dask = distributed
        self._progress = threading.Condition()
        try:
            self._client = distributed.Client(
                address, timeout=_CONNECT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError, RuntimeError, TypeError) as error:
            raise StoreError(f"{address}: cannot reach the scheduler: {error}") from None

    @property
    def connected(self) -> bool:
        return bool(self._client.status == "running")

    def _lost(self) -> StoreError:
        return StoreError(f"{self._address}: lost the connection to the scheduler")

    def close(self) -> None:
        self._client.close()

    def run(
        self, function: Callable[[_Job], _Result], jobs: Iterable[_Job]
    ) -> Iterator[tuple[_Job, _Result | CoverIndexError]]:
        """Each job and its outcome as they finish, with a few jobs in flight for each thread."""
        waiting = iter(jobs)
        in_flight: dict[Any, _Job] = {}
        suspects: list[_Job] = []
        try:
            while True:
                room = _JOBS_PER_THREAD * sum(self._threads().values()) - len(in_flight)
                for job in islice(waiting, max(0, room)):
                    in_flight[self._submit(function, job)] = job
                if not in_flight:
                    break
                for future in self._await(list(in_flight)):
                    job, outcome = in_flight.pop(future), self._outcome(future)
                    if isinstance(outcome, WorkerError) and outcome.args == (_CRASHED,):
                        suspects.append(job)
                    else:
                        yield job, outcome
            # Dask blames every job that a dying worker held, even a finished one whose result was
            # still there. Alone, only the guilty one fails.
            for job in suspects:
                future = self._submit(function, job)
                in_flight[future] = job
                self._await([future])
                yield job, self._outcome(future)
        finally:
            for future in in_flight:
                future.release()

    def run_pinned(
        self, function: Callable[[_Job], _Result], jobs: Sequence[_Job], cancelled: Cancelled
    ) -> list[_Result | CoverIndexError]:
        """Run jobs, the nth on the same worker each time while that lives. Outcomes keep order."""
        workers = sorted(self._threads())
        submitted = [
            self._submit(
                function, job, workers=[workers[n % len(workers)]], allow_other_workers=True
            )
            for n, job in enumerate(jobs)
        ]
        try:
            while pending := [future for future in submitted if not future.done()]:
                self._await(pending, cancelled)
            return [self._outcome(future) for future in submitted]
        finally:
            for future in submitted:
                future.release()

    def _threads(self) -> dict[str, int]:
        """Each worker's threads. A cluster with no worker is an error, not an endless wait."""
        try:
            while not (threads := self._client.nthreads()):
                self._client.wait_for_workers(1, timeout=_NO_WORKER_SECONDS)
        except self._dask.exceptions.WorkerStartTimeoutError:
            raise StoreError(f"{self._address}: the scheduler has no workers") from None
        except _CONNECTION_ERRORS:
            raise self._lost() from None
        return dict(threads)

    def _submit(self, function: Callable[[_Job], Any], job: _Job, **placement: Any) -> Any:
        # Given as an argument, a job's tuples and lists would be searched by Dask for tasks.
        task = partial(attempt, function, job)
        key = f"coverindex-{uuid.uuid4().hex}"
        try:
            future = self._client.submit(task, key=key, **placement)
        except self._dask.client.ClosedClientError:
            raise self._lost() from None
        future.add_done_callback(self._wake)
        return future

    def _wake(self, future: Any) -> None:
        with self._progress:
            self._progress.notify_all()

    def _await(self, pending: list[Any], cancelled: Cancelled = never) -> list[Any]:
        """Wait until some jobs finish. Raises `StoreError` if no worker is going to run them."""
        moving = time.monotonic()
        while not cancelled():
            if finished := self._finished(pending):
                return finished
            self._threads()
            if not self._paused(pending):
                moving = time.monotonic()
            elif time.monotonic() > moving + _NO_WORKER_SECONDS:
                raise StoreError(
                    f"{self._address}: its workers are paused for lack of memory; "
                    "start them with a higher --memory-limit"
                )
        raise CancelledError

    def _paused(self, pending: list[Any]) -> bool:
        """Whether every worker is paused, or one that holds any of these jobs."""
        try:
            workers = self._client.sync(self._client.scheduler.identity)["workers"]
            paused = [name for name, worker in workers.items() if worker["status"] == "paused"]
            if not paused or len(paused) == len(workers):
                return bool(paused)
            held = {key for keys in self._client.processing(paused).values() for key in keys}
        except KeyError:  # A worker left between the two questions.
            return False
        except _CONNECTION_ERRORS:
            raise self._lost() from None
        return any(future.key in held for future in pending)

    def _finished(self, pending: list[Any]) -> list[Any]:
        """The finished jobs, after a short wait. Dask's own `wait` needs a process-wide client."""
        with self._progress:
            return self._progress.wait_for(
                lambda: [future for future in pending if future.done()], _POLL_SECONDS
            )

    def _outcome(self, future: Any) -> Any:
        """Fetch a result. If it died with its worker, Dask runs the job again."""
        patience = _FETCH_SECONDS
        while True:
            try:
                return future.result(timeout=patience)
            except TimeoutError:
                patience *= 2  # It may only be a large result on a slow network.
            except self._dask.KilledWorker:
                return WorkerError(_CRASHED)
            except Exception as error:
                return WorkerError(f"failed on the cluster: {type(error).__name__}: {error}")
            self._threads()
            self._await([future])


@contextmanager
def within_worker_memory(release: Callable[[], None]) -> Iterator[None]:
    """On a Dask worker, call `release` from another thread whenever memory is running short.

    Dask counts the pages of mapped files as the worker's own, so a large shard would stop it.
    """
    import distributed

    worker, ended = distributed.get_worker(), threading.Event()
    limit = worker.memory_manager.memory_limit or 0

    def watch() -> None:
        level = _MEMORY_SHARE * limit
        while not ended.is_set():
            if worker.monitor.get_process_memory() > level:
                release()
                # What is left is not mapped, and releasing again at once would not help.
                level = max(_MEMORY_SHARE * limit, worker.monitor.get_process_memory() + limit / 20)
            ended.wait(_MEMORY_POLL_SECONDS)

    if limit:
        threading.Thread(target=watch, name="memory", daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        if limit and worker.monitor.get_process_memory() > _MEMORY_SHARE * limit:
            release()  # Nothing watches between tasks.
