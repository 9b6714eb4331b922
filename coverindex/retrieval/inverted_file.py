"""Segment vectors in a FAISS inverted file, and the votes that a query's vectors cast through it.

A vector is stored in the transposition that lies nearest to a centroid, so one file serves every
key. Its FAISS id packs its track's row, that transposition, and its hubness.
"""

from typing import Any

import faiss
import numpy as np
from numpy.typing import NDArray

from coverindex.features.frames import Floats, unit_length
from coverindex.features.model import Model
from coverindex.features.segments import KEPT, SIZE, Segments, decoded, transposed
from coverindex.kernels import ordered_kernel
from coverindex.retrieval.query import PreparedQuery

SUBVECTORS = 64  # Of 4 bits each: with its id, a vector takes 40 bytes.
CENTROID_LENGTH = 0.6  # About a vector's cosine with its centroid, which leaves least to encode.
_INDEXED = 16  # Of each `KEPT` segments: the best representatives.


def new_inverted_file(model: Model) -> faiss.Index:
    """Return an empty one. It needs no training: its centroids and codebook ship with the model."""
    structure = f"IVF{len(model.centroids)},PQ{SUBVECTORS}x4fsr"
    index: Any = faiss.index_factory(SIZE, structure, faiss.METRIC_INNER_PRODUCT)
    index.quantizer.add(CENTROID_LENGTH * unit_length(model.centroids))
    faiss.copy_array_to_vector(model.codebook, index.pq.centroids)
    index.is_trained = True
    return index


def add_segments(index: faiss.Index, first_row: int, tracks: list[Segments]) -> None:
    """Add the segments of tracks with consecutive rows."""
    chosen = [segments[: _INDEXED * -(-len(segments) // KEPT)] for segments in tracks]
    rows = np.repeat(first_row + np.arange(len(chosen)), [len(some) for some in chosen])
    segments = np.frombuffer(b"".join(some.tobytes() for some in chosen), chosen[0].dtype)
    ids = (rows * 12 + segments["transposition"] % 12) * 256 + segments["hubness"]
    index.add_with_ids(transposed(decoded(segments), segments["transposition"]), ids)


def search_lists(
    index: Any, query: PreparedQuery, hits: int, part: slice
) -> tuple[Floats, NDArray[np.int64], NDArray[np.intp], Floats]:
    """Take `hits` segments from each list that is near one of a `part` of the query's vectors.

    Returns a row for each list that was searched, in the arrays that `tally` takes.
    """
    segments, each = query.segments, query.segments.centroids.shape[1]
    lists, moved = segments.centroids[part].reshape(-1, 1), segments.transpositions[part].ravel()
    vectors = transposed(segments.vectors[part].repeat(each, axis=0), moved)
    to_centroids = np.einsum("ij,ij->i", vectors, index.quantizer.reconstruct_batch(lists[:, 0]))
    cosines, ids = index.search_preassigned(vectors, hits, lists, to_centroids[:, None])
    return cosines, ids, moved, query.offsets[: len(segments.vectors)][part].repeat(each)


@ordered_kernel
def tally(
    cosines: Floats, ids: NDArray[np.int64], transpositions: NDArray[np.intp], offsets: Floats
) -> tuple[NDArray[np.int64], Floats]:
    """Add up FAISS's hits, `(searches, hits)`, as votes for a track in a transposition.

    Returns each `12 * row + transposition` that was hit, and its sum of squared similarities.
    """
    size = 1 << int(np.log2(2 * ids.size + 1))  # A hash table, which is never full.
    keys, sums = np.full(size, -1), np.zeros(size, np.float32)
    for search, hit in np.ndindex(ids.shape):
        stored, hubness = ids[search, hit] >> 8, ids[search, hit] & 255
        similarity = cosines[search, hit] - hubness * (0.5 / 255) + offsets[search]
        if stored >= 0 and similarity > 0:
            key = stored // 12 * 12 + (transpositions[search] - stored) % 12
            slot = key * 7919 & size - 1
            while keys[slot] != -1 and keys[slot] != key:
                slot = slot + 1 & size - 1
            keys[slot], sums[slot] = key, sums[slot] + similarity * similarity
    used = np.flatnonzero(sums)
    return keys[used], sums[used]
