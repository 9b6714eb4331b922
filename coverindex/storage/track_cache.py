"""Keeps in memory something of each track's record, and follows the store at little cost.

Adding a track only appends a record, so after a commit only the new ones are read. All are read
again only if one was changed in place.
"""

import threading
from collections.abc import Callable
from itertools import compress
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from coverindex.storage.records import Buffer, DamagedRecordError
from coverindex.storage.snapshot import Snapshot

_Value = TypeVar("_Value")


class TracksState(NamedTuple):
    """What differs between two snapshots of a shard whenever their tracks' records do."""

    edits: object
    last_serial: int
    tracks: int

    @classmethod
    def of(cls, snapshot: Snapshot) -> "TracksState":
        return cls(snapshot.edits("tracks"), snapshot.last_serial(), snapshot.count())


class TrackCache(Generic[_Value]):
    """What `read` returns for each record of one shard, unless that is None. Threads share it."""

    def __init__(self, read: Callable[[Buffer], _Value | None]) -> None:
        self._read, self._lock = read, threading.Lock()
        self._state = TracksState(object(), 0, 0)
        self._serials: NDArray[np.int64] = np.zeros(0, np.int64)
        self._values: list[_Value] = []

    def of(self, snapshot: Snapshot) -> tuple[NDArray[np.int64], list[_Value]]:
        """Return the serials that have a value, in order, and their values.

        The list is the same object for as long as its content is the same. Do not change it.
        """
        now = TracksState.of(snapshot)
        with self._lock:
            if now != self._state:
                self._follow(snapshot, now)
            return self._serials, self._values

    def _follow(self, snapshot: Snapshot, now: TracksState) -> None:
        before, serials, values = self._state, self._serials, self._values
        if before.edits != now.edits:
            before, serials, values = TracksState(now.edits, 0, 0), serials[:0], []
        count, new = before.tracks, {}
        for serial, record in snapshot.raw_tracks(after=before.last_serial):
            count += 1
            try:  # With `suppress`, a filter takes a fifth longer to read the records.
                value = self._read(record)
            except DamagedRecordError:
                continue
            if value is not None:
                new[int.from_bytes(serial, "big")] = value
        if count != now.tracks or now.last_serial < before.last_serial:  # Some have gone.
            present = np.isin(serials, np.fromiter(snapshot.serials(), np.int64))
            if not present.all():
                serials, values = serials[present], list(compress(values, present))
        if new:
            serials, values = np.append(serials, list(new)), [*values, *new.values()]
        self._state, self._serials, self._values = now, serials, values
