"""An index's shards as one whole: where tracks go, and how answers are merged."""

import threading
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

import faiss

from coverindex.distance.significance import Background, default_threshold, judged
from coverindex.errors import CoverIndexError, StoreError, UnknownTrackError, UsageError
from coverindex.features.model import parameters_digest
from coverindex.features.windows import Features
from coverindex.forks import after_fork
from coverindex.index.shard import Shard, create_index, upgrade_shards
from coverindex.options import QueryOptions, check_count, checked_id
from coverindex.parallel.cluster import Cluster, within_worker_memory
from coverindex.parallel.threads import Cancelled, Progress, never
from coverindex.results import IndexInfo, Match, QueryResult, Track
from coverindex.search import vectors
from coverindex.search.cascade import search
from coverindex.search.prefilter import Prefilter
from coverindex.storage import layout
from coverindex.storage.environment import DATA_FILE
from coverindex.storage.records import DamagedRecordError
from coverindex.storage.store import StoredTrack

# A place in the listing of tracks: a shard, and the last serial listed from it.
Position = tuple[int, int]
_Result = TypeVar("_Result")
# What is asked of one shard. It may be pickled, to run where the shard is.
ShardTask = Callable[[Prefilter, Cancelled], _Result]


class Catalogue:
    """The engine behind `Index`, the server and the evaluator. Threads may share one."""

    def __init__(
        self,
        path: Path,
        *,
        create: bool = False,
        shards: int | None = None,
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> None:
        check_count("shards", shards)
        if shards and shards > layout.MAX_SHARDS:
            raise UsageError(f"shards must be at most {layout.MAX_SHARDS}, not {shards}")
        if layout.read_shard_count(path) is None and create:
            if (most := layout.make_room_for(shards or 1)) < (shards or 1):
                raise UsageError(f"{path}: at most {most} shards fit, as {layout.TOO_MANY_FILES}")
            create_index(path, shards or 1)
        found = layout.read_shard_count(path)
        if found is None:
            raise StoreError(f"{path}: there is no index here; `coverindex add` creates one")
        if shards not in (None, found):
            raise UsageError(
                f"{path}: has {found} shard(s); merge it into a new index to get {shards}"
            )
        layout.make_room_for(found)
        self.path, self.scheduler = path.absolute(), scheduler
        self._paths = layout.shard_paths(self.path, found)
        self._shards: dict[int, Shard] = {}
        self._cluster: Cluster | None = None
        self._lock, self._cluster_lock = threading.Lock(), threading.Lock()
        self._closed, self._progress = False, progress
        _catalogues.add(self)
        upgrade_shards(self._paths, progress)
        if found == 1 and scheduler is None:
            self.shard(0)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            while self._shards:
                self._shards.popitem()[1].close()
            if self._cluster:
                self._cluster.close()
                self._cluster = None

    def shard(self, number: int) -> Shard:
        """Opened on first use, so that a missing shard fails only what needs it."""
        with self._lock:
            if self._closed:
                raise UsageError(f"{self.path}: the index is closed")
            if number not in self._shards:
                self._shards[number] = Shard(self._paths[number], self._progress)
            self._shards[number].store.environment.check_process()
            return self._shards[number]

    def shards(self) -> list[Shard]:
        return [self.shard(number) for number in range(len(self._paths))]

    def shard_of(self, track_id: str) -> Shard:
        return self.shard(layout.shard_of(checked_id(track_id), len(self._paths)))

    def count(self) -> int:
        return sum(shard.count() for shard in self.shards())

    def info(self) -> IndexInfo:
        counts = [shard.count() for shard in self.shards()]
        with layout.storage_errors(self.path):
            size = sum((path / DATA_FILE).stat().st_size for path in self._paths)
        return IndexInfo(
            tracks=sum(counts),
            format_version=layout.FORMAT_VERSION,
            shards=len(counts),
            model=parameters_digest(),
            prefilter=vectors.structure_for(max(counts)),
            size_bytes=size,
        )

    def put(self, tracks: Sequence[StoredTrack]) -> int:
        """Commit to each shard in turn, and return how many ids were new."""
        placed = defaultdict(list)
        for stored in tracks:
            placed[self.shard_of(stored.track.id)].append(stored)
        added = 0
        for shard, some in placed.items():
            added += shard.put(some)
            shard.prefilter.maintain()
        return added

    def remove(self, ids: Iterable[str]) -> list[str]:
        """The ids that were there, in the order given."""
        wanted = list(dict.fromkeys(ids))
        placed = defaultdict(list)
        for track_id in wanted:
            placed[self.shard_of(track_id)].append(track_id)
        removed = set()
        for shard, some in placed.items():
            removed.update(shard.remove(some))
            shard.prefilter.maintain()
        return [track_id for track_id in wanted if track_id in removed]

    def holds(self, track_id: str) -> bool:
        with self.shard_of(track_id).store.read() as snapshot:
            return snapshot.serial_of(track_id) is not None

    def stored(self, track_id: str, *, with_features: bool) -> StoredTrack:
        with self.shard_of(track_id).store.read() as snapshot:
            serial = snapshot.serial_of(track_id)
            if serial is None:
                raise UnknownTrackError(f"{track_id}: no track has this id")
            try:
                features = snapshot.features(serial) if with_features else None
                return StoredTrack(snapshot.track(serial), features)
            except DamagedRecordError as error:
                raise DamagedRecordError(f"{track_id}: {error}") from None

    def track(self, track_id: str) -> Track:
        return self.stored(track_id, with_features=False).track.public()

    def features(self, track_id: str) -> Features:
        features = self.stored(track_id, with_features=True).features
        assert features
        return features

    def tracks(self, after: Position = (0, 0)) -> Iterator[tuple[Position, Track]]:
        """Each track, and the position to go on from. One with a damaged record has only its id."""
        for number in range(after[0], len(self._paths)):
            shard = self.shard(number)
            for page in shard.pages(after[1] if number == after[0] else 0):
                listed = []
                with shard.store.read() as snapshot:
                    for serial in filter(lambda serial: snapshot.raw("tracks", serial), page):
                        try:
                            track = snapshot.track(serial).public()
                        except DamagedRecordError:
                            track = Track(
                                id=snapshot.name(serial), path=None, duration=0, metadata={}
                            )
                        listed.append(((number, serial), track))
                yield from listed

    def query(
        self, query: Features, name: str, options: QueryOptions, cancelled: Cancelled = never
    ) -> QueryResult:
        """Distances do not depend on the catalogue, so merging the shards' best is exact."""
        task = partial(search, query, options)
        answers, lost = self.on_shards(task, cancelled, allow_partial=options.allow_partial)
        # Shards are of nearly one size, so the missing ones can still count for significance.
        tracks = round(sum(answer.tracks for answer in answers) * len(self._paths) / len(answers))
        background = Background.of(answer.sample for answer in answers)
        threshold = options.threshold or default_threshold(tracks)
        hits = [hit for answer in answers for hit in answer.hits]
        hits.sort(key=lambda hit: (hit.evidence.distance, hit.id))
        matches = [
            Match(
                **vars(judged(evidence, tracks, threshold, background)),
                rank=rank,
                id=track_id,
                metadata=metadata,
            )
            for rank, (track_id, metadata, evidence) in enumerate(hits[: options.top], 1)
        ]
        return QueryResult(
            query=name,
            method=options.method,
            tracks=tracks,
            threshold=threshold,
            matches=matches,
            partial=bool(lost),
            warnings=query.warnings(name)
            + lost
            + [text for one in answers for text in one.warnings],
        )

    def on_shards(
        self, task: ShardTask[_Result], cancelled: Cancelled = never, *, allow_partial: bool = False
    ) -> tuple[list[_Result], list[str]]:
        """Run `task` on every shard, here or on the cluster: its results, and what was lost."""
        outcomes: list[_Result | CoverIndexError] = []
        if self.scheduler is not None:
            jobs = [(path, task) for path in self._paths]
            outcomes = self._connect(self.scheduler).run_pinned(_run_on_worker, jobs, cancelled)
        else:
            for number in range(len(self._paths)):
                try:
                    outcomes.append(task(self.shard(number).prefilter, cancelled))
                except StoreError as error:
                    outcomes.append(error)
        results = [outcome for outcome in outcomes if not isinstance(outcome, CoverIndexError)]
        lost = [
            f"shard {number} cannot be searched: {outcome}"
            for number, outcome in enumerate(outcomes)
            if isinstance(outcome, CoverIndexError)
        ]
        if lost and not (results and allow_partial):
            raise StoreError(lost[0] if len(outcomes) > 1 else str(outcomes[0]))
        return results, lost

    def _connect(self, scheduler: str) -> Cluster:
        """A scheduler that was lost may be back."""
        with self._cluster_lock:
            if self._cluster and not self._cluster.connected:
                self._cluster.close()
                self._cluster = None
            self._cluster = self._cluster or Cluster(scheduler)
            return self._cluster


_catalogues: weakref.WeakSet[Catalogue] = weakref.WeakSet()


def _mend_forked_child() -> None:
    for catalogue in _catalogues:
        catalogue._lock, catalogue._cluster_lock = threading.Lock(), threading.Lock()
        catalogue._cluster = None
    faiss.omp_set_num_threads(1)  # With more, OpenMP would wait for the parent's threads.


after_fork(_mend_forked_child)

_kept_open: dict[Path, Shard] = {}
_kept_open_lock = threading.Lock()


def _run_on_worker(job: tuple[Path, ShardTask[_Result]]) -> _Result:
    path, task = job
    with _kept_open_lock:
        if path in _kept_open and _kept_open[path].store.environment.is_replaced():
            _kept_open.pop(path).close()
        if path not in _kept_open:
            layout.make_room_for(1)
            upgrade_shards([path])  # The worker may have a copy of its own.
            _kept_open[path] = Shard(path)
        shard = _kept_open[path]
    with within_worker_memory(_release_pages):
        return task(shard.prefilter, never)


def _release_pages() -> None:
    with _kept_open_lock:
        for shard in _kept_open.values():
            shard.store.environment.release_pages()
