"""Notices when `add` has made a second track of a recording, which `sync` can then merge."""

import os
from collections.abc import Collection, Iterable
from contextlib import suppress

from coverindex.index.catalogue import Catalogue
from coverindex.index.sync.matching import folder_move
from coverindex.storage import records
from coverindex.storage.records import DamagedRecordError, TrackRecord

_MIN_SAMPLE, _SAMPLE_PER_TRACK = 2000, 200


def known_moves(catalogue: Catalogue) -> set[tuple[str, str]]:
    """The `folder_move`s that have left duplicates, which `sync` has yet to merge.

    Without this record, such a duplicate looks like a copy on a drive that is not mounted.
    """
    with catalogue.shard(0).store.read() as snapshot:
        return {(old, new) for old, new in snapshot.setting("moves") or ()}


def set_known_moves(catalogue: Catalogue, moves: Iterable[tuple[str, str]]) -> None:
    catalogue.shard(0).store.write(lambda change: change.set("moves", sorted(moves)))


def check_added(catalogue: Catalogue, added: dict[bytes, TrackRecord]) -> list[str]:
    """Warn if a new track was there already: at an old path, under another id, or in the trash.

    `added` has the tracks under their analyses' checksums. A large index is only sampled, so that
    looking costs far less than the analyses did.
    """
    moves, warnings = set(), []
    step = 1 + catalogue.count() // (_MIN_SAMPLE + _SAMPLE_PER_TRACK * len(added))
    for checksum, old in _sampled_tracks(catalogue, added, step):
        new = added[checksum]
        if old.path and old.path != new.path and not os.path.lexists(old.path):
            moves.add(folder_move(old.path, str(new.path)))
            warnings.append(
                f"{new.path}: is in the index as {old.path} too, and that file is gone; "
                "`coverindex sync` follows moved files, and removes such duplicates"
            )
        elif old.path == new.path == new.id != old.id:
            warnings.append(
                f"{new.path}: is in the index as {old.id} too, and other files may be; `remove` "
                "one of the ids. `coverindex sync` adds a folder's new files and keeps such ids"
            )
    if moves:
        set_known_moves(catalogue, moves | known_moves(catalogue))
    for shard in catalogue.shards():
        with shard.store.read() as snapshot:
            warnings += [
                f"{new.path}: is in the trash as {old.id}; `coverindex sync` gives such files "
                "their ids and metadata back"
                for checksum, new in added.items()
                for _, old, _ in snapshot.trash(checksum)
                if old.duration == new.duration and new.id == new.path
            ]
    return warnings[:1]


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
