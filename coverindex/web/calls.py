"""The life of an admitted request: its upload, and its work on a thread or as a job."""

import asyncio
import json
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import asdict
from typing import Self

from starlette.requests import Request
from starlette.responses import Response

from coverindex.errors import CancelledError, UsageError
from coverindex.escaping import shortened
from coverindex.service.analysers import Uploaded
from coverindex.service.core import Service, Source
from coverindex.service.errors import status_of
from coverindex.service.jobs import Job
from coverindex.service.monitoring import Monitor
from coverindex.sources.excerpts import WHOLE
from coverindex.web.problems import STATUSES
from coverindex.web.receiving import Body
from coverindex.web.schemas import RecordingParameters

_KEPT_JOBS = 256  # Of each kind, once finished: a program may start many before it polls any.


def reply(value: object, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    """Return a result as the command's `--json` prints it."""
    return Response(json.dumps(value, default=asdict) + "\n", status, headers, "application/json")


def job_reply(job: Job, status: int = 200) -> Response:
    """Return a job's state, and where to poll it."""
    state = job.as_json()
    if job.failure and state["state"] == "failed":
        state["status"] = status_of(job.failure, STATUSES)
    return reply(state, status, {"Location": f"/v1/jobs/{job.id}"} if status == 202 else None)


class Call:
    """One request, as a context that admits it or raises `BusyError`.

    Its place and its files are held until its work ends, which may be after the block.
    """

    def __init__(self, request: Request) -> None:
        state = request.app.state
        self.service: Service = state.service
        self.notes: dict[str, object] = request.state.notes
        self._monitor: Monitor = state.monitor
        self._threads: Executor = state.threads
        self._request, self._held = request, ExitStack()

    def __enter__(self) -> Self:
        self._held.enter_context(self.service.requests.admit())
        return self

    def __exit__(self, *exception: object) -> None:
        self._held.close()

    async def receive(
        self, files: Sequence[str], name: str | None = None, *, labels: bool = False
    ) -> Body:
        """Receive the body, which must have these `files`. With `labels`, a form may have more."""
        body = Body(self.service.settings, self._held, files, name)
        self.notes["bytes"] = await body.read(self._request)
        for field in () if labels else body.fields:
            raise UsageError(f"the form's {shortened(field)!r} is no file; options go in the URL")
        for field in files:
            if field not in body.files:
                raise UsageError(
                    f"a recording is missing: send it as the body, or as {field!r} of a form"
                )
        return body

    async def source(self, given: RecordingParameters, stored: str | None) -> Source:
        """Return the id of a `stored` track, or else receive the recording."""
        reading = given.reading()
        if stored is not None and reading[0] != WHOLE:
            raise UsageError("start and end are for a recording, not for a stored track")
        body = await self.receive(["file"] if stored is None else [], given.name)
        if stored is not None:
            self.notes["query"] = stored
            return stored
        self.notes["query"] = (file := body.files["file"]).name
        return Uploaded(file.path, file.name, *reading)

    async def answer(self, work: Callable[[Job], object]) -> Response:
        """Reply with what `work` returns on a thread. It is cancelled if the client hangs up."""
        job, held = Job("request", None), self._held.pop_all()

        def run() -> Response:
            with held:
                result = work(job)
                return result if isinstance(result, Response) else reply(result)

        async def watch() -> None:
            while (await self._request.receive())["type"] != "http.disconnect":
                pass
            job.cancel()

        watching = asyncio.create_task(watch())
        try:
            # Shielded, so that `run` always begins, and frees what is held.
            return await asyncio.shield(asyncio.wrap_future(self._threads.submit(run)))
        finally:
            job.cancel()
            watching.cancel()

    def start_job(self, kind: str, work: Callable[[Job], object]) -> Response:
        """Reply with a job that does `work`. Its end is logged under this request's id."""
        monitor, notes = self._monitor, {"request_id": self.notes["request_id"]}

        def logged(job: Job) -> object:
            started = time.monotonic()

            def record(code: str, error: Exception | None = None) -> None:
                seconds = time.monotonic() - started
                monitor.record(f"job {kind}", code, seconds, error, notes | {"job": job.id})

            try:
                result = work(job)
            except CancelledError:
                record("CANCELLED")
                raise
            except Exception as error:
                record(str(status_of(error, STATUSES)), error)
                raise
            record("OK")
            return result

        query = self.notes["query"]
        job = self.service.jobs.start(kind, logged, query, admitted=self._held, keep=_KEPT_JOBS)
        self.notes["job"] = job.id
        return job_reply(job, 202)
