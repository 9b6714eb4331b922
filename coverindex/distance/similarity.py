"""The two cheap scores that thin out a catalogue: the embeddings', and a coarse alignment."""

import numpy as np
from numpy.typing import NDArray

from coverindex.distance.alignment import align
from coverindex.distance.transposition import rotation_scores
from coverindex.features.embedding import (
    PART_SIZE,
    PROFILE_ROW,
    PROFILE_WEIGHT,
    SCALE,
    Embedding,
)
from coverindex.features.frames import Bytes, Floats
from coverindex.features.modulation import OWN_TEMPO
from coverindex.features.views import chord_profile, harmonic_view
from coverindex.kernels import kernel

_COARSE_STEP = 3.0  # Frames of 1.1 s.
_COARSE_STACK = 3
_EMBEDDING_WEIGHT = 2.0
_HUB_WEIGHT = 0.3
_COARSE_FRAMES = 1600  # Past half an hour, frames grow instead of their number.


@kernel
def _dot(a: NDArray[np.int8], b: NDArray[np.int8]) -> np.float32:
    total = np.float32(0)
    for place in range(PART_SIZE):
        total += np.float32(a[place]) * np.float32(b[place])
    return total


@kernel
def _profile_scores(a: Embedding, b: Embedding) -> Floats:
    channels_a = a[PROFILE_ROW].astype(np.float32).reshape(-1, 12)
    channels_b = b[PROFILE_ROW].astype(np.float32).reshape(-1, 12)
    return rotation_scores(channels_a, channels_b)


@kernel
def embedding_similarity(a: Embedding, b: Embedding) -> float:
    """A cosine, at the best tempo of each against the other and in the best of the 12 keys."""
    forward = backward = np.float32(-1e9)
    for tempo in range(PROFILE_ROW):
        forward = max(forward, _dot(a[tempo], b[OWN_TEMPO]))
        backward = max(backward, _dot(b[tempo], a[OWN_TEMPO]))
    modulation = (1 - PROFILE_WEIGHT) * (forward + backward) / 2
    return float(modulation + PROFILE_WEIGHT * _profile_scores(a, b).max()) / SCALE**2


@kernel
def coarse_view(chroma: Bytes) -> Floats:
    """The bass and middle registers in long frames."""
    return harmonic_view(chroma[:2], max(_COARSE_STEP, chroma.shape[1] / _COARSE_FRAMES))


@kernel
def coarse_alignment(view_a: Floats, profile_a: Floats, chroma_b: Bytes, stack: int) -> float:
    """The log score plus the profiles' similarity, in the better of the two likeliest keys."""
    view_b = coarse_view(chroma_b)
    fits = rotation_scores(profile_a, chord_profile(view_b))
    best = -1.0
    for _ in range(2):
        key = int(fits.argmax())
        best = max(best, np.log1p(align(view_a, view_b, key, stack)) + fits[key])
        fits[key] = -2
    return best


class CoarseQuery:
    """A rough `fused` score at a seventh of the cost, to choose what deserves the real one."""

    def __init__(self, chroma: Bytes) -> None:
        self._view = coarse_view(chroma)
        self._profile = chord_profile(self._view)

    def score(self, chroma: Bytes, similarity: float, hubness: float) -> float:
        """For a candidate with this chroma, embedding similarity and hubness."""
        aligned = coarse_alignment(self._view, self._profile, chroma, _COARSE_STACK)
        return aligned + _EMBEDDING_WEIGHT * similarity - _HUB_WEIGHT * hubness
