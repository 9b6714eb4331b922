"""Moves and removes tracks in batches, so that a kill at any moment loses none.

Within a shard a move is one transaction, and the track keeps its serial and its vectors. Between
shards it is copied first and removed after, which at worst leaves a double for the next run. A
track whose path another file has taken is first *parked* under a marked id, so that the next run
knows it for lost. An edit is dropped if another writer has changed its track meanwhile.
"""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count

from coverindex.errors import UnknownTrackError
from coverindex.index.catalogue import Catalogue
from coverindex.index.shard import Shard
from coverindex.storage.records import DamagedRecordError, TrackRecord
from coverindex.storage.store import Change, Snapshot

_PARKED = re.compile(r" \(being moved by sync, \d+\)\Z")
_COMMIT_EDITS = 512

_Move = tuple[TrackRecord, TrackRecord]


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


class Editor:
    """Gathers edits, and commits moves before removals. In a dry run it only keeps count."""

    def __init__(self, catalogue: Catalogue, *, dry_run: bool) -> None:
        self._catalogue, self._dry_run = catalogue, dry_run
        self._moves: list[_Move] = []
        self._removals: list[TrackRecord] = []
        self._waiting_ids: set[str] = set()
        self._edited: dict[str, TrackRecord | None] = {}

    def holder(self, track_id: str) -> TrackRecord | None:
        """The track that has this id once the edits so far are made."""
        if track_id in self._edited:
            return self._edited[track_id]
        with suppress(UnknownTrackError, DamagedRecordError):
            return self._catalogue.stored(track_id, with_features=False).track
        return None

    def move(self, old: TrackRecord, new: TrackRecord) -> None:
        """Give the analysis of `old` the record `new`, whose id is the same or is free."""
        self._make_way(old.id, new.id)
        self._moves.append((old, new))
        self._edited |= {old.id: None} | {new.id: new}

    def park(self, track: TrackRecord) -> TrackRecord:
        """Free the track's id, and return the track as it then is."""
        shard_of = self._catalogue.shard_of
        names = (f"{own_id(track)} (being moved by sync, {number})" for number in count())
        # In the same shard, so that it takes one transaction.
        name = next(n for n in names if shard_of(n) is shard_of(track.id) and not self.holder(n))
        parked = replace(track, id=name)
        self.move(track, parked)
        return parked

    def remove(self, track: TrackRecord) -> None:
        self._make_way(track.id)
        self._removals.append(track)
        self._edited[track.id] = None

    def commit(self) -> None:
        moves, removals = self._moves, self._removals
        self._moves, self._removals, self._waiting_ids = [], [], set()
        if self._dry_run:
            return
        shard_of = self._catalogue.shard_of
        renames: dict[Shard, list[_Move]] = defaultdict(list)
        copies: dict[Shard, list[tuple[TrackRecord, bytes, bytes]]] = defaultdict(list)
        leaving: dict[Shard, list[TrackRecord]] = defaultdict(list)
        for old, new in moves:
            source, target = shard_of(old.id), shard_of(new.id)
            if source is target:
                renames[source].append((old, new))
                continue
            with source.store.read() as snapshot:
                if (serial := _serial_of(snapshot, old)) is not None:
                    analysis = bytes(snapshot.raw("analyses", serial) or b"")
                    summary = bytes(snapshot.raw("summaries", serial) or b"")
                    copies[target].append((new, analysis, summary))
                    leaving[source].append(old)
        for track in removals:
            leaving[shard_of(track.id)].append(track)
        for shard in {*renames, *copies}:
            shard.store.write(partial(_arrive, renames.get(shard, []), copies.get(shard, [])))
        for shard, tracks in leaving.items():
            shard.store.write(partial(_leave, tracks))
        for shard in {*copies, *leaving}:
            shard.prefilter.maintain()

    def _make_way(self, *ids: str) -> None:
        """A batch is written in no fixed order, so no two of its edits may touch one id."""
        if len(self._waiting_ids) >= 2 * _COMMIT_EDITS or not self._waiting_ids.isdisjoint(ids):
            self.commit()
        self._waiting_ids.update(ids)


def _serial_of(snapshot: Snapshot, track: TrackRecord) -> int | None:
    """None unless the track is still stored as it was seen."""
    serial = snapshot.serial_of(track.id)
    with suppress(DamagedRecordError):
        if serial is not None and snapshot.track(serial) == track:
            return serial
    return None


def _arrive(
    renames: list[_Move], copies: list[tuple[TrackRecord, bytes, bytes]], change: Change
) -> None:
    for old, new in renames:
        if (serial := _serial_of(change, old)) is not None:
            change.rename(serial, new)
    for copy in copies:
        change.put_records(*copy)


def _leave(tracks: list[TrackRecord], change: Change) -> None:
    for track in tracks:
        if _serial_of(change, track) is not None:
            change.remove(track.id)
