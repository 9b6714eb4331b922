"""What the model derives from an analysis, and its bytes.

The bytes are `HEAD`, then float16 hubness features, the embedding, the segments and the repeats.
"""

import math
import struct
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from coverindex.features import embedding
from coverindex.features.analysis import Analysis
from coverindex.features.embedding import Embedding, embed, likely_keys, profile_channels
from coverindex.features.frames import Bytes
from coverindex.features.hubness import HUBNESS_FEATURES, has_harmony, hubness_features
from coverindex.features.model import Model, shipped_model
from coverindex.features.repeats import Repeats, active_frames, find_repeats, select_frames
from coverindex.features.segments import (
    SEGMENT,
    SEGMENT_BYTES,
    Segments,
    keep_segments,
    segment_vectors,
)
from coverindex.features.sheet import BLANK, BLANK_DIGEST, is_blank

# Digest, likely keys, has harmony, number of segments, number of repeats.
HEAD = struct.Struct("<I3s?HH")
COUNTS_AT = HEAD.size - 4
EMBEDDING_AT = HEAD.size + 2 * HUBNESS_FEATURES
SEGMENTS_AT = EMBEDDING_AT + math.prod(embedding.SHAPE)


@dataclass(frozen=True, eq=False)
class Summary:
    """What is too slow to derive for each candidate, and so is stored beside the analysis.

    `digest` is the start of the analysis's: it orders recordings without their names. `hubness`,
    `embedding` and `segments` are of the active frames, those outside `repeats`.
    """

    digest: int
    keys: bytes
    has_harmony: bool
    hubness: NDArray[np.float16]
    embedding: Embedding
    segments: Segments
    repeats: Repeats

    def __reduce__(self) -> tuple[object, tuple[bytes]]:
        return Summary.from_bytes, (self.to_bytes(),)

    def to_bytes(self) -> bytes:
        counts = len(self.segments), len(self.repeats)
        arrays = self.hubness, self.embedding, self.segments, self.repeats
        head = HEAD.pack(self.digest, self.keys, self.has_harmony, *counts)
        return head + b"".join(array.tobytes() for array in arrays)

    @staticmethod
    def from_bytes(data: bytes | memoryview) -> "Summary":
        """Its arrays are views of `data`. Raises `ValueError` for what is no summary."""
        if not has_its_length(data):
            raise ValueError("a summary has the wrong length")
        digest, keys, harmony, segments, repeats = HEAD.unpack_from(data)
        summary = Summary(
            digest,
            keys,
            harmony,
            np.ndarray(HUBNESS_FEATURES, "<f2", data, HEAD.size),
            np.ndarray(embedding.SHAPE, np.int8, data, EMBEDDING_AT),
            np.ndarray(segments, SEGMENT, data, SEGMENTS_AT),
            np.ndarray((repeats, 2), "<u4", data, len(data) - 8 * repeats),
        )
        if max(keys) >= 12 or not np.isfinite(summary.hubness).all():
            raise ValueError("a summary has impossible values")
        return summary


def short_digest(digest: str) -> int:
    """Return the 32 bits of an analysis's digest that a summary has. Other sounds share them."""
    return int(digest[:8], 16)


def has_its_length(data: bytes | memoryview) -> bool:
    """Whether the bytes hold what their head says, which kernels rely on."""
    if len(data) < SEGMENTS_AT + SEGMENT_BYTES:
        return False
    _, _, _, segments, repeats = HEAD.unpack_from(data)
    return bool(segments and len(data) == SEGMENTS_AT + SEGMENT_BYTES * segments + 8 * repeats)


def all_have_their_length(data: Bytes, starts: NDArray[np.intp], stops: NDArray[np.intp]) -> bool:
    """As `has_its_length`, for many summaries that lie in one array."""
    if (stops - starts < SEGMENTS_AT + SEGMENT_BYTES).any():
        return False
    counts = data[starts[:, None] + np.arange(COUNTS_AT, HEAD.size)].view("<u2").astype(np.intp)
    lengths = SEGMENTS_AT + counts @ (SEGMENT_BYTES, 8)
    return bool(counts[:, 0].all() and (stops - starts == lengths).all())


def describe_whole(
    analysis: Analysis, segments: Segments, model: Model
) -> tuple[NDArray[np.float16], Embedding]:
    """Return the hubness features and the embedding, which sum up all the frames of `analysis`."""
    harmonics, channels = profile_channels(analysis.chroma, model)
    hubness = hubness_features(analysis, harmonics, channels, segments).astype(np.float16)
    vectors = embed(analysis.chroma, channels, model)
    vectors.flags.writeable = False  # Like a view of the store, so that kernels compile once.
    return hubness, vectors


def summarise(analysis: Analysis, model: Model | None = None) -> Summary:
    """Derive a summary, by default with the shipped model. It needs no audio."""
    model, analysis = model or shipped_model(), BLANK if is_blank(analysis) else analysis
    repeats = find_repeats(analysis.chroma)
    active = select_frames(analysis, active_frames(analysis.frames, repeats))
    segments = keep_segments(segment_vectors(active.chroma, model.segment_network), model)
    return Summary(
        short_digest(analysis.digest),
        likely_keys(active.chroma),
        has_harmony(analysis),
        *describe_whole(active, segments, model),
        segments,
        repeats,
    )


@cache
def blank_summary() -> Summary:
    """Return the summary that every lyric sheet has."""
    return summarise(BLANK)


def is_sheet(summary: Summary) -> bool:
    return not summary.has_harmony and summary.digest == short_digest(BLANK_DIGEST)
