"""Moves, removes and restores tracks in batches, so that a kill at any moment loses none.

Within a shard a move is one transaction, and the track keeps its serial and its vectors. Between
shards it is copied first and deleted after, which at worst leaves a duplicate for the next run. A
track that must give up its id before it has its next one is *parked* under a marked id, which the
next run recognises. An edit is dropped if another writer has changed its track meanwhile.
"""

import re
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count
from typing import NamedTuple

from coverindex.errors import UnknownTrackError
from coverindex.index import duplicates
from coverindex.index.catalogue import Catalogue
from coverindex.index.shard import Shard
from coverindex.index.sync.matching import folder_move
from coverindex.storage.records import DamagedRecordError, TrackRecord
from coverindex.storage.snapshot import Records, Snapshot
from coverindex.storage.store import Change

_PARKED = re.compile(r" \(being moved by sync, \d+\)\Z")
_COMMIT_EDITS = 512


def is_parked(track: TrackRecord) -> bool:
    return bool(_PARKED.search(track.id))


def own_id(track: TrackRecord) -> str:
    """The id that the track had before it was parked."""
    return _PARKED.sub("", track.id)


def has_path_id(track: TrackRecord) -> bool:
    """Whether the id is the file's path, or names a part of that, and so is none of the user's."""
    return f"{own_id(track)}#".startswith(f"{track.path}#")


def id_at(track: TrackRecord, path: str) -> str:
    """The id that the track has once its file is at `path`."""
    name = own_id(track)
    return path + name.removeprefix(str(track.path)) if has_path_id(track) else name


class _Edit(NamedTuple):
    """`old`, in the trash if it has a `trash_key`, becomes `new`; without that, it is trashed."""

    old: TrackRecord
    new: TrackRecord | None = None
    trash_key: bytes | None = None

    def serial(self, snapshot: Snapshot) -> int | None:
        """None unless `old` is still stored as it was seen."""
        serial = snapshot.serial_of(self.old.id)
        with suppress(DamagedRecordError):
            if serial is not None and snapshot.track(serial) == self.old:
                return serial
        return None

    def records(self, snapshot: Snapshot) -> Records:
        if self.trash_key:
            return snapshot.trashed(self.trash_key)
        return snapshot.records(serial) if (serial := self.serial(snapshot)) else {}

    def rename(self, change: Change) -> None:
        if self.new and (serial := self.serial(change)):
            change.rename(serial, self.new)

    def delete(self, change: Change) -> None:
        if self.trash_key:
            change.purge(self.trash_key)
        elif serial := self.serial(change):
            if not self.new:
                change.put_in_trash(replace(self.old, id=own_id(self.old)), change.records(serial))
            change.remove(self.old.id)


class Editor:
    """Gathers edits, and commits moves before removals. In a dry run it writes nothing."""

    def __init__(self, catalogue: Catalogue, *, dry_run: bool) -> None:
        self._catalogue, self._dry_run = catalogue, dry_run
        self._edits: list[_Edit] = []
        self._waiting_ids: set[str] = set()
        self._edited: dict[str, TrackRecord | None] = {}

    def holder(self, track_id: str) -> TrackRecord | None:
        """The track that has this id once the edits so far are made."""
        if track_id in self._edited:
            return self._edited[track_id]
        with suppress(UnknownTrackError, DamagedRecordError):
            return self._catalogue.stored(track_id, with_features=False).track
        return None

    def move(self, old: TrackRecord, new: TrackRecord, trash_key: bytes | None = None) -> None:
        """Give all the records of `old` to `new`, and merge them with any track of its id."""
        self._queue(_Edit(old, new, trash_key))

    def park(self, track: TrackRecord) -> TrackRecord:
        """Free the track's id, and return the track as it then is."""
        shard_of = self._catalogue.shard_of
        names = (f"{own_id(track)} (being moved by sync, {number})" for number in count())
        # In the same shard, so that it takes one transaction.
        name = next(n for n in names if shard_of(n) is shard_of(track.id) and not self.holder(n))
        self.move(track, parked := replace(track, id=name))
        return parked

    def trash(self, track: TrackRecord) -> None:
        self._queue(_Edit(track))

    def commit(self) -> None:
        edits, self._edits, self._waiting_ids = self._edits, [], set()
        if self._dry_run:
            return
        arrivals: dict[Shard, list[Callable[[Change], object]]] = defaultdict(list)
        departures: dict[Shard, list[Callable[[Change], object]]] = defaultdict(list)
        moves = set()
        for edit in edits:
            source = self._catalogue.shard_of(edit.old.id)
            if edit.new:
                target = self._catalogue.shard_of(edit.new.id)
                if source is target and not edit.trash_key:
                    arrivals[target].append(edit.rename)
                    continue
                with source.store.read() as snapshot:
                    if not (stored := edit.records(snapshot)):
                        continue
                arrivals[target].append(partial(Change.insert, track=edit.new, stored=stored))
                moves.add(folder_move(str(edit.old.path), str(edit.new.path)))
            departures[source].append(edit.delete)
        if moves:  # A kill would leave duplicates of these.
            known = duplicates.known_moves(self._catalogue)
            duplicates.set_known_moves(self._catalogue, known | moves)
        for shard, steps in [*arrivals.items(), *departures.items()]:
            shard.store.write(partial(_run, steps))
        if moves:
            duplicates.set_known_moves(self._catalogue, known)
        for shard in {*arrivals, *departures}:
            shard.prefilter.maintain()

    def _queue(self, edit: _Edit) -> None:
        edited: dict[str, TrackRecord | None] = {} if edit.trash_key else {edit.old.id: None}
        edited |= {edit.new.id: edit.new} if edit.new else {}
        # A batch is written in no fixed order, so no two of its edits may touch one id.
        if len(self._edits) >= _COMMIT_EDITS or not self._waiting_ids.isdisjoint(edited):
            self.commit()
        self._edits.append(edit)
        self._waiting_ids.update(edited)
        self._edited |= edited


def _run(steps: list[Callable[[Change], object]], change: Change) -> None:
    for step in steps:
        step(change)
