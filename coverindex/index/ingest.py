"""Adds files to a catalogue: skips what is unchanged, analyses the rest, commits as it goes."""

import time
from collections.abc import Generator, Mapping
from contextlib import closing, suppress
from dataclasses import replace
from typing import NamedTuple

from coverindex.errors import CoverIndexError, StoreError
from coverindex.features.extraction import analyse
from coverindex.features.windows import Features
from coverindex.index import duplicates
from coverindex.index.catalogue import Catalogue
from coverindex.options import check_track
from coverindex.parallel.jobs import run_jobs
from coverindex.parallel.threads import Progress
from coverindex.results import AddReport
from coverindex.sources.excerpts import WHOLE, Excerpt
from coverindex.sources.feature_files.reading import FeatureOptions
from coverindex.sources.manifests.entries import Entry, failure_of, file_signature
from coverindex.storage import records
from coverindex.storage.records import DamagedRecordError, TrackRecord
from coverindex.storage.store import StoredTrack

_COMMIT_TRACKS = 256
_COMMIT_SECONDS = 1.0
FILE_SECONDS = 1800  # Far more than four hours of audio need: only a hung decoder gets there.


class AnalysisJob(NamedTuple):
    """A file to analyse: `track` says which, and the rest how; see `Entry`."""

    track: TrackRecord
    options: FeatureOptions
    excerpt: Excerpt = WHOLE
    encoding: str | None = None


def analyse_job(job: AnalysisJob) -> Features:
    """What a worker does for one file."""
    assert job.track.path
    return Features.of(
        analyse(job.track.path, job.options, excerpt=job.excerpt, encoding=job.encoding)
    )


def new_track(track: TrackRecord, features: Features, excerpt: Excerpt = WHOLE) -> StoredTrack:
    """The record completed with what the analysis found."""
    analysis = features.analysis
    duration = analysis.duration - excerpt.start
    return StoredTrack(replace(track, duration=duration, tags=analysis.tags), features)


def checked_track(track_id: str, metadata: Mapping[str, str] | None) -> TrackRecord:
    """The record for a recording that a program hands over."""
    check_track(track_id, metadata)
    return TrackRecord(track_id, metadata=dict(metadata or {}))


def add_entries(
    catalogue: Catalogue,
    entries: list[Entry],
    options: FeatureOptions,
    *,
    workers: int | None = None,
    progress: Progress | None = None,
) -> AddReport:
    """Store the entries that are new or changed. If interrupted, the same call finishes later."""
    report = AddReport()
    writer = TrackWriter(catalogue, report)
    jobs, analysed = [], {}
    try:
        for entry in entries:
            track, stored = _plan(catalogue, entry, options)
            if stored is None:
                jobs.append(AnalysisJob(track, options, entry.excerpt, entry.encoding))
            elif track == stored:
                report.unchanged += 1
            else:
                writer.put(StoredTrack(track, None))
        report.warnings += _twice_warning(
            catalogue, [job.track for job in jobs if job.excerpt == WHOLE]
        )
        with closing(run_analyses(catalogue, jobs, report, workers, progress)) as outcomes:
            for job, features in outcomes:
                writer.put(new := new_track(job.track, features, job.excerpt))
                checksum = records.checksum(records.encode_analysis(features.analysis))
                analysed[checksum] = new.track
    finally:
        writer.commit()
    if report.added:
        with suppress(StoreError):  # A missing shard is no reason to fail now.
            report.warnings += duplicates.check_added(catalogue, analysed)
    report.failures.sort(key=lambda failure: failure.source)
    return report


def run_analyses(
    catalogue: Catalogue,
    jobs: list[AnalysisJob],
    report: AddReport,
    workers: int | None,
    progress: Progress | None,
) -> Generator[tuple[AnalysisJob, Features], None, None]:
    """Analyse files on workers, and yield them as they finish. Failures go into `report`."""
    if progress:
        progress(0, len(jobs))
    outcomes = run_jobs(
        analyse_job, jobs, workers=workers, scheduler=catalogue.scheduler, timeout=FILE_SECONDS
    )
    with closing(outcomes):
        for done, (job, outcome) in enumerate(outcomes, 1):
            if isinstance(outcome, CoverIndexError):
                report.failures.append(failure_of(job.track.path, outcome))
            else:
                report.warnings += outcome.warnings(str(job.track.path))
                yield job, outcome
            if progress:
                progress(done, len(jobs))


def _twice_warning(catalogue: Catalogue, tracks: list[TrackRecord]) -> list[str]:
    """Warn if a manifest's ids give second tracks to files that a scan has already added."""
    twice = [t.path for t in tracks if t.path and t.path != t.id and catalogue.holds(t.path)]
    more = f" (and {len(twice) - 1:,} more)" if twice[1:] else ""
    cause = "is in the index under its path too; `remove` that id to list it once"
    return [f"{path}{more}: {cause}" for path in twice[:1]]


def _plan(
    catalogue: Catalogue, entry: Entry, options: FeatureOptions
) -> tuple[TrackRecord, TrackRecord | None]:
    """The record to store, and the stored one if its analysis still holds."""
    track = TrackRecord(
        entry.id,
        str(entry.path),
        file_signature(entry, options),
        metadata=entry.metadata,
        fallback=entry.fallback,
    )
    with catalogue.shard_of(entry.id).store.read() as snapshot:
        serial = snapshot.serial_of(entry.id)
        if serial is None:
            return track, None
        try:
            stored = snapshot.track(serial)
            # A folder scan says nothing of labels, and must not wipe those a manifest gave.
            track = replace(
                track,
                metadata=entry.metadata or stored.metadata,
                fallback=entry.fallback or stored.fallback,
            )
            if track.signature is None or track.signature != stored.signature:
                return track, None
            snapshot.check(serial)
        except DamagedRecordError:
            return track, None
    return replace(stored, metadata=track.metadata, fallback=track.fallback), stored


class TrackWriter:
    """Stores tracks and counts them, in batches, since each commit waits for the disk."""

    def __init__(self, catalogue: Catalogue, report: AddReport) -> None:
        self._catalogue, self._report = catalogue, report
        self._waiting: list[StoredTrack] = []
        self._committed = time.monotonic()

    def put(self, stored: StoredTrack) -> None:
        self._waiting.append(stored)
        if (
            len(self._waiting) >= _COMMIT_TRACKS
            or time.monotonic() > self._committed + _COMMIT_SECONDS
        ):
            self.commit()

    def commit(self) -> None:
        tracks, self._waiting = self._waiting, []
        added = self._catalogue.put(tracks)
        self._report.added += added
        self._report.updated += len(tracks) - added
        self._committed = time.monotonic()
