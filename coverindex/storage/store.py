"""Changes tracks in LMDB's tables, and hands out the transactions.

Whatever moves, trashes, restores or merges a track takes its records with `Snapshot.records` and
stores them with `Change.insert`. So a new kind of record needs only a name in `TRACK_TABLES`.
"""

import mmap
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice
from typing import NamedTuple, TypeVar

from coverindex.features.model import shipped_model
from coverindex.features.sheet import is_blank
from coverindex.features.summary import summarise
from coverindex.features.windows import Features
from coverindex.results import Failure
from coverindex.storage import layout, records
from coverindex.storage.derived import DerivedSummaries
from coverindex.storage.environment import Environment
from coverindex.storage.layout import id_hash
from coverindex.storage.records import Buffer, DamagedRecordError, TrackRecord
from coverindex.storage.snapshot import Records, Snapshot, serial_key
from coverindex.words.transcript import Transcript

_Result = TypeVar("_Result")

_PAGE_TRACKS = 512


class StoredTrack(NamedTuple):
    """A track to store. Without `features`, only the record of a stored track is replaced."""

    track: TrackRecord
    features: Features | None


def trash_key(track_id: str, analysis: Buffer) -> bytes:
    """A track's key in the trash. It starts with the analysis's checksum, so the sound finds it."""
    return records.checksum(analysis).ljust(records.CHECKSUM_BYTES) + id_hash(track_id)


class Change(Snapshot):
    """A write transaction."""

    def set(self, name: str, value: object) -> None:
        self.put_record("settings", name.encode(), records.encode_json(value))

    def put(self, stored: StoredTrack) -> bool:
        """Whether the id is new. All of a track's records go in together."""
        track, features = stored
        if features is None:
            if (serial := self.serial_of(track.id)) is not None:
                self.rename(serial, track)
            return False
        analysis = records.encode_analysis(features.analysis)
        summary = records.encode_summary(features.summary, self._model)
        words = {"words": records.encode_words(features.words)} if features.words else {}
        return self.insert(track, {"analyses": analysis, "summaries": summary, **words})

    def put_words(self, serial: int, words: Transcript) -> None:
        self.put_record("words", serial_key(serial), records.encode_words(words))
        self._note_edit("words")

    def _note_sheet(self, serial: int, analysis: Buffer | None, *, is_added: bool) -> None:
        """Keep the count and the digests of the lyric sheets, if this track is one."""
        with suppress(DamagedRecordError):
            if is_blank(sheet := records.decode_analysis(analysis)):
                self.set("sheets", (self.setting("sheets") or 0) + (1 if is_added else -1))
                others = [one for one in self.sheets_with(sheet.digest) if one != serial]
                self.set(f"sheet {sheet.digest}", others + [serial] * is_added)

    def _note_edit(self, table: str) -> None:
        self.set(table, secrets.token_hex(8))

    def insert(self, track: TrackRecord, stored: Records) -> bool:
        """Store a track's records under a new serial, and return whether its id is new.

        It replaces any track of that id, but keeps that one's other records if the sound is the
        same. A summary that is damaged or another model's is derived again.
        """
        serial, old = self.last_serial() + 1, self.serial_of(track.id)
        analysis = stored.get("analyses", b"")
        if old is not None and self.raw("analyses", old) == analysis:
            stored = self.records(old) | stored
        track, stored = self._take_from_trash(trash_key(track.id, analysis), track, stored)
        stored = stored | {"tracks": records.encode_track(track)}
        if "words" in stored:
            self._note_edit("words")
            try:
                records.decode_words(stored["words"])
            except DamagedRecordError:  # So that adding the track again repairs it.
                del stored["words"]
        if not records.is_current_summary(stored.get("summaries"), self._model):
            with suppress(DamagedRecordError):  # `verify` names these.
                summary = summarise(records.decode_analysis(analysis))
                stored["summaries"] = records.encode_summary(summary, self._model)
        self.remove(track.id)
        self.set("last_serial", serial)
        if "words" in stored:
            self._note_sheet(serial, analysis, is_added=True)
        self.put_record("ids", id_hash(track.id), records.encode_json([serial, track.id]))
        for table in filter(stored.__contains__, layout.TRACK_TABLES):
            # Appending fills each page, where inserting would leave it half empty.
            key, record = serial_key(serial), stored[table]
            if not self._transaction.put(key, record, append=True, db=self._tables[table]):
                self.put_record(table, key, record)
        return old is None

    def rename(self, serial: int, track: TrackRecord) -> None:
        """Replace a track's record. If another track has the new id, this acts as `insert`."""
        if self.serial_of(track.id) != serial:
            old_id = self.track(serial).id
            if self.serial_of(track.id) is not None:
                self.insert(track, self.records(serial))
                self.remove(old_id)
                return
            self.delete_record("ids", id_hash(old_id))
            self.put_record("ids", id_hash(track.id), records.encode_json([serial, track.id]))
        self.put_record("tracks", serial_key(serial), records.encode_track(track))
        self._note_edit("tracks")

    def replace_summaries(self, encoded: dict[int, bytes]) -> None:
        """Store summary records by serial, but for the tracks that have gone meanwhile."""
        present = [serial for serial in sorted(encoded) if self.raw("summaries", serial)]
        for serial in present:
            # Such a record leaves its leaf for pages of its own, and only a deletion makes LMDB
            # merge the emptied leaves. A smaller one is best overwritten where it is.
            if 2 * len(encoded[serial]) > mmap.PAGESIZE:
                self.delete_record("summaries", serial_key(serial))
        for serial in present:
            self.put_record("summaries", serial_key(serial), encoded[serial])

    def remove(self, track_id: str) -> bool:
        """Whether there was such a track."""
        serial = self.serial_of(track_id)
        if serial is None:
            return False
        self.delete_record("ids", id_hash(track_id))
        if self.raw("words", serial):
            self._note_edit("words")
            self._note_sheet(serial, self.raw("analyses", serial), is_added=False)
        for table in layout.TRACK_TABLES:
            self.delete_record(table, serial_key(serial))
        return True

    def put_in_trash(self, track: TrackRecord, stored: Records) -> None:
        """Keep a track's records in the trash. Of the same id and sound, only one is kept."""
        key = trash_key(track.id, stored.get("analyses", b""))
        track, stored = self._take_from_trash(key, track, stored)
        stored = {"time": records.encode_json(time.time())} | stored
        for table, record in (stored | {"tracks": records.encode_track(track)}).items():
            self.put_record("trash", key + table.encode(), record)

    def purge(self, key: bytes) -> None:
        """Delete a track from the trash."""
        for name in self.keys("trash", key):
            self.delete_record("trash", name)

    def _take_from_trash(
        self, key: bytes, track: TrackRecord, stored: Records
    ) -> tuple[TrackRecord, Records]:
        """Purge the same id and sound, and return the track with what it lacked of that."""
        if not (earlier := self.trashed(key)):
            return track, stored
        self.purge(key)
        earlier.pop("time", None)
        with suppress(DamagedRecordError):
            metadata = track.metadata or records.decode_track(earlier.get("tracks")).metadata
            track = replace(track, metadata=metadata)
        return track, earlier | stored

    def delete_record(self, table: str, key: bytes) -> None:
        self._transaction.delete(key, db=self._tables[table])

    def put_record(self, table: str, key: bytes, record: bytes) -> None:
        self._transaction.put(key, record, db=self._tables[table])
        if table in layout.INDEX_TABLES:
            self._note_edit(table)


class Store:
    """Hands out snapshots and changes. A thread holds one at a time."""

    def __init__(self, environment: Environment) -> None:
        self.environment = environment
        self.model = shipped_model()
        self.derived = DerivedSummaries()

    @contextmanager
    def read(self) -> Iterator[Snapshot]:
        with self.environment.read() as (transaction, tables):
            yield Snapshot(transaction, tables, self.derived)

    def read_pages(
        self, read: Callable[[Snapshot, int], _Result]
    ) -> Iterator[tuple[list[_Result], list[Failure]]]:
        """Call `read` on every serial. Yields, page by page, its results and the damaged tracks.

        No snapshot is held between pages, since a long one makes the file grow.
        """
        page = [0]
        while page:
            results, damaged = [], []
            with self.read() as snapshot:
                for serial in (page := list(islice(snapshot.serials(page[-1]), _PAGE_TRACKS))):
                    try:
                        results.append(read(snapshot, serial))
                    except DamagedRecordError as error:
                        damaged.append(Failure(snapshot.name(serial), str(error)))
            if page:
                yield results, damaged

    def write(self, apply: Callable[[Change], _Result]) -> _Result:
        """`apply` may be called more than once, and its last call is committed."""
        return self.environment.write(
            lambda transaction, tables: apply(Change(transaction, tables, self.derived))
        )
