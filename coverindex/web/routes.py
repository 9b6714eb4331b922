"""The routes of `serve --http`. A docstring here is the route's description in `/openapi.json`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from starlette.convertors import PathConvertor, register_url_convertor

from coverindex import results
from coverindex.errors import StoreError, UnknownTrackError, UsageError
from coverindex.escaping import shortened
from coverindex.filters import Filter, checked_where
from coverindex.index.ingest import checked_track
from coverindex.index.works import works_of
from coverindex.options import IdentifyOptions, QueryOptions, ScanOptions
from coverindex.service.analysers import Uploaded
from coverindex.service.core import Source
from coverindex.service.jobs import Job
from coverindex.sources.excerpts import WHOLE
from coverindex.web import schemas
from coverindex.web.calls import Call, job_reply, reply
from coverindex.web.schemas import upload_body


class _AnyId(PathConvertor):
    regex = "(?s:.+)"  # An id may hold slashes, and even line breaks.


register_url_convertor("any_id", _AnyId())
router = APIRouter(generate_unique_id_function=lambda route: route.name)

_SEARCH: dict[str, Any] = {
    "openapi_extra": upload_body("file"),
    "responses": {202: {"model": schemas.JobState, "description": "With `job`: the new job."}},
}
_ADD: dict[str, Any] = {
    "response_model": results.AddReport,
    "openapi_extra": upload_body("file", labels=True),
    "responses": {201: {"model": results.AddReport, "description": "The track is new."}},
}


@router.post("/v1/query", response_model=results.QueryResult, **_SEARCH)
async def query(request: Request, given: Annotated[schemas.QueryParameters, Query()]) -> Response:
    """Rank the tracks for a recording, or for typed words."""
    options = given.options(QueryOptions)
    with Call(request) as call:
        if (text := given.text) is not None:
            if given.id is not None or given.job:
                raise UsageError("text takes no id, and is never a job")
            await call.receive([])
            return await call.answer(
                lambda job: call.service.query_text(text, options, job.cancelled)
            )
        call.service.check_words(given.words)
        return await _search(call, "query", given, partial(call.service.query_job, options=options))


@router.post("/v1/identify", response_model=results.Identification, **_SEARCH)
async def identify(
    request: Request, given: Annotated[schemas.IdentifyParameters, Query()]
) -> Response:
    """Rank the works that a recording may be a version of."""
    options = given.options(IdentifyOptions)

    def work(job: Job, source: Source) -> results.Identification:
        found = call.service.identify_job(job, source, options)
        if isinstance(source, str) or source.excerpt == WHOLE:
            return found
        return replace(found, start=source.excerpt.start, end=source.excerpt.end)

    with Call(request) as call:
        call.service.check_words(given.words)
        return await _search(call, "identify", given, work)


@router.post("/v1/scan", response_model=results.ScanResult, **_SEARCH)
async def scan(request: Request, given: Annotated[schemas.SearchOptions, Query()]) -> Response:
    """Find which tracks are heard in a long recording, and when."""
    options = given.options(ScanOptions)
    with Call(request) as call:
        return await _search(call, "scan", given, partial(call.service.scan_job, options=options))


async def _search(
    call: Call, kind: str, given: schemas.SearchOptions, search: Callable[[Job, Source], object]
) -> Response:
    source = await call.source(given, given.id)

    def work(job: Job) -> object:
        return search(job, source)

    return call.start_job(kind, work) if given.job else await call.answer(work)


@router.post("/v1/compare", response_model=results.Comparison, openapi_extra=upload_body("a", "b"))
async def compare(
    request: Request, given: Annotated[schemas.CompareParameters, Query()]
) -> Response:
    """Compare two recordings. Each is a file of the form, or a stored track that the URL names.

    Beside one stored track, the other recording may be the raw body.
    """
    stored = {side: name for side, name in (("a", given.a), ("b", given.b)) if name is not None}
    with Call(request) as call:
        body = await call.receive([side for side in "ab" if side not in stored])
        sources: dict[str, Source] = {**stored}
        sources |= {side: Uploaded(file.path, file.name) for side, file in body.files.items()}
        a, b = sources["a"], sources["b"]
        return await call.answer(
            lambda job: call.service.compare(a, b, given.threshold, job.cancelled)
        )


@router.get("/v1/tracks", response_model=schemas.TrackPage)
async def list_tracks(
    request: Request, given: Annotated[schemas.TrackPageParameters, Query()]
) -> Response:
    """List the tracks, a page at a time."""
    wanted = Filter(checked_where(given.where))

    def page(job: Job) -> schemas.TrackPage:
        listed = call.service.catalogue.tracks(given.position())
        passed = (pair for pair in listed if wanted.passes(pair[1].metadata))
        found = list(islice(passed, given.page_size))
        token = "{}-{}".format(*found[-1][0]) if next(passed, None) else None
        return schemas.TrackPage([track for _, track in found], token)

    with Call(request) as call:
        return await call.answer(page)


@router.post("/v1/tracks", **_ADD)
async def add_track(
    request: Request, given: Annotated[schemas.NewTrackParameters, Query()]
) -> Response:
    """Store a recording, in place of any track with its id. A form's other fields are labels."""
    return await _add(request, given, given.id)


@router.put("/v1/tracks/{id:any_id}", **_ADD)
async def put_track(
    request: Request, id: str, given: Annotated[schemas.TrackParameters, Query()]
) -> Response:
    """Store a recording under this id. A form's other fields are labels."""
    return await _add(request, given, id)


async def _add(request: Request, given: schemas.TrackParameters, track_id: str | None) -> Response:
    reading = given.reading()
    with Call(request) as call:
        call.service.check_writable()
        body = await call.receive(["file"], given.name, labels=True)
        labels = {key: value.decode(errors="replace") for key, value in body.fields.items()}
        file, in_form = body.files["file"], labels.pop("id", None)
        labels |= dict(pair.split("=", 1) for pair in given.metadata)
        labels |= given.model_dump(include={"work", "title", "artist"}, exclude_none=True)
        # A default name would let one nameless upload replace another.
        if not (track_id := track_id or in_form or (file.name if file.is_named else None)):
            raise UsageError("the track needs an id: give one, as in /v1/tracks?id=ID")
        call.notes["id"] = track_id
        track = checked_track(track_id, {key: value for key, value in labels.items() if value})
        recording = Uploaded(file.path, file.name if file.is_named else track_id, *reading)

        def store(job: Job) -> Response:
            outcome, warnings = call.service.add(track, recording, True, job.cancelled)
            added = int(outcome == "added")
            report = results.AddReport(added=added, updated=1 - added, warnings=warnings)
            return reply(report, 201 if added else 200)

        return await call.answer(store)


@router.get("/v1/tracks/{id:any_id}", response_model=results.Track)
async def get_track(request: Request, id: str) -> Response:
    """Describe a track."""
    with Call(request) as call:
        return await call.answer(lambda job: call.service.catalogue.track(id))


@router.delete("/v1/tracks/{id:any_id}", response_model=schemas.Removal)
async def remove_track(request: Request, id: str) -> Response:
    """Remove a track."""

    def remove(job: Job) -> schemas.Removal:
        if not (removed := call.service.remove([id])):
            raise UnknownTrackError(f"{shortened(id)}: no track has this id")
        return schemas.Removal(removed, [])

    with Call(request) as call:
        call.notes["id"] = id
        return await call.answer(remove)


@router.get("/v1/works", response_model=schemas.WorkPage)
async def list_works(
    request: Request, given: Annotated[schemas.PageParameters, Query()]
) -> Response:
    """List the works, a page at a time. A change between two pages can shift them."""
    _, start = given.position()
    end = start + given.page_size

    def page(job: Job) -> schemas.WorkPage:
        found = list(islice(works_of(call.service.catalogue), start, end + 1))
        token = f"0-{end}" if len(found) > given.page_size else None
        return schemas.WorkPage(found[: given.page_size], token)

    with Call(request) as call:
        return await call.answer(page)


@router.get("/v1/works/{id:any_id}", response_model=results.Work)
async def get_work(request: Request, id: str) -> Response:
    """Describe the work with this id, or else the work of the track with it."""

    def find(job: Job) -> results.Work:
        works = works_of(call.service.catalogue)
        return works.work(works.find(id))

    with Call(request) as call:
        return await call.answer(find)


@router.get("/v1/info", response_model=results.IndexInfo)
async def info(request: Request) -> Response:
    """Tell the index's size and make-up."""
    with Call(request) as call:
        return await call.answer(lambda job: call.service.catalogue.info())


# The rest is never admitted, so it answers while the server is busy or draining.


@router.get("/v1/jobs/{id}", response_model=schemas.JobState)
def get_job(request: Request, id: str) -> Response:
    """Tell a job's progress, or its result."""
    return job_reply(request.app.state.service.jobs.get(id))


@router.delete("/v1/jobs/{id}", response_model=schemas.JobState)
def cancel_job(request: Request, id: str) -> Response:
    """Cancel a job, unless it has finished. It may take a moment more to stop."""
    job = request.app.state.service.jobs.get(id)
    job.cancel()
    job.finished.wait(1)
    return job_reply(job)


@router.get("/healthz", response_model=schemas.Health, openapi_extra={"security": []})
async def alive() -> Response:
    """Succeed while the process answers."""
    return reply(schemas.Health())


@router.get("/readyz", response_model=schemas.Health, openapi_extra={"security": []})
async def ready(request: Request) -> Response:
    """Succeed once the server has warmed up, and until it begins to stop."""
    if reason := request.app.state.service.requests.unavailable:
        raise StoreError(reason)
    return reply(schemas.Health())
