"""Stage one: FAISS proposes tracks, their vectors are scored exactly, and the best are aligned."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from coverindex.distance.screening import SIMILARITY, Screen
from coverindex.features.embedding import probe_vectors
from coverindex.features.frames import Floats
from coverindex.parallel.threads import Cancelled, map_on_threads
from coverindex.search.vectors import VectorSet, propose
from coverindex.storage import records
from coverindex.storage.records import Buffer, DamagedRecordError
from coverindex.storage.store import Snapshot

_BATCH = 48  # Records that are copied together; they stay in the processor's cache.
_SURE_ONE_IN, _HEAD_START = 6, 1.0


class Effort(NamedTuple):
    """For each place in the shortlist, how many tracks are `sighted` and how many `aligned`.

    The query is sought at so many `tempi`; with none, by its stored segments.
    """

    sighted: int
    aligned: int
    tempi: int


THOROUGH, QUICK = Effort(80, 24, 5), Effort(20, 8, 0)


class Shortlister:
    """Scores tracks against one query. Only the calling thread touches the snapshot.

    `pass_over` is told of each damaged record.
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

    def similarities(self, serials: Sequence[int]) -> dict[int, float]:
        """The similarity of these tracks' vectors to the query's."""
        summaries = self._summaries(serials)
        best: dict[int, float] = {}
        for screen in self._screens:
            _keep_highest(best, summaries, self._sight(screen, summaries)[:, SIMILARITY])
        return best

    def choose(
        self, sets: Sequence[VectorSet], length: int, effort: Effort, *, align: bool = True
    ) -> dict[int, float]:
        """The best `length` serials, in order, with their coarse scores or else similarities."""
        best: dict[int, float] = {}
        for screen in self._screens:
            summaries = self._proposed(sets, screen, effort.sighted * length)
            sightings = dict(zip(summaries, self._sight(screen, summaries), strict=True))
            scores = {serial: float(row[SIMILARITY]) for serial, row in sightings.items()}
            if align:
                chosen = self._best(scores, effort.aligned * length)
                scores = self._align(screen, chosen, summaries, sightings)
                # Coarse frames blur a fast riff, which the segments may be sure of.
                for serial in scores.keys() & chosen[: length // _SURE_ONE_IN]:
                    scores[serial] += _HEAD_START
            _keep_highest(best, scores, scores.values())
        return {serial: best[serial] for serial in self._best(best, length)}

    def _proposed(self, sets: Sequence[VectorSet], screen: Screen, count: int) -> dict[int, Buffer]:
        overall, asked = probe_vectors(screen.window.embedding, screen.window.keys), count
        while True:
            proposed = propose(sets, overall, screen.probes, asked)
            summaries = self._summaries(proposed)
            if 4 * len(summaries) >= 3 * count or len(proposed) < asked:
                break
            asked *= 2  # Removed tracks took too many places.
        newer = self._snapshot.serials(after=sets[-1].upto)  # Committed since the refresh.
        return summaries | self._summaries(newer)

    def _summaries(self, serials: Iterable[int]) -> dict[int, Buffer]:
        found = {}
        for serial in serials:
            try:
                found[serial] = self._snapshot.summary_bytes(serial)
            except DamagedRecordError as error:
                if self._snapshot.raw("tracks", serial) is not None:  # Else it was removed.
                    self._pass_over(serial, error)
        return found

    def _sight(self, screen: Screen, summaries: dict[int, Buffer]) -> Floats:
        every = list(summaries.values())
        return self._in_batches(lambda some: screen.sight(every[some]), len(every)).reshape(-1, 5)

    def _align(
        self,
        screen: Screen,
        serials: list[int],
        summaries: dict[int, Buffer],
        sightings: dict[int, Floats],
    ) -> dict[int, float]:
        chromas = {}
        for serial in serials:
            try:
                chromas[serial] = records.peek_chroma(self._snapshot.raw("analyses", serial))
            except DamagedRecordError as error:
                self._pass_over(serial, error)
        heads, bodies = [summaries[serial] for serial in chromas], list(chromas.values())
        seen = np.array([sightings[serial] for serial in chromas])
        scores = self._in_batches(
            lambda some: screen.align(heads[some], bodies[some], seen[some]), len(chromas)
        )
        return dict(zip(chromas, scores.tolist(), strict=True))

    def _in_batches(self, score: Callable[[slice], Floats], count: int) -> Floats:
        batches = [slice(start, start + _BATCH) for start in range(0, count, _BATCH)]
        found = map_on_threads(score, batches, self._cancelled)
        return np.concatenate(found) if found else np.zeros(0, np.float32)

    def _best(self, scores: dict[int, float], count: int) -> list[int]:
        """Ties at the cut go by id, so that the order of adding never decides."""
        ranked = sorted(scores, key=scores.__getitem__, reverse=True)
        if len(ranked) > count and scores[ranked[count - 1]] == (cut := scores[ranked[count]]):
            name = self._snapshot.name
            ranked.sort(key=lambda one: (-scores[one], name(one) if scores[one] == cut else ""))
        return ranked[:count]


def _keep_highest(best: dict[int, float], serials: Iterable[int], scores: Iterable[float]) -> None:
    for serial, score in zip(serials, scores, strict=True):
        best[serial] = max(float(score), best.get(serial, -np.inf))
