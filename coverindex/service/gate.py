"""What every call passes: the token, a bounded number of places, a status and a log line."""

import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import grpc
from grpc import StatusCode

from coverindex.errors import CancelledError
from coverindex.service import wire
from coverindex.service.calls import Call
from coverindex.service.credentials import is_bearer
from coverindex.service.monitoring import Monitor
from coverindex.service.settings import Settings
from coverindex.service.status import RefusalError, status_of

# Tools keep a reflection stream open beside their call, so those have places of their own.
REFLECTION_PLACES = 16
_HEALTH = "/grpc.health.v1.Health/"
_LONGEST_STATUS = 500
_DEADLINE_SLACK_SECONDS = 0.05  # The client's timer may fire just before ours.


class Gate(grpc.ServerInterceptor):
    """Admits, times and logs every call but health checks. It is closed until `open`."""

    def __init__(self, settings: Settings, index: Path, monitor: Monitor) -> None:
        self._settings, self._index, self._monitor = settings, index, monitor
        self._closed_because: str | None = "the server is starting"
        self._calls: set[Call] = set()
        self._reflections: set[Call] = set()
        self._lock = threading.Lock()

    @property
    def running(self) -> int:
        return len(self._calls)

    def open(self) -> None:
        self._closed_because = None

    def close(self) -> None:
        with self._lock:
            self._closed_because = "the server is stopping"

    def cancel_stalled(self) -> None:
        """End the calls whose clients neither send nor read, to free their places."""
        with self._lock:
            calls = [*self._calls, *self._reflections]
        for call in calls:
            since = call.waiting_since
            if since is not None and time.monotonic() - since > self._settings.stall_seconds:
                call.give_up(self._settings.stall_seconds)

    def intercept_service(self, continuation: Callable[[Any], Any], details: Any) -> Any:
        handler = continuation(details)
        if handler is None or details.method.startswith(_HEALTH):
            return handler
        # On the wire every call is two streams. Taken as such, it is refused before any of its
        # messages is awaited or parsed.
        return grpc.stream_stream_rpc_method_handler(
            partial(self._serve, details.method, handler),
            response_serializer=handler.response_serializer,
        )

    def _serve(
        self, path: str, handler: Any, stream: Iterator[bytes], context: grpc.ServicerContext
    ) -> Iterator[Any]:
        call = Call(path.rpartition("/")[2], context)
        ours = path.startswith(f"/{wire.SERVICE}/")
        places = self._calls if ours else self._reflections
        code, message, failure = None, "", None
        try:
            self._authenticate(context)
            self._admit(call, places, self._settings.max_requests if ours else REFLECTION_PLACES)
            for response in _responses(handler, stream, call):
                call.waiting_since = time.monotonic()
                yield response
                call.waiting_since = None
            code = StatusCode.OK
        except CancelledError:
            message = "the work was cancelled"
        except Exception as error:
            failure = error
            code, message = status_of(error, self._index)
        finally:
            if code is None:
                late = context.time_remaining() < _DEADLINE_SLACK_SECONDS
                code = StatusCode.DEADLINE_EXCEEDED if late else StatusCode.CANCELLED
            with self._lock:
                places.discard(call)
            self._monitor.record(call, code, failure)
            failure = None  # Its traceback holds this frame, and with it the upload.
        if code is not StatusCode.OK:
            context.set_code(code)
            context.set_details(wire.escape(wire.shortened(message, _LONGEST_STATUS)))

    def _authenticate(self, context: grpc.ServicerContext) -> None:
        if self._settings.token is None:
            return
        header = str(dict(context.invocation_metadata()).get("authorization", ""))
        if not is_bearer(header, self._settings.token):
            cause = "the bearer token is wrong" if header else "the server needs a bearer token"
            raise RefusalError(StatusCode.UNAUTHENTICATED, cause)

    def _admit(self, call: Call, places: set[Call], limit: int) -> None:
        with self._lock:
            if self._closed_because:
                raise RefusalError(StatusCode.UNAVAILABLE, self._closed_because)
            if len(places) >= limit:
                message = f"{wire.BUSY}: its limit of requests at once is {limit}"
                raise RefusalError(StatusCode.RESOURCE_EXHAUSTED, message)
            places.add(call)


def _responses(handler: Any, stream: Iterator[bytes], call: Call) -> Iterator[Any]:
    requests = call.requests(stream, handler.request_deserializer)
    behaviour = (
        handler.unary_unary or handler.unary_stream or handler.stream_unary or handler.stream_stream
    )
    answer = behaviour(requests if handler.request_streaming else next(requests), call)
    return answer if handler.response_streaming else iter([answer])
