"""Bounds how many requests run at once."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from coverindex.errors import StoreError
from coverindex.service.errors import BUSY, BusyError


class RequestLimit:
    """Admits up to `limit` requests. While `unavailable` holds a reason, it admits none."""

    def __init__(self, limit: int) -> None:
        self.limit, self.running = limit, 0
        self.unavailable: str | None = None
        self._lock = threading.Lock()

    @contextmanager
    def admit(self) -> Iterator[None]:
        """Count a request while the block runs. Raises `BusyError` at once if there is no room."""
        with self._lock:
            if self.unavailable:
                raise StoreError(self.unavailable)
            if self.running >= self.limit:
                raise BusyError(f"{BUSY}: its limit of requests at once is {self.limit}")
            self.running += 1
        try:
            yield
        finally:
            with self._lock:
                self.running -= 1

    def close(self) -> None:
        """Admit no more. From its return on, `running` only falls."""
        with self._lock:
            self.unavailable = "the server is stopping"
