"""The search of one shard: a shortlist, its reranking, and a sample for the null distribution.

The functions are the *tasks* that a catalogue runs on each shard, here or on a cluster.
"""

import heapq
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from itertools import chain, compress, islice
from typing import NamedTuple, TypeVar

import numpy as np

from coverindex.features.summary import is_sheet, short_digest
from coverindex.features.windows import Features
from coverindex.options import QueryOptions
from coverindex.parallel.threads import Cancelled, map_on_threads
from coverindex.results import Match
from coverindex.retrieval.query import Query
from coverindex.retrieval.rescoring import prefilter_distance
from coverindex.retrieval.selection import Selection
from coverindex.retrieval.shortlist import Shortlister
from coverindex.retrieval.vectors import VectorSet, in_digest_order
from coverindex.retrieval.word_search import WordSearch
from coverindex.scoring.distances import distance_from
from coverindex.scoring.evidence import explain
from coverindex.scoring.scorer import PairScore
from coverindex.scoring.sung_words import least_similarity
from coverindex.scoring.verdict import Null
from coverindex.storage.decisions import decided_on
from coverindex.storage.snapshot import Snapshot

_Result = TypeVar("_Result")

_CHUNK = 1024
_MAX_SAMPLED = 64


class Candidate(NamedTuple):
    """A track at its distance from the query, which is A in `pair`.

    `pair` is None if the method needed no score. `features` are there only if they were asked for.
    """

    distance: float
    id: str
    serial: int
    metadata: dict[str, str]
    pair: PairScore | None
    features: Features | None = None
    confirmed: bool = False
    rejected: bool = False


def rank_key(one: Candidate | Match) -> tuple[int, float, str]:
    """Order by distance and then by id, but with the confirmed first and the rejected last."""
    return one.rejected - one.confirmed, one.distance, one.id


class Search:
    """Queries on the selected tracks of a snapshot. One thread at a time may call it."""

    def __init__(
        self,
        snapshot: Snapshot,
        sets: Sequence[VectorSet],
        selection: Selection,
        words: WordSearch,
        sampled: dict[int, Features],
        cancelled: Cancelled,
    ) -> None:
        self.selection, self.words, self._sampled = selection, words, sampled
        self.snapshot, self._sets, self._cancelled = snapshot, sets, cancelled
        self._stage_one = Shortlister(snapshot, sets, selection, cancelled)
        self.warnings = self._stage_one.warnings
        # The distances from the last query, since later steps need them again.
        self._known: dict[int, tuple[float, PairScore | None]] = {}
        self._known_for: Query | None = None

    def shortlist(self, query: Query, options: QueryOptions) -> Iterable[int]:
        """Return the serials that get the full distance: best first, or all of them in no order."""
        length = options.shortlist_length
        if options.exhaustive or self.selection.count < length:
            return self.selection.serials()
        align = options.method != "prefilter"
        chosen = self._stage_one.choose(query, length, align=align)
        kept = chosen[: length - int(length * query.parameters.expansion_share)]
        if align and query.parameters.expansions:
            kept += self._expand(query, kept, options.method)
        by_harmony = list(dict.fromkeys(kept + chosen))[:length]
        return list(dict.fromkeys(by_harmony + self.by_words(query)))

    def by_words(self, query: Query) -> list[int]:
        """Return the tracks that the index of words proposes, if the query has any."""
        text, parameters = query.features.words, query.scorer.words
        if not (text and text.lines):
            return []
        found = self.words.search(self.snapshot, self.selection, text, parameters.shortlisted)
        return [serial for serial, cosine in found.items() if cosine >= parameters.min_similarity]

    def _expand(self, query: Query, serials: list[int], method: str) -> list[int]:
        """Query expansion: return the tracks like the query's versions, most alike first.

        A cover that is far from the query is often near another cover.
        """
        parameters, null, versions = query.parameters, Null(query.scorer), []
        for serial, (distance, pair) in self._distances(query, serials[:_CHUNK], method).items():
            # A long recording would lead to other songs, and the query itself nowhere new.
            if (
                pair
                and pair.tests == 1
                and null.p_value(pair.score) <= parameters.expansion_max_p_value
            ):
                digest = self.snapshot.summary(serial).digest
                if digest != query.features.summary.digest and pair.harmony > 0:
                    versions.append((distance, digest, serial))
        versions.sort()
        # Spread over the ranks, since the nearest may be copies.
        places = parameters.expansions + 1
        chosen = {versions[len(versions) * n // places] for n in range(1, places) if versions}
        by_segments, found = parameters._replace(tempi=0, segment_share=1.0), []
        for _, _, serial in sorted(chosen):
            version = Query(self.snapshot.features(serial), query.scorer, by_segments)
            found += [
                (-similarity, self.snapshot.name(other), other)
                for other, similarity in self._stage_one.neighbours(
                    version, parameters.expansion_rescored
                ).items()
                if similarity >= parameters.expansion_min_similarity
            ]
        return [serial for _, _, serial in sorted(found)]

    def rank(self, query: Query, serials: Iterable[int], options: QueryOptions) -> list[Candidate]:
        """Return the best `options.top` of these tracks and the confirmed ones."""
        best: list[Candidate] = []
        decided = self.decided(query)
        confirmed = {serial for serial, same in decided.items() if same}
        rejected = decided.keys() - confirmed
        waiting = chain(confirmed, (serial for serial in serials if serial not in confirmed))
        while chunk := list(islice(waiting, _CHUNK)):
            distances = self._distances(query, chunk, options.method)
            order = sorted(
                ((s in rejected) - (s in confirmed), d[0], s) for s, d in distances.items()
            )
            found: list[Candidate] = []
            for *place, serial in order:
                if len(found) >= options.top and tuple(place) > rank_key(found[-1])[:2]:
                    break  # The rest cannot be listed, so their records need no decoding.
                for record in self._stage_one.read([serial], self.snapshot.track).values():
                    (distance, pair), metadata = distances[serial], record.public().metadata
                    marks = serial in confirmed, serial in rejected
                    found.append(
                        Candidate(distance, record.id, serial, metadata, pair, None, *marks)
                    )
            best = sorted(best + found, key=rank_key)[: options.top]
        return best

    def decided(self, query: Query) -> dict[int, bool]:
        """Return by serial the tracks that are confirmed (True) or rejected for the query."""
        found = self.with_digests(query.decided)
        allowed = compress(found, self.selection.allows(np.array([*found], np.int64)))
        return {serial: query.decided[found[serial]] for serial in allowed}

    def with_digests(self, digests: Collection[str]) -> dict[int, str]:
        """Return by serial the tracks whose analyses have one of these digests."""
        if not digests:
            return {}
        snapshot, read, short = self.snapshot, self._stage_one.read, set(map(short_digest, digests))
        not_in_faiss = snapshot.serials(after=self._sets[-1].upto)
        newer = read(not_in_faiss, lambda serial: snapshot.summary(serial).digest)
        likely = [serial for serial, digest in newer.items() if digest in short]
        likely += (serial for digest in digests for serial in snapshot.sheets_with(digest))
        for one in self._sets:
            likely += one.serials[np.isin(one.digests, list(short))].tolist()
        whole = read(likely, lambda serial: snapshot.analysis(serial).digest)
        return {serial: digest for serial, digest in whole.items() if digest in digests}

    def best(self, query: Query, options: QueryOptions) -> list[Candidate]:
        """Shortlist tracks and rank them."""
        return self.rank(query, self.shortlist(query, options), options)

    def _distances(
        self, query: Query, serials: list[int], method: str
    ) -> dict[int, tuple[float, PairScore | None]]:
        if method == "prefilter":
            similarities = self._stage_one.similarities(query, serials)
            return {serial: (prefilter_distance(one), None) for serial, one in similarities.items()}
        if query is not self._known_for:
            self._known, self._known_for = {}, query
        distance = distance_from(query.features, method, query.scorer)
        found = {serial: self._known[serial] for serial in serials if serial in self._known}
        found |= self._on_tracks(
            query, lambda _, track: distance(track), set(serials) - found.keys()
        )
        if len(self._known) < _CHUNK:
            self._known |= found
        return found

    def explain(self, query: Query, candidates: list[Candidate]) -> list[Match]:
        """Return each candidate with its evidence, but with no rank or verdict yet."""
        by_serial, scorer = {one.serial: one for one in candidates}, query.scorer

        def match(serial: int, track: Features) -> Match:
            one = by_serial[serial]
            pair = one.pair or scorer.score(query.features, track)
            evidence = replace(
                explain(query.features, track, pair, scorer)[0], distance=one.distance
            )
            found = Match(**vars(evidence), rank=0, id=one.id, metadata=one.metadata)
            return replace(
                found, confirmed=one.confirmed, rejected=one.rejected, digest=track.analysis.digest
            )

        return list(self._on_tracks(query, match, by_serial).values())

    def sample(self, query: Query) -> dict[int, float]:
        """Return the query's scores against the tracks with the lowest digests, by digest.

        Digests are of the sound alone, so the sample is a random one that does not depend on ids,
        on the order of adding or on shards, and identical copies count once.
        """
        snapshot, scorer = self.snapshot, query.scorer
        not_in_faiss = self.selection.serials(after=self._sets[-1].upto)
        digests = self._stage_one.read(not_in_faiss, lambda serial: snapshot.summary(serial).digest)
        newer = sorted((digest, serial) for serial, digest in digests.items())
        chosen: dict[int, int] = {}
        for digest, serial in heapq.merge(in_digest_order(self._sets, self.selection), newer):
            if len(chosen) == scorer.verdict.sample_tracks:
                break
            if digest not in chosen and snapshot.raw("tracks", serial) is not None:
                chosen[digest] = serial
        known = self._known if query is self._known_for else {}
        plain = query.features.with_words(None) if query.features.words else query.features
        tracks = self._stage_one.read(chosen.values(), self._kept_features)
        serials = [serial for serial, track in tracks.items() if not is_sheet(track.summary)]

        def score(serial: int) -> float:
            pair = known[serial][1] if serial in known else None
            return (pair or scorer.score(plain, tracks[serial])).harmony

        scores = dict(zip(serials, map_on_threads(score, serials, self._cancelled), strict=True))
        return {digest: scores[serial] for digest, serial in chosen.items() if serial in scores}

    def _kept_features(self, serial: int) -> Features:
        """Every query has nearly the same sample, so what is derived from its tracks is kept."""
        if len(self._sampled) > _MAX_SAMPLED:
            self._sampled.clear()
        kept = self._sampled.get(serial)
        return kept or self._sampled.setdefault(serial, self.snapshot.features(serial))

    def _on_tracks(
        self, query: Query, function: Callable[[int, Features], _Result], serials: Iterable[int]
    ) -> dict[int, _Result]:
        """Apply `function` to each track's features, which view the snapshot, on all cores.

        Tracks have words only if those can count. Sheets with none and no decision are left out.
        """
        snapshot, sung, serials = self.snapshot, query.features.words, list(serials)
        has_words, unlike = bool(sung and sung.lines), set[int]()
        if sung and has_words and not is_sheet(query.features.summary):
            least = least_similarity(query.scorer.words)
            unlike = self.words.less_alike(snapshot, sung, serials, least)

        def read(serial: int) -> Features:
            summary = snapshot.summary(serial)
            can_count = has_words and (serial not in unlike or is_sheet(summary))
            words = self.words.words_of(snapshot, serial) if can_count else None
            return Features(snapshot.analysis(serial), summary, words)

        def apply(serial: int) -> list[tuple[int, _Result]]:
            return [
                (serial, function(serial, one))
                for one in self._stage_one.read([serial], read).values()
                if one.words or not is_sheet(one.summary) or one.analysis.digest in query.decided
            ]

        return dict(chain.from_iterable(map_on_threads(apply, serials, self._cancelled)))


def find_matches(
    query: Query, options: QueryOptions, search: Search
) -> tuple[list[Match], dict[int, float]]:
    """For `query`: return the best `options.top`, and the sample."""
    return search.explain(query, search.best(query, options)), search.sample(query)


def find_named(query: Query, options: QueryOptions, ids: list[str], search: Search) -> list[Match]:
    """For `identify`: return the matches of those of these tracks that the shard has."""
    serials = filter(None, map(search.snapshot.serial_of, ids))
    options = replace(options, top=len(ids) + len(search.decided(query)))
    return search.explain(query, [c for c in search.rank(query, serials, options) if c.id in ids])


def find_sample(query: Query, search: Search) -> dict[int, float]:
    """Return the sample alone."""
    return search.sample(query)


def find_text(query: Query, top: int, search: Search) -> list[Match]:
    """For a typed line: return the best tracks, whose distance is the share of it they lack."""
    assert query.features.words
    shares = search.words.search(search.snapshot, search.selection, query.features.words.text, top)
    found = search.rank(query, shares, QueryOptions(top))
    return search.explain(
        query, [one._replace(distance=max(0.0, round(1 - shares[one.serial], 9))) for one in found]
    )


def count_words(search: Search) -> int:
    """Return how many of the shard's tracks have words."""
    return search.snapshot.count("words")


def find_digests(digests: Collection[str], search: Search) -> dict[str, str]:
    """Return by id the tracks that have one of these digests."""
    return {
        search.snapshot.name(serial): one for serial, one in search.with_digests(digests).items()
    }


def find_decided(digest: str, search: Search) -> dict[str, bool]:
    """Return what has been decided on a recording. Only the first shard knows."""
    return decided_on(search.snapshot, digest)


def find_versions(
    query: Query,
    own_id: str,
    options: QueryOptions,
    max_p_value: float,
    round_tracks: int,
    search: Search,
) -> list[Match]:
    """For `group`: return the other tracks whose scores are within `max_p_value`.

    Unless `options` names a shortlist, it is scored in rounds, until one finds nothing.
    """
    length, own = options.shortlist or options.top, search.snapshot.serial_of(own_id)
    whole = options.shortlist or search.selection.count < length  # Unranked: no early stop.
    options, null = QueryOptions(length, shortlist=length), Null(query.scorer)
    others = (serial for serial in search.shortlist(query, options) if serial != own)
    versions: list[Candidate] = []
    while found := [
        one
        for one in search.rank(query, islice(others, length if whole else round_tracks), options)
        if one.pair and null.p_value(one.pair.score) <= max_p_value
    ]:
        versions += found
    unseen = set(search.by_words(query)) - {own, *(one.serial for one in versions)}
    versions += [
        one
        for one in search.rank(query, unseen, options)
        if one.pair and one.serial in unseen and null.p_value(one.pair.score) <= max_p_value
    ]
    return search.explain(query, versions)


def find_candidates(
    queries: Sequence[Query], shortlist: int, max_p_value: float, search: Search
) -> list[list[Candidate]]:
    """For `scan`: return for each query the tracks whose scores are within `max_p_value`.

    Their features go with them, since the process that scans need not have the shard.
    """

    def features(query: Query, serial: int) -> Features:
        words = query.features.words and search.words.words_of(search.snapshot, serial)
        return search.snapshot.features(serial).with_words(words)

    return [
        [
            one._replace(features=features(query, one.serial))
            for one in search.best(query, QueryOptions(shortlist, shortlist=shortlist))
            if one.pair
            and one.pair.score > 0
            and Null(query.scorer).p_value(one.pair.score) <= max_p_value
        ]
        for query in queries
    ]
