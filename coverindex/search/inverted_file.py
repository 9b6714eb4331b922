"""Segment vectors in a FAISS inverted file, and the votes that a query's probes cast through it.

A vector is filed in whichever of its 12 turns lies nearest to a cell, so one file serves every key.
Its FAISS id packs its track's row, that turn, and its commonness.
"""

from typing import Any, NamedTuple

import faiss
import numpy as np
from numpy.typing import NDArray

from coverindex.distance.similarity import ALLOWANCE
from coverindex.features.frames import Floats, unit_length
from coverindex.features.model import shipped_model
from coverindex.features.segments import KEPT, SIZE, Probes, Segments, decoded, turned
from coverindex.kernels import ordered_kernel

SUBVECTORS = 64  # Of 4 bits each: with its id, a vector takes 40 bytes.
CELL_LENGTH = 0.6  # About a vector's cosine with its cell, which leaves the least to encode.
_FILED = 16  # Of each `KEPT` segments: the most telling ones.
_HITS_A_CELL = 80


def new_inverted_file() -> faiss.Index:
    """An empty one. It needs no training: its cells and codebook ship with the model."""
    model = shipped_model()
    structure = f"IVF{len(model.cells)},PQ{SUBVECTORS}x4fsr"
    index: Any = faiss.index_factory(SIZE, structure, faiss.METRIC_INNER_PRODUCT)
    index.quantizer.add(CELL_LENGTH * unit_length(model.cells))
    faiss.copy_array_to_vector(model.codebook, index.pq.centroids)
    index.is_trained = True
    return index


def file_segments(index: faiss.Index, first_row: int, tracks: list[Segments]) -> None:
    """Add the segments of tracks with consecutive rows."""
    chosen = [segments[: _FILED * -(-len(segments) // KEPT)] for segments in tracks]
    rows = np.repeat(first_row + np.arange(len(chosen)), [len(some) for some in chosen])
    segments = np.frombuffer(b"".join(some.tobytes() for some in chosen), chosen[0].dtype)
    ids = (rows * 12 + segments["turn"] % 12) * 256 + segments["commonness"]
    index.add_with_ids(turned(decoded(segments), segments["turn"]), ids)


class Votes(NamedTuple):
    """`rows`, each once for every key in which it was hit, with the sum of its squared margins."""

    rows: NDArray[np.int64]
    keys: NDArray[np.int64]
    sums: NDArray[np.floating]


def vote(index: Any, probes: Probes) -> Votes:
    """Search each probe's nearest cells, and add up the hits by track and key."""
    cells, turns, each = probes.cells.reshape(-1, 1), probes.turns.ravel(), probes.cells.shape[1]
    queries = turned(probes.vectors.repeat(each, axis=0), turns)
    to_cells = np.einsum("ij,ij->i", queries, index.quantizer.reconstruct_batch(cells[:, 0]))
    cosines, ids = index.search_preassigned(queries, _HITS_A_CELL, cells, to_cells[:, None])
    ballots, sums = tally(cosines, ids, turns, probes.commonness.repeat(each))
    return Votes(ballots // 12, ballots % 12, sums)


@ordered_kernel
def tally(
    cosines: Floats, ids: NDArray[np.int64], turns: NDArray[np.intp], commonness: Floats
) -> tuple[NDArray[np.int64], Floats]:
    """Each `12 * row + key` among the hits `(searches, hits)`, and its sum of squared margins."""
    ballots, sums = np.full(2 * ids.size + 1, -1), np.zeros(2 * ids.size + 1, np.float32)
    for search, hit in np.ndindex(ids.shape):
        filed, usual = divmod(ids[search, hit], 256)
        margin = cosines[search, hit] - (usual / 255 + commonness[search]) / 2 + ALLOWANCE
        if filed >= 0 and margin > 0:
            ballot = filed // 12 * 12 + (turns[search] - filed) % 12
            slot = ballot * 7919 % len(ballots)  # A hash table, at most half full.
            while ballots[slot] != -1 and ballots[slot] != ballot:
                slot = (slot + 1) % len(ballots)
            ballots[slot], sums[slot] = ballot, sums[slot] + margin * margin
    used = np.flatnonzero(sums)
    return ballots[used], sums[used]
