"""The cascade over one shard: FAISS, the exact embedding, a coarse alignment, the full distance."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple, TypeVar

from coverindex.distance.compression import ThesisSequences
from coverindex.distance.evidence import explain
from coverindex.distance.fusion import (
    Measures,
    alignment_distance,
    fused_distance,
    fused_score,
    measure,
)
from coverindex.distance.similarity import CoarseQuery, embedding_similarity
from coverindex.features.embedding import probe_vectors
from coverindex.features.summary import Features, Summary
from coverindex.options import DEFAULT_SHORTLIST, QueryOptions
from coverindex.parallel.threads import Cancelled, map_on_threads, never
from coverindex.results import Evidence
from coverindex.search.prefilter import Prefilter, nearest
from coverindex.search.vectors import VectorSet
from coverindex.storage import records
from coverindex.storage.records import Buffer, DamagedRecordError
from coverindex.storage.store import Snapshot

_Result = TypeVar("_Result")

CANDIDATES_PER_PLACE = 20  # Tracks aligned coarsely for each place in the shortlist.
_OVERFETCH = 2  # FAISS sees neither every key nor exact vectors, so it proposes more.
_CHUNK = 1024


class Hit(NamedTuple):
    """A track, with evidence that is not yet judged against the size of the catalogue."""

    id: str
    metadata: dict[str, str]
    evidence: Evidence


@dataclass
class ShardAnswer:
    """The best of a shard that holds `tracks`."""

    tracks: int
    hits: list[Hit] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class _Candidate(NamedTuple):
    serial: int
    summary: Summary
    similarity: float


class _Ranked(NamedTuple):
    distance: float
    id: str
    serial: int
    measures: Measures | None


def search(
    prefilter: Prefilter, query: Features, options: QueryOptions, cancelled: Cancelled = never
) -> ShardAnswer:
    """The shard's best `options.top`, by distance and then by id."""
    sets = () if options.exhaustive else prefilter.refresh()
    with prefilter.store.read() as snapshot:
        cascade = Cascade(snapshot, query, options, cancelled)
        hits = cascade.explained(cascade.rank(cascade.shortlist(sets)))
        return ShardAnswer(snapshot.count(), hits, list(cascade.warnings))


def trace_search(
    prefilter: Prefilter, query: Features, options: QueryOptions
) -> tuple[list[str], dict[str, float]]:
    """For evaluation: the shortlist's ids, best first, and the distances of the best `top`."""
    sets = () if options.exhaustive else prefilter.refresh()
    with prefilter.store.read() as snapshot:
        cascade = Cascade(snapshot, query, options, never)
        shortlist = list(cascade.shortlist(sets))
        distances = {ranked.id: ranked.distance for ranked in cascade.rank(shortlist)}
        return [snapshot.name(candidate.serial) for candidate in shortlist], distances


class Cascade:
    """One query on one snapshot. Only the calling thread touches the snapshot itself."""

    def __init__(
        self, snapshot: Snapshot, query: Features, options: QueryOptions, cancelled: Cancelled
    ) -> None:
        self._snapshot, self._query, self._options = snapshot, query, options
        self._cancelled = cancelled
        self._thesis = ThesisSequences(query.analysis) if options.method == "ncd" else None
        self.warnings: dict[str, None] = {}

    def shortlist(self, sets: tuple[VectorSet, ...]) -> Iterable[_Candidate]:
        """The tracks that get the full distance."""
        if self._options.exhaustive:
            return self._candidates(self._snapshot.serials())
        length = self._options.shortlist or max(DEFAULT_SHORTLIST, self._options.top)
        candidates = self.nearest(sets, CANDIDATES_PER_PLACE * length)
        if len(candidates) <= length or self._options.method == "prefilter":
            return candidates[:length]
        coarse = CoarseQuery(self._query.analysis.chroma)

        def score(candidate: _Candidate, record: Buffer | None) -> float:
            chroma = records.peek_chroma(record)
            return coarse.score(chroma, candidate.similarity, candidate.summary.hubness)

        return self._best(self._on_records(score, candidates), length)

    def nearest(self, sets: tuple[VectorSet, ...], count: int) -> list[_Candidate]:
        """Stage one: the best by the embedding."""
        probes = probe_vectors(self._query.summary.embedding, self._query.summary.keys)
        wanted = asked = _OVERFETCH * count
        while True:
            proposed = nearest(sets, probes, asked)
            live = [serial for serial in proposed if self._snapshot.raw("tracks", serial)]
            if 4 * len(live) >= 3 * wanted or len(proposed) < asked:
                break
            asked *= 2
        newer = self._snapshot.serials(after=sets[-1].upto)  # Committed since the refresh.
        candidates = self._candidates([*live[:wanted], *newer])
        return self._best([(one, one.similarity) for one in candidates], count)

    def rank(self, candidates: Iterable[_Candidate]) -> list[_Ranked]:
        best: list[_Ranked] = []
        waiting = iter(candidates)
        while chunk := list(islice(waiting, _CHUNK)):
            for candidate, (distance, measures) in self._on_records(self._distance, chunk):
                try:
                    name = self._snapshot.track(candidate.serial).id
                except DamagedRecordError as error:
                    self._pass_over(candidate.serial, error)
                else:
                    best.append(_Ranked(distance, name, candidate.serial, measures))
            best = sorted(best)[: self._options.top]
        return best

    def explained(self, best: list[_Ranked]) -> list[Hit]:
        ranked = {one.serial: one for one in best}

        def evidence(candidate: _Candidate, record: Buffer | None) -> Evidence:
            features = Features(records.decode_analysis(record), candidate.summary)
            found = ranked[candidate.serial]
            return replace(explain(self._query, features, found.measures), distance=found.distance)

        hits = []
        for candidate, found in self._on_records(evidence, list(self._candidates(ranked))):
            track = self._snapshot.track(candidate.serial).public()
            hits.append(Hit(track.id, track.metadata, found))
        return hits

    def _candidates(self, serials: Iterable[int]) -> Iterator[_Candidate]:
        embedding = self._query.summary.embedding
        for serial in serials:
            try:
                summary = self._snapshot.summary(serial)
            except DamagedRecordError as error:
                self._pass_over(serial, error)
            else:
                yield _Candidate(
                    serial, summary, embedding_similarity(embedding, summary.embedding)
                )

    def _best(self, scored: list[tuple[_Candidate, float]], count: int) -> list[_Candidate]:
        """Ties at the cut go by id, so that the order of adding never decides."""
        scored.sort(key=lambda pair: -pair[1])
        if len(scored) > count and scored[count - 1][1] == (cut := scored[count][1]):
            name = self._snapshot.name
            scored.sort(key=lambda pair: (-pair[1], name(pair[0].serial) if pair[1] == cut else ""))
        return [candidate for candidate, _ in scored[:count]]

    def _distance(
        self, candidate: _Candidate, record: Buffer | None
    ) -> tuple[float, Measures | None]:
        if self._options.method == "prefilter":
            return max(0.0, 1 - candidate.similarity), None
        features = Features(records.decode_analysis(record), candidate.summary)
        if self._thesis:
            return self._thesis.distance(ThesisSequences(features.analysis)), None
        measures = measure(self._query, features)
        if self._options.method == "alignment":
            return alignment_distance(measures.alignment), measures
        return fused_distance(fused_score(measures, self._query, features)), measures

    def _on_records(
        self, function: Callable[[_Candidate, Buffer | None], _Result], candidates: list[_Candidate]
    ) -> list[tuple[_Candidate, _Result]]:
        """Apply `function` to each candidate's analysis record, in place and on all cores."""

        def apply(job: tuple[_Candidate, Buffer | None]) -> _Result | DamagedRecordError:
            try:
                return function(*job)
            except DamagedRecordError as error:
                return error

        jobs = [(one, self._snapshot.raw("analyses", one.serial)) for one in candidates]
        results = []
        for one, result in zip(
            candidates, map_on_threads(apply, jobs, self._cancelled), strict=True
        ):
            if isinstance(result, DamagedRecordError):
                self._pass_over(one.serial, result)
            else:
                results.append((one, result))
        return results

    def _pass_over(self, serial: int, error: DamagedRecordError) -> None:
        self.warnings[f"{self._snapshot.name(serial)}: passed over, as {error}"] = None
