"""The service that gRPC, HTTP and the page are fronts of: a catalogue, with workers and limits."""

import logging
import re
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal, TypeVar

from coverindex.comparison.pair import compare_features
from coverindex.errors import InputError, StoreError, UnknownTrackError, UsageError, WorkerError
from coverindex.escaping import printable, shortened
from coverindex.features.analysis import Analysis
from coverindex.features.long_recordings import Reading
from coverindex.features.windows import Features
from coverindex.index import ingest
from coverindex.index.catalogue import Catalogue
from coverindex.index.identifying import identify, identify_by_words
from coverindex.index.scanning import Scan
from coverindex.index.transcribing import refresh_word_index
from coverindex.index.word_queries import WordQuery, query_text
from coverindex.index.word_scans import ScanWords
from coverindex.options import METHODS, IdentifyOptions, QueryOptions, ScanOptions
from coverindex.parallel.pool import WorkerPool
from coverindex.parallel.processes import WorkerDiedError, WorkerTimeoutError
from coverindex.parallel.threads import POLL_SECONDS, Cancelled, check_cancelled
from coverindex.results import Comparison, Identification, QueryResult, ScanResult
from coverindex.service.analysers import Uploaded, analyse_for_scan, analyse_sample, analyse_song
from coverindex.service.errors import AnalysisError, ReadOnlyError
from coverindex.service.jobs import WARM_UP, Job, Jobs
from coverindex.service.limits import RequestLimit
from coverindex.service.recent import RecentAnalyses
from coverindex.service.settings import MAX_TEXT, Settings
from coverindex.storage.records import DamagedRecordError, TrackRecord
from coverindex.storage.store import StoredTrack
from coverindex.words.transcript import Transcript

_Result = TypeVar("_Result")
_Answer = TypeVar("_Answer", QueryResult, Identification, ScanResult)

Source = Uploaded | str  # An upload, or the id of a stored track.
AddOutcome = Literal["added", "updated", "unchanged", "recording_needed"]

_UNEXPECTED = "the server failed unexpectedly; its log says why"
_PATH = re.compile(r"""(?<![\w/\\])(?:(?:\w{1,9}:/)?/|[A-Za-z]:[/\\]|\\\\)[^\s'"]*[^\s'":]""")


class Service:
    """Answers requests on a catalogue, which it leaves open. Threads share it.

    A front runs each request inside `requests.admit()`, or hands it to `jobs.start` to be polled.
    Uploads are analysed in worker processes. Work raises `CancelledError` soon after its
    `cancelled` returns true.
    """

    def __init__(self, catalogue: Catalogue, settings: Settings) -> None:
        self.catalogue, self.settings = catalogue, settings
        self.requests = RequestLimit(settings.max_requests)
        self.pool = WorkerPool(settings.workers, analyse_sample)
        self.jobs = Jobs(self.requests, self.report)
        self._recent = RecentAnalyses()

    def warm(self, cancelled: Cancelled) -> QueryResult:
        """Start the workers, and load the kernels and the prefilter. Returns a sample's result."""
        sample = self.pool.warm(cancelled)
        if self.settings.words:
            self.settings.words.load()
            refresh_word_index(self.catalogue)
        compare_features(sample, sample, "sample", "sample", None)
        for method in METHODS:
            options = QueryOptions(1, method, shortlist=1, allow_partial=True)  # Uses every stage.
            result = self.catalogue.query(sample, "sample", options, cancelled)
        return result

    def warm_in_background(self) -> None:
        """Begin `warm` as a job, for which later jobs wait."""
        self.jobs.start(WARM_UP, lambda job: self.warm(job.cancelled))

    def drain(self, cancelled: Cancelled) -> None:
        """Refuse new requests, and give those in progress time to finish."""
        self.requests.close()
        deadline = time.monotonic() + self.settings.drain_seconds
        while self.requests.running and time.monotonic() < deadline and not cancelled():
            time.sleep(POLL_SECONDS)

    def close(self) -> None:
        """Cancel the jobs, and stop the workers."""
        self.jobs.close()
        self.pool.close()

    def features(self, source: Source, cancelled: Cancelled) -> Features:
        """Return a recording's features as one piece of music."""
        if isinstance(source, str):
            return self.catalogue.features(source)
        return self._analyse(analyse_song, source, self.settings.longest(scanning=False), cancelled)

    def long_analysis(
        self, source: Source, cancelled: Cancelled, reading: Reading | None = None
    ) -> Analysis:
        """Return a recording's analysis for a scan. `reading` is told the share decoded."""
        if isinstance(source, str):
            return self.catalogue.features(source).analysis
        max_seconds = self.settings.longest(scanning=True)
        return self._analyse(analyse_for_scan, source, max_seconds, cancelled, reading)

    def analysed(self, key: str) -> Analysis | None:
        """Return a remembered analysis, of either kind, of the upload with this key."""
        known = self._recent.known(key)
        song = known.get(analyse_song)
        return song.analysis if song else known.get(analyse_for_scan)

    def query(
        self,
        features: Features,
        name: str,
        options: QueryOptions,
        cancelled: Cancelled,
        source: Source | None = None,
    ) -> QueryResult:
        """Rank the catalogue for a recording. If the server uses words, it hears `source`."""
        if source and (words := self._word_query(cancelled)):
            hear = partial(self.hear, source, cancelled)
            return self._public(words.run(features, hear, name, options)[1])
        return self._public(self.catalogue.query(features, name, options, cancelled))

    def query_text(self, text: str, options: QueryOptions, cancelled: Cancelled) -> QueryResult:
        """Rank the tracks that have words for a typed line."""
        if len(text) > MAX_TEXT:
            raise UsageError(f"text must have at most {MAX_TEXT:,} characters on a server")
        return self._public(query_text(self.catalogue, text, options, cancelled))

    def hear(self, source: Source, cancelled: Cancelled) -> Transcript | None:
        """Return a recording's words, or None if it has no sound or the server uses no words.

        The one model is in this process, so an upload must have been analysed by a worker first.
        """
        if not (words := self._word_query(cancelled)):
            return None
        if isinstance(source, str):
            return words.hear_stored(source)
        if not isinstance(path := source.content, Path):
            return None
        try:
            return words.transcriber.hear(path, source.excerpt, source.audio_track, cancelled)
        except InputError as error:
            raise InputError(source.name, error.cause) from None

    def check_words(self, wanted: bool) -> None:
        """Refuse a request that insists on words, unless the server uses them."""
        if wanted and not self.settings.words:
            raise UsageError("the server does not use sung words; start it with --words")

    def _word_query(self, cancelled: Cancelled) -> WordQuery | None:
        words, writable = self.settings.words, self.settings.writable
        return WordQuery(self.catalogue, words, cancelled, writable) if words else None

    def identify(
        self,
        features: Features,
        name: str,
        options: IdentifyOptions,
        cancelled: Cancelled,
        source: Source | None = None,
    ) -> Identification:
        """Rank the catalogue's works for a recording. `source` is as in `query`."""
        if source and (words := self._word_query(cancelled)):
            hear = partial(self.hear, source, cancelled)
            return self._public(identify_by_words(words, features, hear, name, options))
        return self._public(identify(self.catalogue, features, name, options, cancelled))

    def compare(
        self, a: Source, b: Source, threshold: float | None, cancelled: Cancelled
    ) -> Comparison:
        """Analyse two recordings, and compare them. If the server uses words, it hears both."""
        one, other = (self.features(source, cancelled) for source in (a, b))
        if (sung := self.hear(a, cancelled)) and sung.lines:
            one, other = one.with_words(sung), other.with_words(self.hear(b, cancelled))
        name_a, name_b = (x if isinstance(x, str) else x.name for x in (a, b))
        return compare_features(one, other, name_a, name_b, threshold)[0]

    def scan(
        self,
        analysis: Analysis,
        name: str,
        options: ScanOptions,
        cancelled: Cancelled,
        source: Source | None = None,
    ) -> Iterator[float | ScanResult]:
        """Scan a recording. Yields the share that has been searched, and at last the result."""
        sung = None
        if isinstance(upload := source, Uploaded) and (words := self._word_query(cancelled)):
            sung = ScanWords(
                words, lambda part: self.hear(upload._replace(excerpt=part), cancelled)
            )
        scan = Scan(self.catalogue, analysis, options, cancelled, sung)
        yield 0.0
        yield from (done / analysis.frames for done in scan.run())
        yield self._public(scan.result(name))

    def query_job(self, job: Job, source: Source, options: QueryOptions) -> QueryResult:
        """Analyse a recording and rank the catalogue for it, with the progress in `job`."""
        name = _begin_analysis(job, source)
        features = self.features(source, job.cancelled)
        job.enter("Searching the catalogue")
        return self.query(features, name, options, job.cancelled, source)

    def identify_job(self, job: Job, source: Source, options: IdentifyOptions) -> Identification:
        """Analyse a recording and rank the works for it, with the progress in `job`."""
        name = _begin_analysis(job, source)
        features = self.features(source, job.cancelled)
        job.enter("Searching the catalogue")
        return self.identify(features, name, options, job.cancelled, source)

    def scan_job(self, job: Job, source: Source, options: ScanOptions) -> ScanResult:
        """Analyse a long recording and scan it, with the progress in `job`.

        A stored track is not found in itself.
        """
        if isinstance(source, str):
            options = replace(options, without=source)
        name = _begin_analysis(job, source)
        analysis = self.long_analysis(source, job.cancelled, job.advance)
        job.enter("Searching the catalogue")
        steps = self.scan(analysis, name, options, job.cancelled, source)
        while not isinstance(step := next(steps), ScanResult):
            job.advance(step)
        return step

    def check_writable(self) -> None:
        """Raise `ReadOnlyError` unless changes are allowed. Worth asking before an upload."""
        if not self.settings.writable:
            raise ReadOnlyError(
                "the server is read-only; start it with --writable to allow changes"
            )

    def add(
        self,
        track: TrackRecord,
        recording: Uploaded | None,
        keep_metadata: bool,
        cancelled: Cancelled,
    ) -> tuple[AddOutcome, list[str]]:
        """Store a track, and return the outcome and any warnings.

        Without a recording, only the labels of a track with the same file signature are updated.
        With `keep_metadata`, a track that brings no labels keeps those of the one it replaces.
        """
        self.check_writable()
        features = self.features(recording, cancelled) if recording else None
        stored = None
        # When only relabelling, a damaged analysis counts as none, so that the client repairs it.
        with suppress(UnknownTrackError, DamagedRecordError):
            stored = self.catalogue.stored(track.id, with_features=not recording).track
        if keep_metadata and stored:
            metadata, fallback = (
                track.metadata or stored.metadata,
                track.fallback or stored.fallback,
            )
            track = replace(track, metadata=metadata, fallback=fallback)
        check_cancelled(cancelled)
        if recording and features:
            added = self.catalogue.put([ingest.new_track(track, features, recording.excerpt)])
            return "added" if added else "updated", features.warnings(recording.name)
        if stored is None or stored.signature != track.signature:
            return "recording_needed", []
        relabelled = replace(stored, metadata=track.metadata, fallback=track.fallback)
        if relabelled == stored:
            return "unchanged", []
        self.catalogue.put([StoredTrack(relabelled, None)])
        return "updated", []

    def remove(self, ids: Iterable[str]) -> list[str]:
        """Remove tracks, and return the ids that were there."""
        self.check_writable()
        return self.catalogue.remove(ids)

    def public_message(self, error: BaseException) -> str:
        """Return what a client is told of a failure, which never holds a path of the server's."""
        match error:
            case InputError():
                return f"{shortened(error.source)}: {error.cause}"
            case UnknownTrackError() | DamagedRecordError():  # An id may look like a path.
                return str(error)
            case UsageError() | StoreError() | WorkerError():
                return self._without_paths(str(error))
        return _UNEXPECTED

    def report(self, error: Exception) -> str:
        """Return `public_message`, and log the cause if that message points to the log."""
        message, log = self.public_message(error), logging.getLogger(__name__)
        if message == _UNEXPECTED:
            log.error("a request failed", exc_info=error)
        elif isinstance(error, AnalysisError):
            log.error(printable(f"{message}: {error.__cause__}"))
        return message

    def _analyse(
        self,
        function: Callable[..., _Result],
        recording: Uploaded,
        max_seconds: float,
        cancelled: Cancelled,
        reading: Reading | None = None,
    ) -> _Result:
        timeout = self.settings.timeout_for(max_seconds)
        call = partial(
            self.pool.call,
            function,
            recording,
            max_seconds,
            timeout=timeout,
            cancelled=cancelled,
            progress=reading,
        )
        try:
            if recording.key:
                return self._recent.once(recording.key, function, call, cancelled)
            return call()
        except InputError as error:  # It may name the file by its path on the server.
            raise InputError(recording.name, error.cause) from None
        except WorkerError as error:
            cause = {
                WorkerDiedError: "crashed the decoder",
                WorkerTimeoutError: f"was still not analysed after {timeout:g} s",
            }.get(type(error), "could not be analysed; the server's log says why")
            raise AnalysisError(recording.name, cause) from error

    def _public(self, result: _Answer) -> _Answer:
        """Hide the folder that the warning about a lost shard names."""
        warnings = [
            self._without_paths(text) if re.match(r"shard \d+ cannot", text) else text
            for text in result.warnings
        ]
        return replace(result, warnings=warnings)

    def _without_paths(self, text: str) -> str:
        """Call the index's folder `index`, and leave out other paths and cluster addresses."""
        return _PATH.sub("(hidden)", text.replace(str(self.catalogue.path), "index"))


def _begin_analysis(job: Job, source: Source) -> str:
    """Enter the first stage of a job on `source`, and return the recording's name."""
    if isinstance(source, str):
        return source
    job.enter(f"Analysing {source.name}")
    return source.name
