"""One ordinary index: a store and its prefilter. A larger index is several of these."""

import re
import threading
import warnings
import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from coverindex.errors import CoverIndexWarning, StoreError
from coverindex.features.windows import Features
from coverindex.index import upgrade
from coverindex.parallel.threads import Progress
from coverindex.retrieval.prefilter import Prefilter
from coverindex.retrieval.selection import Selector
from coverindex.retrieval.word_search import WordSearch
from coverindex.storage import layout
from coverindex.storage.environment import DATA_FILE, LOCK_FILE, Environment
from coverindex.storage.records import Buffer, decode_track
from coverindex.storage.store import Store, StoredTrack
from coverindex.storage.track_cache import TrackCache

_PAGE = 512
_MAY_NAME_A_WORK = re.compile(rb'"(metadata|tags)":{"')  # Either holds something.


class Label(NamedTuple):
    """A track that names a `work`, and its `iswc` if it has one."""

    id: str
    work: str
    iswc: str


def _label(record: Buffer) -> Label | None:
    if not _MAY_NAME_A_WORK.search(record):
        return None
    track = decode_track(record)
    return Label(track.id, track.work, track.iswc) if track.work else None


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
    """An open store and its prefilter. Opening one costs the same at any size.

    `progress` follows a rebuild of the FAISS file, and the deriving of summaries if the shard could
    not be upgraded.
    """

    def __init__(self, path: Path, progress: Progress | None = None) -> None:
        if layout.read_shard_count(path) != 1:
            raise StoreError(
                f"{path}: the shard is missing; restore it, or merge the others into a new index"
            )
        with layout.storage_errors(path):
            environment = Environment.acquire(path)
        self.path = path
        self.store = Store(environment)
        self._prefilter = Prefilter(self.store, progress)
        self.selector, self.words = Selector(), WordSearch(path)
        self.labels = TrackCache(_label)
        self.sampled: dict[int, Features] = {}  # By serial, for the null distribution.
        self.close = weakref.finalize(self, environment.release)
        self.close.atexit = False  # Other threads may still be reading then.
        self._progress = progress
        self._deriving = threading.Lock()
        self.outdated = upgrade.is_due(self.store)

    @property
    def prefilter(self) -> Prefilter:
        """Stage one. It needs every summary, so an outdated shard first derives them all."""
        with self._deriving:
            if self.outdated:
                serials = upgrade.outdated_serials(self.store)
                upgrade.derive_aside(self.store, serials, _counter(len(serials), self._progress))
                self.outdated = False
        return self._prefilter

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

    def put(self, tracks: Sequence[StoredTrack]) -> int:
        """Store all of `tracks` or none, and return how many ids were new."""
        return self.store.write(lambda change: sum(change.put(stored) for stored in tracks))

    def remove(self, ids: Iterable[str]) -> list[str]:
        """Remove all that are there, and return those."""
        wanted = list(ids)
        return self.store.write(lambda change: [name for name in wanted if change.remove(name)])


def upgrade_shards(paths: Sequence[Path], progress: Progress | None = None) -> None:
    """Upgrade the shards that an older model made, and warn once of any that cannot be written."""
    work, obstacle = {}, None
    for path in paths:
        # A shard that cannot be opened fails later, and only what needs it.
        with suppress(StoreError), closing(Shard(path)) as shard:
            if shard.outdated and shard.store.environment.writable:
                work[path] = upgrade.outdated_serials(shard.store)
            elif shard.outdated and shard.count():
                obstacle = f"{path}: is read-only"
    advance = _counter(sum(map(len, work.values())), progress)
    for path, serials in work.items():
        try:
            with closing(Shard(path)) as shard:
                upgrade.upgrade(shard.store, serials, advance, progress)
        except StoreError as error:
            obstacle = str(error)
    if obstacle:
        message = (
            f"{obstacle}, so it stays on an older model, and each process that searches it first "
            "derives its summaries again. Open it once where it can be written"
        )
        warnings.warn(message, CoverIndexWarning, stacklevel=4)


def _counter(total: int, progress: Progress | None) -> upgrade.Advance:
    """Report the start at once, and return what reports each further step."""
    done = 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        if progress and total:
            progress(done, total)

    advance(0)
    return advance
