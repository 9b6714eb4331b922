"""A query, and what stage one derives from it once for all shards."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coverindex.features.embedding import likely_keys, query_embeddings
from coverindex.features.frames import Floats
from coverindex.features.model import Model
from coverindex.features.normalised import normalise_chroma
from coverindex.features.products import Packed, as_columns, pack_rows
from coverindex.features.segments import (
    CODE_BYTES,
    STRIDE,
    all_transpositions,
    decoded,
    nearest_centroids,
    representatives,
    segment_vectors,
)
from coverindex.features.windows import Features, Window
from coverindex.parallel.threads import map_on_threads
from coverindex.parameters import QUERY_TEMPI, QUERY_VECTORS, SearchParameters
from coverindex.scoring.scorer import Scorer
from coverindex.scoring.similarity import embedding_variants


class QueryVectors(NamedTuple):
    """The segment vectors that a query searches with, a row for each in every array.

    `frames` says where each lies in the query, and `tempi` at which of `QUERY_TEMPI`. `centroids`
    is `(vectors, 8)`, nearest first, and `transpositions` bring a vector near them.
    """

    vectors: Floats
    frames: Floats
    tempi: NDArray[np.intp]
    hubness: Floats
    centroids: NDArray[np.intp]
    transpositions: NDArray[np.intp]


class PreparedQuery(NamedTuple):
    """One window of a query, in the forms in which FAISS and the kernels of rescoring read it."""

    segments: QueryVectors
    embeddings: Floats
    """What FAISS is asked for, besides the segments."""
    variants: NDArray[np.int8]
    """Its `embedding_variants`."""
    columns: Packed
    """The vectors in each transposition, as columns: `(12, 96, vectors rounded up to 16)`."""
    offsets: Floats
    """For each column: what is added to a cosine for the query's hubness. Spare ones have -1000."""
    at_tempo: Floats
    """`(tempi, columns)`: 1 where the column is at that tempo, and otherwise 0."""
    chroma: Floats
    """Coarse normalised chroma at each tempo, one after another, between the `chroma_edges`."""
    chroma_edges: NDArray[np.intp]


@dataclass(eq=False)
class Query:
    """A recording, with how it is searched for and scored.

    `decided` has the digests of the recordings that are confirmed (True) or rejected as versions.
    """

    features: Features
    scorer: Scorer
    parameters: SearchParameters = field(default_factory=SearchParameters)
    decided: dict[str, bool] = field(default_factory=dict)
    _prepared: list[PreparedQuery] = field(default_factory=list)

    def prepared(self) -> list[PreparedQuery]:
        """Return one for a song, and for a long recording as many as cover it with some overlap."""
        if not self._prepared:
            windows = self.features.windows()
            self._prepared = [self._prepare(window) for window in [*windows[:-1:3], windows[-1]]]
        return self._prepared

    def _prepare(self, window: Window) -> PreparedQuery:
        model, count, chroma = self.scorer.model, self.parameters.tempi, window.analysis.chroma
        if count:
            slowest_first = sorted(range(count), key=QUERY_TEMPI.__getitem__)  # It takes longest.
            found = map_on_threads(partial(_vectors_at_tempo, window, model), slowest_first)
            parts = sorted(found, key=lambda part: part.tempi[0])
        else:
            parts = [_query_vectors(decoded(window.segments), window.segment_frames, 0, model)]
        segments = QueryVectors(*map(np.concatenate, zip(*parts, strict=True)))
        transposed = all_transpositions(pack_rows(segments.vectors)).reshape(12, -1, CODE_BYTES)
        columns = np.array([as_columns(rows) for rows in transposed])
        used, offsets = len(segments.vectors), np.full(columns.shape[2], -1000, np.float32)
        offsets[:used] = self.scorer.alignment.maxsim_offset - segments.hubness / 2
        at_tempo = np.zeros((len(parts), len(offsets)), np.float32)
        at_tempo[segments.tempi, np.arange(used)] = 1
        step, embedding = self.parameters.rescoring.coarse_step, window.describe(model)[1]
        chromas = [normalise_chroma(chroma, step * tempo) for tempo in QUERY_TEMPI[: len(parts)]]
        return PreparedQuery(
            segments=segments,
            embeddings=query_embeddings(embedding, likely_keys(chroma)),
            variants=embedding_variants(embedding),
            columns=columns,
            offsets=offsets,
            at_tempo=at_tempo,
            chroma=np.hstack(chromas),
            chroma_edges=np.cumsum([0, *(one.shape[1] for one in chromas)]),
        )


def _vectors_at_tempo(window: Window, model: Model, tempo: int) -> QueryVectors:
    vectors = segment_vectors(window.analysis.chroma, model.query_network, QUERY_TEMPI[tempo])
    places = representatives(vectors, QUERY_VECTORS[tempo])
    frames = (places + 0.5) * STRIDE * QUERY_TEMPI[tempo]
    return _query_vectors(vectors[places], frames, tempo, model)


def _query_vectors(
    vectors: Floats, frames: NDArray[np.floating], tempo: int, model: Model
) -> QueryVectors:
    cosines, *nearest = nearest_centroids(vectors, model)
    tempi = np.full(len(vectors), tempo, np.intp)
    return QueryVectors(vectors, frames.astype(np.float32), tempi, cosines.mean(axis=1), *nearest)
