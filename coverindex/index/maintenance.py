"""Verifies, backs up and merges indexes."""

import shutil
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from coverindex.errors import StoreError, UsageError
from coverindex.index.catalogue import Catalogue
from coverindex.index.migration import DROPPED_FOLDER, REVIEW_FOLDER, old_decisions
from coverindex.index.trash import copy_trash
from coverindex.index.works import copy_works, damaged_works
from coverindex.outputs import atomic_write
from coverindex.parallel.threads import Progress
from coverindex.results import AddReport, Failure, VerifyReport
from coverindex.storage import layout
from coverindex.storage.records import DamagedRecordError, TrackRecord
from coverindex.storage.snapshot import Records, Snapshot
from coverindex.storage.store import Change, StoredTrack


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
    damaged += catalogue.decisions().damaged() + damaged_works(catalogue)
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
        if (review := catalogue.path / REVIEW_FOLDER).is_dir():
            shutil.copytree(review, copy / REVIEW_FOLDER, ignore=shutil.ignore_patterns("*.tmp"))


def merge_into(
    catalogue: Catalogue, sources: list[Catalogue], progress: Progress | None
) -> AddReport:
    """Copy the decisions, the trash and the new tracks. Of two with one id, its own stays."""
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
        _merge_decisions(source, catalogue)
        copy_works(source, catalogue)
    return report


def _merge_decisions(source: Catalogue, catalogue: Catalogue) -> None:
    """Copy the whole history, so that each pair's newest decision stands, wherever it was made."""
    review = source.path / REVIEW_FOLDER
    catalogue.decisions().merge(source.decisions().history() + old_decisions(review))
    dropped = catalogue.path / REVIEW_FOLDER / DROPPED_FOLDER
    for file in (review / DROPPED_FOLDER).glob("[0-9a-f]*"):
        if not (dropped / file.name).exists():
            with layout.storage_errors(dropped):
                dropped.mkdir(parents=True, exist_ok=True)
                with atomic_write(dropped / file.name) as temporary:
                    shutil.copyfile(file, temporary)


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
