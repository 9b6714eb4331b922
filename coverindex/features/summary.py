"""What the model derives from an analysis, and its bytes.

The bytes are `HEAD`, then the traits as float16, the embedding, the segments and the repeats.
"""

import hashlib
import math
import struct
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from coverindex.features import embedding
from coverindex.features.analysis import Analysis
from coverindex.features.embedding import Embedding, embed, likely_keys, profile_channels
from coverindex.features.model import Model, shipped_model
from coverindex.features.repeats import Repeats, find_repeats, kept_frames, select_frames
from coverindex.features.segments import (
    SEGMENT,
    SEGMENT_BYTES,
    Segments,
    keep_segments,
    segment_vectors,
)
from coverindex.features.traits import TRAITS, has_harmony, hub_traits

# Digest, likely keys, has harmony, number of segments, number of repeats.
HEAD = struct.Struct("<I3s?HH")
EMBEDDING_AT = HEAD.size + 2 * TRAITS
SEGMENTS_AT = EMBEDDING_AT + math.prod(embedding.SHAPE)


@dataclass(frozen=True, eq=False)
class Summary:
    """What is too slow to derive for each candidate, and so is stored beside the analysis.

    `digest` is of the chroma alone: it orders recordings without their names. `traits`,
    `embedding` and `segments` are of the frames outside `repeats`.
    """

    digest: int
    keys: bytes
    has_harmony: bool
    traits: NDArray[np.float16]
    embedding: Embedding
    segments: Segments
    repeats: Repeats

    def __reduce__(self) -> tuple[object, tuple[bytes]]:
        return Summary.from_bytes, (self.to_bytes(),)

    def to_bytes(self) -> bytes:
        counts = len(self.segments), len(self.repeats)
        arrays = self.traits, self.embedding, self.segments, self.repeats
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
            np.ndarray(TRAITS, "<f2", data, HEAD.size),
            np.ndarray(embedding.SHAPE, np.int8, data, EMBEDDING_AT),
            np.ndarray(segments, SEGMENT, data, SEGMENTS_AT),
            np.ndarray((repeats, 2), "<u4", data, len(data) - 8 * repeats),
        )
        if max(keys) >= 12 or not np.isfinite(summary.traits).all():
            raise ValueError("a summary has impossible values")
        return summary


def has_its_length(data: bytes | memoryview) -> bool:
    """Whether the bytes hold what their head says, which kernels rely on."""
    if len(data) < SEGMENTS_AT + SEGMENT_BYTES:
        return False
    _, _, _, segments, repeats = HEAD.unpack_from(data)
    return bool(segments and len(data) == SEGMENTS_AT + SEGMENT_BYTES * segments + 8 * repeats)


def describe_whole(
    analysis: Analysis, segments: Segments, model: Model
) -> tuple[NDArray[np.float16], Embedding]:
    """The traits and the embedding, which sum up all the frames that they are given."""
    harmonics, channels = profile_channels(analysis.chroma, model)
    traits = hub_traits(analysis, harmonics, channels, segments).astype(np.float16)
    vectors = embed(analysis.chroma, channels, model)
    vectors.flags.writeable = False  # Like a view of the store, so that kernels compile once.
    return traits, vectors


def summarise(analysis: Analysis, model: Model | None = None) -> Summary:
    """Derive a summary. It needs no audio, so a new model can update an index."""
    model = model or shipped_model()
    repeats = find_repeats(analysis.chroma)
    heard = select_frames(analysis, kept_frames(analysis.frames, repeats))
    segments = keep_segments(segment_vectors(heard.chroma), model)
    return Summary(
        int.from_bytes(hashlib.sha256(analysis.chroma.tobytes()).digest()[:4]),
        likely_keys(heard.chroma),
        has_harmony(analysis),
        *describe_whole(heard, segments, model),
        segments,
        repeats,
    )
