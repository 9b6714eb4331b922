"""Recognises tracks that hold the very same analysis, as a moved file and its old track do."""

import os
from collections.abc import Collection
from contextlib import suppress

from coverindex.index.catalogue import Catalogue
from coverindex.storage import records
from coverindex.storage.records import DamagedRecordError, TrackRecord

_LEAST_SAMPLE, _SAMPLE_A_TRACK = 2000, 200


def analysis_record(catalogue: Catalogue, track_id: str) -> bytes | None:
    """The stored bytes of a track's analysis, or None if there is no such track."""
    with catalogue.shard_of(track_id).store.read() as snapshot:
        serial = snapshot.serial_of(track_id)
        record = None if serial is None else snapshot.raw("analyses", serial)
        return None if record is None else bytes(record)


def checksum_of(catalogue: Catalogue, track_id: str) -> bytes | None:
    """The checksum of a track's analysis, which costs one page to read."""
    with catalogue.shard_of(track_id).store.read() as snapshot:
        serial = snapshot.serial_of(track_id)
        record = None if serial is None else snapshot.raw("analyses", serial)
        return None if record is None else records.checksum(record)


def duplicate_warning(catalogue: Catalogue, added: dict[bytes, TrackRecord]) -> list[str]:
    """A warning if a new track was there already, at its file's old path or under a manifest's id.

    `added` has the tracks under their analyses' checksums. A large index is only sampled, so that
    looking costs far less than the analyses did.
    """
    if not added:
        return []
    step = 1 + catalogue.count() // (_LEAST_SAMPLE + _SAMPLE_A_TRACK * len(added))
    for checksum, old in _sampled_tracks(catalogue, added, step):
        new = added[checksum]
        if old.path and old.path != new.path and not os.path.lexists(old.path):
            return [
                f"{new.path}: is in the index as {old.path} too, and that file is gone; "
                "`coverindex sync` follows moved files, and removes such duplicates"
            ]
        if old.path == new.path == new.id != old.id:
            return [
                f"{new.path}: is in the index as {old.id} too, and other files may be; `remove` "
                "one of the ids. `coverindex sync` adds a folder's new files and keeps such ids"
            ]
    return []


def _sampled_tracks(
    catalogue: Catalogue, checksums: Collection[bytes], step: int
) -> list[tuple[bytes, TrackRecord]]:
    found = []
    for shard in catalogue.shards():
        with shard.store.read() as snapshot:
            serial = next(snapshot.serials(), None)
            while serial is not None:
                checksum = records.checksum(snapshot.raw("analyses", serial) or b"")
                with suppress(DamagedRecordError):
                    if checksum in checksums:
                        found.append((checksum, snapshot.track(serial)))
                serial = next(snapshot.serials(serial + step - 1), None)
    return found
