"""Key invariance. A transposition is the number of semitones from A up to B, 0 to 11."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from coverindex.features.frames import Floats
from coverindex.features.products import column_products
from coverindex.kernels import ordered_kernel

_Symbol = TypeVar("_Symbol", bound=np.integer)


def global_chroma(chroma: NDArray[np.number]) -> NDArray[np.float64]:
    """Return the sum of `(frames, 12)` chroma, scaled to a maximum of 1 (thesis, equation 2.1)."""
    total = chroma.sum(axis=0, dtype=np.float64)
    return np.asarray(total / max(total.max(), 1e-12))


def ranked_transpositions(a: NDArray[np.float64], b: NDArray[np.float64]) -> list[int]:
    """Rank all twelve for two global chromas. The best is the optimal transposition index (2.2)."""
    rotations = (np.arange(12)[:, None] + np.arange(12)) % 12
    return [int(shift) for shift in np.argsort(-(b[rotations] @ a), kind="stable")]


def transpose_symbols(sequence: NDArray[_Symbol], semitones: int) -> NDArray[_Symbol]:
    """Move chords or notes up; a minor chord stays minor."""
    pitches = sequence % 12
    return np.asarray(sequence - pitches + (pitches + semitones % 12) % 12, sequence.dtype)


@ordered_kernel
def rotation_scores(a: Floats, b: Floats) -> Floats:
    """Return the dot product of two `(rows, 12)` arrays, for each transposition of the first."""
    products, scores = column_products(a, b), np.zeros(12, np.float32)
    for one in range(12):
        for other in range(12):
            scores[other - one] += products[one, other]
    return scores
