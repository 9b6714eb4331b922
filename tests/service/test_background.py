"""The service's background jobs, and the analyses that it remembers."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from coverindex.errors import CancelledError, InputError, StoreError
from coverindex.parallel.pool import WorkerPool
from coverindex.service.errors import BusyError, UnknownJobError
from coverindex.service.jobs import WARM_UP, Jobs
from coverindex.service.limits import RequestLimit
from coverindex.service.recent import RecentAnalyses


def endless(job):
    job.enter("Waiting")
    while True:
        job.advance(1, 4)
        time.sleep(0.01)


def outcome(job):
    assert job.finished.wait(60)
    return job.as_json()


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_jobs_share_the_limit_with_requests_and_free_their_place():
    requests = RequestLimit(2)
    with closing(Jobs(requests, str)) as jobs, requests.admit():
        job = jobs.start("scan", endless, {"id": "a"})
        until(lambda: "done" in job.status)
        progress = {"state": "running", "stage": "Waiting", "done": 1, "total": 4}
        assert jobs.get(job.id).as_json() == {"id": job.id, "query": {"id": "a"}} | progress
        assert jobs.start("scan", endless, single=True) is job
        with pytest.raises(BusyError):
            jobs.start("scan", endless)
        job.cancel()
        assert outcome(job)["state"] == "cancelled" and jobs.running("scan") is None
        assert outcome(jobs.start("scan", lambda job: 7))["result"] == 7
        last = jobs.start("scan", endless)
    assert last.status == {"state": "cancelled"} and requests.running == 0
    with pytest.raises(StoreError, match="stopping"):
        jobs.start("scan", endless)


def test_a_failure_is_worded_for_the_client_and_old_results_go():
    def refuse(job):
        raise InputError("a.wav", "is silent")

    with closing(Jobs(RequestLimit(1), lambda error: type(error).__name__)) as jobs:
        first = jobs.start("search", refuse)
        assert outcome(first)["error"] == "InputError"
        other = jobs.start("scan", lambda job: 1 / 0)
        assert outcome(other)["error"] == "ZeroDivisionError"
        for _ in range(40):
            outcome(jobs.start("search", refuse))
        assert jobs.get(other.id) is other
        with pytest.raises(UnknownJobError):
            jobs.get(first.id)


def test_a_job_says_that_it_waits_for_the_warm_up():
    warm = threading.Event()
    with closing(Jobs(RequestLimit(2), str)) as jobs:
        jobs.start(WARM_UP, lambda job: warm.wait(60))
        job = jobs.start("search", lambda job: warm.is_set())
        until(lambda: job.status["stage"].startswith("Starting up"))
        warm.set()
        assert outcome(job)["result"] is True


def test_an_upload_is_analysed_once_however_many_ask():
    recent, started, release, calls = RecentAnalyses(), threading.Event(), threading.Event(), []

    def analyse():
        calls.append(1)
        started.set()
        return release.wait(60)

    with ThreadPoolExecutor(3) as threads:
        asked = [threads.submit(recent.once, "a", "song", analyse, bool) for _ in range(3)]
        started.wait(60)
        with pytest.raises(CancelledError):
            recent.once("a", "song", analyse, lambda: True)
        release.set()
    assert [one.result() for one in asked] == [True] * 3 and calls == [1]
    for key in range(20):
        recent.once(str(key), "song", analyse, bool)
    assert (recent.known("a"), recent.known("19")) == ({}, {"song": True})


def test_closing_the_pool_ends_the_calls_in_it():
    pool = WorkerPool(1)
    with ThreadPoolExecutor(2) as threads:
        calls = [threads.submit(pool.call, time.sleep, 600) for _ in range(2)]
        until(lambda: pool.workers[0].running)
        pool.close()
    assert all(isinstance(call.exception(), CancelledError) for call in calls)
    assert not pool.workers[0].running
