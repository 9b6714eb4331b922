"""Verifies, backs up and merges indexes."""

import shutil
import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from coverindex.errors import StoreError, UsageError
from coverindex.index.catalogue import Catalogue
from coverindex.index.trash import copy_trash
from coverindex.outputs import atomic_write
from coverindex.parallel.threads import Progress
from coverindex.results import AddReport, Failure, VerifyReport
from coverindex.storage import layout
from coverindex.storage.records import DamagedRecordError, TrackRecord
from coverindex.storage.store import Change, Records, Snapshot, StoredTrack

# Where the page keeps people's decisions. Nothing can derive those again, so backups hold them.
REVIEW_FOLDER, DECISIONS_FILE = "review", "decisions.sqlite"


def verify(catalogue: Catalogue, progress: Progress | None = None) -> VerifyReport:
    """Check every record, and rebuild a FAISS file that is not what it should be."""
    damaged, checked, total = [], 0, catalogue.count()
    for shard in catalogue.shards():
        for sound, failures in shard.store.read_pages(Snapshot.check):
            damaged += failures
            checked += len(sound) + len(failures)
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


@contextmanager
def new_folder(destination: Path, catalogue: Catalogue, *, durable: bool) -> Iterator[Path]:
    """Yield a folder to fill, which becomes `destination` only when it is whole."""
    try:
        if destination.exists() and (not destination.is_dir() or any(destination.iterdir())):
            raise StoreError(f"{destination}: already exists; this needs a new or empty folder")
        if destination.resolve().is_relative_to(catalogue.path.resolve()):
            raise UsageError(f"{destination}: is inside the index itself")
        destination.resolve().parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(destination, durable=durable) as folder:
            folder.mkdir()
            yield folder
    except OSError as error:
        cause = f"cannot be written: {error.strerror or error}"
        raise StoreError(f"{destination}: {cause}. The index is intact") from None


def back_up(catalogue: Catalogue, destination: Path) -> None:
    """Copy the index, with its trash and its decisions, while others go on using it."""
    with new_folder(destination, catalogue, durable=True) as copy:
        shards = catalogue.shards()
        for shard, path in zip(shards, layout.shard_paths(copy, len(shards)), strict=True):
            path.mkdir(exist_ok=True)
            shard.store.environment.copy_to(path)
            shutil.copyfile(shard.path / layout.MARKER, path / layout.MARKER)
            for cache in shard.path.glob("prefilter-*.faiss"):
                with suppress(FileNotFoundError):  # A writer replaced it; the copy builds its own.
                    shutil.copyfile(cache, path / cache.name)
        shutil.copyfile(catalogue.path / layout.MARKER, copy / layout.MARKER)
        _copy_review(catalogue.path / REVIEW_FOLDER, copy / REVIEW_FOLDER)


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
        if error.sqlite_errorname.startswith(("SQLITE_FULL", "SQLITE_IOERR_WRITE")):
            raise OSError(error) from None
        raise StoreError(f"{folder / DECISIONS_FILE}: cannot be copied: {error}") from None
    skipped = shutil.ignore_patterns(f"{DECISIONS_FILE}*", "*.tmp")
    shutil.copytree(folder, copy, ignore=skipped, dirs_exist_ok=True)


def merge_into(
    catalogue: Catalogue, sources: list[Catalogue], progress: Progress | None
) -> AddReport:
    """Copy the trash, and the tracks that `catalogue` lacks. Of two with one id, its own stays."""
    report, done, total = AddReport(), 0, sum(source.count() for source in sources)
    for source in sources:
        for shard in source.shards():
            for tracks, damaged in shard.store.read_pages(Snapshot.whole_track):
                report.failures += [
                    Failure(d.source, f"in {shard.path}, {d.cause}") for d in damaged
                ]
                placed = defaultdict(list)
                for track, stored in tracks:
                    placed[catalogue.shard_of(track.id)].append((track, stored))
                for target, some in placed.items():
                    part = target.store.write(partial(_merge_tracks, some, source.path))
                    for name in "added", "updated", "unchanged", "failures", "warnings":
                        setattr(report, name, getattr(report, name) + getattr(part, name))
                    target.prefilter.maintain()
                done += len(tracks) + len(damaged)
                if progress:
                    progress(done, total)
        copy_trash(source, catalogue)
    return report


def _merge_tracks(
    tracks: list[tuple[TrackRecord, Records]], source: Path, change: Change
) -> AddReport:
    """Store the new tracks. One that is there gains only the metadata and records that it lacks."""
    report = AddReport()
    for offered, stored in tracks:
        try:
            own, own_records = change.whole_track(change.serial_of(offered.id) or 0)
        except DamagedRecordError:  # Or there is none.
            is_new = change.insert(offered, stored)
            report.added += is_new
            report.updated += not is_new
            continue
        if own_records["analyses"] != stored["analyses"]:
            cause = f"in {source} this id is another recording; the first was kept"
            report.failures.append(Failure(own.id, cause))
            continue
        merged = replace(own, metadata=offered.metadata | own.metadata)
        report.warnings += [
            f"{own.id}: {key} is {value!r} in {source}; kept {merged.metadata[key]!r}"
            for key, value in offered.metadata.items()
            if value != merged.metadata[key]
        ]
        if stored.keys() - own_records.keys():
            change.insert(merged, stored | own_records)
        elif merged != own:
            change.put(StoredTrack(merged, None))
        else:
            report.unchanged += 1
            continue
        report.updated += 1
    return report
