"""Stage one: FAISS proposes tracks, their vectors are scored exactly, and the best are aligned."""

import threading
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from coverindex.distance.screening import EVERY_KEY, SIMILARITY, Screen
from coverindex.features.embedding import probe_vectors
from coverindex.features.frames import Floats
from coverindex.parallel.threads import Cancelled, map_on_threads
from coverindex.search.vectors import VectorSet, propose
from coverindex.storage import records
from coverindex.storage.records import Buffer, DamagedRecordError
from coverindex.storage.store import Snapshot

_Found = TypeVar("_Found")

_BATCH = 48  # Records that are copied together; they stay in the processor's cache.
_NEIGHBOURS_SIGHTED, _NEIGHBOURLY = 160, 0.3


class Effort(NamedTuple):
    """For each place in the shortlist, how many tracks are `sighted` and how many `aligned`.

    The query is sought at so many `tempi`; with none, by its stored segments. So many of the
    versions that it finds are `followed` to the tracks that are like them.
    """

    sighted: int
    aligned: int
    tempi: int
    followed: int = 0


THOROUGH, QUICK = Effort(80, 8, 5, 2), Effort(20, 8, 0)


class _Sighted(NamedTuple):
    serials: list[int]
    sightings: Floats

    def similarities(self) -> dict[int, float]:
        return dict(zip(self.serials, self.sightings[:, SIMILARITY].tolist(), strict=True))


class Shortlister:
    """Scores tracks against one query. `pass_over` is told of each damaged record.

    Threads take turns to read the snapshot, a batch at a time: thousands of records held at once
    would set off Python's collector, which takes longer than scoring them.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        screens: list[Screen],
        cancelled: Cancelled,
        pass_over: Callable[[int, DamagedRecordError], None],
    ) -> None:
        self._snapshot, self._screens = snapshot, screens
        self._cancelled, self._pass_over = cancelled, pass_over
        self._reading = threading.Lock()

    def similarities(self, serials: Sequence[int]) -> dict[int, float]:
        """The similarity of these tracks' vectors to the query's, in the best of all keys."""
        keys = dict.fromkeys(serials, EVERY_KEY)
        return _highest(self._sight(screen, keys).similarities() for screen in self._screens)

    def choose(
        self, sets: Sequence[VectorSet], length: int, effort: Effort, *, align: bool = True
    ) -> dict[int, float]:
        """The best `length` serials, in order, with their coarse scores or else similarities."""
        found = []
        for screen in self._screens:
            overall = probe_vectors(screen.window.embedding, screen.window.keys)
            sighted = self._sight_proposed(sets, screen, overall, effort.sighted * length)
            scores = sighted.similarities()
            if align:
                scores = self._align(screen, self._best(scores, effort.aligned * length), sighted)
            found.append(scores)
        best = _highest(found)
        return {serial: best[serial] for serial in self._best(best, length)}

    def neighbours(self, sets: Sequence[VectorSet]) -> dict[int, float]:
        """The few tracks whose segments are much like the query's, with their similarities."""
        best = _highest(
            self._sight_proposed(sets, screen, None, _NEIGHBOURS_SIGHTED).similarities()
            for screen in self._screens
        )
        return {serial: one for serial, one in best.items() if one >= _NEIGHBOURLY}

    def _sight_proposed(
        self, sets: Sequence[VectorSet], screen: Screen, overall: Floats | None, count: int
    ) -> _Sighted:
        """About `count` tracks that FAISS proposes, and any that it does not have yet."""
        newer = dict.fromkeys(self._snapshot.serials(after=sets[-1].upto), EVERY_KEY)
        asked = count
        while True:
            proposed = propose(sets, overall, screen.probes, asked)
            sighted = self._sight(screen, proposed | newer)
            if 4 * len(sighted.serials) >= 3 * count or len(proposed) < asked:
                return sighted
            asked *= 2  # Removed tracks took too many places.

    def _sight(self, screen: Screen, keys: dict[int, int]) -> _Sighted:
        """Each track in its key set, but for those that are removed or damaged."""

        def sight(serials: list[int]) -> _Sighted:
            summaries = self._read(serials, self._snapshot.peek_summary)
            tried = np.array([keys[serial] for serial in summaries], np.intp)
            return _Sighted(list(summaries), screen.sight(list(summaries.values()), tried))

        found = self._in_batches(sight, list(keys))
        serials = [serial for some in found for serial in some.serials]
        return _Sighted(serials, np.concatenate([some.sightings for some in found]))

    def _align(self, screen: Screen, serials: list[int], sighted: _Sighted) -> dict[int, float]:
        rows = dict(zip(sighted.serials, range(len(sighted.serials)), strict=True))

        def chroma_of(serial: int) -> Buffer:
            return records.peek_chroma(self._snapshot.raw("analyses", serial))

        def align(some: list[int]) -> dict[int, float]:
            chromas = self._read(some, chroma_of)
            summaries = self._read(chromas, self._snapshot.peek_summary)
            scores = screen.align(
                list(summaries.values()),
                [chromas[serial] for serial in summaries],
                sighted.sightings[[rows[serial] for serial in summaries]],
            )
            return dict(zip(summaries, scores.tolist(), strict=True))

        return _highest(self._in_batches(align, serials))

    def _read(self, serials: Iterable[int], read: Callable[[int], Buffer]) -> dict[int, Buffer]:
        found = {}
        with self._reading:
            for serial in serials:
                try:
                    found[serial] = read(serial)
                except DamagedRecordError as error:
                    if self._snapshot.raw("tracks", serial) is not None:  # Else it was removed.
                        self._pass_over(serial, error)
        return found

    def _in_batches(self, score: Callable[[list[int]], _Found], serials: list[int]) -> list[_Found]:
        """There is always a batch, though it may be empty."""
        ordered = sorted(serials)  # Neighbours share pages of LMDB's tree.
        batches = [ordered[at : at + _BATCH] for at in range(0, max(1, len(ordered)), _BATCH)]
        return map_on_threads(score, batches, self._cancelled)

    def _best(self, scores: dict[int, float], count: int) -> list[int]:
        """Ties at the cut go by id, so that the order of adding never decides."""
        ranked = sorted(scores, key=scores.__getitem__, reverse=True)
        if len(ranked) > count and scores[ranked[count - 1]] == (cut := scores[ranked[count]]):
            name = self._snapshot.name
            ranked.sort(key=lambda one: (-scores[one], name(one) if scores[one] == cut else ""))
        return ranked[:count]


def _highest(found: Iterable[dict[int, float]]) -> dict[int, float]:
    """Each serial's highest score."""
    best: dict[int, float] = {}
    for scores in found:
        both = {serial: max(best[serial], one) for serial, one in scores.items() if serial in best}
        best |= scores | both
    return best
