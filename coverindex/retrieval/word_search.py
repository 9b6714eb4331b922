"""The second retriever: keeps a shard's index of words in step with the store, and searches it."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from coverindex.errors import StoreError
from coverindex.retrieval.selection import Mask, Selection
from coverindex.storage.records import DamagedRecordError
from coverindex.storage.snapshot import Snapshot
from coverindex.words.inverted_index import WordIndex
from coverindex.words.transcript import Transcript

CACHE_FILE = "words.sqlite"


class WordSearch:
    """The words of one shard. It opens nothing until it is asked, and threads may share it.

    `unsaved` holds by serial the transcripts that were made for a shard that may not be written.
    """

    def __init__(self, folder: Path) -> None:
        self.unsaved: dict[int, Transcript] = {}
        self._path, self._lock = folder / CACHE_FILE, threading.Lock()
        self._in_memory: WordIndex | None = None

    def words_of(self, snapshot: Snapshot, serial: int) -> Transcript | None:
        """Return a track's words. Damaged ones count as none, and `verify` names them."""
        with suppress(DamagedRecordError):
            return snapshot.words(serial) or self.unsaved.get(serial)
        return self.unsaved.get(serial)

    def search(
        self, snapshot: Snapshot, selection: Selection, query: Transcript | str, limit: int
    ) -> dict[int, float]:
        """Return the best serials of `WordIndex.search`, in order, with their similarities."""
        if not snapshot.count("words"):
            return {}

        def allowed(serials: NDArray[np.int64]) -> Mask:
            known = serials <= snapshot.last_serial()  # Another process may be ahead.
            known[known] = selection.allows(serials[known])
            return known

        with self._current(snapshot) as index:
            return dict(index.search(query, limit, allowed))

    def less_alike(
        self, snapshot: Snapshot, query: Transcript, serials: list[int], similarity: float
    ) -> set[int]:
        """Return those of these tracks whose stored words are surely under this `similarity`."""
        if not (serials and snapshot.count("words")):
            return set()
        with self._current(snapshot) as index:
            bounds = index.upper_bounds(query, serials)
        return {s for s, bound in bounds.items() if bound < similarity and s not in self.unsaved}

    def refresh(self, snapshot: Snapshot) -> None:
        """Bring the file up to date now, so that no query has to."""
        if snapshot.count("words"):
            with self._current(snapshot):
                pass

    @contextmanager
    def _current(self, snapshot: Snapshot) -> Iterator[WordIndex]:
        """The file is opened for each search, which is cheap, so that none crosses a fork."""
        with ExitStack() as stack:
            index = None if self._in_memory else self._from_file(snapshot, stack)
            if index is None:
                with self._lock:
                    index = self._in_memory = self._in_memory or WordIndex()
                self._update(index, snapshot)
            yield index

    def _from_file(self, snapshot: Snapshot, stack: ExitStack) -> WordIndex | None:
        """A damaged file is made again. Returns None where none can be written."""
        for _ in range(2):
            try:
                index = stack.enter_context(WordIndex(self._path))
                self._update(index, snapshot)
                return index
            except StoreError as error:
                if not getattr(error.__context__, "sqlite_errorname", "").startswith(_DAMAGED):
                    break
                stack.close()  # Windows deletes no open file.
                with suppress(OSError):
                    self._path.unlink()
        return None

    def _update(self, index: WordIndex, snapshot: Snapshot) -> None:
        def read(serial: int) -> Transcript:
            return self.words_of(snapshot, serial) or Transcript()

        index.follow(str(snapshot.edits("words")), snapshot.word_checksums, read)


_DAMAGED = "SQLITE_CORRUPT", "SQLITE_NOTADB"
