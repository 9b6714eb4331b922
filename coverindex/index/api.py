"""`Index`, the public face of a catalogue."""

import warnings
from collections import Counter
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from datetime import datetime
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Self

from coverindex.errors import CoverIndexWarning
from coverindex.features.extraction import analyse
from coverindex.features.sung import kept_on_disk, opened
from coverindex.features.windows import Features
from coverindex.filters import Filter, Where, checked_where
from coverindex.index import (
    decisions,
    export,
    grouping,
    identifying,
    ingest,
    maintenance,
    monitoring,
    scanning,
    trash,
)
from coverindex.index.catalogue import Catalogue
from coverindex.index.lyrics import add_lyrics
from coverindex.index.sheet_decisions import record_sheet
from coverindex.index.sync.plan import Sync
from coverindex.index.sync.survey import Survey
from coverindex.index.transcribing import transcribe_tracks
from coverindex.index.word_queries import WordQuery, query_text
from coverindex.index.word_scans import ScanWords
from coverindex.index.works import merge_works, put_works, split_work, works_of
from coverindex.options import (
    DEFAULT_TOP,
    DEFAULT_WORKS,
    IdentifyOptions,
    QueryOptions,
    ScanOptions,
    check_count,
    checked_id,
    checked_ids,
)
from coverindex.parallel.threads import Progress
from coverindex.results import (
    AddReport,
    Decision,
    ExportReport,
    GroupedTrack,
    Identification,
    IndexInfo,
    Occurrence,
    QueryResult,
    ScanResult,
    SyncReport,
    Track,
    TranscriptionReport,
    Unidentified,
    VerifyReport,
    Work,
)
from coverindex.sources import delivery
from coverindex.sources.audio.live import LiveAudio, Stream
from coverindex.sources.excerpts import Time, checked_excerpt
from coverindex.sources.feature_files.reading import FeatureOptions, checked_options
from coverindex.sources.legacy_text import checked_encoding
from coverindex.sources.manifests.entries import split_albums
from coverindex.sources.manifests.expansion import Sources, list_entries, paths_of
from coverindex.sources.recordings import Recording, name_of
from coverindex.sources.reviewed_sheets import read_reviewed_sheet
from coverindex.timeline.clocks import StartTime
from coverindex.words.hearing import Transcriber, checked_words


class Index:
    """A catalogue of recordings in a folder. Threads and processes may use it at the same time.

    `create` makes the index if there is none, of `shards` shards (1 by default). With
    `scheduler`, the address of a Dask scheduler, `add` and queries run on its workers.
    A `progress` argument is called with the count done and the total. The one here follows the
    upgrade of an index that an older model made, which happens on opening and needs no audio, and
    any rebuild of its FAISS file.

    Here and in every method, an index that cannot be opened, read or written raises `StoreError`,
    and an argument that is not allowed raises `UsageError`. The examples run in the folder that
    `coverindex demo --keep` makes, with `index = Index("index")`.

    >>> with Index("my-index", create=True) as mine:
    ...     mine.add("songs/").added
    8
    """

    def __init__(
        self,
        path: str | PathLike[str],
        *,
        create: bool = False,
        shards: int | None = None,
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> None:
        self._catalogue = Catalogue(
            Path(path), create=create, shards=shards, scheduler=scheduler, progress=progress
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the files. Every change is already on disk."""
        self._catalogue.close()

    def __len__(self) -> int:
        return self._catalogue.count()

    def __contains__(self, id: str) -> bool:
        return self._catalogue.holds(id)

    def add(
        self,
        sources: Sources,
        *,
        features: FeatureOptions | None = None,
        workers: int | None = None,
        progress: Progress | None = None,
        scores: bool = False,
        encoding: str | None = None,
        columns: Mapping[str, str] | None = None,
        words: bool | Transcriber | None = False,
        lyrics_tags: bool = False,
    ) -> AddReport:
        """Add audio files, feature files, folders and manifests, on all cores by default.

        Unchanged files are skipped. A bad file goes into the report's `failures`. With
        `scores`, folders give their MIDI files too. `encoding`, such as "cp1251", is that of tags
        and manifests that are not in Unicode. `features` says what feature files leave unsaid.
        `columns`, such as `{"work": "Song no."}`, names headers. A table of works stores those.
        `words` goes on to `transcribe` the tracks, and makes the report a `TranscriptionReport`.
        `lyrics_tags` takes the lyrics in a file's tags as its words.

        >>> report = index.add(["songs.csv", "missing.wav"])
        >>> report.added, len(report.failures)
        (0, 1)
        """
        check_count("workers", workers)
        others: Counter[str] = Counter()
        works: list[Work] = []
        entries, failures = list_entries(
            sources, scores=scores, encoding=encoding, skipped=others, columns=columns, works=works
        )
        transcriber, changed = checked_words(words), put_works(self._catalogue, works)
        recordings = split_albums([one for one in entries if not one.is_sheet], self.__contains__)
        report = ingest.add_entries(
            self._catalogue,
            recordings,
            checked_options(features),
            workers=workers,
            progress=progress,
        )
        report.failures[:0], report.works = failures, changed
        report.passed_over = dict(others.most_common())
        add_lyrics(self._catalogue, entries, report, tags=lyrics_tags)
        if not transcriber:
            return report
        ids = [entry.id for entry in recordings if entry.id in self]
        counted = TranscriptionReport(**vars(report))
        return transcribe_tracks(
            self._catalogue, ids, transcriber, counted, workers=workers, progress=progress
        )

    def transcribe(
        self,
        ids: str | Iterable[str] | None = None,
        *,
        words: bool | Transcriber | None = True,
        where: Where = None,
        again: bool = False,
        workers: int | None = None,
        progress: Progress | None = None,
    ) -> TranscriptionReport:
        """Store what is sung in these tracks, or in all that pass `where`, from their files.

        Tracks that have words are skipped, so the same call finishes an interrupted one. `again`
        replaces transcripts, but never a lyric sheet. A track whose file has gone or changed is a
        failure. A model that cannot be had raises `CoverIndexError`.
        """
        check_count("workers", workers)
        return transcribe_tracks(
            self._catalogue,
            [track.id for track in self.tracks(where=where)] if ids is None else checked_ids(ids),
            checked_words(words) or Transcriber(),
            TranscriptionReport(),
            again=again,
            workers=workers,
            progress=progress,
        )

    def sync(
        self,
        folders: Sources,
        *,
        dry_run: bool = False,
        force: bool = False,
        features: FeatureOptions | None = None,
        workers: int | None = None,
        progress: Progress | None = None,
        scores: bool = False,
        encoding: str | None = None,
    ) -> SyncReport:
        """Follow the files in `folders` that were added, changed, moved or deleted.

        A moved or renamed file keeps its analysis, its metadata and any id from a manifest,
        wherever it was before. Tracks whose files have gone from these folders go to the `trash`,
        and come back if their sound does. Unless `force` is set, they stay, and the report has a
        failure, if they are over half of a folder's or if some part is out of reach. `dry_run`
        decodes and changes nothing. The other arguments are those of `add`.

        >>> os.rename("songs/meadow-piano.wav", "songs/renamed.wav")
        >>> report = index.sync("songs/")
        >>> report.moved, report.removed
        (1, 0)
        """
        check_count("workers", workers)
        options, encoding = checked_options(features), checked_encoding(encoding)
        survey = Survey(self._catalogue, paths_of(folders), options, scores, encoding)
        return Sync(self._catalogue, survey, dry_run=dry_run).run(force, workers, progress)

    def trash(self) -> list[Track]:
        """The tracks that `sync` has removed, latest first. Queries do not see them."""
        return [one.track.public() for one in trash.list_trash(self._catalogue)]

    def restore(self, ids: str | Iterable[str]) -> AddReport:
        """Put tracks back from the trash, as they were. An id that is taken is a failure.

        >>> index.restore(track.id for track in index.trash()).failures
        []
        """
        return trash.restore(self._catalogue, checked_ids(ids))

    def purge(self, ids: str | Iterable[str]) -> list[str]:
        """Delete tracks from the trash for good, and return the ids that were there."""
        return trash.purge(self._catalogue, checked_ids(ids))

    def add_recording(
        self,
        id: str,
        recording: Recording,
        *,
        metadata: Mapping[str, str] | None = None,
        features: FeatureOptions | None = None,
        start: Time | None = None,
        end: Time | None = None,
    ) -> AddReport:
        """Store one file or array under `id`. A bad one raises `InputError`.

        Any track of that id is replaced whole, with its metadata. `start` and `end` are as in
        `query`.

        >>> index.add_recording("new", "unknown.wav", metadata={"title": "New"}).added
        1
        """
        track = ingest.checked_track(id, metadata)
        excerpt = checked_excerpt(start, end)
        found = Features.of(analyse(recording, features, excerpt=excerpt))
        added = self._catalogue.put([ingest.new_track(track, found, excerpt)])
        return AddReport(
            added=added, updated=1 - added, warnings=found.warnings(name_of(recording))
        )

    def remove(self, ids: str | Iterable[str]) -> list[str]:
        """Remove tracks, and return the ids that were there.

        >>> index.remove(["meadow-piano", "never-added"])
        ['meadow-piano']
        """
        return self._catalogue.remove(checked_ids(ids))

    def query(
        self,
        recording: Recording,
        *,
        top: int = DEFAULT_TOP,
        method: str = "fused",
        shortlist: int | None = None,
        exhaustive: bool = False,
        threshold: float | None = None,
        allow_partial: bool = False,
        fold_copies: bool = False,
        where: Where = None,
        features: FeatureOptions | None = None,
        start: Time | None = None,
        end: Time | None = None,
        words: bool | Transcriber | None = False,
    ) -> QueryResult:
        """The `top` tracks nearest to a recording.

        `method` is `fused`, `ncd`, `alignment` or `prefilter`; it sets the order and `distance`,
        while verdicts always come from `fused`. `shortlist` is how many tracks the cheap stages
        pass on to be reranked, and `exhaustive` reranks all. `threshold` is the largest
        E-value that counts as the same work. `allow_partial` accepts an answer that lacks a shard.
        `fold_copies` lists the copies of the recording itself as one match, which names the rest.
        `where` searches only the tracks with this metadata, as in `{"genre": ["folk", "blues"]}`.
        `words` counts the sung words too, and transcribes the query and its doubtful matches.

        `start` and `end`, in seconds or as "m:ss", choose a part of the recording. Passages still
        count from its beginning. Raises `InputError` for a recording that is unreadable, silent,
        too short or too long.

        >>> best = index.query("query.wav", top=3).matches[0]
        >>> best.id, best.same_work
        ('lantern-piano', True)
        """
        options = QueryOptions(
            top,
            method,
            shortlist,
            exhaustive,
            threshold,
            allow_partial,
            fold_copies,
            checked_where(where),
        )
        name, transcriber = name_of(recording), checked_words(words)
        with opened(recording, features, checked_excerpt(start, end), transcriber) as (found, hear):
            if not transcriber:
                return self._catalogue.query(found, name, options)
            return WordQuery(self._catalogue, transcriber).run(found, hear, name, options)[1]

    def query_id(
        self,
        id: str,
        *,
        top: int = DEFAULT_TOP,
        method: str = "fused",
        shortlist: int | None = None,
        exhaustive: bool = False,
        threshold: float | None = None,
        allow_partial: bool = False,
        fold_copies: bool = False,
        where: Where = None,
        words: bool | Transcriber | None = False,
    ) -> QueryResult:
        """As `query`, with a stored track. The track itself is among the matches.

        Raises `UnknownTrackError` if no track has this id.

        >>> [match.id for match in index.query_id("lantern-piano", top=2).matches]
        ['lantern-piano', 'lantern-guitar']
        """
        options = QueryOptions(
            top,
            method,
            shortlist,
            exhaustive,
            threshold,
            allow_partial,
            fold_copies,
            checked_where(where),
        )
        found = self._catalogue.features(id)
        if not (transcriber := checked_words(words)):
            return self._catalogue.query(found, id, options)
        query = WordQuery(self._catalogue, transcriber)
        return query.run(found, partial(query.hear_stored, id), id, options)[1]

    def query_text(
        self,
        text: str,
        *,
        top: int = DEFAULT_TOP,
        threshold: float | None = None,
        allow_partial: bool = False,
        where: Where = None,
    ) -> QueryResult:
        """The `top` tracks whose stored words hold most of a typed line. It needs no model.

        `distance` is the share of the line that a track lacks, with rare words counting most.
        `same_work` takes a verse or more, since different songs do share a line.
        """
        options = QueryOptions(
            top, threshold=threshold, allow_partial=allow_partial, where=checked_where(where)
        )
        return query_text(self._catalogue, text, options)

    def identify(
        self,
        sources: Sources,
        *,
        top: int = DEFAULT_WORKS,
        threshold: float | None = None,
        review_threshold: float | None = None,
        shortlist: int | None = None,
        allow_partial: bool = False,
        where: Where = None,
        features: FeatureOptions | None = None,
        workers: int | None = None,
        progress: Progress | None = None,
        scores: bool = False,
        encoding: str | None = None,
        columns: Mapping[str, str] | None = None,
        journal: str | PathLike[str] | None = None,
        words: bool | Transcriber | None = False,
    ) -> Generator[Identification, None, None]:
        """Yield a row for each file and each row of a manifest, in order: which work it is.

        A row lists the `top` works. `threshold` and `review_threshold` are the largest E-values
        that get the statuses `match` and `review`. An input that cannot be used is a row with the
        status `error`. Finished rows are kept in the file `journal`, and a later call takes them
        from there, unless the index, the options or their files have changed. The other arguments
        are those of `add` and `query`. `write_sheet` saves the rows.

        >>> rows = list(index.identify(["query.wav", "unknown.wav", "missing.wav"]))
        >>> [row.status for row in rows], rows[0].works[0].work
        (['match', 'none', 'error'], 'lantern')
        """
        check_count("workers", workers)
        options = IdentifyOptions(
            top, threshold, review_threshold, shortlist, allow_partial, checked_where(where)
        )
        reading, transcriber = checked_options(features), checked_words(words)
        inputs = delivery.list_inputs(sources, scores=scores, encoding=encoding, columns=columns)
        kept = None
        if journal is not None:
            state = identifying.state_of(
                self._catalogue, allow_partial=allow_partial, words=bool(transcriber)
            )
            kept = delivery.Journal(journal, (state, options, *filter(None, [transcriber])))
        identifier = partial(
            identifying.identify_entries, self._catalogue, options, reading, workers, transcriber
        )
        return delivery.identify_in_order(inputs, identifier, reading, kept, progress)

    def works(self, ids: str | Iterable[str] | None = None) -> Iterator[Work]:
        """The works with these ids, or those of the tracks with them; by default all.

        >>> next(index.works("lantern")).tracks
        ['lantern-guitar', 'lantern-piano']
        """
        found = works_of(self._catalogue)
        return iter(found if ids is None else [found.work(found.find(i)) for i in checked_ids(ids)])

    def merge_works(self, into: str, others: str | Iterable[str]) -> Work:
        """Make one work of several, under the id `into`. The other ids then stand for it.

        >>> len(index.merge_works("lantern", "meadow").tracks)
        4
        """
        return merge_works(self._catalogue, checked_id(into), checked_ids(others))

    def split_work(self, tracks: str | Iterable[str], into: str) -> Work:
        """Take tracks out of their works, and put them in the work `into`, which may be new.

        >>> index.split_work("lantern-guitar", "lamp").tracks
        ['lantern-guitar']
        """
        return split_work(self._catalogue, checked_ids(tracks), checked_id(into))

    def scan(
        self,
        recording: Recording,
        *,
        threshold: float | None = None,
        allow_partial: bool = False,
        where: Where = None,
        features: FeatureOptions | None = None,
        start: Time | None = None,
        end: Time | None = None,
        progress: Progress | None = None,
        words: bool | Transcriber | None = False,
    ) -> ScanResult:
        """Every catalogue work that is heard in a recording of up to 24 hours, in time order.

        `threshold` is the number of false occurrences to put up with in an hour of music: 0.5 by
        default, and less in a small catalogue. `progress` counts in thousandths of the work. The
        other arguments are those of `query`, and times count from the beginning of the file.
        `words` goes on to transcribe the music that was not recognised, and searches with that.
        Raises `InputError` for a recording that is unreadable, silent, too short or too long.

        >>> [heard.metadata["work"] for heard in index.scan("concert.wav").occurrences]
        ['railway', 'harbour', 'meadow']
        """
        options = ScanOptions(threshold, allow_partial, where=checked_where(where))
        excerpt, transcriber = checked_excerpt(start, end), checked_words(words)
        scan = partial(
            scanning.scan_recording,
            self._catalogue,
            options=options,
            features=features,
            excerpt=excerpt,
            progress=progress,
        )
        if not transcriber:
            return scan(recording)
        with kept_on_disk(recording) as source:
            track = checked_options(features).audio_track
            hear = partial(transcriber.hear, source, audio_track=track)
            sung = ScanWords(WordQuery(self._catalogue, transcriber), hear)
            return replace(scan(source, words=sung), query=name_of(recording))

    def scan_continuous(
        self,
        sources: str | PathLike[str] | Iterable[str | PathLike[str]],
        *,
        starts_at: str | datetime | None = None,
        time_zone: str | None = None,
        threshold: float | None = None,
        where: Where = None,
        allow_partial: bool = False,
        features: FeatureOptions | None = None,
        progress: Progress | None = None,
        words: bool | Transcriber | None = False,
    ) -> ScanResult:
        """As `scan`, for audio files and folders of them that are one recording, of any length.

        `starts_at` gives clock times. It is when the first file begins, or a pattern such as
        `%Y%m%d-%H%M` in every file's path, which then also orders them. `time_zone`, such as
        `Europe/Helsinki`, is the machine's by default. Unreadable files are in `failures`.

        >>> index.scan_continuous("concert.wav", starts_at="2025-06-01T20:00Z").occurrences[0].work
        'railway'
        """
        return monitoring.scan_files(
            self._catalogue,
            [sources] if isinstance(sources, str | PathLike) else sources,
            ScanOptions(threshold, allow_partial, where=checked_where(where)),
            StartTime(starts_at, time_zone) if starts_at else None,
            checked_options(features).audio_track,
            progress,
            checked_words(words),
        )

    def follow(
        self,
        stream: Stream,
        *,
        starts_at: str | datetime | None = None,
        time_zone: str | None = None,
        threshold: float | None = None,
        where: Where = None,
        allow_partial: bool = False,
        features: FeatureOptions | None = None,
        words: bool | Transcriber | None = False,
    ) -> Generator[Occurrence | Unidentified, None, None]:
        """Yield the timeline of a pipe, a growing file or an HTTP stream, as each line is settled.

        That is within four minutes of sound after an occurrence ends. A URL is opened again
        whenever it stops, and a file ends once it has not been written to for five minutes. Never
        pass a URL from someone you do not trust. The other arguments are as in `scan_continuous`.

        >>> with open("concert.wav", "rb") as stream:
        ...     [line.work for line in index.follow(stream) if isinstance(line, Occurrence)]
        ['railway', 'harbour', 'meadow']
        """
        return monitoring.follow(
            self._catalogue,
            LiveAudio(stream, checked_options(features).audio_track),
            ScanOptions(threshold, allow_partial, where=checked_where(where)),
            StartTime(starts_at, time_zone) if starts_at else None,
            checked_words(words),
        )

    def group(
        self,
        *,
        shortlist: int | None = None,
        threshold: float | None = None,
        where: Where = None,
        progress: Progress | None = None,
        words: bool | Transcriber | None = False,
    ) -> list[list[GroupedTrack]]:
        """The sets of two or more versions in the catalogue, largest first.

        `shortlist` is how many tracks are reranked for each: by default up to 20, for as long as
        versions turn up. `threshold` is the largest E-value that links two tracks: by default
        0.001, and more under 400 tracks. `where` is as in `query`. `words` first transcribes the
        tracks that have none, since each is a query, and then counts the sung words too.

        >>> [len(versions) for versions in index.group()]
        [2, 2, 2, 2]
        """
        options = QueryOptions(
            grouping.NEIGHBOURS,
            shortlist=shortlist,
            threshold=threshold,
            where=checked_where(where),
        )
        if transcriber := checked_words(words):
            for failure in self.transcribe(
                words=transcriber, where=where, progress=progress
            ).failures:
                warnings.warn(f"not transcribed: {failure}", CoverIndexWarning, stacklevel=2)
        return grouping.find_groups(self._catalogue, options, progress, words=bool(transcriber))

    def decide(
        self,
        a: Recording,
        b: Recording,
        decision: str | None,
        *,
        by: str | None = None,
        features: FeatureOptions | None = None,
    ) -> Decision:
        """Record that two recordings are the `same` work or `different`, or that one is `unsure`.

        Each is a track's id, a file or an array. None undoes the pair's decision. `by` is who
        decides, by default the login name. The decision belongs to the two sounds, whatever they
        are called later, and `query`, `group` and `identify` follow it.

        >>> index.decide("query.wav", "lantern-piano", "same", by="Ada").decision
        'same'
        >>> index.query("query.wav").matches[0].confirmed
        True
        """
        return decisions.decide(self._catalogue, (a, b), decision, by, features)

    def decide_sheet(
        self, sheet: str | PathLike[str], *, by: str | None = None, encoding: str | None = None
    ) -> AddReport:
        """Record what people have typed into the column `decision` of a sheet of `identify`.

        It needs no audio. `by` stands for a row's empty `decided_by`. A row that is unclear goes
        into the report's `failures`, and a file that is no such sheet raises `InputError`.
        """
        rows = read_reviewed_sheet(Path(sheet), checked_encoding(encoding))
        return record_sheet(self._catalogue, rows, decisions.checked_name(by))

    def accept_groups(
        self, groups: Iterable[Iterable[Track]], *, by: str | None = None
    ) -> list[Decision]:
        """Decide that the tracks of each group are one work, and return the new decisions.

        >>> len(index.accept_groups(index.group()))
        4
        """
        return decisions.accept_groups(self._catalogue, groups, by)

    def decisions(self, *, history: bool = False) -> list[Decision]:
        """The decisions that stand, oldest first, with the ids that their tracks have now.

        With `history`, also those that were changed or undone, and the undoing.
        """
        log = self._catalogue.decisions()
        entries = log.history() if history else log.standing()
        return decisions.as_named_now(self._catalogue, [decision for _, decision in entries])

    def get(self, id: str) -> Track:
        """The track with this id. Raises `UnknownTrackError` if there is none.

        >>> index.get("lantern-piano").metadata["title"]
        'Lantern'
        """
        return self._catalogue.track(id)

    def tracks(self, *, where: Where = None) -> Iterator[Track]:
        """Every track, or those that pass `where`, shard by shard in the order of adding."""
        wanted = Filter(checked_where(where))
        return (track for _, track in self._catalogue.tracks() if wanted.passes(track.metadata))

    def info(self) -> IndexInfo:
        """The size and make-up of the index."""
        return self._catalogue.info()

    def verify(self, *, progress: Progress | None = None) -> VerifyReport:
        """Check every record against its checksum. Adding a damaged track again repairs it."""
        return maintenance.verify(self._catalogue, progress)

    def backup(self, destination: str | PathLike[str]) -> None:
        """Copy the index to a new folder, while others go on using it.

        Raises `StoreError` if the folder holds anything already.

        >>> index.backup("backup")
        """
        maintenance.back_up(self._catalogue, Path(destination))

    def export(
        self, destination: str | PathLike[str], *, progress: Progress | None = None
    ) -> ExportReport:
        """Write each track as a feature file into a new or empty folder, with `manifest.jsonl`.

        `Index(other, create=True).add(destination)` then has the same analyses, ids and metadata.
        A damaged track goes into the report's `failures`. Raises `StoreError` if the folder is in
        use or cannot be written.

        >>> index.export("analyses").tracks
        8
        """
        return export.export(self._catalogue, Path(destination), progress)

    def merge(self, sources: Sources, *, progress: Progress | None = None) -> AddReport:
        """Copy in the tracks and decisions of other indexes, of any shards. Needs no audio.

        If an id is another recording there, this index keeps its own, and the report has a failure.

        >>> with Index("all", create=True) as merged:
        ...     merged.merge("index").added
        8
        """
        paths = paths_of(sources)
        with ExitStack() as stack:
            others = [stack.enter_context(closing(Catalogue(Path(path)))) for path in paths]
            return maintenance.merge_into(self._catalogue, others, progress)
