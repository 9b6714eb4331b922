"""Runs many jobs, here or on a cluster, and carries on past those that fail."""

from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from functools import partial
from typing import TypeVar

from coverindex.errors import CoverIndexError
from coverindex.parallel.cluster import Cluster
from coverindex.parallel.pool import WorkerPool
from coverindex.parallel.processes import WorkerDiedError, attempt
from coverindex.parallel.threads import Cancelled, as_they_finish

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
    """Run jobs, and yield each with its result or error as it ends. Close this to stop early.

    `function` is a module-level function. Jobs are drawn only as there is room for them, and a
    job whose worker dies is tried again. `workers` and `timeout` apply on this machine only.
    """
    if scheduler is not None:
        with closing(Cluster(scheduler)) as cluster:
            yield from cluster.run(function, jobs)
        return

    def run(job: _Job, cancelled: Cancelled) -> _Result:
        try:
            return pool.call(function, job, timeout=timeout, cancelled=cancelled)
        except WorkerDiedError:
            return pool.call(function, job, timeout=timeout, cancelled=cancelled)

    with closing(WorkerPool(workers)) as pool:
        yield from as_they_finish(partial(attempt, run), jobs, len(pool.workers))
