"""A client's channel: credentials, waiting out a busy server, and statuses as our errors."""

import os
import random
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import grpc
from grpc import StatusCode

from coverindex.errors import (
    CancelledError,
    CoverIndexError,
    InputError,
    StoreError,
    UnknownTrackError,
    UsageError,
)
from coverindex.escaping import shortened
from coverindex.parallel.threads import Cancelled, check_cancelled, never
from coverindex.rpc import wire
from coverindex.rpc.sending import Outgoing
from coverindex.service import coverindex_pb2 as pb
from coverindex.service import credentials
from coverindex.service.addresses import parse_address
from coverindex.service.coverindex_pb2_grpc import CoverIndexStub
from coverindex.service.errors import BUSY

PATIENCE_SECONDS = 30.0
_FIRST_PAUSE, _MAX_PAUSE = 0.05, 2.0
_MAX_MESSAGE_BYTES = 4 << 20
_METHODS = pb.DESCRIPTOR.services_by_name["CoverIndex"].methods_by_name


class DamagedTrackError(StoreError):
    """The server holds the track, but cannot read it."""


class Connection:
    """A channel to a server, which threads may share. None takes the environment's setting."""

    def __init__(
        self, address: str, token: str | None, tls_ca: str | None, timeout: float | None
    ) -> None:
        target = parse_address(address)
        self._name, self._timeout = f"grpc://{target}", timeout
        self._metadata = []
        if token is not None:
            token = credentials.checked_token(token, "token")
        elif token := os.environ.get(credentials.TOKEN_VARIABLE):
            token = credentials.checked_token(token, credentials.TOKEN_VARIABLE)
        if token:
            self._metadata.append(("authorization", f"Bearer {token}"))
        options = [
            ("grpc.max_receive_message_length", -1),  # One track's metadata has no limit.
            ("grpc.keepalive_time_ms", 60_000),  # Notices a server that vanishes.
            ("grpc.http2.max_pings_without_data", 0),
            ("grpc.max_reconnect_backoff_ms", 5000),
            ("grpc.enable_http_proxy", not (target.is_loopback or target.host == "localhost")),
        ]
        if ca := tls_ca or os.environ.get(credentials.CA_VARIABLE):
            trust = grpc.ssl_channel_credentials(credentials.trusted_certificates(ca))
            self._channel = grpc.secure_channel(f"dns:///{target}", trust, options)
        else:
            self._channel = grpc.insecure_channel(f"dns:///{target}", options)
        self._stub = CoverIndexStub(self._channel)
        self._closed = False

    def close(self) -> None:
        self._closed = True
        self._channel.close()

    def call(
        self,
        method: str,
        request: Any,
        recordings: Mapping[str, Outgoing] = {},
        *,
        tracks: int = 1,
        patience: float = PATIENCE_SECONDS,
        cancelled: Cancelled = never,
        arrived: Callable[[Any], None] = lambda response: None,
    ) -> list[Any]:
        """Make a call, again while the server is busy, and return the messages of its answer.

        Each of `recordings` follows `request` in pieces, in the field that is its key.
        `arrived` is shown each message of a streamed answer as it comes. The deadline is that
        of one request for each of its `tracks`.
        """
        if request.ByteSize() > _MAX_MESSAGE_BYTES:
            raise UsageError("an id and its metadata must fit in 4 MiB to be sent to a server")
        started, pause = time.monotonic(), _FIRST_PAUSE
        while True:
            if self._closed:
                raise UsageError(f"{self._name}: the index is closed")
            left = self._timeout and tracks * self._timeout - (time.monotonic() - started)
            try:
                return self._attempt(
                    method, _requests(request, recordings), left, cancelled, arrived
                )
            except grpc.RpcError as error:
                code, details = error.code(), wire.unescape(error.details() or "")
            busy = code is StatusCode.RESOURCE_EXHAUSTED and details.startswith(BUSY)
            if not busy or time.monotonic() - started + pause > (self._timeout or patience):
                raise self._error(code, details, [one.name for one in recordings.values()])
            time.sleep(random.uniform(pause / 2, pause))
            pause = min(2 * pause, _MAX_PAUSE)
            check_cancelled(cancelled)

    def _attempt(
        self,
        method: str,
        requests: Iterator[Any],
        timeout: float | None,
        cancelled: Cancelled,
        arrived: Callable[[Any], None],
    ) -> list[Any]:
        send, shape = getattr(self._stub, method), _METHODS[method]
        settings = {"timeout": timeout, "metadata": self._metadata}
        if not shape.client_streaming:
            answer = send(next(requests), **settings)
            return list(answer) if shape.server_streaming else [answer]
        failures: list[Exception] = []
        begun = threading.Event()

        def stream() -> Iterator[Any]:
            # Ending the stream would pass half a file for a whole one, so the call is cancelled.
            try:
                yield from requests
            except Exception as error:
                failures.append(error)
                begun.wait()
                call.cancel()

        call = (send if shape.server_streaming else send.future)(stream(), **settings)
        begun.set()
        try:
            if shape.server_streaming:
                responses = []
                for response in call:
                    arrived(response)
                    responses.append(response)
                return responses
            while not cancelled():
                try:
                    return [call.result(timeout=0.2)]
                except grpc.FutureTimeoutError:
                    continue
            raise CancelledError
        except (grpc.RpcError, grpc.FutureCancelledError) as error:
            if failures:
                raise failures[0] from None
            if isinstance(error, grpc.RpcError):
                raise
            raise CancelledError from None
        finally:
            call.cancel()  # After Ctrl-C, the server stops too.

    def _error(self, code: StatusCode, details: str, names: Sequence[str]) -> CoverIndexError:
        if code in (StatusCode.INVALID_ARGUMENT, StatusCode.INTERNAL):
            for name in sorted(names, key=len, reverse=True):
                if details.startswith(prefix := f"{shortened(name)}: "):
                    return InputError(name, details.removeprefix(prefix))
        match code:
            case StatusCode.INVALID_ARGUMENT:
                return UsageError(details)
            case StatusCode.NOT_FOUND:
                return UnknownTrackError(details)
            case StatusCode.DATA_LOSS:
                return DamagedTrackError(details)
            case StatusCode.UNAUTHENTICATED:
                details += f" (set {credentials.TOKEN_VARIABLE})"
            case StatusCode.DEADLINE_EXCEEDED if self._timeout:
                details = f"no answer within {self._timeout:g} s"
            case StatusCode.UNIMPLEMENTED:
                details = f"is not a coverindex server, or is too old for this call ({details})"
            case StatusCode.UNAVAILABLE if "failed to connect" in details:
                cause = details.rpartition("last error: ")[2]
                hint = "" if "refused" in cause else f"; for TLS, see {credentials.CA_VARIABLE}"
                details = f"cannot be reached ({cause}){hint}"
        return StoreError(f"{self._name}: {details or code.name}")


def _requests(request: Any, recordings: Mapping[str, Outgoing]) -> Iterator[Any]:
    yield request
    for field, recording in recordings.items():
        yield from (type(request)(**{field: piece}) for piece in recording.pieces())
