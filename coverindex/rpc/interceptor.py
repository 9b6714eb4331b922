"""What every call passes: the token, the limits, a status for its error, and a line in the log."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import grpc
from google.protobuf.message import DecodeError
from grpc import StatusCode

from coverindex import errors
from coverindex.escaping import shortened
from coverindex.parallel.threads import check_cancelled
from coverindex.rpc import wire
from coverindex.service import errors as refusals
from coverindex.service.core import Service
from coverindex.service.credentials import is_bearer
from coverindex.service.limits import RequestLimit
from coverindex.service.monitoring import Monitor
from coverindex.storage.records import DamagedRecordError

# Tools keep a reflection stream open beside their call, so those have a limit of their own.
MAX_REFLECTIONS = 16
_HEALTH = "/grpc.health.v1.Health/"
_MAX_STATUS_LENGTH = 500  # A status travels in a header, which must stay under 8 KiB.
_DEADLINE_SLACK_SECONDS = 0.05  # The client's timer may fire just before ours.
_STATUSES: dict[type, StatusCode] = {
    refusals.TokenError: StatusCode.UNAUTHENTICATED,
    refusals.ReadOnlyError: StatusCode.PERMISSION_DENIED,
    refusals.BusyError: StatusCode.RESOURCE_EXHAUSTED,
    refusals.StalledError: StatusCode.CANCELLED,
    refusals.AnalysisError: StatusCode.INTERNAL,
    errors.InputError: StatusCode.INVALID_ARGUMENT,
    errors.UsageError: StatusCode.INVALID_ARGUMENT,
    errors.UnknownTrackError: StatusCode.NOT_FOUND,
    DamagedRecordError: StatusCode.DATA_LOSS,
    errors.StoreError: StatusCode.UNAVAILABLE,
    errors.WorkerError: StatusCode.UNAVAILABLE,
    Exception: StatusCode.INTERNAL,
}


class Call:
    """A call in progress, whose `notes` are logged. It ends if its client stalls."""

    def __init__(self, method: str, context: grpc.ServicerContext, stall_seconds: float) -> None:
        self.notes: dict[str, Any] = {"peer": context.peer(), "bytes": 0}
        self._method, self._context, self._stall_seconds = method, context, stall_seconds

    def cancelled(self) -> bool:
        return not self._context.is_active()

    def run(self, handler: Any, stream: Iterator[bytes]) -> Iterator[Any]:
        """Give the handler its requests, and yield its responses."""
        requests = self._requests(stream, handler.request_deserializer)
        method = (
            handler.unary_unary
            or handler.unary_stream
            or handler.stream_unary
            or handler.stream_stream
        )
        answer = method(requests if handler.request_streaming else next(requests), self)
        for response in answer if handler.response_streaming else [answer]:
            unread = threading.Timer(self._stall_seconds, self._give_up)
            unread.start()
            try:
                yield response
            finally:
                unread.cancel()

    def _give_up(self) -> None:
        self.notes["stalled"] = True
        self._context.cancel()

    def _requests(self, stream: Iterator[bytes], parse: Callable[[bytes], Any]) -> Iterator[Any]:
        """Yield the client's messages, of which there is at least one."""
        # gRPC's own wait has no timeout, and a cancel would end it without telling the client why.
        reader, message = ThreadPoolExecutor(1, "receiving"), None
        try:
            while (
                data := reader.submit(next, stream, None).result(self._stall_seconds)
            ) is not None:
                self.notes["bytes"] += len(data)
                yield (message := parse(data))
        except (DecodeError, UnicodeError):
            raise errors.UsageError(
                f"the message is not a valid request to {self._method}"
            ) from None
        except TimeoutError:
            self.notes["stalled"] = True
            raise refusals.StalledError(
                f"no whole message arrived in {self._stall_seconds:g} s: the upload stalled, or "
                "the connection is too slow for messages of that size"
            ) from None
        except grpc.RpcError:
            raise errors.CancelledError from None
        finally:
            reader.shutdown(wait=False)
        check_cancelled(self.cancelled)  # A cancelled stream can look as if it had ended.
        if message is None:
            raise errors.UsageError("the request holds no message")


class Interceptor(grpc.ServerInterceptor):
    """Admits, times and logs every call but health checks."""

    def __init__(self, service: Service, monitor: Monitor) -> None:
        self._service, self._monitor = service, monitor
        self._reflections = RequestLimit(MAX_REFLECTIONS)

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
        started, (_, service, method) = time.monotonic(), path.split("/")
        call = Call(method, context, self._service.settings.stall_seconds)
        self._reflections.unavailable = self._service.requests.unavailable
        limit = self._service.requests if service == wire.SERVICE else self._reflections
        code, message, failure = None, "", None
        try:
            self._authenticate(context)
            with limit.admit():
                yield from call.run(handler, stream)
            code = StatusCode.OK
        except errors.CancelledError as error:
            message = str(error)
        except Exception as error:
            code, failure = refusals.status_of(error, _STATUSES), error
            message = self._service.public_message(error)
        finally:
            if code is None:
                late = context.time_remaining() < _DEADLINE_SLACK_SECONDS
                code = StatusCode.DEADLINE_EXCEEDED if late else StatusCode.CANCELLED
            self._monitor.record(method, code.name, time.monotonic() - started, failure, call.notes)
            failure = None  # Its traceback holds this frame, and with it the upload.
        if code is not StatusCode.OK:
            context.set_code(code)
            context.set_details(wire.escape(shortened(message, _MAX_STATUS_LENGTH)))

    def _authenticate(self, context: grpc.ServicerContext) -> None:
        token = self._service.settings.token
        header = str(dict(context.invocation_metadata()).get("authorization", ""))
        if token is not None and not is_bearer(header, token):
            cause = "the bearer token is wrong" if header else "the server needs a bearer token"
            raise refusals.TokenError(cause)
