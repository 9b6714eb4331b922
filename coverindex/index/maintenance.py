"""Looking after an index: verify, back up, merge."""

import os
import shutil
import sqlite3
import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from coverindex.errors import StoreError, UnknownTrackError, UsageError
from coverindex.index.catalogue import Catalogue
from coverindex.index.shard import Shard
from coverindex.parallel.threads import Progress
from coverindex.results import AddReport, Failure, VerifyReport
from coverindex.storage import layout, records
from coverindex.storage.records import DamagedRecordError
from coverindex.storage.store import StoredTrack

# Where the page keeps people's decisions. Nothing can derive those again, so backups hold them.
REVIEW_FOLDER, DECISIONS_FILE = "review", "decisions.sqlite"


def verify(catalogue: Catalogue, progress: Progress | None = None) -> VerifyReport:
    """Check every record, and rebuild a FAISS file that is not what it should be."""
    damaged, checked, total = [], 0, catalogue.count()
    for shard in catalogue.shards():
        for page in shard.pages():
            with shard.store.read() as snapshot:
                for serial in page:
                    if snapshot.raw("tracks", serial) is None:  # Removed since it was listed.
                        continue
                    checked += 1
                    try:
                        snapshot.check(serial)
                    except DamagedRecordError as error:
                        damaged.append(Failure(snapshot.name(serial), str(error)))
            if progress:
                progress(checked, total)
        with shard.store.read() as snapshot:
            for serial, track_id in snapshot.id_records():
                if snapshot.raw("tracks", serial) is None:
                    damaged.append(Failure(track_id, "its track record is missing"))
                elif catalogue.shard_of(track_id) is not shard:
                    cause = f"does not belong in {shard.path.name}; remove it from that folder"
                    damaged.append(Failure(track_id, cause))
        shard.prefilter.check()
    return VerifyReport(tracks=checked, damaged=damaged)


def back_up(catalogue: Catalogue, destination: Path) -> None:
    """Copy the index to `destination`, where it appears only when it is whole."""
    with layout.storage_errors(destination):
        if destination.exists() and (not destination.is_dir() or any(destination.iterdir())):
            raise StoreError(f"{destination}: already exists; a backup needs a new or empty folder")
        destination = destination.resolve()
        if destination.is_relative_to(catalogue.path.resolve()):
            raise UsageError(f"{destination}: is inside the index itself")
        destination.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(
            ".partial", destination.name, destination.parent
        ) as scratch:
            copy, shards = Path(scratch, "index"), catalogue.shards()
            with layout.creating(copy, len(shards)):
                for shard, path in zip(shards, layout.shard_paths(copy, len(shards)), strict=True):
                    _copy_shard(shard, path)
            _copy_review(catalogue.path / REVIEW_FOLDER, copy / REVIEW_FOLDER)
            os.replace(copy, destination)


def _copy_review(folder: Path, copy: Path) -> None:
    if not (folder / DECISIONS_FILE).exists():
        return
    copy.mkdir()
    try:
        with (
            closing(sqlite3.connect(folder / DECISIONS_FILE)) as source,
            closing(sqlite3.connect(copy / DECISIONS_FILE)) as target,
        ):
            source.backup(target)
    except sqlite3.Error as error:
        raise StoreError(f"{folder / DECISIONS_FILE}: cannot be copied: {error}") from None
    passed_over = shutil.ignore_patterns(f"{DECISIONS_FILE}*", "*.tmp")
    shutil.copytree(folder, copy, ignore=passed_over, dirs_exist_ok=True)


def _copy_shard(shard: Shard, path: Path) -> None:
    path.mkdir(exist_ok=True)
    shard.store.environment.copy_to(path)
    shutil.copyfile(shard.path / layout.MARKER, path / layout.MARKER)
    for cache in shard.path.glob("prefilter-*.faiss"):
        try:
            shutil.copyfile(cache, path / cache.name)
        except FileNotFoundError:  # A writer replaced it; the copy will build its own.
            continue
    for file in path.iterdir():
        with open(file, "rb") as written:
            os.fsync(written.fileno())


def merge_into(
    catalogue: Catalogue, sources: list[Catalogue], progress: Progress | None
) -> AddReport:
    """Copy the tracks that `catalogue` lacks. Of two recordings with one id, the first stays."""
    report, done, total = AddReport(), 0, sum(source.count() for source in sources)
    for source in sources:
        for shard in source.shards():
            for page in shard.pages():
                tracks = _read_tracks(shard, page, report)
                fresh = [
                    new
                    for offered in tracks
                    if (new := _merged(catalogue, offered, source, report))
                ]
                added = catalogue.put(fresh)
                report.added += added
                report.updated += len(fresh) - added
                done += len(page)
                if progress:
                    progress(done, total)
    return report


def _read_tracks(shard: Shard, page: list[int], report: AddReport) -> list[StoredTrack]:
    tracks = []
    with shard.store.read() as snapshot:
        for serial in page:
            if snapshot.raw("tracks", serial) is None:
                continue
            try:
                tracks.append(StoredTrack(snapshot.track(serial), snapshot.features(serial)))
            except DamagedRecordError as error:
                report.failures.append(Failure(snapshot.name(serial), f"in {shard.path}, {error}"))
    return tracks


def _merged(
    catalogue: Catalogue, offered: StoredTrack, source: Catalogue, report: AddReport
) -> StoredTrack | None:
    """What to store for `offered`, if anything. A track that is there gains metadata only."""
    track_id = offered.track.id
    try:
        stored = catalogue.stored(track_id, with_features=True)
    except (UnknownTrackError, DamagedRecordError):
        return offered
    if _analysis_bytes(stored) != _analysis_bytes(offered):
        cause = f"in {source.path} this id is another recording; the first was kept"
        report.failures.append(Failure(track_id, cause))
        return None
    metadata = offered.track.metadata | stored.track.metadata
    report.warnings += [
        f"{track_id}: {key} is {value!r} in {source.path}; kept {metadata[key]!r}"
        for key, value in offered.track.metadata.items()
        if value != metadata[key]
    ]
    if metadata == stored.track.metadata:
        report.unchanged += 1
        return None
    return StoredTrack(replace(stored.track, metadata=metadata), None)


def _analysis_bytes(stored: StoredTrack) -> bytes:
    assert stored.features
    return records.encode_analysis(stored.features.analysis)
