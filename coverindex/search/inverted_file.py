"""Segment vectors in a FAISS inverted file, and the votes that a query's probes cast through it.

A vector is filed in whichever of its 12 turns lies nearest to a cell, so one file serves every key.
Its FAISS id packs its track's row, that turn, and its commonness.
"""

from typing import Any

import faiss
import numpy as np
from numpy.typing import NDArray

from coverindex.distance.similarity import ALLOWANCE
from coverindex.features.frames import unit_length
from coverindex.features.model import shipped_model
from coverindex.features.segments import KEPT, SIZE, Probes, Segments, decoded, turned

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


def vote(index: Any, probes: Probes) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Rows, each once for every key in which it was hit, and the sum of its squared margins."""
    cells, turns, each = probes.cells.reshape(-1, 1), probes.turns.ravel(), probes.cells.shape[1]
    queries = turned(probes.vectors.repeat(each, axis=0), turns)
    to_cells = np.einsum("ij,ij->i", queries, index.quantizer.reconstruct_batch(cells[:, 0]))
    cosines, ids = index.search_preassigned(queries, _HITS_A_CELL, cells, to_cells[:, None])
    commonness = (ids % 256 / 255 + probes.commonness.repeat(each)[:, None]) / 2
    margins = cosines - commonness + ALLOWANCE
    ballots = ids // (12 * 256) * 12 + (turns[:, None] - ids // 256) % 12
    counted = (ids >= 0) & (margins > 0)
    named, places = np.unique(ballots[counted], return_inverse=True)
    return named // 12, np.bincount(places, margins[counted] ** 2).astype(np.float64)
