"""The tracks of a snapshot that a search may return: all, or those that pass a filter."""

import json
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from coverindex.filters import Conditions, Filter
from coverindex.storage import records
from coverindex.storage.records import Buffer
from coverindex.storage.snapshot import Snapshot
from coverindex.storage.track_cache import TrackCache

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
    """Applies filters to one shard, and keeps the latest up to date."""

    def __init__(self) -> None:
        self._cache_for = lru_cache(_REMEMBERED)(_passing)

    def select(self, snapshot: Snapshot, conditions: Conditions) -> Selection:
        if not conditions:
            return Selection(snapshot)
        mask = np.zeros(snapshot.last_serial() + 1, bool)
        mask[self._cache_for(conditions).of(snapshot)[0]] = True
        return Selection(snapshot, mask)


def _passing(conditions: Conditions) -> TrackCache[bool]:
    wanted = Filter(conditions)
    # Most records can be ruled out undecoded, by a text that their JSON would have to hold.
    texts = (values for values in wanted.values.values() if all(map(str.isascii, values)))
    needles = [json.dumps(value)[1:-1].encode() for value in next(texts, [""])]

    def passes(record: Buffer) -> bool | None:
        if not any(map(bytes(record).lower().__contains__, needles)):
            return None
        return wanted.passes(records.decode_track(record).public().metadata) or None

    return TrackCache(passes)
