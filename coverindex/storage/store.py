"""Tracks in LMDB's tables, seen through one transaction.

Each stored version of a track has a serial number that is never used again, so whatever is
newer than the FAISS file is simply the end of a table.
"""

import mmap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import lmdb

from coverindex.features.analysis import Analysis
from coverindex.features.model import shipped_model
from coverindex.features.summary import Summary, summarise
from coverindex.features.windows import Features
from coverindex.storage import records
from coverindex.storage.derived import DerivedSummaries
from coverindex.storage.environment import Environment
from coverindex.storage.layout import id_hash
from coverindex.storage.records import Buffer, DamagedRecordError, TrackRecord

_Result = TypeVar("_Result")

_BY_SERIAL = ("tracks", "analyses", "summaries")


class StoredTrack(NamedTuple):
    """A track to store. Without `features`, only the record of a stored track is replaced."""

    track: TrackRecord
    features: Features | None


def _key(serial: int) -> bytes:
    return serial.to_bytes(8, "big")


class Snapshot:
    """Arrays that it returns are views of the file: use them only until the snapshot ends."""

    def __init__(self, transaction: lmdb.Transaction, store: "Store") -> None:
        self._transaction, self._tables = transaction, store.environment.tables
        self._derived = store.derived
        self._model = shipped_model().id

    def raw(self, table: str, serial: int) -> Buffer | None:
        return self._transaction.get(_key(serial), db=self._tables[table])

    def count(self) -> int:
        return int(self._transaction.stat(self._tables["tracks"])["entries"])

    def serials(self, after: int = 0) -> Iterator[int]:
        """In the order of adding."""
        cursor = self._transaction.cursor(self._tables["tracks"])
        if cursor.set_range(_key(after + 1)):
            for key in cursor.iternext(values=False):
                yield int.from_bytes(key, "big")

    def last_serial(self) -> int:
        """The highest that was ever given out."""
        cursor = self._transaction.cursor(self._tables["tracks"])
        last_stored = int.from_bytes(cursor.key(), "big") if cursor.last() else 0
        return max(last_stored, self.setting("last_serial") or 0)

    def setting(self, name: str) -> Any:
        """None if it is missing or damaged: every setting can be worked out again."""
        record = self._transaction.get(name.encode(), db=self._tables["settings"])
        try:
            return records.decode_json(record, "setting")
        except DamagedRecordError:
            return None

    def serial_of(self, track_id: str) -> int | None:
        record = self._transaction.get(id_hash(track_id), db=self._tables["ids"])
        if record is None:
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
        summary = summarise(self.analysis(serial))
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
        """Raise `DamagedRecordError` unless all four records of the track are sound."""
        track_id = self.track(serial).id
        self.analysis(serial)
        self.stored_summary(serial)
        record = self._transaction.get(id_hash(track_id), db=self._tables["ids"])
        if records.decode_json(record, "id") != [serial, track_id]:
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
        self._put("settings", name.encode(), records.encode_json(value))

    def put(self, stored: StoredTrack) -> bool:
        """Whether the id is new. All of a track's records go in together."""
        track, features = stored
        if features is None:
            if (serial := self.serial_of(track.id)) is not None:
                self._put("tracks", _key(serial), records.encode_track(track))
            return False
        analysis = records.encode_analysis(features.analysis)
        summary = records.encode_summary(features.summary, self._model)
        return self.put_records(track, analysis, summary)

    def put_records(self, track: TrackRecord, analysis: bytes, summary: bytes) -> bool:
        """As `put`, with the analysis and the summary already encoded."""
        serial = self.last_serial() + 1
        replaced = self.remove(track.id)
        self.set("last_serial", serial)
        self._put("ids", id_hash(track.id), records.encode_json([serial, track.id]))
        encoded = records.encode_track(track), analysis, summary
        for table, record in zip(_BY_SERIAL, encoded, strict=True):
            # Appending fills each page, where inserting would leave it half empty.
            if not self._transaction.put(_key(serial), record, append=True, db=self._tables[table]):
                self._put(table, _key(serial), record)
        return not replaced

    def rename(self, serial: int, track: TrackRecord) -> None:
        """Replace a track's record. Its id may change, and then replaces any track of that id."""
        if (old_id := self.track(serial).id) != track.id:
            self.remove(track.id)
            self._transaction.delete(id_hash(old_id), db=self._tables["ids"])
            self._put("ids", id_hash(track.id), records.encode_json([serial, track.id]))
        self._put("tracks", _key(serial), records.encode_track(track))

    def replace_summaries(self, encoded: dict[int, bytes]) -> None:
        """Store summary records by serial, but for the tracks that have gone meanwhile."""
        present = [serial for serial in sorted(encoded) if self.raw("summaries", serial)]
        for serial in present:
            # Such a record leaves its leaf for pages of its own, and only a deletion makes LMDB
            # merge the emptied leaves. A smaller one is best overwritten where it is.
            if 2 * len(encoded[serial]) > mmap.PAGESIZE:
                self._transaction.delete(_key(serial), db=self._tables["summaries"])
        for serial in present:
            self._put("summaries", _key(serial), encoded[serial])

    def remove(self, track_id: str) -> bool:
        """Whether there was such a track."""
        serial = self.serial_of(track_id)
        if serial is None:
            return False
        self._transaction.delete(id_hash(track_id), db=self._tables["ids"])
        for table in _BY_SERIAL:
            self._transaction.delete(_key(serial), db=self._tables[table])
        return True

    def _put(self, table: str, key: bytes, record: bytes) -> None:
        self._transaction.put(key, record, db=self._tables[table])


class Store:
    """Hands out snapshots and changes. A thread holds one at a time."""

    def __init__(self, environment: Environment) -> None:
        self.environment = environment
        self.derived = DerivedSummaries()

    @contextmanager
    def read(self) -> Iterator[Snapshot]:
        with self.environment.read() as transaction:
            yield Snapshot(transaction, self)

    def write(self, apply: Callable[[Change], _Result]) -> _Result:
        """`apply` may be called more than once, and its last call is committed."""
        return self.environment.write(lambda transaction: apply(Change(transaction, self)))
