"""How alike two recordings' vectors are: their embeddings, and their segments.

The *margin* of two segment vectors is their cosine, less their mean commonness, plus `ALLOWANCE`,
and at least 0. So a stock phrase must match more closely than a rare one to count.
"""

import numpy as np
from numpy.typing import NDArray

from coverindex.distance.transposition import rotation_scores
from coverindex.features.embedding import PROFILE_ROW, PROFILE_WEIGHT, SCALE, Embedding
from coverindex.features.frames import Bytes, Floats
from coverindex.features.modulation import OWN_TEMPO
from coverindex.features.products import window_products
from coverindex.features.segments import (
    CODE_BYTES,
    SEGMENT_BYTES,
    Segments,
    as_columns,
    every_turn,
    unpack,
)
from coverindex.kernels import ordered_kernel

ALLOWANCE = 0.28
SPARE_SEGMENTS = 3  # Of no margin, averaged in: a few good ones are less proof than many.


@ordered_kernel
def _dot(a: NDArray[np.int8], b: NDArray[np.int8]) -> np.int32:
    total = np.int32(0)
    for place in range(len(a)):
        total = np.int32(total + np.int32(a[place]) * np.int32(b[place]))
    return total


@ordered_kernel
def embedding_match(a: Embedding, b: Embedding) -> tuple[float, int]:
    """A cosine, at the best tempo of each against the other and in the best key; and that key."""
    forward = backward = np.int32(-(1 << 30))
    for tempo in range(PROFILE_ROW):
        forward = max(forward, _dot(a[tempo], b[OWN_TEMPO]))
        backward = max(backward, _dot(b[tempo], a[OWN_TEMPO]))
    modulation = (1 - PROFILE_WEIGHT) * (forward + backward) / 2
    profiles = rotation_scores(
        a[PROFILE_ROW].astype(np.float32).reshape(-1, 12),
        b[PROFILE_ROW].astype(np.float32).reshape(-1, 12),
    )
    return float(modulation + PROFILE_WEIGHT * profiles.max()) / SCALE**2, int(profiles.argmax())


def segment_margins(a: Segments, b: Segments) -> Floats:
    """`(12, len(a), len(b))`: of each of `a`, transposed up by each interval, with each of `b`."""
    return _margins(
        *(np.frombuffer(x.tobytes(), np.uint8).reshape(-1, SEGMENT_BYTES) for x in (a, b))
    )


@ordered_kernel
def _margins(a: Bytes, b: Bytes) -> Floats:
    (rows_a, commonness_a), (rows_b, commonness_b) = unpack(a), unpack(b)
    cosines = window_products(every_turn(rows_a), as_columns(rows_b), CODE_BYTES)
    margins = np.empty((12, len(a), len(b)), np.float32)
    for key in range(12):
        for row in range(len(a)):
            source, target = cosines[key * len(a) + row], margins[key, row]
            allowance = np.float32(ALLOWANCE - commonness_a[row] / 2)
            for column in range(len(b)):
                margin = source[column] + allowance - commonness_b[column] * np.float32(0.5)
                target[column] = max(np.float32(0), margin)
    return margins


@ordered_kernel
def key_fits(margins: Floats) -> Floats:
    """For each key, the root mean square of each segment's best margin, as the sides' mean."""
    fits = np.empty(12, np.float32)
    for key in range(12):
        by_row, by_column = np.float32(0), np.zeros(margins.shape[2], np.float32)
        for line in margins[key]:
            best = np.float32(0)
            for column in range(len(line)):
                best = max(best, line[column])
                by_column[column] = max(by_column[column], line[column])
            by_row += best * best
        one = by_row / (margins.shape[1] + SPARE_SEGMENTS)
        other = (by_column * by_column).sum() / (margins.shape[2] + SPARE_SEGMENTS)
        fits[key] = (np.sqrt(one) + np.sqrt(other)) / 2
    return fits
