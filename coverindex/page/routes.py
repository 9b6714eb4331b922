"""Maps the page's requests to the service, and errors to statuses. They are no public interface."""

import json
import mimetypes
from collections.abc import Awaitable, Callable, Generator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import parse_qsl

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect, Request
from starlette.responses import FileResponse, Response, StreamingResponse
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import Receive, Scope, Send

from coverindex.errors import CoverIndexError, InputError, UnknownTrackError, UsageError
from coverindex.page import downloads
from coverindex.page.playback import byte_range
from coverindex.page.queue import Queue
from coverindex.page.refs import checked_ref, track_json
from coverindex.page.service import Json, PageService
from coverindex.page.titles import Cursor
from coverindex.service.errors import BusyError, TooLargeError, status_of
from coverindex.service.uploads import Upload
from coverindex.sources.files import TRACK_SUFFIXES, suffix_of
from coverindex.sources.sheets import TABLE_WRITERS
from coverindex.storage.decisions import MARKS
from coverindex.web.bodies import body_pieces

_Answer = Callable[[Json], Json | Response]

_STATIC = Path(__file__).with_name("static")
_MEDIA_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_MAX_JSON_BYTES = 4 << 20
_MAX_MATCHES = 200
_TRACKS_A_PAGE, _GROUPS_A_PAGE, _DECISIONS_A_PAGE = 30, 20, 50
_WATCH_SECONDS = 0.25
_STATUSES: dict[type, int] = {
    TooLargeError: 413,
    InputError: 422,
    UsageError: 400,
    UnknownTrackError: 404,
    BusyError: 429,
    CoverIndexError: 503,
}


def application(service: PageService) -> Starlette:
    """The page and all that it calls. A `Guard` must stand in front."""
    for suffix, kind in _MEDIA_TYPES.items():  # Windows's registry may say otherwise.
        mimetypes.add_type(kind, suffix)
    api = _Api(service)
    calls: dict[str, _Answer] = {
        "GET /api/index": api.index,
        "GET /api/tracks": api.tracks,
        "POST /api/search": api.search,
        "GET /api/scan": api.running_scan,
        "POST /api/scan": api.scan,
        "GET /api/scan/{id}/names": lambda given: {"names": service.names(given["id"])},
        "GET /api/scan/{id}/files": lambda given: service.set_lists(given["id"]),
        "GET /api/groups": api.groups,
        "POST /api/groups": api.find_groups,
        "GET /api/jobs/{id}": api.watch,
        "DELETE /api/jobs/{id}": api.cancel,
        "POST /api/pair": api.pair,
        "POST /api/marks": api.marks,
        "GET /api/decisions": api.decisions,
        "POST /api/decisions": api.decide,
        "GET /api/decisions.csv": api.decisions_csv,
        "GET /api/manifest": api.manifest,
        "GET /api/queue": api.queue,
        "POST /api/queue": api.queue_state,
        "GET /api/queue/sheet.{kind}": api.finished_sheet,
    }
    routes = [
        Route(call.split()[1], api.endpoint(answer), methods=call.split()[:1])
        for call, answer in calls.items()
    ]
    return Starlette(
        routes=[
            *routes,
            Route("/", lambda request: FileResponse(_STATIC / "index.html")),
            Route("/api/files", api.upload, methods=["POST"]),
            Route("/audio/{kind}", api.audio),
            Mount("/static", StaticFiles(directory=_STATIC)),
        ],
        exception_handlers={CoverIndexError: api.refused, ClientDisconnect: lambda *_: Response()},
    )


class _Api:
    """The answers. Most take the request's parameters and body as one object, on a thread."""

    def __init__(self, service: PageService) -> None:
        self._service, self._settings = service, service.core.settings
        self._jobs = service.core.jobs

    def endpoint(self, answer: _Answer) -> Callable[[Request], Awaitable[Response]]:
        async def respond(request: Request) -> Response:
            given = _parameters(request) | await self._body(request) | request.path_params
            result = await run_in_threadpool(answer, given)
            return result if isinstance(result, Response) else _json(result)

        return respond

    def refused(self, request: Request, error: Exception) -> Response:
        return _json({"error": self._service.core.report(error)}, status_of(error, _STATUSES))

    def index(self, given: Json) -> Json:
        catalogue = self._service.catalogue
        facts = {"name": catalogue.path.name, "tracks": catalogue.count()}
        return facts | {"max_upload_mib": self._settings.max_upload_mib}

    def tracks(self, given: Json) -> Json:
        after = Cursor(*(_number(given, key) for key in Cursor._fields))
        page = self._service.titles.find(str(given.get("text", ""))[:1000], after, _TRACKS_A_PAGE)
        following = page.after and page.after._asdict()
        tracks = list(map(track_json, page.tracks))
        return {"tracks": tracks, "next": following, "searched": page.searched}

    def search(self, given: Json) -> Json:
        top = min(_number(given, "top") or 10, _MAX_MATCHES)
        work = partial(self._service.search, checked_ref(given.get("query")), top)
        return self._jobs.start("search", work).as_json()

    def scan(self, given: Json) -> Json:
        query = checked_ref(given.get("query"))
        work = partial(self._service.scan, query)
        return self._jobs.start("scan", work, query.as_json()).as_json()

    def running_scan(self, given: Json) -> Json:
        running = self._jobs.running("scan")
        return {"job": running and running.as_json()}

    def groups(self, given: Json) -> Json:
        running = self._jobs.running("groups")
        found = self._service.groups.page(_number(given, "after"), _GROUPS_A_PAGE)
        return found | {"job": running and running.as_json()}

    def find_groups(self, given: Json) -> Json:
        work = partial(self._service.find_groups, not given.get("update"))
        return self._jobs.start("groups", work, single=True).as_json()

    def watch(self, given: Json) -> Json:
        job = self._jobs.get(given["id"])
        job.finished.wait(_WATCH_SECONDS)
        return job.as_json()

    def cancel(self, given: Json) -> Json:
        self._jobs.get(given["id"]).cancel()
        return self.watch(given)

    def pair(self, given: Json) -> Json:
        return self._service.pair(checked_ref(given.get("a")), checked_ref(given.get("b")))

    def marks(self, given: Json) -> Json:
        pairs = given.get("pairs")
        if not isinstance(pairs, list) or not all(isinstance(pair, dict) for pair in pairs):
            raise UsageError("pairs is a list of objects with an a and a b")
        refs = [(checked_ref(pair.get("a")), checked_ref(pair.get("b"))) for pair in pairs]
        return {"marks": self._service.marks(refs)}

    def decisions(self, given: Json) -> Json:
        mark = given.get("mark") if given.get("mark") in MARKS else None
        return self._service.review.page(mark, _number(given, "before"), _DECISIONS_A_PAGE)

    def decide(self, given: Json) -> Json:
        a, b = checked_ref(given.get("a")), checked_ref(given.get("b"))
        said = given.get("mark", ""), given.get("by"), given.get("evidence")
        return {"warnings": self._service.decide(a, b, *said)}

    def decisions_csv(self, given: Json) -> Response:
        table = downloads.decisions_csv(self._service.review, self._service.catalogue)
        saved_as = {"Content-Disposition": 'attachment; filename="decisions.csv"'}
        return Response(table, 200, saved_as, "text/csv")

    def manifest(self, given: Json) -> Json:
        service = self._service
        return downloads.works_manifest(
            service.review, service.catalogue, service.dropped
        )._asdict()

    def queue(self, given: Json) -> Json:
        queue = self._service.queue
        return {"sheet": queue and queue.name, "items": queue.items() if queue else []}

    def queue_state(self, given: Json) -> Json:
        tab, name = (str(given.get(key) or "")[:100] for key in ("tab", "by"))
        at = None if given.get("at") is None else _number(given, "at")
        return self._queue().state(tab, name, at, advance=bool(given.get("advance")))

    def finished_sheet(self, given: Json) -> Response:
        if given["kind"] not in TABLE_WRITERS:
            raise UsageError(f"the sheet comes as {' or '.join(TABLE_WRITERS)}")
        with TemporaryDirectory(prefix="coverindex-") as folder:
            TABLE_WRITERS[given["kind"]](
                file := Path(folder, "sheet"), self._queue().finished_sheet()
            )
            return Response(file.read_bytes(), media_type="application/octet-stream")

    def _queue(self) -> Queue:
        if self._service.queue is None:
            raise UsageError("this server has no queue; start it with --queue")
        return self._service.queue

    async def upload(self, request: Request) -> Response:
        name = _parameters(request).get("name", "")[-255:] or "recording"
        suffix = suffix_of(name) if suffix_of(name) in TRACK_SUFFIXES else ""
        with self._service.core.requests.admit(), ExitStack() as unfinished:
            upload = unfinished.enter_context(Upload(self._settings, name, suffix))
            upload.check_size(int(request.headers.get("content-length", 0)))
            async for piece in body_pieces(request, self._settings.stall_seconds):
                await run_in_threadpool(upload.write, piece)
            unfinished.pop_all()
            return _json((await run_in_threadpool(self._service.drop, upload)).as_json())

    def audio(self, request: Request) -> Response:
        """The sound of a track or a dropped file. An id is only looked up, and never opened."""
        ref = checked_ref({"id": _parameters(request).get("id")} | request.path_params)
        sound = self._service.sound(ref)
        asked = byte_range(request.headers.get("range", ""), sound.size)
        if asked is not None and not asked:
            return Response(None, 416, {"Content-Range": f"bytes */{sound.size}"})
        sent = asked or range(sound.size)
        headers = {"Accept-Ranges": "bytes", "Content-Length": str(len(sent))}
        if asked:
            headers["Content-Range"] = f"bytes {sent[0]}-{sent[-1]}/{sound.size}"
        if request.method == "HEAD":
            return Response(None, 206 if asked else 200, headers, "audio/wav")
        return _Wav(sound.read(sent.start, sent.stop), 206 if asked else 200, headers)

    async def _body(self, request: Request) -> Json:
        body = bytearray()
        async for piece in body_pieces(request, self._settings.stall_seconds):
            body += piece
            if len(body) > _MAX_JSON_BYTES:
                raise TooLargeError("the request", "is too large")
        try:
            if isinstance(given := json.loads(body or b"{}"), dict):
                return given
        except (ValueError, RecursionError):
            pass
        raise UsageError("the request is not a JSON object")


class _Wav(StreamingResponse):
    """A stream that closes its decoder as soon as the browser hangs up, as it does at each seek."""

    def __init__(
        self, chunks: Generator[bytes, None, None], status: int, headers: dict[str, str]
    ) -> None:
        super().__init__(chunks, status, headers, "audio/wav")
        self._chunks = chunks

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await super().__call__(scope, receive, send)
        self._chunks.close()


def _parameters(request: Request) -> dict[str, str]:
    """The query's parameters, with the surrogates of a file name that is not UTF-8."""
    try:
        return dict(parse_qsl(request.scope["query_string"].decode(), errors="surrogatepass"))
    except ValueError:
        raise UsageError("the address is not in UTF-8") from None


def _number(given: Json, key: str) -> int:
    text = str(given.get(key) or 0)
    if not (text.isascii() and text.isdigit() and len(text) <= 18):
        raise UsageError(f"{key} must be a whole number")
    return int(text)


def _json(value: Any, status: int = 200) -> Response:
    """In ASCII, since Starlette's own JSON cannot encode surrogates."""
    return Response(json.dumps(value), status, media_type="application/json")
