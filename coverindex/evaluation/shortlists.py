"""Distances as a user's query gets them: through a temporary index and its whole cascade."""

import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from coverindex.evaluation.cache import SEARCH_CODE, code_version, key_of
from coverindex.evaluation.corpus import AnalysedEntry, Corpus, Resources
from coverindex.evaluation.matrices import Matrix, compute_matrices
from coverindex.evaluation.metrics import standardise_targets
from coverindex.index.catalogue import Catalogue
from coverindex.index.ingest import new_track
from coverindex.methods.front_ends.kinds import ANALYSIS, NamedArrays, to_features
from coverindex.methods.registry import Method
from coverindex.options import QueryOptions
from coverindex.parallel.threads import Progress
from coverindex.retrieval.query import Query
from coverindex.retrieval.search import Search
from coverindex.storage.records import TrackRecord

_BATCH = 1024


class Pipeline:
    """The index is built only when some query is not in the cache."""

    def __init__(self, corpus: Corpus, length: int, resources: Resources) -> None:
        self._queries = [corpus.tracks[position] for position in corpus.queries]
        self._targets = [corpus.tracks[position] for position in corpus.targets]
        self._columns = {track.id: column for column, track in enumerate(self._targets)}
        self._corpus, self._length, self._resources = corpus, length, resources
        contents = [(track.id, track.key) for track in self._targets]
        self._key = key_of(code_version(SEARCH_CODE), length, contents)
        self._stack = ExitStack()
        self._catalogue: Catalogue | None = None
        self._warm: set[str] = set()

    def close(self) -> None:
        self._stack.close()

    def matrix(self, method: Method, progress: Progress | None = None) -> Matrix:
        """Return the distances, which are infinite for the tracks that the search drops.

        A method that an index does not offer reranks the shortlist that `fused` would.
        """
        shape, name = (len(self._queries), len(self._targets)), method.engine_method or "fused"
        positions = np.full(shape, np.inf)
        matrix = Matrix(np.full(shape, np.inf))
        for row, query in enumerate(self._queries):
            if progress:
                progress(row, len(self._queries))
            key = key_of(self._key, name, query.id, query.key)
            if not (found := self._resources.cache.get(key)):
                found = self._search(query, name)
                self._resources.cache.put(key, found)
            positions[row, found["shortlist"]] = np.arange(len(found["shortlist"]))
            matrix.distances[row, found["ranked"]] = found["distances"]
            matrix.seconds += float(found["seconds"])
            matrix.pairs += len(found["shortlist"])
        if not method.engine_method:
            wanted = np.isfinite(matrix.distances)
            (matrix,) = compute_matrices(self._corpus, [method], wanted, self._resources, progress)
        elif method.normalise:
            matrix.distances = standardise_targets(matrix.distances)
        matrix.shortlisted = positions
        return matrix

    def _search(self, query: AnalysedEntry, method: str) -> NamedArrays:
        own = query.labelled.is_target  # One more place, since the query will find itself.
        options = QueryOptions(self._length + own, method, self._length + own)
        catalogue = self._open()

        def run(search: Search) -> tuple[list[str], dict[str, float]]:
            asked = Query(to_features(query.arrays[ANALYSIS]), catalogue.scorer)
            serials = list(search.shortlist(asked, options))
            distances = {one.id: one.distance for one in search.rank(asked, serials, options)}
            return [search.snapshot.name(serial) for serial in serials], distances

        if method not in self._warm:  # Loading kernels is no part of a query's cost.
            self._warm.add(method)
            catalogue.on_shards(run)
        started = time.process_time()
        [(names, distances)] = catalogue.on_shards(run).found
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

    def _open(self) -> Catalogue:
        if self._catalogue is None:
            folder = self._stack.enter_context(tempfile.TemporaryDirectory(prefix="coverindex-"))
            catalogue = Catalogue(Path(folder, "index"), create=True)
            self._stack.enter_context(closing(catalogue))
            for start in range(0, len(self._targets), _BATCH):
                some = self._targets[start : start + _BATCH]
                catalogue.put(
                    [new_track(TrackRecord(t.id), to_features(t.arrays[ANALYSIS])) for t in some]
                )
            self._catalogue = catalogue
        return self._catalogue
