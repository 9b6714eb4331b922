"""Reads tracks from LMDB's tables, as one transaction sees them.

Each stored version of a track has a serial number that is never used again, so whatever is
newer than the FAISS file is simply the end of a table.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from typing import Any

import lmdb
import numpy as np

from coverindex.features.analysis import Analysis
from coverindex.features.model import shipped_model
from coverindex.features.summary import Summary, summarise
from coverindex.features.windows import Features
from coverindex.storage import layout, records
from coverindex.storage.derived import DerivedSummaries
from coverindex.storage.environment import Tables
from coverindex.storage.layout import id_hash
from coverindex.storage.records import Buffer, DamagedRecordError, TrackRecord
from coverindex.words.transcript import Transcript

Records = dict[str, bytes]  # All that is stored of one track, by table.
_TRASH_KEY_BYTES = 20  # In the table, the name of a record follows.


def serial_key(serial: int) -> bytes:
    return serial.to_bytes(8, "big")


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
        return None if handle is None else self._transaction.get(serial_key(serial), db=handle)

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
        if cursor.set_range(serial_key(after + 1)):
            for key in cursor.iternext(values=False):
                yield int.from_bytes(key, "big")

    def raw_tracks(self, after: int = 0) -> Iterator[tuple[Buffer, Buffer]]:
        """Each track's serial, in 8 big-endian bytes, and its record, unchecked."""
        cursor = self._transaction.cursor(self._tables["tracks"])
        return iter(cursor if cursor.set_range(serial_key(after + 1)) else ())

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
