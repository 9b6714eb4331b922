"""Stage one: FAISS proposes tracks, their vectors are rescored, and the best are aligned."""

import threading
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from coverindex.features.frames import Floats
from coverindex.parallel.threads import Cancelled, map_on_threads
from coverindex.retrieval import rescoring
from coverindex.retrieval.query import PreparedQuery, Query
from coverindex.retrieval.rescoring import EVERY_KEY, SIMILARITY
from coverindex.retrieval.selection import Selection
from coverindex.retrieval.vectors import VectorSet, propose
from coverindex.sources.labels import work_key
from coverindex.storage import records
from coverindex.storage.records import Buffer, DamagedRecordError, Joined, joined
from coverindex.storage.snapshot import Snapshot

_Found = TypeVar("_Found")
# Serials, and what `rescore` returns for them.
_Rescored = tuple[list[int], Floats]

_BATCH = 96  # Records that are copied together; they stay in the processor's cache.


class Shortlister:
    """Scores the tracks of one snapshot against queries, and notes the damaged ones that it skips.

    Threads take turns to read the snapshot, a batch at a time: thousands of records held at once
    would set off Python's collector, which takes longer than scoring them.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        sets: Sequence[VectorSet],
        selection: Selection,
        cancelled: Cancelled,
    ) -> None:
        self._selection = selection
        self._snapshot, self._sets, self._cancelled = snapshot, sets, cancelled
        self._reading = threading.Lock()
        self.warnings: dict[str, None] = {}

    def skip(self, serial: int, error: DamagedRecordError) -> None:
        """Note a damaged track, unless it was only removed."""
        if self._snapshot.raw("tracks", serial) is not None:
            self.warnings[f"{self._snapshot.name(serial)}: skipped, as {error}"] = None

    def read(self, serials: Iterable[int], read: Callable[[int], _Found]) -> dict[int, _Found]:
        """Read something of each track, by serial, and skip those for which that fails."""
        found = {}
        with self._reading:
            for serial in serials:
                try:
                    found[serial] = read(serial)
                except DamagedRecordError as error:
                    self.skip(serial, error)
        return found

    def similarities(self, query: Query, serials: Sequence[int]) -> dict[int, float]:
        """Return these tracks' vector similarities to the query, in the best of all keys."""
        keys = dict.fromkeys(serials, EVERY_KEY)
        return _highest(_scores(self._rescore(query, one, keys)) for one in query.prepared())

    def choose(self, query: Query, length: int, *, align: bool) -> list[int]:
        """Return the best `length` serials, by coarse alignment or else by vector similarity."""
        found, parameters = [], query.parameters
        per_work = parameters.max_per_work
        count = parameters.rescored * length
        enough = int(parameters.rescored_share * self._selection.count)
        count = min(count, max(count // 2, parameters.min_rescored, enough))
        for window in query.prepared():
            rescored = self._rescore_proposed(query, window, count)
            scores = _scores(rescored)
            if align:
                count_aligned = parameters.aligned * length
                scores = self._capped(scores, count_aligned, parameters.aligned * per_work)
                best = self._best(scores, count_aligned)
                scores = self._align(query, window, best, rescored)
            found.append(scores)
        return self._best(self._capped(_highest(found), length, per_work), length)

    def _capped(self, scores: dict[int, float], count: int, per_work: int) -> dict[int, float]:
        """Return the scores, with at most `per_work` tracks of a work among the best `count`."""
        if not per_work:
            return scores
        kept: dict[int, float] = {}
        taken: Counter[str] = Counter()
        for serial in sorted(scores, key=scores.__getitem__, reverse=True):
            if len(kept) >= count and scores[serial] < next(reversed(kept.values())):
                break
            for track in self.read([serial], self._snapshot.track).values():
                taken[work := work_key(track.work)] += 1
                if not work or taken[work] <= per_work:
                    kept[serial] = scores[serial]
        return kept

    def neighbours(self, query: Query, count: int) -> dict[int, float]:
        """Return the vector similarities of the `count` tracks that FAISS proposes."""
        windows = query.prepared()
        return _highest(_scores(self._rescore_proposed(query, one, count)) for one in windows)

    def _rescore_proposed(self, query: Query, window: PreparedQuery, count: int) -> _Rescored:
        """Rescore about `count` tracks that FAISS proposes, and any that it does not have yet."""
        newer = dict.fromkeys(self._selection.serials(after=self._sets[-1].upto), EVERY_KEY)
        asked = count
        while True:
            proposed = propose(self._sets, self._selection, window, asked, query.parameters)
            rescored = self._rescore(query, window, proposed | newer)
            if 4 * len(rescored[0]) >= 3 * count or len(proposed) < asked:
                return rescored
            asked *= 2  # Removed tracks took too many places.

    def _rescore(self, query: Query, window: PreparedQuery, keys: dict[int, int]) -> _Rescored:
        parameters = query.parameters.rescoring, query.scorer.alignment.maxsim_padding

        def rescore(serials: list[int]) -> _Rescored:
            found, summaries = self._summaries(serials)
            tried = np.array([keys[serial] for serial in found], np.int64)
            return found, rescoring.rescore(window, summaries, tried, *parameters)

        serials, rows = zip(*self._in_batches(rescore, keys), strict=True)
        return [serial for some in serials for serial in some], np.concatenate(rows)

    def _summaries(self, serials: list[int]) -> tuple[list[int], Joined]:
        """Return the tracks that can be read, and their summaries. No checksum is read."""
        with self._reading:
            found = self._snapshot.raw_many("summaries", serials)
            lost = any(self._snapshot.raw("tracks", one) for one in set(serials) - found.keys())
        summaries = records.peek_summaries([*found.values()], self._snapshot.model.id)
        if lost or summaries is None:  # Some must be derived again.
            found = self.read(serials, self._snapshot.peek_summary)
            summaries = joined([*found.values()])
        return [*found], summaries

    def _align(
        self, query: Query, window: PreparedQuery, serials: list[int], rescored: _Rescored
    ) -> dict[int, float]:
        rows, snapshot = (
            dict(zip(rescored[0], range(len(rescored[0])), strict=True)),
            self._snapshot,
        )
        parameters = query.parameters.rescoring, query.scorer.alignment

        def chroma_of(serial: int) -> Buffer:
            return records.peek_chroma(snapshot.raw("analyses", serial))

        def align(some: list[int]) -> dict[int, float]:
            readable = self.read(some, chroma_of)
            found, summaries = self._summaries([*readable])
            chromas = joined([readable[serial] for serial in found])
            where = rescored[1][[rows[serial] for serial in found]]
            scores = rescoring.align_coarsely(window, summaries, chromas, where, *parameters)
            return dict(zip(found, scores.tolist(), strict=True))

        return _highest(self._in_batches(align, serials, _BATCH // 2))

    def _in_batches(
        self, score: Callable[[list[int]], _Found], serials: Iterable[int], size: int = _BATCH
    ) -> list[_Found]:
        """Score batches on all cores. There is always one, though it may be empty."""
        ordered = sorted(serials)  # Neighbours share pages of LMDB's tree.
        batches = [ordered[at : at + size] for at in range(0, max(1, len(ordered)), size)]
        return map_on_threads(score, batches, self._cancelled)

    def _best(self, scores: dict[int, float], count: int) -> list[int]:
        """Ties at the cut go by id, so that the order of adding never decides."""
        ranked = sorted(scores, key=scores.__getitem__, reverse=True)
        if len(ranked) > count and scores[ranked[count - 1]] == (cut := scores[ranked[count]]):
            name = self._snapshot.name
            ranked.sort(key=lambda one: (-scores[one], name(one) if scores[one] == cut else ""))
        return ranked[:count]


def _scores(rescored: _Rescored) -> dict[int, float]:
    return dict(zip(rescored[0], rescored[1][:, SIMILARITY].tolist(), strict=True))


def _highest(found: Iterable[dict[int, float]]) -> dict[int, float]:
    """Return each serial's highest score."""
    best: dict[int, float] = {}
    for scores in found:
        best |= scores | {one: max(best[one], scores[one]) for one in best.keys() & scores.keys()}
    return best
