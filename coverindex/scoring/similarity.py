"""How alike two recordings' vectors are: the cosine of their embeddings, and MaxSim of segments.

The *similarity* of two segment vectors is their cosine, less their mean hubness, plus an offset,
and at least 0. So a stock phrase must match more closely than a rare one to count. MaxSim gives
each segment its highest similarity to any of the other recording's, as ColBERT does for words.
"""

import numpy as np
from numpy.typing import NDArray

from coverindex import simd
from coverindex.features.embedding import PROFILE_ROW, PROFILE_WEIGHT, SCALE, Embedding
from coverindex.features.frames import Bytes, Floats
from coverindex.features.modulation import OWN_TEMPO
from coverindex.features.products import as_columns, window_products
from coverindex.features.segments import CODE_BYTES, all_transpositions, unpack
from coverindex.kernels import as_int, ordered_kernel
from coverindex.simd import LANES


@ordered_kernel
def _dot(a: NDArray[np.int8], b: NDArray[np.int8]) -> np.int32:
    total = np.int32(0)
    for place in range(len(a)):
        total = np.int32(total + np.int32(a[place]) * np.int32(b[place]))
    return total


@ordered_kernel
def embedding_variants(embedding: Embedding) -> NDArray[np.int8]:
    """Return an embedding's 2D-FFT part at 7 tempi, then its chord profile in 12 keys."""
    variants = np.empty((PROFILE_ROW + 12, embedding.shape[1]), np.int8)
    for tempo in range(PROFILE_ROW):
        for column in range(embedding.shape[1]):
            variants[tempo, column] = embedding[tempo, column]
    for transposition, pitch in np.ndindex(12, 12):
        source, target = embedding[PROFILE_ROW, pitch:], variants[PROFILE_ROW + transposition]
        for row in range(0, len(target), 12):
            target[row + (pitch + transposition) % 12] = source[row]
    return variants


@ordered_kernel
def embedding_cosine(variants: NDArray[np.int8], other: Embedding) -> tuple[float, int]:
    """Return the cosine of two embeddings at their best tempo and transposition, and the latter.

    The first is given as its `embedding_variants`.
    """
    forward = backward = profile = np.int32(-(1 << 30))
    for tempo in range(PROFILE_ROW):
        forward = max(forward, _dot(variants[tempo], other[OWN_TEMPO]))
        backward = max(backward, _dot(other[tempo], variants[OWN_TEMPO]))
    best = 0
    for transposition in range(12):
        product = _dot(variants[PROFILE_ROW + transposition], other[PROFILE_ROW])
        if product > profile:
            profile, best = product, transposition
    modulation = (1 - PROFILE_WEIGHT) * (forward + backward) / 2
    return float(modulation + PROFILE_WEIGHT * profile) / SCALE**2, best


@ordered_kernel
def segment_maxima(a: Bytes, b: Bytes, offset: float) -> tuple[Floats, Floats]:
    """Return each segment's highest similarity to the other side's, for each transposition of `a`.

    `a` and `b` are stored segments as bytes. The results are `(12, len(a))` and `(12, len(b))`.
    """
    (rows_a, hubness_a), (rows_b, hubness_b) = unpack(a), unpack(b)
    cosines = window_products(all_transpositions(rows_a), as_columns(rows_b), as_int(CODE_BYTES))
    width = cosines.shape[1]
    offsets = np.full(width, -np.inf, np.float32)
    for column in range(len(b)):
        offsets[column] = np.float32(offset) - hubness_b[column] * np.float32(0.5)
    of_a, of_b = np.empty((12, len(a)), np.float32), np.zeros((12, width), np.float32)
    for transposition, row in np.ndindex(12, len(a)):
        best = simd.broadcast(0)
        for column in range(0, width, LANES):
            some = simd.load(cosines, (transposition * len(a) + row) * width + column)
            some = some + simd.load(offsets, column) - hubness_a[row] / 2
            at = transposition * width + column
            simd.store(of_b, at, simd.maximum(some, simd.load(of_b, at)))
            best = simd.maximum(some, best)
        of_a[transposition, row] = simd.lane_max(best)
    return of_a, of_b[:, : len(b)].copy()


@ordered_kernel
def root_mean_square(values: Floats, padding: int) -> float:
    """Return it as if `padding` zeros followed the values."""
    total = np.float32(0)
    for value in values:
        total += value * value
    return float(np.sqrt(total / (len(values) + padding)))


@ordered_kernel
def maxsim(of_a: Floats, of_b: Floats, padding: int) -> NDArray[np.float64]:
    """Return MaxSim in each transposition: the mean over both sides of their maxima's RMS."""
    scores = np.empty(12)
    for t in range(12):
        scores[t] = (root_mean_square(of_a[t], padding) + root_mean_square(of_b[t], padding)) / 2
    return scores
