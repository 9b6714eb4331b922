"""One call in progress, as the handlers, the gate and the log see it."""

import queue
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import grpc
from google.protobuf.message import DecodeError

from coverindex.errors import CancelledError, UsageError
from coverindex.service.status import RefusalError


class Call:
    """A call in progress. `notes` are logged; `waiting_since` is set while the client is due."""

    def __init__(self, method: str, context: grpc.ServicerContext) -> None:
        self.method, self.context = method, context
        self.started = time.monotonic()
        self.waiting_since: float | None = None
        self.notes: dict[str, object] = {}
        self.peer = context.peer()
        self.received = 0
        self._arrival: queue.SimpleQueue[bytes | Exception | None] | None = None

    def cancelled(self) -> bool:
        return not self.context.is_active()

    def check(self) -> None:
        if self.cancelled():
            raise CancelledError("the work was cancelled")

    def give_up(self, seconds: float) -> None:
        """End a call whose client has stalled, and tell it why if it can still be told."""
        self.notes["stalled"] = True
        if arrival := self._arrival:
            cause = (
                f"no whole message arrived in {seconds:g} s: the upload stalled, or the "
                "connection is too slow for messages of that size"
            )
            arrival.put(RefusalError(grpc.StatusCode.CANCELLED, cause))
        else:
            self.context.cancel()

    def requests(self, stream: Iterator[bytes], parse: Callable[[bytes], Any]) -> Iterator[Any]:
        """The client's messages, of which there is at least one."""
        empty = True
        while (data := self._receive(stream)) is not None:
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

    def _receive(self, stream: Iterator[bytes]) -> bytes | None:
        """Wait on another thread, since gRPC's wait can be ended only by a cancel with no cause."""
        arrival = self._arrival = queue.SimpleQueue()

        def wait() -> None:
            try:
                arrival.put(next(stream, None))
            except Exception:
                arrival.put(CancelledError("the work was cancelled"))

        threading.Thread(target=wait, name="receiving", daemon=True).start()
        self.waiting_since = time.monotonic()
        arrived = arrival.get()
        self._arrival = self.waiting_since = None
        if isinstance(arrived, Exception):
            raise arrived
        return arrived
