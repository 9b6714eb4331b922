"""One call in progress, as the handlers, the gate and the log see it."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import grpc
from google.protobuf.message import DecodeError

from coverindex.errors import CancelledError, UsageError


class Call:
    """`notes` go into the log line. `waiting_since` is set while the client has the next move."""

    def __init__(self, method: str, context: grpc.ServicerContext) -> None:
        self.method, self.context = method, context
        self.started = time.monotonic()
        self.waiting_since: float | None = None
        self.notes: dict[str, object] = {}
        self.peer = context.peer()
        self.received = 0

    def cancelled(self) -> bool:
        return not self.context.is_active()

    def check(self) -> None:
        if self.cancelled():
            raise CancelledError("the work was cancelled")

    def requests(self, stream: Iterator[bytes], parse: Callable[[bytes], Any]) -> Iterator[Any]:
        """The client's messages, of which there is at least one."""
        empty = True
        while True:
            self.waiting_since = time.monotonic()
            try:
                data = next(stream, None)
            except grpc.RpcError:
                raise CancelledError("the work was cancelled") from None
            finally:
                self.waiting_since = None
            if data is None:
                break
            empty = False
            self.received += len(data)
            try:
                message = parse(data)
            except (DecodeError, UnicodeError):
                raise UsageError(f"the message is not a valid request to {self.method}") from None
            yield message
        self.check()  # A cancelled stream can look as if it had ended.
        if empty:
            raise UsageError("the request holds no message")
