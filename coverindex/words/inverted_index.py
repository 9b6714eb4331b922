"""An inverted index of words and word pairs, on SQLite's FTS5, that proposes texts by serial.

It is a cache: all of it follows from the transcripts, and `follow` keeps it in step. One that
another IDF table or another version of this code made is emptied when it is opened.
"""

import sqlite3
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from coverindex.errors import StoreError
from coverindex.words.similarity import text_terms, vector_length
from coverindex.words.terms import shipped_table
from coverindex.words.transcript import Transcript

_DERIVATION = 2  # Raise it when the same text would get other terms.
_MIN_WEIGHT = 1.0  # A term in over a third of all lyrics is not worth its room.
_MAX_POSTINGS = 30_000  # A search reads the rarest terms' lists, until it has this many entries.
_BUSY_SECONDS = 60
# FTS5 keeps no copy of a text and no positions. It needs the terms again to remove a text.
_SCHEMA = (
    "DROP TABLE IF EXISTS postings",
    "DROP TABLE IF EXISTS texts",
    "DROP TABLE IF EXISTS versions",
    "DROP TABLE IF EXISTS state",
    "CREATE TABLE versions (serial INTEGER PRIMARY KEY, checksum BLOB)",
    "CREATE TABLE state (name TEXT)",
    "CREATE VIRTUAL TABLE postings USING fts5"
    "(terms, content='', detail=none, columnsize=0, tokenize=ascii)",
    "CREATE TABLE texts (serial INTEGER PRIMARY KEY, length REAL, terms BLOB)",
)

Filter = Callable[[NDArray[np.int64]], NDArray[np.bool_]]


@cache
def _version() -> int:
    table = shipped_table()
    return zlib.crc32(table.hashes.tobytes() + table.rarities.tobytes(), _DERIVATION) >> 1


class WordIndex:
    """The index in the file `path`, or in memory if that is None. Use it as a context manager.

    Threads may share it, and processes may open the same file, but it must not cross a fork.
    Raises `StoreError` if the file cannot be used; it is then safe to delete.
    """

    def __init__(self, path: Path | None = None) -> None:
        self._name, self._lock = str(path or ":memory:"), threading.RLock()
        version = _version()
        with self._reporting():
            self._db = sqlite3.connect(
                self._name, timeout=_BUSY_SECONDS, isolation_level=None, check_same_thread=False
            )
        try:
            with self._transaction():
                if self._db.execute("PRAGMA user_version").fetchone() == (version,):
                    return
            with self._transaction("IMMEDIATE"):
                if self._db.execute("PRAGMA user_version").fetchone() != (version,):
                    for statement in (*_SCHEMA, f"PRAGMA user_version = {version}"):
                        self._db.execute(statement)
        except StoreError:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def serials(self) -> set[int]:
        """The serials that were added and not removed, instrumentals too."""
        with self._transaction():
            return {serial for (serial,) in self._db.execute("SELECT serial FROM texts")}

    def add(self, texts: Iterable[tuple[int, Transcript]]) -> None:
        """Add or replace the text of each serial: all of them, or on an error none."""
        with self._transaction("IMMEDIATE"):
            self._add(texts)

    def follow(
        self,
        state: str,
        checksums: Callable[[], dict[int, bytes]],
        read: Callable[[int], Transcript],
    ) -> None:
        """Make the index hold the texts of a store, unless it has already seen its `state`.

        `checksums` lists those texts by serial, and only the new and changed ones are `read`.
        """
        with self._transaction():
            if self._db.execute("SELECT name FROM state").fetchone() == (state,):
                return
        with self._transaction("IMMEDIATE"):
            wanted, held = checksums(), dict(self._db.execute("SELECT * FROM versions"))
            changed = sorted(wanted.items() - held.items())
            self._remove(held.keys() - wanted.keys())
            self._add((serial, read(serial)) for serial, _ in changed)
            self._db.executemany("INSERT INTO versions VALUES (?, ?)", changed)
            self._db.execute("DELETE FROM state")
            self._db.execute("INSERT INTO state VALUES (?)", (state,))

    def remove(self, serials: Iterable[int]) -> None:
        """Remove these texts. Serials that the index does not hold are skipped."""
        with self._transaction("IMMEDIATE"):
            self._remove(serials)

    def search(
        self, query: Transcript | str, limit: int = 20, allowed: Filter | None = None
    ) -> list[tuple[int, float]]:
        """Return up to `limit` serials, best first, each with a similarity from 0 to 1.

        For a transcript that is the cosine over its rarer terms, which is good for a shortlist
        only. For a typed line it is the share of the line's weight that the text has, however
        long the text is. `allowed` takes serials and says which of them may be returned.
        """
        is_typed = isinstance(query, str)
        terms = text_terms(Transcript.from_text(query) if isinstance(query, str) else query)
        squares = np.where(terms.weights >= _MIN_WEIGHT, terms.weights**2, 0)
        with self._transaction():
            lists, room = [], _MAX_POSTINGS * (10 if is_typed else 1)
            order = np.argsort(-squares, kind="stable")[: np.count_nonzero(squares)]
            for term in terms.hashes[order].tolist():
                select = "SELECT group_concat(rowid) FROM postings WHERE postings MATCH ?"
                (listed,) = self._db.execute(select, (f'"{term:08x}"',)).fetchone()
                lists.append(np.fromstring(listed or "", np.int64, sep=","))
                if (room := room - len(lists[-1])) <= 0:
                    break
            if not lists:
                return []
            serials, owners = np.unique(np.concatenate(lists), return_inverse=True)
            gains = np.repeat(squares[order[: len(lists)]], list(map(len, lists)))
            products = np.bincount(owners, gains)
            if allowed:
                kept = allowed(serials)
                serials, products = serials[kept], products[kept]
            # Lengths differ less than products do, so only the best need theirs.
            best = np.argsort(-products, kind="stable")[: 200 + 5 * limit]
            serials, products = serials[best], products[best]
            select = "SELECT length FROM texts WHERE serial = ?"
            lengths = np.array(
                [self._db.execute(select, (s,)).fetchone()[0] for s in serials.tolist()]
            )
        scores = products / (squares.sum() if is_typed else lengths * vector_length(terms))
        ranked = np.lexsort((serials, lengths, -scores))[: max(0, limit)]
        return list(zip(serials[ranked].tolist(), scores[ranked].tolist(), strict=True))

    def upper_bounds(self, query: Transcript, serials: Iterable[int]) -> dict[int, float]:
        """Return by serial the most that `word_score` can give, for the texts that are held.

        The common terms, which the index leaves out, all count as shared.
        """
        hashes, weights, _ = terms = text_terms(query)
        squares = dict(zip(hashes.tolist(), (weights**2).tolist(), strict=True))
        common, own = float(np.sum(weights[weights < _MIN_WEIGHT] ** 2)), vector_length(terms)
        select, bounds = "SELECT length, terms FROM texts WHERE serial = ?", {}
        with self._transaction():
            for serial in serials:
                for length, kept in self._db.execute(select, (int(serial),)):
                    shared = squares.keys() & np.frombuffer(kept, ">u4").tolist()
                    bounds[serial] = (common + sum(squares[one] for one in shared)) / (length * own)
        return bounds

    def _add(self, texts: Iterable[tuple[int, Transcript]]) -> None:
        for serial, transcript in texts:
            terms = text_terms(transcript)
            kept = terms.hashes[terms.weights >= _MIN_WEIGHT].astype(">u4").tobytes()
            self._remove([serial])
            row = int(serial), vector_length(terms), kept
            self._db.execute("INSERT INTO texts VALUES (?, ?, ?)", row)
            insert = "INSERT INTO postings (rowid, terms) VALUES (?, ?)"
            self._db.execute(insert, (row[0], kept.hex(" ", 4)))

    def _remove(self, serials: Iterable[int]) -> None:
        for serial in sorted(map(int, serials)):
            select = "SELECT terms FROM texts WHERE serial = ?"
            if row := self._db.execute(select, (serial,)).fetchone():
                delete = "INSERT INTO postings (postings, rowid, terms) VALUES ('delete', ?, ?)"
                self._db.execute(delete, (serial, row[0].hex(" ", 4)))
                self._db.execute("DELETE FROM texts WHERE serial = ?", (serial,))
                self._db.execute("DELETE FROM versions WHERE serial = ?", (serial,))

    @contextmanager
    def _transaction(self, kind: str = "DEFERRED") -> Iterator[None]:
        with self._lock, self._reporting(), self._db:
            self._db.execute(f"BEGIN {kind}")
            yield

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise StoreError(f"{self._name}: the index of words cannot be used: {error}") from None
