"""Queries that use the sung words, and transcribe no more than their answer needs."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

from coverindex.errors import InputError, UnknownTrackError, UsageError
from coverindex.features.sung import Hear
from coverindex.features.windows import Features
from coverindex.index.catalogue import Catalogue
from coverindex.index.transcribing import Job, has_file, hear_and_keep, words_of
from coverindex.options import QueryOptions
from coverindex.parallel.threads import Cancelled, never
from coverindex.parameters import QUERY_RULE
from coverindex.results import Match, QueryResult
from coverindex.retrieval.query import Query
from coverindex.retrieval.search import count_words, find_text, rank_key
from coverindex.scoring.verdict import Null, Threshold, decide
from coverindex.storage.records import DamagedRecordError
from coverindex.words.hearing import Transcriber
from coverindex.words.terms import split_words
from coverindex.words.transcript import Transcript

_MIN_LISTED = 10  # Matches in which the doubtful are looked for, however few were asked for.


@dataclass
class WordQuery:
    """One query with words. Unless the index is `writable`, transcripts last only for the process.

    `warnings` gathers the tracks that could not be transcribed.
    """

    catalogue: Catalogue
    transcriber: Transcriber
    cancelled: Cancelled = never
    writable: bool = True
    warnings: list[str] = field(default_factory=list)

    def run(
        self, features: Features, hear: Hear, name: str, options: QueryOptions
    ) -> tuple[Features, QueryResult]:
        """Return the answer, after the query's features, which have words if it needed them.

        Where few tracks have words, harmony answers first. The query and then its doubtful
        matches are transcribed only for as long as that leaves any.
        """
        parameters, result = self.catalogue.scorer.words, None
        listed = max(options.top, min(_MIN_LISTED, options.shortlist_length))
        ask = partial(
            self.catalogue.query,
            name=name,
            options=replace(options, top=listed),
            cancelled=self.cancelled,
        )
        if not self.has_stored_words():
            result = ask(features)
        is_open = result is None or self._doubtful(result) or not _is_settled(result)
        if is_open and (words := hear()) and words.lines:
            features, tried = features.with_words(words), set[str]()
            result = ask(features)
            while len(tried) < parameters.doubtful_tracks and (
                waiting := [one.id for one in self._doubtful(result) if one.id not in tried]
            ):
                tried.add(waiting[0])
                if self.is_heard_now(waiting[0]):
                    result = ask(features)
        result = result or ask(features)
        warnings = result.warnings + self.warnings
        return features, replace(result, matches=result.matches[: options.top], warnings=warnings)

    def has_stored_words(self) -> bool:
        """Whether so many tracks have words that any query is worth transcribing."""
        stored = self.catalogue.on_shards(count_words, self.cancelled, allow_partial=True)
        return sum(stored.found) >= self.catalogue.scorer.words.min_stored_share * stored.tracks

    def hear_stored(self, track_id: str) -> Transcript | None:
        """Return a track's words, and transcribe it first if it has none but has a file."""
        if words := words_of(self.catalogue, track_id):
            return words
        with suppress(UnknownTrackError, DamagedRecordError):
            track = self.catalogue.stored(track_id, with_features=False).track
            try:
                if has_file(track):
                    job = Job(track, self.transcriber)
                    return hear_and_keep(
                        self.catalogue, job, self.cancelled, writable=self.writable
                    )
            except InputError as error:
                self.warnings.append(f"{track_id}: was not transcribed, as its file {error.cause}")
        return None

    def is_heard_now(self, track_id: str) -> bool:
        """Transcribe a track that has no words, and return whether that gave it some."""
        if words_of(self.catalogue, track_id):
            return False
        return bool((words := self.hear_stored(track_id)) and words.lines)

    def _doubtful(self, result: QueryResult) -> list[Match]:
        """Return the best matches that are not accepted. Once one is, only near misses count."""
        parameters = self.catalogue.scorer.words
        limit = result.threshold * parameters.near_miss if _is_settled(result) else float("inf")
        return [
            match
            for match in result.matches
            if not (match.same_work or match.rejected) and match.e_value <= limit
        ]


def _is_settled(result: QueryResult) -> bool:
    """Whether a version has been found. A copy of the query says nothing of its covers."""
    return any(match.same_work and not match.same_recording for match in result.matches)


def query_text(
    catalogue: Catalogue, text: str, options: QueryOptions, cancelled: Cancelled = never
) -> QueryResult:
    """Rank the tracks that have words by the share of a typed line that they hold."""
    if not isinstance(text, str) or not split_words(text):
        raise UsageError(f"the text to search for must hold a word, unlike {text!r}")
    query = Query(Features.of_sheet(Transcript.from_text(text)), catalogue.scorer)
    on_shards = partial(
        catalogue.on_shards, cancelled=cancelled, allow_partial=options.allow_partial
    )
    answers = on_shards(partial(find_text, query, options.top), where=options.where)
    found = sorted((match for some in answers.found for match in some), key=rank_key)
    if not found and not sum(on_shards(count_words).found):
        answers.warnings.append("no track has words; `coverindex transcribe` gives them some")
    null = Null(catalogue.scorer)
    threshold = Threshold.of(QUERY_RULE, answers.tracks, options.threshold)
    return QueryResult(
        query=text,
        method="text",
        tracks=answers.tracks,
        threshold=threshold.e_value,
        matches=[
            decide(replace(match, rank=rank), null, threshold)
            for rank, match in enumerate(found[: options.top], 1)
        ],
        where=list(options.where),
        partial=answers.partial,
        warnings=answers.warnings,
    )
