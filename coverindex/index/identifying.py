"""Identifies a recording: ranks the catalogue's works for it, and gives it a status."""

import hashlib
from collections import defaultdict
from collections.abc import Generator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from coverindex.errors import CoverIndexError, InputError, StoreError
from coverindex.features.model import parameters_digest
from coverindex.features.sung import Hear
from coverindex.features.windows import Features
from coverindex.index import ingest
from coverindex.index.catalogue import Catalogue
from coverindex.index.word_queries import WordQuery
from coverindex.index.works import Works, works_of
from coverindex.options import IdentifyOptions
from coverindex.parallel.jobs import run_jobs
from coverindex.parallel.threads import Cancelled, never
from coverindex.parameters import MATCH_RULE, QUERY_RULE, REVIEW_RULE, WorkParameters
from coverindex.results import Identification, Match, WorkMatch
from coverindex.retrieval.query import Query
from coverindex.retrieval.search import find_digests, find_matches, find_named, rank_key
from coverindex.scoring.verdict import Null, Threshold, decide, decide_work
from coverindex.sources.feature_files.reading import FeatureOptions
from coverindex.sources.manifests.entries import Entry
from coverindex.storage.layout import INDEX_TABLES
from coverindex.storage.records import TrackRecord, checksum
from coverindex.storage.snapshot import Snapshot
from coverindex.words.hearing import Transcriber

_PARAMETERS = WorkParameters()


def identify(
    catalogue: Catalogue,
    features: Features,
    name: str,
    options: IdentifyOptions,
    cancelled: Cancelled = never,
) -> Identification:
    """Return the best works for a recording that is called `name`, and its status."""
    works = works_of(catalogue, allow_partial=options.allow_partial)
    search = catalogue.search_parameters._replace(max_per_work=_PARAMETERS.shortlisted_references)
    decided = catalogue.decided_on(
        features.analysis.digest, cancelled, allow_partial=options.allow_partial
    )
    query = Query(features, catalogue.scorer, search, decided=decided)
    on_shards = partial(
        catalogue.on_shards,
        cancelled=cancelled,
        allow_partial=options.allow_partial,
        where=options.where,
    )
    rejected = set()
    if digests := {digest for digest, same in decided.items() if not same}:
        for ids in on_shards(partial(find_digests, digests)).found:
            rejected |= set(map(works.key_of, ids))
    wanted, room = max(2, options.top) + _PARAMETERS.spare_works, 0
    while True:
        asked = options.for_tracks(wanted, room)
        answers = on_shards(partial(find_matches, query, asked))
        found = sorted((m for some, _ in answers.found for m in some), key=rank_key)[: asked.top]
        by_work = _by_work(found, works, rejected)
        if len(by_work) >= wanted - _PARAMETERS.spare_works or len(found) < asked.top:
            break
        room = 4 * (room + len(found))
    by_work = dict(list(by_work.items())[:wanted])
    part = works.part(options.where)
    references = {key: [t for t in works.tracks_of(key) if t in part.ids] for key in by_work}
    samples = {key: averaged_references(tracks) for key, tracks in references.items()}
    seen = {match.id for match in found}
    if missing := [name for sample in samples.values() for name in sample if name not in seen]:
        for some in on_shards(partial(find_named, query, asked, missing)).found:
            for match in some:
                by_work[works.key_of(match.id)].append(match)

    null = Null.fitted(catalogue.scorer, [sample for _, sample in answers.found])
    tests = round(part.works * answers.tracks / max(1, part.tracks))  # With any lost shard.
    threshold = Threshold.of(MATCH_RULE, tests, options.threshold)
    by_track, ranked = Threshold.of(QUERY_RULE, answers.tracks), []
    for key, matches in by_work.items():
        work = works.work(key)
        scores = [match.score for match in matches if match.id in samples[key]]
        matches = [
            decide(replace(match, rank=rank), null, by_track)
            for rank, match in enumerate(sorted(matches, key=rank_key), 1)
        ]
        undecided = WorkMatch(
            work=work.work, metadata=work.metadata, e_value=0, same_work=False, matches=matches
        )
        ranked.append(decide_work(undecided, scores, len(references[key]), null, threshold))
    ranked.sort(key=lambda work: (not work.matches[0].confirmed, work.e_value, work.work))
    return Identification(
        query=name,
        status=_status(ranked, works, options.review_threshold or _review_limit(ranked, tests)),
        works=ranked[: options.top],
        digest=features.analysis.digest,
        partial=answers.partial,
        warnings=features.warnings(name) + answers.warnings,
    )


def _by_work(matches: list[Match], works: Works, rejected: set[str]) -> dict[str, list[Match]]:
    """Group matches by the key of their work, best first, without the works that are `rejected`.

    The copies of the query that have no work are folded into one copy, which has a work if any has.
    """
    rejected = rejected - {works.key_of(match.id) for match in matches if match.confirmed}
    matches = [match for match in matches if works.key_of(match.id) not in rejected]
    copies = sorted(
        (match for match in matches if match.same_recording and not match.confirmed),
        key=lambda match: not works.is_labelled(match.id),
    )
    folded = [match.id for match in copies[1:] if not works.is_labelled(match.id)]
    grouped, skipped = defaultdict(list), set(folded)
    for match in matches:
        if match.id not in skipped:
            kept = replace(match, copies=folded) if folded and match is copies[0] else match
            grouped[works.key_of(match.id)].append(kept)
    return grouped


def averaged_references(tracks: list[str]) -> list[str]:
    """Return the tracks whose mean score counts: evenly spaced, and the same for every query."""
    count = min(len(tracks), _PARAMETERS.averaged_references)
    return [tracks[number * len(tracks) // count] for number in range(count)]


def _review_limit(ranked: list[WorkMatch], tests: int) -> float:
    """Return the largest E-value for `review`. It is larger for a work that is far ahead."""
    runner_up = ranked[1].e_value if ranked[1:] else 0.0
    ahead = min(runner_up / _PARAMETERS.min_lead, REVIEW_RULE.max_p_value * tests)
    return max(Threshold.of(REVIEW_RULE, tests).e_value, ahead)


def _status(ranked: list[WorkMatch], works: Works, review_limit: float) -> str:
    if not ranked:
        return "none"
    best, reference = ranked[0], ranked[0].matches[0]
    if reference.confirmed:
        return "confirmed"
    if not best.same_work:
        return "review" if reference.score > 0 and best.e_value <= review_limit else "none"
    # Two tracks with no label may well be one work, but two labels say that they are not.
    has_rival = works.is_labelled(reference.id) and any(
        other.same_work
        and other.e_value <= best.e_value * _PARAMETERS.min_lead
        and works.is_labelled(other.matches[0].id)
        for other in ranked[1:]
    )
    return "review" if has_rival or all(m.chords_only for m in best.matches) else "match"


def identify_entries(
    catalogue: Catalogue,
    options: IdentifyOptions,
    features: FeatureOptions,
    workers: int | None,
    transcriber: Transcriber | None,
    entries: Sequence[Entry],
) -> Generator[tuple[int, Identification | CoverIndexError], None, None]:
    """Yield each entry's position with its answer, or why it could not be read, as they finish."""
    jobs = (
        (
            number,
            ingest.AnalysisJob(TrackRecord(e.id, str(e.path)), features, e.excerpt, e.encoding),
        )
        for number, e in enumerate(entries)
    )
    outcomes = run_jobs(
        _analyse, jobs, workers=workers, scheduler=catalogue.scheduler, timeout=ingest.FILE_SECONDS
    )
    with closing(outcomes):
        for (number, job), outcome in outcomes:
            if isinstance(outcome, CoverIndexError):
                yield number, outcome
                continue
            name = str(job.track.path)
            if not transcriber:
                yield number, identify(catalogue, outcome, name, options)
                continue
            hear = partial(transcriber.hear, Path(name), job.excerpt, features.audio_track)
            query = WordQuery(catalogue, transcriber)
            try:
                yield number, identify_by_words(query, outcome, hear, name, options)
            except InputError as error:
                yield number, error


def identify_by_words(
    query: WordQuery, features: Features, hear: Hear, name: str, options: IdentifyOptions
) -> Identification:
    """As `identify`, after transcribing what the answer needs. A copy settles it too."""
    catalogue = query.catalogue
    if not query.has_stored_words():
        row = identify(catalogue, features, name, options, query.cancelled)
        if row.status in ("confirmed", "match"):
            return row
    threshold = options.threshold or Threshold.of(MATCH_RULE, catalogue.count()).e_value
    asked = replace(options.for_tracks(1), threshold=threshold)
    if words := hear():
        features = query.run(features, lambda: words, name, asked)[0].with_words(words)
    row = identify(catalogue, features, name, options, query.cancelled)
    return replace(row, warnings=row.warnings + query.warnings)


def _analyse(numbered: tuple[int, ingest.AnalysisJob]) -> Features:
    return ingest.analyse_job(numbered[1])


def state_of(catalogue: Catalogue, *, allow_partial: bool, words: bool = False) -> str:
    """Return a digest of all that is stored, but for what is derived, so that a change shows.

    With `words` it leaves those out, since identifying then stores transcripts as it goes.
    """
    tables = ["tracks"] if words else ["tracks", "words"]
    digest = hashlib.sha256(parameters_digest().encode())

    def checksums(snapshot: Snapshot, serial: int) -> bytes:
        stored = (snapshot.raw(table, serial) for table in tables)
        return serial.to_bytes(8) + b"".join(checksum(record or b"") for record in stored)

    for number in range(catalogue.shard_count):
        with suppress(*[StoreError] * allow_partial):
            store = catalogue.shard(number).store
            for page, _ in store.read_pages(checksums):
                digest.update(b"".join(page))
            with store.read() as snapshot:
                for table in INDEX_TABLES:
                    for key in snapshot.keys(table):
                        digest.update(key + checksum(snapshot.record(table, key) or b""))
    return digest.hexdigest()
