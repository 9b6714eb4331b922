"""An index's shards as one whole: where tracks go, and how answers are merged."""

import threading
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Generic, TypeVar

import faiss

from coverindex.errors import CoverIndexError, StoreError, UnknownTrackError, UsageError
from coverindex.features.model import parameters_digest
from coverindex.features.windows import Features
from coverindex.filters import Conditions
from coverindex.index.migration import REVIEW_FOLDER, migrate_review
from coverindex.index.shard import Shard, create_index, upgrade_shards
from coverindex.options import QueryOptions, check_count, checked_id
from coverindex.parallel.cluster import Cluster, within_worker_memory
from coverindex.parallel.threads import Cancelled, Progress, never
from coverindex.parameters import QUERY_RULE, SearchParameters
from coverindex.platform.processes import after_fork
from coverindex.results import IndexInfo, Match, QueryResult, Track
from coverindex.retrieval import vectors
from coverindex.retrieval.query import Query
from coverindex.retrieval.search import Search, find_decided, find_matches, find_sample, rank_key
from coverindex.scoring.scorer import Scorer
from coverindex.scoring.verdict import Null, Threshold, decide
from coverindex.storage import layout
from coverindex.storage.decisions import DecisionLog, decided_on
from coverindex.storage.environment import DATA_FILE
from coverindex.storage.records import DamagedRecordError
from coverindex.storage.store import StoredTrack

# A place in the listing of tracks: a shard, and the last serial listed from it.
Position = tuple[int, int]
_Result = TypeVar("_Result")
_SPARE = 4  # Matches beyond those asked for, so that folding a few copies needs no second search.
# What is asked of one shard. It may be pickled, to run where the shard is.
ShardTask = Callable[[Search], _Result]


@dataclass
class Answers(Generic[_Result]):
    """What a task `found` on each shard that answered, and the `tracks` that it stands for."""

    found: list[_Result]
    tracks: int
    warnings: list[str]
    partial: bool = False


class Catalogue:
    """The engine behind `Index`, the server and the evaluator. Threads may share one.

    To try other weights or parameters, set its `scorer` or its `search_parameters`.
    """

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
        self.scorer, self.search_parameters = Scorer(), SearchParameters()
        self._paths = layout.shard_paths(self.path, found)
        self._shards: dict[int, Shard] = {}
        self._cluster: Cluster | None = None
        self._lock, self._cluster_lock = threading.Lock(), threading.Lock()
        self._closed, self._progress = False, progress
        _catalogues.add(self)
        upgrade_shards(self._paths, progress)
        if found == 1 and scheduler is None:
            self.shard(0)
        migrate_review(self.path / REVIEW_FOLDER, self.decisions)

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

    @property
    def shard_count(self) -> int:
        return len(self._paths)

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
        markers = filter(None, map(layout.read_marker, self._paths))
        return IndexInfo(
            tracks=sum(counts),
            format_version=max(marker.format_version for marker in markers),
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

    def decisions(self) -> DecisionLog:
        """What people have decided. The first shard holds it for the whole index."""
        return DecisionLog(self.shard(0).store)

    def decided_on(
        self, digest: str, cancelled: Cancelled = never, *, allow_partial: bool = False
    ) -> dict[str, bool]:
        """Return by digest the recordings that are confirmed (True) or rejected as versions of one.

        It is empty if the first shard is lost and may be, which the search that follows reports.
        """
        if self.scheduler is not None:
            task = partial(find_decided, digest)
            return self.on_shards(task, cancelled, allow_partial=allow_partial).found[0]
        with suppress(StoreError), self.shard(0).store.read() as snapshot:
            return decided_on(snapshot, digest)
        return {}

    def query(
        self, features: Features, name: str, options: QueryOptions, cancelled: Cancelled = never
    ) -> QueryResult:
        """Rank the tracks for a recording that is called `name`, and decide on each."""
        decided = self.decided_on(
            features.analysis.digest, cancelled, allow_partial=options.allow_partial
        )
        query = Query(features, self.scorer, self.search_parameters, decided=decided)
        asked = replace(options, top=options.top + _SPARE * options.fold_copies)
        while True:
            task = partial(find_matches, query, asked)
            answers = self.on_shards(
                task, cancelled, allow_partial=options.allow_partial, where=options.where
            )
            # Distances do not depend on the catalogue, so merging the shards' best is exact.
            found = [match for matches, _ in answers.found for match in matches]
            found = sorted(found, key=rank_key)[: asked.top]
            matches = _folded(found) if options.fold_copies else found
            folded = len(found) - len(matches)
            if folded <= asked.top - options.top:
                break
            asked = _with_room(options, 4 * folded)
        null = Null.fitted(self.scorer, [sample for _, sample in answers.found])
        threshold = Threshold.of(QUERY_RULE, answers.tracks, options.threshold)
        return QueryResult(
            query=name,
            method=options.method,
            tracks=answers.tracks,
            threshold=threshold.e_value,
            matches=[
                decide(replace(match, rank=rank), null, threshold)
                for rank, match in enumerate(matches[: options.top], 1)
            ],
            where=list(options.where),
            partial=answers.partial,
            warnings=features.warnings(name) + answers.warnings,
        )

    def null_for(
        self,
        features: Features,
        cancelled: Cancelled = never,
        *,
        allow_partial: bool = False,
        where: Conditions = (),
    ) -> Null:
        """Fit the null distribution to a recording's scores against a sample of the tracks."""
        task = partial(find_sample, Query(features, self.scorer))
        samples = self.on_shards(task, cancelled, allow_partial=allow_partial, where=where).found
        return Null.fitted(self.scorer, samples)

    def on_shards(
        self,
        task: ShardTask[_Result],
        cancelled: Cancelled = never,
        *,
        allow_partial: bool = False,
        where: Conditions = (),
    ) -> Answers[_Result]:
        """Run `task` on every shard, here or on the cluster, among the tracks that pass `where`."""
        outcomes: list[Answers[_Result] | CoverIndexError] = []
        if self.scheduler is not None:
            jobs = [(path, task, where) for path in self._paths]
            outcomes = self._connect(self.scheduler).run_pinned(_run_on_worker, jobs, cancelled)
        else:
            for number in range(len(self._paths)):
                try:
                    outcomes.append(_run_task(task, where, self.shard(number), cancelled))
                except StoreError as error:
                    outcomes.append(error)
        answers = [outcome for outcome in outcomes if isinstance(outcome, Answers)]
        lost = [
            f"shard {number} cannot be searched: {outcome}"
            for number, outcome in enumerate(outcomes)
            if isinstance(outcome, CoverIndexError)
        ]
        if lost and not (answers and allow_partial):
            raise StoreError(lost[0] if len(outcomes) > 1 else str(outcomes[0]))
        notes = lost + [text for one in answers for text in one.warnings]
        if where and not any(one.tracks for one in answers):
            notes.append(f"no track has {', '.join(where)}")
        return Answers(
            [one.found[0] for one in answers],
            # Shards are of nearly one size, so the missing ones can still count for significance.
            round(sum(one.tracks for one in answers) * len(outcomes) / len(answers)),
            notes,
            bool(lost),
        )

    def _connect(self, scheduler: str) -> Cluster:
        """A scheduler that was lost may be back."""
        with self._cluster_lock:
            if self._cluster and not self._cluster.connected:
                self._cluster.close()
                self._cluster = None
            self._cluster = self._cluster or Cluster(scheduler)
            return self._cluster


def _with_room(options: QueryOptions, places: int) -> QueryOptions:
    """Return the options with more places for copies, in the answer and in the shortlist."""
    shortlist = None if options.exhaustive else options.shortlist_length + places
    return replace(options, top=options.top + places, shortlist=shortlist)


def _folded(matches: list[Match]) -> list[Match]:
    """Return the matches with the copies of the query as one, in the place of the best."""
    copies = [match.id for match in matches if match.same_recording and not match.rejected]
    folded = set(copies[1:])
    return [
        replace(match, copies=copies[1:]) if match.id in copies[:1] else match
        for match in matches
        if match.id not in folded
    ]


_catalogues: weakref.WeakSet[Catalogue] = weakref.WeakSet()


def _mend_forked_child() -> None:
    for catalogue in _catalogues:
        catalogue._lock, catalogue._cluster_lock = threading.Lock(), threading.Lock()
        catalogue._cluster = None
    faiss.omp_set_num_threads(1)  # With more, OpenMP would wait for the parent's threads.


after_fork(_mend_forked_child)

_kept_open: dict[Path, Shard] = {}
_kept_open_lock = threading.Lock()


def _run_task(
    task: ShardTask[_Result], where: Conditions, shard: Shard, cancelled: Cancelled
) -> Answers[_Result]:
    sets = shard.prefilter.refresh()
    with shard.store.read() as snapshot:
        selection = shard.selector.select(snapshot, where)
        search = Search(snapshot, sets, selection, shard.words, shard.sampled, cancelled)
        return Answers([task(search)], search.selection.count, sorted(search.warnings))


def _run_on_worker(job: tuple[Path, ShardTask[_Result], Conditions]) -> Answers[_Result]:
    path, task, where = job
    with _kept_open_lock:
        if path in _kept_open and _kept_open[path].store.environment.is_replaced():
            _kept_open.pop(path).close()
        if path not in _kept_open:
            layout.make_room_for(1)
            upgrade_shards([path])  # The worker may have a copy of its own.
            _kept_open[path] = Shard(path)
        shard = _kept_open[path]
    with within_worker_memory(_release_pages):
        return _run_task(task, where, shard, never)


def _release_pages() -> None:
    with _kept_open_lock:
        for shard in _kept_open.values():
            shard.store.environment.release_pages()
