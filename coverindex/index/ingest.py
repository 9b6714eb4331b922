"""Adds files to a catalogue: skips what is unchanged, analyses the rest, commits as it goes."""

import os
import time
from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import astuple, replace
from os import PathLike, fspath
from typing import NamedTuple

from coverindex.errors import CoverIndexError, InputError, UsageError
from coverindex.features.extraction import analyse
from coverindex.features.summary import Features
from coverindex.index.catalogue import Catalogue
from coverindex.index.records import DamagedRecordError, TrackRecord
from coverindex.index.store import Item
from coverindex.parallel.jobs import run_jobs
from coverindex.parallel.threads import Progress
from coverindex.results import AddReport, Failure
from coverindex.sources.catalogue import Entry, expand_sources
from coverindex.sources.feature_files import FeatureOptions, is_feature_file

Sources = str | PathLike[str] | Iterable[str | PathLike[str]]

_COMMIT_TRACKS = 256
_COMMIT_SECONDS = 1.0
_FILE_SECONDS = 1800  # Far more than four hours of audio need: only a hung decoder gets there.


class AnalysisJob(NamedTuple):
    """`track` says which file to analyse."""

    track: TrackRecord
    options: FeatureOptions


def analyse_job(job: AnalysisJob) -> Features:
    """What a worker does for one file."""
    assert job.track.path
    return Features.of(analyse(job.track.path, job.options))


def list_entries(sources: Sources) -> tuple[list[Entry], list[Failure]]:
    """The tracks of one source or of several, and the problems met."""
    several = [sources] if isinstance(sources, str | PathLike) else sources
    entries, problems = expand_sources([fspath(source) for source in several])
    return entries, [Failure(problem.source, problem.cause) for problem in problems]


def failure_of(source: object, error: CoverIndexError) -> Failure:
    return Failure(str(source), error.cause if isinstance(error, InputError) else str(error))


def file_stamp(entry: Entry, options: FeatureOptions) -> str | None:
    """Changes when the file does, or the way to read it. None if there is no such file."""
    try:
        status = os.stat(entry.path)
    except (OSError, ValueError):
        return None
    reading = astuple(options) if is_feature_file(entry.path) else ()
    settings = [
        f"{value:g}" if isinstance(value, int | float) else value or "" for value in reading
    ]
    return ":".join([str(status.st_size), str(status.st_mtime_ns), *settings])


def new_item(track: TrackRecord, features: Features) -> Item:
    """The record completed with what the analysis found."""
    analysis = features.analysis
    return Item(replace(track, duration=analysis.duration, tags=analysis.tags), features)


def checked_track(track_id: str, metadata: Mapping[str, str] | None) -> TrackRecord:
    """The record for a recording that a program hands over."""
    if not isinstance(track_id, str) or not track_id:
        raise UsageError(f"an id is text and not empty, unlike {track_id!r}")
    if not all(isinstance(text, str) for pair in (metadata or {}).items() for text in pair):
        raise UsageError(f"{track_id}: metadata maps text to text")
    return TrackRecord(track_id, metadata=dict(metadata or {}))


def add_entries(
    catalogue: Catalogue,
    entries: list[Entry],
    options: FeatureOptions,
    *,
    workers: int | None = None,
    progress: Progress | None = None,
) -> AddReport:
    """Whatever is interrupted, the same call finishes later."""
    report = AddReport()
    writer = _Writer(catalogue, report)
    jobs = []
    try:
        for entry in entries:
            track, stored = _plan(catalogue, entry, options)
            if stored is None:
                jobs.append(AnalysisJob(track, options))
            elif track == stored:
                report.unchanged += 1
            else:
                writer.put(Item(track, None))
        if progress:
            progress(0, len(jobs))
        outcomes = run_jobs(
            analyse_job, jobs, workers=workers, scheduler=catalogue.scheduler, timeout=_FILE_SECONDS
        )
        with closing(outcomes):
            for done, ((track, _), outcome) in enumerate(outcomes, 1):
                if isinstance(outcome, CoverIndexError):
                    report.failures.append(failure_of(track.path, outcome))
                else:
                    report.warnings += outcome.warnings(str(track.path))
                    writer.put(new_item(track, outcome))
                if progress:
                    progress(done, len(jobs))
    finally:
        writer.commit()
    report.failures.sort(key=lambda failure: failure.source)
    return report


def _plan(
    catalogue: Catalogue, entry: Entry, options: FeatureOptions
) -> tuple[TrackRecord, TrackRecord | None]:
    """The record to store, and the stored one if its analysis still holds."""
    track = TrackRecord(
        entry.id, str(entry.path), file_stamp(entry, options), metadata=entry.metadata
    )
    with catalogue.shard_of(entry.id).store.read() as snapshot:
        serial = snapshot.serial_of(entry.id)
        if serial is None:
            return track, None
        try:
            stored = snapshot.track(serial)
            # A folder scan says nothing of labels, and must not wipe those a manifest gave.
            track = replace(track, metadata=entry.metadata or stored.metadata)
            if track.stamp is None or (track.path, track.stamp) != (stored.path, stored.stamp):
                return track, None
            snapshot.check(serial)
        except DamagedRecordError:
            return track, None
    return replace(stored, metadata=track.metadata), stored


class _Writer:
    """Commits in batches, since each commit waits for the disk."""

    def __init__(self, catalogue: Catalogue, report: AddReport) -> None:
        self._catalogue, self._report = catalogue, report
        self._items: list[Item] = []
        self._committed = time.monotonic()

    def put(self, item: Item) -> None:
        self._items.append(item)
        if (
            len(self._items) >= _COMMIT_TRACKS
            or time.monotonic() > self._committed + _COMMIT_SECONDS
        ):
            self.commit()

    def commit(self) -> None:
        items, self._items = self._items, []
        added = self._catalogue.put(items)
        self._report.added += added
        self._report.updated += len(items) - added
        self._committed = time.monotonic()
