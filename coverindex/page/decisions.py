"""Keeps a review in SQLite: every decision ever made, and the groups that were last found.

A call returns only once its change is on disk. Several threads and servers may share a file.
"""

import json
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from coverindex.errors import StoreError
from coverindex.index.maintenance import DECISIONS_FILE
from coverindex.page.refs import RecordingRef, checked_ref

SAME, DIFFERENT, UNSURE = MARKS = ("same", "different", "unsure")

_VERSION = 1
_BUSY_SECONDS = 30
# Texts are stored as ASCII JSON, since SQLite refuses the surrogates of a name that is not UTF-8.
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS decisions (
    number INTEGER PRIMARY KEY, pair TEXT NOT NULL, mark TEXT, stands INTEGER NOT NULL,
    record TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS by_pair ON decisions (pair) WHERE stands;
CREATE INDEX IF NOT EXISTS by_mark ON decisions (mark) WHERE stands;
CREATE TABLE IF NOT EXISTS groups (number INTEGER PRIMARY KEY, members TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS grouping (time TEXT NOT NULL, tracks INTEGER NOT NULL);
PRAGMA user_version = {_VERSION};
COMMIT;
"""


@dataclass(frozen=True)
class Decision:
    """What a person said of two recordings; a `mark` of None takes an earlier one back.

    `a` and `b` are recordings as JSON, with their titles as they were then, so that a decision can
    be read when its tracks have gone. `evidence` holds the key, tempo and passages that were shown.
    """

    a: dict[str, Any]
    b: dict[str, Any]
    mark: str | None
    evidence: dict[str, Any]
    time: str

    def refs(self) -> tuple[RecordingRef, RecordingRef]:
        return checked_ref(self.a), checked_ref(self.b)


def now() -> str:
    """The time in UTC, as decisions and groupings are dated."""
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


class Review:
    """The review in `folder`, which is made if need be. Raises `StoreError` if it cannot be."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        self._path = self.folder / DECISIONS_FILE
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise StoreError(f"{folder}: cannot hold decisions: {error.strerror}") from None
        with self._connected() as database:
            if database.execute("PRAGMA user_version").fetchone()[0] > _VERSION:
                raise StoreError(f"{self._path}: was written by a newer version of coverindex")
            database.executescript(_SCHEMA)  # Always writes, so a read-only folder fails now.

    def decide(self, decision: Decision) -> None:
        """Store a decision in place of the pair's last one, which stays as history."""
        a, b = decision.refs()
        with self._connected() as database:
            database.execute("BEGIN IMMEDIATE")
            for number, _ in _standing(database, a, b):
                database.execute("UPDATE decisions SET stands = 0 WHERE number = ?", [number])
            database.execute(
                "INSERT INTO decisions (pair, mark, stands, record) VALUES (?, ?, ?, ?)",
                [_pair_key(a, b), decision.mark, bool(decision.mark), json.dumps(asdict(decision))],
            )
            database.execute("COMMIT")

    def standing(self, pairs: Iterable[tuple[RecordingRef, RecordingRef]]) -> list[Decision | None]:
        """The decision on each pair, in whichever order its recordings were judged."""
        with self._connected() as database:
            found = [_standing(database, a, b) for a, b in pairs]
        return [some[-1][1] if some else None for some in found]

    def decisions(
        self, *, mark: str | None = None, before: int | None = None, limit: int = -1
    ) -> list[tuple[int, Decision]]:
        """The decisions that stand, newest first, each after its number for `before`."""
        with self._connected() as database:
            rows = database.execute(
                "SELECT number, record FROM decisions WHERE stands AND number < ?"
                " AND mark = coalesce(?, mark) ORDER BY number DESC LIMIT ?",
                [before or 1 << 62, mark, limit],
            )
            return [(number, Decision(**json.loads(record))) for number, record in rows]

    def is_decided(self, ref: RecordingRef) -> bool:
        """Whether a decision stands on the recording, or on a part of it."""
        with self._connected() as database:
            rows = database.execute(
                "SELECT 1 FROM decisions WHERE stands AND instr(pair, ?)",
                [json.dumps([ref.kind, ref.id])],
            )
            return rows.fetchone() is not None

    def counts(self) -> dict[str, int]:
        """How many decisions stand with each mark."""
        with self._connected() as database:
            rows = database.execute("SELECT mark, count(*) FROM decisions WHERE stands GROUP BY 1")
            return dict.fromkeys(MARKS, 0) | dict(rows)

    def keep_groups(self, groups: Iterable[list[dict[str, Any]]], tracks: int) -> None:
        """Replace the stored groups by those just found among `tracks`."""
        with self._connected() as database:
            database.execute("BEGIN IMMEDIATE")
            database.execute("DELETE FROM groups")
            database.execute("DELETE FROM grouping")
            rows = enumerate(map(json.dumps, groups), 1)
            database.executemany("INSERT INTO groups VALUES (?, ?)", rows)
            database.execute("INSERT INTO grouping VALUES (?, ?)", [now(), tracks])
            database.execute("COMMIT")

    def groups(self, after: int, limit: int) -> dict[str, Any]:
        """Some groups, how many there are, and when and among how many tracks they were found."""
        with self._connected() as database:
            database.execute("BEGIN")
            time, tracks = database.execute("SELECT * FROM grouping").fetchone() or (None, 0)
            total = database.execute("SELECT max(number) FROM groups").fetchone()[0] or 0
            rows = database.execute(
                "SELECT * FROM groups WHERE number > ? ORDER BY number LIMIT ?", [after, limit]
            )
            groups = [{"number": number, "members": json.loads(text)} for number, text in rows]
        return {"time": time, "tracks": tracks, "total": total, "groups": groups}

    @contextmanager
    def _connected(self) -> Iterator[sqlite3.Connection]:
        try:
            connection = sqlite3.connect(self._path, _BUSY_SECONDS, isolation_level=None)
            with closing(connection):
                connection.execute("PRAGMA synchronous = EXTRA")  # Also survives a power cut.
                yield connection
        except sqlite3.Error as error:
            raise StoreError(f"{self._path}: cannot hold decisions: {error}") from None


def _pair_key(a: RecordingRef, b: RecordingRef) -> str:
    return json.dumps(sorted([[a.kind, a.id], [b.kind, b.id]]))


def _standing(
    database: sqlite3.Connection, a: RecordingRef, b: RecordingRef
) -> list[tuple[int, Decision]]:
    found = []
    for number, record in database.execute(
        "SELECT number, record FROM decisions WHERE stands AND pair = ? ORDER BY number",
        [_pair_key(a, b)],
    ):
        decision = Decision(**json.loads(record))
        refs = decision.refs()
        if any(a.is_same_music(x) and b.is_same_music(y) for x, y in (refs, refs[::-1])):
            found.append((number, decision))
    return found
