import os
import signal
import time
from contextlib import closing
from itertools import count, islice

import psutil
import pytest

from coverindex.errors import WorkerError
from coverindex.parallel import processes
from coverindex.parallel.jobs import run_jobs
from coverindex.parallel.pool import WorkerPool
from coverindex.parallel.processes import Worker
from coverindex.parallel.threads import map_on_threads, never
from tests.parallel.chores import chore, count_to
from tests.service.support import eventually
from tests.systems import needs


def test_a_failure_costs_only_its_own_job(tmp_path):
    jobs = [1, "crash", 2, 0, tmp_path / "once", "hang", 3]
    outcomes = dict(run_jobs(chore, jobs, workers=2, timeout=3))
    assert [outcomes[job] for job in (1, 2, 3, tmp_path / "once")] == [
        12,
        6,
        4,
        "second time lucky",
    ]
    for job, cause in ("crash", "crashed its worker"), (0, "ZeroDivision"), ("hang", "gave up"):
        assert isinstance(outcomes[job], WorkerError)
        assert cause in str(outcomes[job])


def test_jobs_are_drawn_as_needed_and_stopping_leaves_no_worker():
    before = set(psutil.Process().children())
    endless = count(1)
    outcomes = run_jobs(chore, endless, workers=2)
    assert len(list(islice(outcomes, 5))) == 5
    outcomes.close()
    assert next(endless) <= 5 + 8 + 1
    assert set(psutil.Process().children()) <= before


def test_threads_keep_order_and_pass_on_errors():
    assert map_on_threads(abs, range(0, -50, -1)) == list(range(50))
    assert map_on_threads(abs, []) == []
    with pytest.raises(ZeroDivisionError):
        map_on_threads(chore, [1, 0, 2])


@needs("POSIX")
def test_a_worker_leaves_stop_signals_to_its_parent():
    with closing(Worker()) as worker:
        pid = worker.call(os.getpid)
        for number in signal.SIGTERM, signal.SIGINT:
            worker.call(os.kill, pid, number)
        assert worker.call(os.getpid) == pid


def test_a_busy_worker_ends_with_its_parent():
    with closing(Worker()) as worker:
        worker.call(os.getpid)
        process, connection = worker._running
        connection.send((time.sleep, (600,), False))
        process.stdin.close()  # As the system does when the parent dies.
        assert process.wait(60) == 0


def test_a_failed_start_is_tried_again_and_then_named(monkeypatch):
    failures, start_child = [OSError(11, "no room")] * 3, processes.start_child

    def unsteady(*arguments):
        if failures:
            raise failures.pop()
        return start_child(*arguments)

    monkeypatch.setattr(processes, "start_child", unsteady)
    with closing(Worker()) as worker:
        with pytest.raises(WorkerError, match="no worker process can be started: no room"):
            worker.call(abs, -1)
        assert worker.call(abs, -1) == 1


def test_progress_comes_back_from_a_worker():
    seen = []
    with closing(WorkerPool(1)) as pool:
        assert pool.call(count_to, 3, progress=seen.append) == 3
    assert seen == [0, 1, 2]


def test_a_pool_warms_a_new_worker_after_a_crash():
    with closing(WorkerPool(1, os.getpid)) as pool:
        first = pool.warm(never)
        with pytest.raises(WorkerError, match="crashed"):
            pool.call(chore, "crash")
        eventually(lambda: pool.workers[0].running)
        assert pool.call(os.getpid) != first
