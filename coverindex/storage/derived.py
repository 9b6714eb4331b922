"""Keeps the summaries that had to be derived again and could not be stored in the index."""

import tempfile
import threading
import weakref
from contextlib import suppress

_MEMORY_BYTES = 64 << 20


class DerivedSummaries:
    """Summary records by serial, for as long as a store is open. Threads may share it.

    A serial's analysis never changes, so none goes out of date. A large set moves to a temporary
    file, which has no name and vanishes with the process.
    """

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_MEMORY_BYTES)  # noqa: SIM115
        self._places: dict[int, tuple[int, int]] = {}
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def get(self, serial: int) -> bytes | None:
        if serial not in self._places:
            return None
        start, size = self._places[serial]
        with self._lock, suppress(OSError):
            self._file.seek(start)
            return self._file.read(size)
        return None

    def keep(self, serial: int, record: bytes) -> None:
        """Remember the record if there is room. If not, it is derived again when next needed."""
        with self._lock, suppress(OSError):
            start = self._file.seek(0, 2)
            self._file.write(record)
            self._file.flush()
            self._places[serial] = start, len(record)
