"""Lists, restores and purges the tracks that `sync` has removed.

A removed track stays in the shard of its id, so that each of these is one transaction.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from coverindex.index.catalogue import Catalogue
from coverindex.index.shard import Shard
from coverindex.results import AddReport, Failure
from coverindex.storage import records
from coverindex.storage.records import DamagedRecordError, TrackRecord
from coverindex.storage.snapshot import Records
from coverindex.storage.store import Change

_COMMIT_TRACKS = 256


class Trashed(NamedTuple):
    """A track in the trash of `shard`, since the Unix time `removed`."""

    shard: Shard
    key: bytes
    track: TrackRecord
    removed: float


def list_trash(catalogue: Catalogue, ids: list[str] | None = None) -> list[Trashed]:
    """The tracks with these ids, or all, the latest removed first."""
    found, wanted = [], set(ids or ())
    for shard in catalogue.shards():
        with shard.store.read() as snapshot:
            found += [Trashed(shard, *entry) for entry in snapshot.trash()]
    found.sort(key=lambda one: -one.removed)
    return [one for one in found if ids is None or one.track.id in wanted]


def restore(catalogue: Catalogue, ids: list[str]) -> AddReport:
    """Put tracks back as they were. Of several with one id, the latest removed gets it."""

    def put_back(change: Change, one: Trashed) -> str | None:
        stored = change.trashed(one.key)
        if change.serial_of(one.track.id) is not None:
            return "another track has this id now; `remove` that one first"
        try:
            records.decode_analysis(stored.get("analyses"))
            change.insert(records.decode_track(stored.get("tracks")), stored)
        except DamagedRecordError as error:
            return str(error)
        return None

    found = list_trash(catalogue, ids)
    causes = _apply(put_back, found)
    failures = [Failure(track_id, cause) for track_id, cause in causes if cause]
    added, present = len(found) - len(failures), {one.track.id for one in found}
    failures += [Failure(one, "is not in the trash") for one in ids if one not in present]
    return AddReport(added=added, failures=failures)


def purge(catalogue: Catalogue, ids: list[str]) -> list[str]:
    """Delete tracks from the trash for good, and return their ids."""
    found = list_trash(catalogue, ids)
    _apply(lambda change, one: change.purge(one.key), found)
    return [one.track.id for one in found]


def copy_trash(source: Catalogue, target: Catalogue) -> None:
    """Put what is in the trash of `source` into that of `target` too."""

    def put(some: list[tuple[TrackRecord, Records]], change: Change) -> None:
        for track, stored in some:
            change.put_in_trash(track, stored)

    found = list_trash(source)
    for start in range(0, len(found), _COMMIT_TRACKS):
        placed = defaultdict(list)
        for shard, key, track, _ in found[start : start + _COMMIT_TRACKS]:
            with shard.store.read() as snapshot:
                if track.path and (stored := snapshot.trashed(key)):  # Else damaged, or gone.
                    placed[target.shard_of(track.id)].append((track, stored))
        for shard, some in placed.items():
            shard.store.write(partial(put, some))


def _apply(
    edit: Callable[[Change, Trashed], str | None], tracks: list[Trashed]
) -> list[tuple[str, str | None]]:
    """Commit `edit` of each track, in batches. Returns each id with the result."""

    def batch(some: list[Trashed], change: Change) -> list[tuple[str, str | None]]:
        return [(one.track.id, edit(change, one)) for one in some]

    results = []
    for shard in dict.fromkeys(one.shard for one in tracks):
        own = [one for one in tracks if one.shard is shard]
        for start in range(0, len(own), _COMMIT_TRACKS):
            results += shard.store.write(partial(batch, own[start : start + _COMMIT_TRACKS]))
        shard.prefilter.maintain()
    return results
