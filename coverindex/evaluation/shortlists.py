"""Distances as a user's query gets them: through a temporary index and its whole cascade."""

import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Self

import numpy as np

from coverindex.evaluation.cache import SEARCH_CODE, Cache, code_version, key_of
from coverindex.evaluation.corpus import AnalysedEntry, Corpus
from coverindex.evaluation.matrices import Matrix
from coverindex.index.catalogue import Catalogue
from coverindex.index.ingest import new_track
from coverindex.index.shard import Shard
from coverindex.methods.front_ends.kinds import ANALYSIS, NamedArrays, to_features
from coverindex.options import QueryOptions
from coverindex.parallel.threads import Progress
from coverindex.search.cascade import trace_search
from coverindex.storage.records import TrackRecord

_BATCH = 1024


class Pipeline:
    """The index is built only when some query is not in the cache."""

    def __init__(self, corpus: Corpus, length: int, cache: Cache) -> None:
        self._queries = [corpus.tracks[place] for place in corpus.queries]
        self._targets = [corpus.tracks[place] for place in corpus.targets]
        self._columns = {track.id: column for column, track in enumerate(self._targets)}
        self._length, self._cache = length, cache
        contents = [(track.id, track.key) for track in self._targets]
        self._key = key_of(code_version(SEARCH_CODE), length, contents)
        self._stack = ExitStack()
        self._shard: Shard | None = None
        self._warm: set[str] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def matrix(self, method: str, progress: Progress | None = None) -> Matrix:
        """One of the engine's methods. What the cascade drops stays infinite."""
        shape = len(self._queries), len(self._targets)
        places = np.full(shape, np.inf)
        matrix = Matrix(np.full(shape, np.inf), shortlisted=places)
        for row, query in enumerate(self._queries):
            if progress:
                progress(row, len(self._queries))
            key = key_of(self._key, method, query.id, query.key)
            if not (found := self._cache.get(key)):
                found = self._search(query, method)
                self._cache.put(key, found)
            places[row, found["shortlist"]] = np.arange(len(found["shortlist"]))
            matrix.distances[row, found["ranked"]] = found["distances"]
            matrix.seconds += float(found["seconds"])
            matrix.pairs += len(found["shortlist"])
        return matrix

    def _search(self, query: AnalysedEntry, method: str) -> NamedArrays:
        own = query.labelled.is_target  # One more place, since the query will find itself.
        options = QueryOptions(self._length + own, method, self._length + own)
        shard, features = self._open(), to_features(query.arrays[ANALYSIS])
        if method not in self._warm:  # Loading kernels is no part of a query's cost.
            self._warm.add(method)
            trace_search(shard.prefilter, features, options)
        started = time.process_time()
        names, distances = trace_search(shard.prefilter, features, options)
        seconds = time.process_time() - started
        shortlist = [name for name in names if name != query.id][: self._length]
        kept = set(shortlist)
        ranked = [name for name in distances if name in kept]
        return {
            "shortlist": np.array([self._columns[name] for name in shortlist], np.intp),
            "ranked": np.array([self._columns[name] for name in ranked], np.intp),
            "distances": np.array([distances[name] for name in ranked]),
            "seconds": np.array(seconds),
        }

    def _open(self) -> Shard:
        if self._shard is None:
            folder = self._stack.enter_context(tempfile.TemporaryDirectory(prefix="coverindex-"))
            catalogue = Catalogue(Path(folder, "index"), create=True)
            self._stack.enter_context(closing(catalogue))
            for start in range(0, len(self._targets), _BATCH):
                some = self._targets[start : start + _BATCH]
                catalogue.put(
                    [new_track(TrackRecord(t.id), to_features(t.arrays[ANALYSIS])) for t in some]
                )
            self._shard = catalogue.shard(0)
        return self._shard
