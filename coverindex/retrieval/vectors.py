"""The vectors of many tracks in FAISS, their form on disk, and the tracks that they propose."""

import hashlib
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import faiss
import numpy as np
from numpy.typing import NDArray

from coverindex.features.embedding import VECTOR_SIZE, stored_vector
from coverindex.features.frames import Floats
from coverindex.features.model import Model
from coverindex.features.summary import Summary
from coverindex.kernels import ordered_kernel
from coverindex.parallel.threads import map_on_threads
from coverindex.parameters import SearchParameters
from coverindex.platform.machine import tame_openmp
from coverindex.retrieval.inverted_file import (
    SUBVECTORS,
    add_segments,
    new_inverted_file,
    search_lists,
    tally,
)
from coverindex.retrieval.query import PreparedQuery
from coverindex.retrieval.rescoring import EVERY_KEY, KeySets
from coverindex.retrieval.selection import Selection

Serials = NDArray[np.int64]
# What FAISS found: serials, the transpositions in which it found them, and scores.
_Hits = tuple[Serials, KeySets, Floats]

_EMBEDDINGS = f"PQ{VECTOR_SIZE // 2}x4fs"  # 96 bytes a track, scanned in SIMD registers.
EXACT = "Flat"
COMPRESSED = f"{_EMBEDDINGS} + IVF,PQ{SUBVECTORS}x4fsr"
COMPRESS_FROM = 2000  # A query scores more tracks than this exactly in any case.
TRAINING_VECTORS = 4096
_PARTS = 4  # In which the query vectors are searched, so that the cores share the work.
_HEAD = struct.Struct("<qq?")  # The last serial covered, the number of tracks, compressed or not.


def structure_for(tracks: int) -> str:
    return COMPRESSED if tracks >= COMPRESS_FROM else EXACT


def embedding_vectors(summaries: dict[int, Summary]) -> Floats:
    """Return each track's chord profile and 2D-FFT vector."""
    return np.array([stored_vector(one.embedding, one.keys) for one in summaries.values()])


@dataclass(frozen=True)
class VectorSet:
    """Covers the tracks up to serial `upto`, a row for each. Any thread may search it.

    `indexes` holds their embeddings and their segments. A small set has neither, and proposes
    all its tracks.
    """

    indexes: tuple[faiss.Index, ...]
    serials: Serials
    digests: NDArray[np.uint32]
    upto: int

    @classmethod
    def empty(cls, model: Model, training: Floats | None = None) -> "VectorSet":
        """Return one that is compressed if there are embeddings to train on, or else exact."""
        tame_openmp(faiss.omp_set_num_threads)
        indexes: tuple[faiss.Index, ...] = ()
        if training is not None:
            embeddings = faiss.index_factory(VECTOR_SIZE, _EMBEDDINGS, faiss.METRIC_INNER_PRODUCT)
            embeddings.train(training)
            indexes = embeddings, new_inverted_file(model)
        return cls(indexes, np.zeros(0, np.int64), np.zeros(0, np.uint32), 0)

    def empty_tail(self, model: Model) -> "VectorSet":
        """Return a set for the tracks that come after these."""
        indexes = (faiss.IndexFlatIP(VECTOR_SIZE), new_inverted_file(model)) if self.indexes else ()
        return replace(VectorSet.empty(model), indexes=indexes, upto=self.upto)

    @classmethod
    def load(cls, path: Path, digest: str) -> "VectorSet | None":
        """Return None unless the file is exactly what was saved: FAISS trusts whatever it reads."""
        tame_openmp(faiss.omp_set_num_threads)
        try:
            with open(path, "rb") as file:
                if hashlib.file_digest(file, "sha256").hexdigest() != digest:
                    return None
                file.seek(0)
                upto, count, compressed = _HEAD.unpack(file.read(_HEAD.size))
                serials = np.frombuffer(file.read(8 * count), "<i8")
                digests = np.frombuffer(file.read(4 * count), "<u4")
                reader = faiss.PyCallbackIOReader(file.read)  # type: ignore[attr-defined]
                indexes = tuple(faiss.read_index(reader) for _ in range(2 * compressed))
                return cls(indexes, serials, digests, upto)
        except (OSError, RuntimeError):  # RuntimeError: a FAISS that cannot read another's file.
            return None

    @property
    def structure(self) -> str:
        return COMPRESSED if self.indexes else EXACT

    def serialise(self) -> list[bytes]:
        parts = [_HEAD.pack(self.upto, len(self.serials), bool(self.indexes))]
        parts += [self.serials.astype("<i8").tobytes(), self.digests.astype("<u4").tobytes()]
        for index in self.indexes:
            faiss.write_index(index, faiss.PyCallbackIOWriter(parts.append))  # type: ignore[attr-defined]
        return parts

    def copy(self) -> "VectorSet":
        copies = (faiss.deserialize_index(faiss.serialize_index(one)) for one in self.indexes)
        return replace(self, indexes=tuple(copies))

    def extended(self, batches: Iterable[dict[int, Summary]], upto: int) -> "VectorSet":
        """Return it with more tracks. The result takes over the indexes, so nobody may use this."""
        tame_openmp(faiss.omp_set_num_threads)
        serials, digests = [self.serials], [self.digests]
        for batch in batches:
            if self.indexes:
                embeddings, segments = self.indexes
                add_segments(segments, embeddings.ntotal, [one.segments for one in batch.values()])
                embeddings.add(embedding_vectors(batch))
            serials.append(np.array(list(batch), np.int64))
            digests.append(np.array([one.digest for one in batch.values()], np.uint32))
        return VectorSet(self.indexes, np.concatenate(serials), np.concatenate(digests), upto)

    def by_embedding(self, query: PreparedQuery, count: int) -> _Hits:
        """Return the best `count` for each of the query's embeddings, together and in no order."""
        scores, rows = self.indexes[0].search(query.embeddings, min(count, len(self.serials)))
        serials = self.serials[rows[rows >= 0]]
        return serials, np.zeros_like(serials), scores[rows >= 0]

    def by_votes(self, searched: Iterable[Any]) -> _Hits:
        """Return each track once for every transposition that `search_lists` found it in."""
        voted, sums = tally(*map(np.concatenate, zip(*searched, strict=True)))
        return self.serials[voted // 12], 1 << voted % 12, sums


def propose(
    sets: Sequence[VectorSet],
    selection: Selection,
    query: PreparedQuery,
    count: int,
    parameters: SearchParameters,
) -> dict[int, int]:
    """Return about `count` selected serials that deserve rescoring, or all, with the keys to try.

    Some may have been removed.
    """
    sets = [one for one in sets if len(one.serials)]
    if selection.count <= count or not sets or not sets[0].indexes:
        selected = (one.serials[selection.allows(one.serials)] for one in sets)
        return {serial: EVERY_KEY for some in selected for serial in some.tolist()}
    # FAISS knows nothing of the filter, so it is asked for more, and the others are dropped.
    more = min(1 / selection.share, parameters.max_overfetch)
    step, hits = -(-len(query.segments.vectors) // _PARTS), int(more * parameters.hits_per_centroid)
    parts = [slice(first, first + step) for first in range(0, len(query.segments.vectors), step)]
    # The query has nine embeddings, whose answers overlap.
    searches: list[Callable[[], Any]] = [
        partial(one.by_embedding, query, int(more * count) // 4 + 1)
        for one in sets
        if parameters.segment_share < 1
    ]
    overall = len(searches)
    searches += [
        partial(search_lists, one.indexes[1], query, hits, part) for one in sets for part in parts
    ]
    found = iter(map_on_threads(_on_one_thread, searches))
    by_embedding = list(islice(found, overall))
    voted, keys = _best_first([one.by_votes(islice(found, len(parts))) for one in sets], selection)
    near = _best_first(by_embedding, selection)[0] if by_embedding else voted
    chosen = choose_proposals(voted, keys, near, int(parameters.segment_share * count), count)
    return dict(zip(*chosen.tolist(), strict=True))


def _best_first(found: list[_Hits], selection: Selection) -> tuple[Serials, KeySets]:
    serials, keys, scores = map(np.concatenate, zip(*found, strict=True))
    allowed = np.flatnonzero(selection.allows(serials))
    order = allowed[np.argsort(-scores[allowed])]
    return serials[order], keys[order]


@ordered_kernel
def choose_proposals(
    voted: Serials, keys: KeySets, near: Serials, share: int, count: int
) -> Serials:
    """Return `(2, chosen)`: `count` different serials, and the `keys` in which each got votes.

    The first `share` are of `voted`. The rest are of `near`, as far as that goes.
    """
    chosen, places = np.zeros((2, count), np.int64), {np.int64(-1): 0}
    for serials, limit in (voted, share), (near, count), (voted, count):
        for serial in serials:
            if len(places) > limit:
                break
            if serial not in places:
                chosen[0, len(places) - 1], places[serial] = serial, len(places) - 1
    for place in range(len(voted)):
        if voted[place] in places:
            chosen[1, places[voted[place]]] |= keys[place]
    return chosen[:, : len(places) - 1]


def in_digest_order(sets: Sequence[VectorSet], selection: Selection) -> Iterator[tuple[int, int]]:
    """Yield each selected track's digest and serial, lowest first, sorting only a few at a time."""
    above, limit = -1, (256 << 32) // max(256, selection.count)
    while above < 1 << 32:
        pairs: list[tuple[int, int]] = []
        for one in sets:
            rows = np.flatnonzero(one.digests <= min(limit, (1 << 32) - 1))
            rows = rows[selection.allows(one.serials[rows])]
            pairs += zip(one.digests[rows].tolist(), one.serials[rows].tolist(), strict=True)
        yield from sorted(pair for pair in pairs if pair[0] > above)
        above, limit = limit, 4 * limit


def _on_one_thread(search: Callable[[], Any]) -> Any:
    faiss.omp_set_num_threads(1)  # For this thread: OpenMP's would spin through stage two.
    return search()
