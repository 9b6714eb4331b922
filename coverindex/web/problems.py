"""Errors as problem documents (RFC 9457), and the id and the log line of each request."""

import json
import re
import secrets
import time
from collections.abc import Mapping
from http import HTTPStatus
from urllib.parse import unquote

from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import ClientDisconnect
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from coverindex import errors
from coverindex.service import errors as refusals
from coverindex.service.addresses import Address
from coverindex.service.core import Service
from coverindex.service.monitoring import Monitor
from coverindex.storage.records import DamagedRecordError

MEDIA_TYPE = "application/problem+json"
HEALTH_PATHS = re.compile(r"/healthz|/readyz")
STATUSES: dict[type, int] = {
    errors.UsageError: 400,
    refusals.ReadOnlyError: 403,
    errors.UnknownTrackError: 404,
    refusals.UnknownJobError: 404,
    refusals.StalledError: 408,
    refusals.TooLargeError: 413,
    errors.InputError: 422,
    refusals.BusyError: 429,
    DamagedRecordError: 500,
    Exception: 500,
    errors.CoverIndexError: 503,
}

_RETRY_SECONDS = {429: 1, 503: 5}
_CLIENT_ID = re.compile(r"[\w.:-]{1,128}", re.ASCII)


def problem(
    scope: Scope, status: int, cause: str, headers: Mapping[str, str] | None = None
) -> Response:
    """Return the reply to a request that failed, and note the cause for the log."""
    notes = scope["state"]["notes"]
    notes["error"] = cause
    document = {"type": "about:blank", "title": HTTPStatus(status).phrase, "status": status}
    document |= {"detail": cause, "request_id": notes["request_id"]}
    response = Response(json.dumps(document), status, headers, MEDIA_TYPE)
    if status in _RETRY_SECONDS:
        response.headers["Retry-After"] = str(_RETRY_SECONDS[status])
    if status == HTTPStatus.REQUEST_TIMEOUT:
        response.headers["Connection"] = "close"
    return response


class Recorder:
    """Wraps the application: gives each request an id, answers for its errors, and logs it.

    A handler adds to the log line through `request.state.notes`.
    """

    def __init__(self, app: ASGIApp, service: Service, monitor: Monitor) -> None:
        self._app, self._service, self._monitor = app, service, monitor

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started, given = time.monotonic(), Headers(scope=scope).get("x-request-id", "")
        request_id = given if _CLIENT_ID.fullmatch(given) else secrets.token_hex(8)
        notes: dict[str, object] = {"request_id": request_id, "status": None}
        notes["peer"] = scope["client"] and str(Address(*scope["client"]))
        # An id may be a file's name that is not UTF-8.
        path = unquote(scope["raw_path"], errors="surrogateescape")
        scope = {**scope, "path": path, "state": {"notes": notes}}
        code, failure = "CANCELLED", None

        async def send_with_id(message: Message) -> None:
            nonlocal code
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message)["X-Request-ID"] = request_id
                notes["status"] = status = message["status"]
                code = "OK" if status < 400 else str(status)
            await send(message)

        async def send_unless_failed(message: Message) -> None:
            # Starlette sends a bare 500 for any error, and then raises it.
            if message.get("status") != 500 and (notes["status"] or "status" in message):
                await send_with_id(message)

        try:
            await self._app(scope, receive, send_unless_failed)
        except (ClientDisconnect, errors.CancelledError):
            pass
        except Exception as error:
            failure, cause = error, self._service.public_message(error)
            reply = problem(scope, refusals.status_of(error, STATUSES), cause)
            await reply(scope, receive, send_with_id)
        finally:
            if not HEALTH_PATHS.fullmatch(scope["path"]):
                self._monitor.record(
                    _route(scope), code, time.monotonic() - started, failure, notes
                )
            failure = None  # Its traceback holds this frame, and with it the request.


def _route(scope: Scope) -> str:
    """Name a request's route, in one of few enough ways to label a metric."""
    route = scope.get("route")
    is_routed = route and scope["method"] in route.methods
    return f"{scope['method']} {route.path_format}" if route and is_routed else "HTTP"
