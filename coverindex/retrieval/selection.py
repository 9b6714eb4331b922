"""The tracks of a snapshot that a search may return: all, or those that pass a filter."""

import json
import threading
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from coverindex.filters import Conditions, Filter
from coverindex.storage import records
from coverindex.storage.records import DamagedRecordError
from coverindex.storage.store import Snapshot

Mask = NDArray[np.bool_]

_REMEMBERED = 16


class Selection:
    """`mask` says of each serial whether it is selected. Without one, all the tracks are."""

    def __init__(self, snapshot: Snapshot, mask: Mask | None = None) -> None:
        self._snapshot, self.mask = snapshot, mask
        self.count = snapshot.count() if mask is None else int(np.count_nonzero(mask))

    @property
    def share(self) -> float:
        """The share of the snapshot's tracks that are selected."""
        return max(1, self.count) / max(1, self._snapshot.count())

    def serials(self, after: int = 0) -> Iterator[int]:
        """Yield them in the order of adding."""
        if self.mask is None:
            return self._snapshot.serials(after)
        return iter((np.flatnonzero(self.mask[after + 1 :]) + after + 1).tolist())

    def allows(self, serials: NDArray[np.int64]) -> Mask:
        """Say of each serial whether the filter lets it through. It may still have been removed."""
        return np.ones(len(serials), bool) if self.mask is None else self.mask[serials]


class Selector:
    """Applies filters to one shard, and remembers the latest until the shard changes."""

    def __init__(self) -> None:
        self._masks: dict[tuple[int, Conditions], Mask] = {}
        self._lock = threading.Lock()

    def select(self, snapshot: Snapshot, conditions: Conditions) -> Selection:
        if not conditions:
            return Selection(snapshot)
        key = snapshot.commit_id(), conditions
        with self._lock:
            if key not in self._masks:
                self._masks[key] = _passing(snapshot, Filter(conditions))
            if len(self._masks) > _REMEMBERED:
                del self._masks[next(iter(self._masks))]
            return Selection(snapshot, self._masks[key])


def _passing(snapshot: Snapshot, wanted: Filter) -> Mask:
    # Most records can be ruled out undecoded, by a text that their JSON would have to hold.
    texts = (values for values in wanted.values.values() if all(map(str.isascii, values)))
    needles = [json.dumps(value)[1:-1].encode() for value in next(texts, [""])]
    mask = np.zeros(snapshot.last_serial() + 1, bool)
    for key, record in snapshot.raw_tracks():
        if any(map(bytes(record).lower().__contains__, needles)):
            with suppress(DamagedRecordError):
                metadata = records.decode_track(record).public().metadata
                mask[int.from_bytes(key, "big")] = wanted.passes(metadata)
    return mask
