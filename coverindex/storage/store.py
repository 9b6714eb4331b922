"""Tracks in LMDB's tables, seen through one transaction.

Each stored version of a track has a serial number that is never used again, so whatever is
newer than the FAISS file is simply the end of a table.

Whatever moves, trashes, restores or merges a track takes its records with `Snapshot.records` and
stores them with `Change.insert`. So a new kind of record needs only a name in `TRACK_TABLES`.
"""

import mmap
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice, takewhile
from typing import Any, NamedTuple, TypeVar

import lmdb
import numpy as np

from coverindex.features.analysis import Analysis
from coverindex.features.model import shipped_model
from coverindex.features.sheet import is_blank
from coverindex.features.summary import Summary, summarise
from coverindex.features.windows import Features
from coverindex.results import Failure
from coverindex.storage import layout, records
from coverindex.storage.derived import DerivedSummaries
from coverindex.storage.environment import Environment, Tables
from coverindex.storage.layout import id_hash
from coverindex.storage.records import Buffer, DamagedRecordError, TrackRecord
from coverindex.words.transcript import Transcript

_Result = TypeVar("_Result")
Records = dict[str, bytes]  # All that is stored of one track, by table.

_PAGE_TRACKS = 512
_TRASH_KEY_BYTES = 20  # In the table, the name of a record follows.


class StoredTrack(NamedTuple):
    """A track to store. Without `features`, only the record of a stored track is replaced."""

    track: TrackRecord
    features: Features | None


def _key(serial: int) -> bytes:
    return serial.to_bytes(8, "big")


def trash_key(track_id: str, analysis: Buffer) -> bytes:
    """A track's key in the trash. It starts with the analysis's checksum, so the sound finds it."""
    return records.checksum(analysis).ljust(records.CHECKSUM_BYTES) + id_hash(track_id)


class Snapshot:
    """Arrays that it returns are views of the file: use them only until the snapshot ends."""

    def __init__(
        self, transaction: lmdb.Transaction, tables: Tables, derived: DerivedSummaries
    ) -> None:
        self._transaction, self._tables, self._derived = transaction, tables, derived
        self.model = shipped_model()  # That of its summaries; older ones are derived again.
        self._model = self.model.id

    def raw(self, table: str, serial: int) -> Buffer | None:
        """A track's record in a table, unchecked. None if there is none."""
        handle = self._tables.get(table)
        return None if handle is None else self._transaction.get(_key(serial), db=handle)

    def raw_many(self, table: str, serials: Sequence[int]) -> dict[int, Buffer]:
        """As `raw`, for the tracks that have a record, and several times as fast for each."""
        keys = np.array(serials, ">u8").view("V8").tolist()
        found = map(self._transaction.cursor(self._tables[table]).get, keys)
        return {
            serial: record
            for serial, record in zip(serials, found, strict=True)
            if record is not None
        }

    def records(self, serial: int) -> Records:
        """Copies of all the track's records, unchecked."""
        found = ((table, self.raw(table, serial)) for table in layout.TRACK_TABLES)
        return {table: bytes(record) for table, record in found if record is not None}

    def whole_track(self, serial: int) -> tuple[TrackRecord, Records]:
        """The track and its `records`. Raises `DamagedRecordError` if it could not be used."""
        self.analysis(serial)
        stored = self.records(serial)
        try:
            self.words(serial)
        except DamagedRecordError:  # The track is still worth having.
            del stored["words"]
        return self.track(serial), stored

    def trash(self, checksum: bytes = b"") -> Iterator[tuple[bytes, TrackRecord, float]]:
        """The key, track and Unix time of removal of all in the trash, or of those with a checksum.

        A track whose record is damaged has only a made-up id.
        """
        for name in self.keys("trash", checksum):
            if name[_TRASH_KEY_BYTES:] == b"tracks":
                key = name[:_TRASH_KEY_BYTES]
                track, removed = TrackRecord(f"record {key.hex()}"), 0.0
                with suppress(DamagedRecordError):
                    track = records.decode_track(self.record("trash", name))
                    removed = records.decode_json(self.record("trash", key + b"time"), "time")
                yield key, track, removed

    def trashed(self, key: bytes) -> Records:
        """As `records`, for a track in the trash. Empty if it is not there."""
        return {
            name[_TRASH_KEY_BYTES:].decode(errors="replace"): bytes(
                self.record("trash", name) or b""
            )
            for name in self.keys("trash", key)
        }

    def keys(self, table: str, prefix: bytes = b"") -> list[bytes]:
        """The keys of a table that start with `prefix`, in order."""
        if table not in self._tables:
            return []
        cursor = self._transaction.cursor(self._tables[table])
        names = map(bytes, cursor.iternext(values=False) if cursor.set_range(prefix) else ())
        return list(takewhile(lambda name: name.startswith(prefix), names))

    def record(self, table: str, key: bytes) -> Buffer | None:
        """The record under a key of any table, unchecked. None if there is none."""
        handle = self._tables.get(table)
        return None if handle is None else self._transaction.get(key, db=handle)

    def commit_id(self) -> int:
        """A number that rises with every commit."""
        return self._transaction.id()

    def count(self, table: str = "tracks") -> int:
        handle = self._tables.get(table)
        return 0 if handle is None else int(self._transaction.stat(handle)["entries"])

    def serials(self, after: int = 0) -> Iterator[int]:
        """In the order of adding."""
        cursor = self._transaction.cursor(self._tables["tracks"])
        if cursor.set_range(_key(after + 1)):
            for key in cursor.iternext(values=False):
                yield int.from_bytes(key, "big")

    def raw_tracks(self, after: int = 0) -> Iterator[tuple[Buffer, Buffer]]:
        """Each track's serial, in 8 big-endian bytes, and its record, unchecked."""
        cursor = self._transaction.cursor(self._tables["tracks"])
        return iter(cursor if cursor.set_range(_key(after + 1)) else ())

    def edits(self, table: str) -> object:
        """A value that changes whenever `words`, `works` or `decisions` does.

        That of `tracks` changes only when a record is replaced under the same serial.
        """
        return self.setting(table)

    def last_serial(self) -> int:
        """The highest that was ever given out."""
        cursor = self._transaction.cursor(self._tables["tracks"])
        last_stored = int.from_bytes(cursor.key(), "big") if cursor.last() else 0
        return max(last_stored, self.setting("last_serial") or 0)

    def setting(self, name: str) -> Any:
        """None if it is missing or damaged: every setting can be worked out again."""
        try:
            return records.decode_json(self.record("settings", name.encode()), "setting")
        except DamagedRecordError:
            return None

    def serial_of(self, track_id: str) -> int | None:
        if (record := self.record("ids", id_hash(track_id))) is None:
            return None
        try:
            return int(records.decode_json(record, "id")[0])
        except DamagedRecordError:
            return next(
                (serial for serial in self.serials() if self.name(serial) == track_id), None
            )

    def id_records(self) -> Iterator[tuple[int, str]]:
        """The serial and id in each undamaged record of the table of ids."""
        for record in self._transaction.cursor(self._tables["ids"]).iternext(keys=False):
            try:
                serial, track_id = records.decode_json(record, "id")
            except DamagedRecordError:
                continue
            yield serial, track_id

    def name(self, serial: int) -> str:
        """The track's id, even if its record is damaged."""
        try:
            return self.track(serial).id
        except DamagedRecordError:
            ids = (track_id for found, track_id in self.id_records() if found == serial)
            return next(ids, f"record {serial}")

    def track(self, serial: int) -> TrackRecord:
        return records.decode_track(self.raw("tracks", serial))

    def analysis(self, serial: int) -> Analysis:
        return records.decode_analysis(self.raw("analyses", serial))

    def words(self, serial: int) -> Transcript | None:
        """The track's transcript or lyric sheet. None if it has been given neither."""
        record = self.raw("words", serial)
        return None if record is None else records.decode_words(record)

    def sheets_with(self, digest: str) -> list[int]:
        """The serials of the lyric sheets with this digest, which no FAISS file has."""
        return list(self.setting(f"sheet {digest}") or ())

    def count_recordings(self) -> int:
        """How many tracks are not lyric sheets."""
        return max(0, self.count() - int(self.setting("sheets") or 0))

    def word_checksums(self) -> dict[int, bytes]:
        """The checksum of each record of words, by serial."""
        found = self._transaction.cursor(self._tables["words"])
        return {int.from_bytes(key, "big"): records.checksum(record) for key, record in found}

    def stored_summary(self, serial: int) -> Summary | None:
        """None if it is another model's."""
        return records.decode_summary(self.raw("summaries", serial), self._model)

    def summary(self, serial: int) -> Summary:
        """The stored summary. If that is damaged or out of date, one is derived, once."""
        try:
            stored = self.stored_summary(serial)
        except DamagedRecordError:
            stored = None
        if stored:
            return stored
        if (kept := self._derived.get(serial)) and (
            summary := records.decode_summary(kept, self._model)
        ):
            return summary
        summary = summarise(self.analysis(serial), self.model)
        self._derived.keep(serial, records.encode_summary(summary, self._model))
        return summary

    def peek_summary(self, serial: int) -> Buffer:
        """As `summary`, but undecoded and unchecked, which is many times as fast."""
        stored = records.peek_summary(self.raw("summaries", serial), self._model)
        return stored or self.summary(serial).to_bytes()

    def is_outdated(self, serial: int) -> bool:
        """Whether the track has a summary, and that does not name the shipped model."""
        record = self.raw("summaries", serial)
        return record is not None and not records.names_model(record, self._model)

    def check(self, serial: int) -> None:
        """Raise `DamagedRecordError` unless all the records of the track are sound."""
        track_id = self.track(serial).id
        self.analysis(serial)
        self.stored_summary(serial)
        self.words(serial)
        if records.decode_json(self.record("ids", id_hash(track_id)), "id") != [serial, track_id]:
            raise DamagedRecordError("its id record points to another track")

    def features(self, serial: int) -> Features:
        """A copy, which outlives the snapshot."""
        analysis, summary = self.analysis(serial), self.summary(serial)
        chroma, sequences = analysis.chroma.copy(), analysis.sequences.copy()
        return Features(
            replace(analysis, chroma=chroma, sequences=sequences),
            Summary.from_bytes(summary.to_bytes()),
        )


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
        self.put_record("words", _key(serial), records.encode_words(words))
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
            key, record = _key(serial), stored[table]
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
        self.put_record("tracks", _key(serial), records.encode_track(track))
        self._note_edit("tracks")

    def replace_summaries(self, encoded: dict[int, bytes]) -> None:
        """Store summary records by serial, but for the tracks that have gone meanwhile."""
        present = [serial for serial in sorted(encoded) if self.raw("summaries", serial)]
        for serial in present:
            # Such a record leaves its leaf for pages of its own, and only a deletion makes LMDB
            # merge the emptied leaves. A smaller one is best overwritten where it is.
            if 2 * len(encoded[serial]) > mmap.PAGESIZE:
                self.delete_record("summaries", _key(serial))
        for serial in present:
            self.put_record("summaries", _key(serial), encoded[serial])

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
            self.delete_record(table, _key(serial))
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
