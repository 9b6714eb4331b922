"""A query of one shard: its shortlist, distances and evidence, and a sample to judge them by."""

import heapq
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import NamedTuple, TypeVar

from coverindex.distance.evidence import explain
from coverindex.distance.fusion import fused_score
from coverindex.distance.measures import Measures, measure
from coverindex.distance.rankings import RERANKINGS
from coverindex.distance.screening import prefilter_distance, screens_of
from coverindex.distance.significance import SAMPLE_TRACKS, chance
from coverindex.features.windows import Features
from coverindex.options import DEFAULT_SHORTLIST, QueryOptions
from coverindex.parallel.threads import Cancelled, map_on_threads, never
from coverindex.results import Evidence
from coverindex.search.prefilter import Prefilter
from coverindex.search.shortlist import QUICK, THOROUGH, Effort, Shortlister
from coverindex.search.vectors import VectorSet, in_digest_order
from coverindex.storage import records
from coverindex.storage.records import DamagedRecordError
from coverindex.storage.store import Snapshot

_Result = TypeVar("_Result")

_CHUNK = 1024
_FOLLOWED_ONE_IN = 10  # Of the places in a shortlist.
_VERSION_CHANCE = 1e-4
_ROUND = 4  # Tracks. This finds 99% of what a whole shortlist does, with a quarter of the work.


class Hit(NamedTuple):
    """A track, with evidence that is not yet judged against the catalogue."""

    id: str
    metadata: dict[str, str]
    evidence: Evidence


@dataclass
class ShardAnswer:
    """The best of a shard that holds `tracks`. `sample` has the scores of its lowest digests."""

    tracks: int
    hits: list[Hit] = field(default_factory=list)
    sample: dict[int, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class Ranked(NamedTuple):
    """A track at its distance by the query's method, with its measures if that took them."""

    distance: float
    id: str
    serial: int
    measures: Measures | None


def search(
    query: Features, options: QueryOptions, prefilter: Prefilter, cancelled: Cancelled = never
) -> ShardAnswer:
    """The shard's best `options.top`, by distance and then by id."""
    sets = prefilter.refresh()
    with prefilter.store.read() as snapshot:
        cascade = Cascade(snapshot, sets, query, cancelled)
        hits = cascade.explained(cascade.rank(cascade.shortlist(options), options))
        return ShardAnswer(snapshot.count(), hits, cascade.sample(), sorted(cascade.warnings))


def likely_versions(
    query: Features,
    own_id: str,
    options: QueryOptions,
    most_chance: float,
    prefilter: Prefilter,
    cancelled: Cancelled = never,
) -> list[Hit]:
    """For a stored track: the others in a quick shortlist that few unrelated pairs would beat.

    Unless `options` names a shortlist, it is measured in rounds, until one finds nothing.
    """
    sets, length = prefilter.refresh(), options.shortlist or options.top
    quick = QueryOptions(length, shortlist=length)
    with prefilter.store.read() as snapshot:
        cascade, own = Cascade(snapshot, sets, query, cancelled, QUICK), snapshot.serial_of(own_id)
        others = (serial for serial in cascade.shortlist(quick) if serial != own)
        whole = options.shortlist or snapshot.count() < length  # A small shard's is in no order.
        versions: list[Ranked] = []
        while found := [
            one
            for one in cascade.rank(islice(others, length if whole else _ROUND), quick)
            if one.measures and chance(fused_score(one.measures)) <= most_chance
        ]:
            versions += found
        return cascade.explained(versions)


def sample_scores(
    query: Features, prefilter: Prefilter, cancelled: Cancelled = never
) -> dict[int, float]:
    """`Cascade.sample` alone."""
    sets = prefilter.refresh()
    with prefilter.store.read() as snapshot:
        return Cascade(snapshot, sets, query, cancelled).sample()


def trace_search(
    prefilter: Prefilter, query: Features, options: QueryOptions
) -> tuple[list[str], dict[str, float]]:
    """For evaluation: the shortlist's ids, best first if any were cut, and the best distances."""
    sets = prefilter.refresh()
    with prefilter.store.read() as snapshot:
        cascade = Cascade(snapshot, sets, query)
        shortlist = list(cascade.shortlist(options))
        distances = {ranked.id: ranked.distance for ranked in cascade.rank(shortlist, options)}
        return [snapshot.name(serial) for serial in shortlist], distances


class Cascade:
    """One query by one method on one snapshot. One thread at a time reads the snapshot."""

    def __init__(
        self,
        snapshot: Snapshot,
        sets: Sequence[VectorSet],
        query: Features,
        cancelled: Cancelled = never,
        effort: Effort = THOROUGH,
    ) -> None:
        self._snapshot, self._sets, self._query = snapshot, sets, query
        self._cancelled, self._effort = cancelled, effort
        self._shortlister: Shortlister | None = None
        self._known: dict[int, tuple[float, Measures | None]] = {}
        self.warnings: dict[str, None] = {}
        # Not a method: through the shortlister, that would be a cycle, which frees its arrays late.
        self._pass_over = partial(_pass_over, snapshot, self.warnings)

    def _stage_one(self) -> Shortlister:
        if not self._shortlister:
            screens = screens_of(self._query, self._effort.tempi, map_on_threads)
            self._shortlister = Shortlister(
                self._snapshot, screens, self._cancelled, self._pass_over
            )
        return self._shortlister

    def shortlist(self, options: QueryOptions) -> Iterable[int]:
        """The serials that get the full distance."""
        length = options.shortlist or max(DEFAULT_SHORTLIST, options.top)
        if options.exhaustive or self._snapshot.count() < length:
            return self._snapshot.serials()
        align = options.method != "prefilter"
        chosen = list(self._stage_one().choose(self._sets, length, self._effort, align=align))
        kept = chosen[: length - length // _FOLLOWED_ONE_IN]
        if align and self._effort.followed:
            kept += self._like_its_versions(kept, options.method)
        return list(dict.fromkeys(kept + chosen))[:length]

    def _like_its_versions(self, serials: list[int], method: str) -> list[int]:
        """The tracks that are like the query's versions among `serials`, most alike first.

        A cover that is far from the query is often near another cover.
        """
        versions = []
        for serial, (distance, measures) in self._distances(serials[:_CHUNK], method).items():
            # A long recording would lead to other songs, and the query itself nowhere new.
            if measures and measures.chances == 1:
                digest = self._snapshot.summary(serial).digest
                is_version = chance(fused_score(measures)) <= _VERSION_CHANCE
                if is_version and digest != self._query.summary.digest:
                    versions.append((distance, digest, serial))
        versions.sort()
        # Spread over the ranks, since the nearest may be copies.
        places = self._effort.followed + 1
        followed = {versions[len(versions) * n // places] for n in range(1, places) if versions}
        found: list[tuple[float, str, int]] = []
        for _, _, serial in sorted(followed):
            screens = screens_of(self._snapshot.features(serial), 0)
            seeker = Shortlister(self._snapshot, screens, self._cancelled, self._pass_over)
            for other, similarity in seeker.neighbours(self._sets).items():
                found.append((-similarity, self._snapshot.name(other), other))
        return [serial for _, _, serial in sorted(found)]

    def rank(self, serials: Iterable[int], options: QueryOptions) -> list[Ranked]:
        """The best `options.top` of these tracks."""
        best: list[Ranked] = []
        waiting = iter(serials)
        while chunk := list(islice(waiting, _CHUNK)):
            for serial, (distance, measures) in self._distances(chunk, options.method).items():
                try:
                    name = self._snapshot.track(serial).id
                except DamagedRecordError as error:
                    self._pass_over(serial, error)
                else:
                    best.append(Ranked(distance, name, serial, measures))
            best = sorted(best)[: options.top]
        return best

    def _distances(
        self, serials: list[int], method: str
    ) -> dict[int, tuple[float, Measures | None]]:
        if method == "prefilter":
            similarities = self._stage_one().similarities(serials)
            return {serial: (prefilter_distance(one), None) for serial, one in similarities.items()}
        distance = RERANKINGS[method](self._query)
        found = {serial: self._known[serial] for serial in serials if serial in self._known}
        found |= self._on_tracks(
            lambda _, track: distance(track), [serial for serial in serials if serial not in found]
        )
        if len(self._known) < _CHUNK:  # Later steps may need them, but not a whole catalogue's.
            self._known |= found
        return found

    def explained(self, best: list[Ranked]) -> list[Hit]:
        ranked = {one.serial: one for one in best}

        def evidence(serial: int, track: Features) -> Evidence:
            found = ranked[serial]
            return replace(explain(self._query, track, found.measures), distance=found.distance)

        hits = []
        for serial, found in self._on_tracks(evidence, list(ranked)).items():
            track = self._snapshot.track(serial).public()
            hits.append(Hit(track.id, track.metadata, found))
        return hits

    def sample(self) -> dict[int, float]:
        """The query's scores against the tracks with the lowest digests, by digest.

        Digests are of the sound alone, so the sample is a random one that does not depend on ids,
        on the order of adding or on shards, and identical copies count once.
        """
        newer = []
        for serial in self._snapshot.serials(after=self._sets[-1].upto):
            try:
                newer.append((self._snapshot.summary(serial).digest, serial))
            except DamagedRecordError as error:
                self._pass_over(serial, error)
        chosen: dict[int, int] = {}
        for digest, serial in heapq.merge(in_digest_order(self._sets), sorted(newer)):
            if len(chosen) == SAMPLE_TRACKS:
                break
            if digest not in chosen and self._snapshot.raw("tracks", serial) is not None:
                chosen[digest] = serial
        known = {serial: measures for serial, (_, measures) in self._known.items() if measures}
        scores = self._on_tracks(
            lambda serial, track: fused_score(known.get(serial) or measure(self._query, track)),
            list(chosen.values()),
        )
        return {digest: scores[serial] for digest, serial in chosen.items() if serial in scores}

    def _on_tracks(
        self, function: Callable[[int, Features], _Result], serials: list[int]
    ) -> dict[int, _Result]:
        """Apply `function` to each track's records, in place and on all cores."""
        jobs = {}
        for serial in serials:
            try:
                jobs[serial] = (
                    self._snapshot.raw("analyses", serial),
                    self._snapshot.summary(serial),
                )
            except DamagedRecordError as error:
                self._pass_over(serial, error)

        def apply(serial: int) -> _Result | DamagedRecordError:
            record, summary = jobs[serial]
            try:
                return function(serial, Features(records.decode_analysis(record), summary))
            except DamagedRecordError as error:
                return error

        results = {}
        outcomes = map_on_threads(apply, list(jobs), self._cancelled)
        for serial, outcome in zip(jobs, outcomes, strict=True):
            if isinstance(outcome, DamagedRecordError):
                self._pass_over(serial, outcome)
            else:
                results[serial] = outcome
        return results


def _pass_over(
    snapshot: Snapshot, warnings: dict[str, None], serial: int, error: DamagedRecordError
) -> None:
    warnings[f"{snapshot.name(serial)}: passed over, as {error}"] = None
