"""Keeps the FAISS file of stage one in step with the store.

The store names the file by its SHA-256, so a stale or damaged one is never read. Tracks added
since it was written (the tail) are kept in memory, and removed ones are skipped; so a
change costs no rebuild, and the file is written again only now and then.
"""

import hashlib
import threading
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from coverindex.errors import StoreError
from coverindex.features.summary import Summary, is_sheet
from coverindex.outputs import atomic_write
from coverindex.parallel.threads import Progress
from coverindex.retrieval import vectors
from coverindex.retrieval.vectors import VectorSet
from coverindex.storage.layout import storage_errors
from coverindex.storage.records import DamagedRecordError
from coverindex.storage.snapshot import Snapshot
from coverindex.storage.store import Change, Store

MAX_TAIL = 2048
_BATCH = 4096
_Batches = Iterator[dict[int, Summary]]


class Prefilter:
    """A shard's FAISS file, loaded at the first search. `progress` follows a rebuild of it."""

    def __init__(self, store: Store, progress: Progress | None = None) -> None:
        self.store, self._progress = store, progress
        self._folder = store.environment.path
        self._lock = threading.Lock()
        self._pointer: Any = None
        self._sets: tuple[VectorSet, VectorSet] | None = None

    def refresh(self) -> tuple[VectorSet, ...]:
        """Return the file's vectors and the tail, brought up to date with the store."""
        with self._lock:
            with self.store.read() as snapshot:
                pointer, last = _pointer(snapshot), snapshot.last_serial()
            if self._sets is None or pointer != self._pointer:
                self._adopt(self._load() or self._rebuild())
            assert self._sets
            if last - self._sets[0].upto > 8 * MAX_TAIL:  # A writer left without saving.
                self._adopt(self._renew(self._load()))
            main, tail = self._sets
            if last > tail.upto:
                self._sets = main, self._extend(tail.copy())
            return self._sets

    def maintain(self) -> None:
        """After a change: write the file again if it has fallen far enough behind."""
        with self.store.read() as snapshot:
            pointer, last, tracks = (
                _pointer(snapshot),
                snapshot.last_serial(),
                snapshot.count_recordings(),
            )
        if pointer and self._path(pointer["digest"]).exists():
            behind = last - pointer["upto"] > min(MAX_TAIL, pointer["rows"] // 8)
            if not behind and not _outgrown(pointer["rows"], pointer["structure"], tracks):
                return
        with self._lock:
            self._adopt(self._renew(self._load()))

    def check(self) -> None:
        """Rebuild the file if it is not what the store says."""
        with self._lock:
            self._adopt(self._load() or self._rebuild())

    def _adopt(self, main: VectorSet) -> None:
        self._sets = main, main.empty_tail(self.store.model)

    def _path(self, digest: str) -> Path:
        return self._folder / f"prefilter-{digest[:16]}.faiss"

    def _load(self) -> VectorSet | None:
        tried = None
        while True:
            with self.store.read() as snapshot:
                self._pointer = _pointer(snapshot)
            if self._pointer in (None, tried):  # Else a writer replaced the file meanwhile.
                return None
            tried = self._pointer
            if loaded := VectorSet.load(self._path(tried["digest"]), tried["digest"]):
                return loaded

    def _renew(self, old: VectorSet | None) -> VectorSet:
        with self.store.read() as snapshot:
            tracks = snapshot.count_recordings()
        if old is None or _outgrown(len(old.serials), old.structure, tracks):
            return self._rebuild()
        return self._save(self._extend(old))

    def _rebuild(self) -> VectorSet:
        training = None
        with self.store.read() as snapshot:
            tracks = snapshot.count_recordings()
            if vectors.structure_for(tracks) == vectors.COMPRESSED:
                step = max(1, tracks // vectors.TRAINING_VECTORS)
                sample = _batches(snapshot, islice(snapshot.serials(), 0, None, step))
                rows = [vectors.embedding_vectors(batch) for batch in sample]
                training = np.vstack(rows) if rows else None
        return self._save(self._extend(VectorSet.empty(self.store.model, training)))

    def _extend(self, old: VectorSet) -> VectorSet:
        """Return `old`, which is used up, with the tracks added since."""
        with self.store.read() as snapshot:
            batches = _batches(snapshot, snapshot.serials(after=old.upto))
            last = snapshot.last_serial()
            new = min(snapshot.count_recordings(), last - old.upto)
            return old.extended(self._counted(batches, new), last)

    def _counted(self, batches: _Batches, total: int) -> _Batches:
        """Report progress, if there is more than a moment's work."""
        for number, batch in enumerate(batches):
            if self._progress and total > _BATCH:
                self._progress(min(number * _BATCH, total - 1), total)
            yield batch
        if self._progress and total > _BATCH:
            self._progress(total, total)

    def _save(self, new: VectorSet) -> VectorSet:
        """On read-only or full storage, the vectors serve from memory alone."""
        parts = new.serialise()
        digest = hashlib.sha256()
        for part in parts:
            digest.update(part)
        pointer = {
            "digest": digest.hexdigest(),
            "model": self.store.model.id.hex(),
            "rows": len(new.serials),
            "structure": new.structure,
            "upto": new.upto,
        }

        # Files change only inside a write transaction, which is the lock between processes.
        def publish(change: Change) -> None:
            path = self._path(digest.hexdigest())
            with (
                storage_errors(path),
                atomic_write(path) as temporary,
                temporary.open("wb") as file,
            ):
                file.writelines(parts)
            change.set("prefilter", pointer)

        def sweep(change: Change) -> None:
            current = change.setting("prefilter")
            with storage_errors(self._folder):
                for path in self._folder.glob("prefilter-*"):  # A killed writer's too.
                    if not current or path != self._path(current["digest"]):
                        path.unlink()

        with suppress(StoreError):
            self.store.write(publish)
            self._pointer = pointer
        with suppress(StoreError):
            self.store.write(sweep)
        return new


def _pointer(snapshot: Snapshot) -> Any:
    pointer = snapshot.setting("prefilter")
    return pointer if pointer and pointer["model"] == snapshot.model.id.hex() else None


def _outgrown(rows: int, structure: str, tracks: int) -> bool:
    """Whether too many of the vectors are dead, or the catalogue now wants compressing."""
    wants_compressing = structure == vectors.EXACT != vectors.structure_for(tracks)
    return wants_compressing or rows > 1.25 * tracks


def _batches(snapshot: Snapshot, serials: Iterator[int]) -> _Batches:
    while some := list(islice(serials, _BATCH)):
        found = {}
        for serial in some:
            with suppress(DamagedRecordError):  # `verify` names these.
                if not is_sheet(summary := snapshot.summary(serial)):
                    found[serial] = summary
        if found:
            yield found
