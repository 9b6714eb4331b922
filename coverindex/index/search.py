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
from coverindex.distance.similarity import coarse_score, coarse_view, embedding_similarity
from coverindex.features.embedding import probe_vectors
from coverindex.features.summary import Features, Summary
from coverindex.index import records
from coverindex.index.prefilter import nearest
from coverindex.index.records import Buffer, DamagedRecordError
from coverindex.index.shard import Shard
from coverindex.index.store import Snapshot
from coverindex.index.vectors import VectorSet
from coverindex.options import DEFAULT_SHORTLIST, QueryOptions
from coverindex.parallel.threads import Cancelled, map_on_threads, never
from coverindex.results import Evidence

_Result = TypeVar("_Result")

RERANKED = 100  # At least; and a tenth of a longer shortlist.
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
    shard: Shard, query: Features, options: QueryOptions, cancelled: Cancelled = never
) -> ShardAnswer:
    """The shard's best `options.top`, by distance and then by id."""
    sets = () if options.exhaustive else shard.prefilter.refresh()
    with shard.store.read() as snapshot:
        cascade = _Cascade(snapshot, query, options, cancelled)
        hits = cascade.explained(cascade.rank(cascade.shortlist(sets)))
        return ShardAnswer(snapshot.count(), hits, list(cascade.warnings))


def trace_search(
    shard: Shard, query: Features, options: QueryOptions
) -> tuple[list[str], dict[str, float]]:
    """For evaluation: the shortlist's ids, best first, and the distances of the best `top`."""
    sets = () if options.exhaustive else shard.prefilter.refresh()
    with shard.store.read() as snapshot:
        cascade = _Cascade(snapshot, query, options, never)
        shortlist = list(cascade.shortlist(sets))
        distances = {ranked.id: ranked.distance for ranked in cascade.rank(shortlist)}
        return [snapshot.name(candidate.serial) for candidate in shortlist], distances


class _Cascade:
    """One query on one snapshot. Only the calling thread touches the snapshot itself."""

    def __init__(
        self, snapshot: Snapshot, query: Features, options: QueryOptions, cancelled: Cancelled
    ) -> None:
        self._snapshot, self._query, self._options = snapshot, query, options
        self._cancelled = cancelled
        self._thesis = ThesisSequences(query.analysis) if options.method == "ncd" else None
        self._length = options.shortlist or max(DEFAULT_SHORTLIST, options.top)
        self.warnings: dict[str, None] = {}

    def shortlist(self, sets: tuple[VectorSet, ...]) -> Iterable[_Candidate]:
        if self._options.exhaustive:
            return self._candidates(self._snapshot.serials())
        probes = probe_vectors(self._query.summary.embedding, self._query.summary.keys)
        wanted = asked = _OVERFETCH * self._length
        while True:
            proposed = nearest(sets, probes, asked)
            live = [serial for serial in proposed if self._snapshot.raw("tracks", serial)]
            if 4 * len(live) >= 3 * wanted or len(proposed) < asked:
                break
            asked *= 2
        candidates = list(self._candidates(live[:wanted]))
        return self._best(candidates, [c.similarity for c in candidates], self._length)

    def rank(self, candidates: Iterable[_Candidate]) -> list[_Ranked]:
        if not self._options.exhaustive and self._options.method != "prefilter":
            candidates = self._coarse(list(candidates))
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

    def _best(
        self, candidates: list[_Candidate], scores: list[float], count: int
    ) -> list[_Candidate]:
        """Ties at the cut go by id, so that the order of adding never decides."""
        pairs = sorted(zip(scores, candidates, strict=True), key=lambda pair: -pair[0])
        if len(pairs) > count and pairs[count - 1][0] == (cut := pairs[count][0]):
            name = self._snapshot.name
            pairs.sort(key=lambda pair: (-pair[0], name(pair[1].serial) if pair[0] == cut else ""))
        return [candidate for _, candidate in pairs[:count]]

    def _coarse(self, candidates: list[_Candidate]) -> list[_Candidate]:
        count = max(RERANKED, self._length // 10, self._options.top)
        if len(candidates) <= count:
            return candidates
        view, embedding = coarse_view(self._query.analysis.chroma), self._query.summary.embedding

        def score(candidate: _Candidate, record: Buffer | None) -> float:
            chroma, summary = records.peek_chroma(record), candidate.summary
            return coarse_score(view, embedding, chroma, summary.embedding, candidate.similarity)

        scored = self._on_records(score, candidates)
        return self._best([pair[0] for pair in scored], [pair[1] for pair in scored], count)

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
