"""Runs many jobs, here or on a cluster, and carries on past those that fail."""

import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from itertools import islice
from queue import LifoQueue
from typing import TypeVar

from coverindex.errors import CoverIndexError
from coverindex.parallel.cluster import Cluster
from coverindex.parallel.processes import Worker, WorkerDiedError, attempt
from coverindex.parallel.threads import cores

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")


def run_jobs(
    function: Callable[[_Job], _Result],
    jobs: Iterable[_Job],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    timeout: float | None = None,
) -> Generator[tuple[_Job, _Result | CoverIndexError], None, None]:
    """Each job with its result or its error, as they finish. Close the generator to stop early.

    `function` is a module-level function. Jobs are drawn only as there is room for them, and a
    job whose worker dies is tried again. `workers` and `timeout` apply on this machine only.
    """
    if scheduler is not None:
        with closing(Cluster(scheduler)) as cluster:
            yield from cluster.run(function, jobs)
        return
    count = workers or cores()
    idle: LifoQueue[Worker] = LifoQueue()
    for _ in range(count):
        idle.put(Worker())
    stopping = threading.Event()

    def run(job: _Job) -> _Result:
        worker = idle.get()
        try:
            return worker.call(function, job, timeout=timeout, cancelled=stopping.is_set)
        except WorkerDiedError:
            return worker.call(function, job, timeout=timeout, cancelled=stopping.is_set)
        finally:
            idle.put(worker)

    waiting = iter(jobs)
    flying: dict[Future[_Result | CoverIndexError], _Job] = {}
    threads = ThreadPoolExecutor(count)
    try:
        while True:
            for job in islice(waiting, 4 * count - len(flying)):
                flying[threads.submit(attempt, run, job)] = job
            if not flying:
                break
            done = wait(flying, return_when=FIRST_COMPLETED).done
            for future in [future for future in flying if future in done]:
                yield flying.pop(future), future.result()
    finally:
        stopping.set()
        threads.shutdown(cancel_futures=True)
        while not idle.empty():
            idle.get().close()
