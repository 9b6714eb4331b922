"""One ordinary index: a store and its prefilter. A larger index is several of these."""

import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from coverindex.errors import StoreError
from coverindex.features.model import shipped_model
from coverindex.features.summary import summarise
from coverindex.search.prefilter import Prefilter
from coverindex.storage import layout
from coverindex.storage.environment import DATA_FILE, LOCK_FILE, Environment
from coverindex.storage.records import DamagedRecordError
from coverindex.storage.store import Change, Store, StoredTrack

_PAGE = 512


def create_index(path: Path, shards: int) -> None:
    """Make an empty index, or finish one whose creation was cut short."""
    with layout.creating(path, shards) as needed:
        if needed and shards > 1:
            for shard_path in layout.shard_paths(path, shards):
                create_index(shard_path, 1)
        elif needed:
            for name in DATA_FILE, LOCK_FILE:
                (path / name).unlink(missing_ok=True)
            Environment.create(path)


class Shard:
    """Opening one costs the same at any size, unless its model is out of date."""

    def __init__(self, path: Path) -> None:
        if layout.read_shard_count(path) != 1:
            raise StoreError(
                f"{path}: the shard is missing; restore it, or merge the others into a new index"
            )
        with layout.storage_errors(path):
            environment = Environment.acquire(path)
        self.path = path
        self.store = Store(environment)
        self.prefilter = Prefilter(self.store)
        self.close = weakref.finalize(self, environment.release)
        self.close.atexit = False  # Other threads may still be reading then.
        with self.store.read() as snapshot:
            current = snapshot.setting("model") == shipped_model().id.hex()
        if not current and environment.writable:
            self._update_model()

    def count(self) -> int:
        with self.store.read() as snapshot:
            return snapshot.count()

    def pages(self, after: int = 0) -> Iterator[list[int]]:
        """Serials a few at a time, with no snapshot held in between. Some may be gone when used."""
        while True:
            with self.store.read() as snapshot:
                page = list(islice(snapshot.serials(after), _PAGE))
            if not page:
                return
            yield page
            after = page[-1]

    def put(self, items: Sequence[StoredTrack]) -> int:
        """Store all of `items` or none, and return how many ids were new."""
        return self.store.write(lambda change: sum(change.put(item) for item in items))

    def remove(self, ids: Iterable[str]) -> list[str]:
        """Remove all that are there, and return those."""
        wanted = list(ids)
        return self.store.write(lambda change: [name for name in wanted if change.remove(name)])

    def _update_model(self) -> None:
        """Derive summaries again from stored chroma. If interrupted, it goes on where it was."""
        for page in self.pages():

            def update(change: Change, page: list[int] = page) -> None:
                for serial in page:
                    with suppress(DamagedRecordError):
                        if change.stored_summary(serial) is None:
                            change.put_summary(serial, summarise(change.analysis(serial)))

            self.store.write(update)
        self.store.write(lambda change: change.set("model", shipped_model().id.hex()))
