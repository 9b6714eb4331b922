"""Runs long work in the background, where a client can poll it and cancel it."""

import secrets
import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from coverindex.errors import CancelledError
from coverindex.parallel.threads import POLL_SECONDS, check_cancelled
from coverindex.service.errors import UnknownJobError
from coverindex.service.limits import RequestLimit

WARM_UP = "warm-up"  # The kind of job that all others wait for.

_MAX_FINISHED = 32  # Of each kind, whose results can still be fetched.


class Job:
    """One piece of work, and its progress. `query` is what it is about, as JSON."""

    def __init__(self, kind: str, query: object) -> None:
        self.id, self.kind, self.query = secrets.token_hex(8), kind, query
        self.finished, cancelled = threading.Event(), threading.Event()
        self.cancel, self.cancelled = cancelled.set, cancelled.is_set
        self.status: dict[str, Any] = {"state": "running", "stage": "Starting"}
        self.failure: type[Exception] | None = None  # Not the error, whose frames hold the audio.

    def enter(self, stage: str) -> None:
        """Begin a stage, whose length is unknown until `advance` tells it."""
        check_cancelled(self.cancelled)
        self.status = {"state": "running", "stage": stage}

    def advance(self, done: float, total: float = 1) -> None:
        """Report how far the stage has come. Like `enter`, it raises once the job is cancelled."""
        check_cancelled(self.cancelled)
        self.status = self.status | {"done": done, "total": total}

    def as_json(self) -> dict[str, Any]:
        """Return its `state` and what goes with that.

        It is `running` with a `stage`, and perhaps `done` of `total`; `done` with a `result`;
        `failed` with an `error`; or `cancelled`.
        """
        return {"id": self.id, "query": self.query} | self.status


class Jobs:
    """A server's jobs, each on a thread. `report` logs a failure and words it for a client."""

    def __init__(self, requests: RequestLimit, report: Callable[[Exception], str]) -> None:
        self._requests, self._report = requests, report
        self._jobs: dict[str, Job] = {}
        self._lock = threading.RLock()

    def start(
        self,
        kind: str,
        work: Callable[[Job], object],
        query: object = None,
        single: bool = False,
        *,
        admitted: ExitStack | None = None,
        keep: int = _MAX_FINISHED,
    ) -> Job:
        """Begin `work`, which counts as a request until it ends, or raise `BusyError`.

        With `single`, a job of that kind that is running is returned instead. `admitted` holds the
        place and the files of a request that is already counted, which the job takes over. The
        results of the last `keep` jobs of the kind can still be fetched.
        """
        with self._lock, ExitStack() as admission:
            if single and (running := self.running(kind)):
                return running
            admission.enter_context(admitted.pop_all() if admitted else self._requests.admit())
            finished = [x for x in self._jobs.values() if x.kind == kind and x.finished.is_set()]
            for old in finished[:-keep]:
                del self._jobs[old.id]
            job = Job(kind, query)
            arguments = job, work, admission.pop_all()
            threading.Thread(target=self._run, args=arguments, name=kind, daemon=True).start()
            return self._jobs.setdefault(job.id, job)

    def get(self, job_id: str) -> Job:
        """Return a job. Raises `UnknownJobError` if it is old, or from before a restart."""
        if job := self._jobs.get(job_id):
            return job
        raise UnknownJobError("the server no longer has this work; start it again")

    def running(self, kind: str) -> Job | None:
        """Return a job of that kind that is neither finished nor cancelled."""
        with self._lock:
            live = (x for x in self._jobs.values() if not (x.finished.is_set() or x.cancelled()))
            return next((job for job in live if job.kind == kind), None)

    def close(self) -> None:
        """Admit nothing more, cancel every job, and wait until none is running."""
        with self._lock:
            self._requests.close()
        for job in self._jobs.values():
            job.cancel()
        for job in self._jobs.values():
            job.finished.wait()

    def _run(self, job: Job, work: Callable[[Job], object], admission: ExitStack) -> None:
        try:
            with admission:
                warm_up = self.running(WARM_UP) if job.kind != WARM_UP else None
                while warm_up and not warm_up.finished.wait(POLL_SECONDS):
                    job.enter("Starting up, which takes a minute the first time")
                job.status = {"state": "done", "result": work(job)}
        except CancelledError:
            job.status = {"state": "cancelled"}
        except Exception as error:
            job.failure = type(error)
            job.status = {"state": "failed", "error": self._report(error)}
        finally:
            job.finished.set()
