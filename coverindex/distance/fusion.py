"""The `fused` distance: alignment, chord profile, NCD and embedding, corrected for hubs.

The score is a standard score: unrelated pairs have mean 0 and deviation 1. It is symmetric, and
depends on the two recordings alone.
"""

import math
from typing import NamedTuple

import numpy as np

from coverindex.distance.alignment import STACK, align
from coverindex.distance.context_model import combined_ncd
from coverindex.distance.similarity import embedding_similarity
from coverindex.distance.transposition import rotation_scores
from coverindex.features.model import shipped_model
from coverindex.features.summary import Features, view_step

_MOST_CELLS = 1_000_000  # Longer pairs are aligned in longer frames,
_COARSEST_LEVEL = 4  # up to 2.2 s.
# What a unit of chord-profile similarity is worth, in log alignment score, in choosing the key.
_PROFILE_IN_KEY_CHOICE = 0.9


class Measures(NamedTuple):
    """The four components of a pair, and the key and views at which it aligned best."""

    alignment: float
    chord_profile: float
    ncd: float
    embedding: float
    transposition: int
    level_a: int
    level_b: int

    def similarities(self) -> tuple[float, float, float, float]:
        """The terms that the model weighs."""
        return math.log1p(self.alignment), self.chord_profile, 1 - self.ncd, self.embedding


def measure(a: Features, b: Features) -> Measures:
    """Align in the two likeliest keys, then in the better one with either side √2 as fast."""
    level = 0
    cells = a.analysis.frames * b.analysis.frames
    while level < _COARSEST_LEVEL and cells > _MOST_CELLS * view_step(level) ** 2:
        level += 1
    fits = rotation_scores(a.profile(), b.profile()).tolist()
    keys = sorted(range(12), key=lambda key: -fits[key])[:2]
    scores = {key: align(a.view(level), b.view(level), key, STACK) for key in keys}
    key = max(keys, key=lambda key: math.log1p(scores[key]) + _PROFILE_IN_KEY_CHOICE * fits[key])
    best, levels = scores[key], (level, level)
    for level_a, level_b in (level + 1, level), (level, level + 1):
        score = align(a.view(level_a), b.view(level_b), key, STACK)
        if score > best:
            best, levels = score, (level_a, level_b)
    return Measures(
        best,
        fits[key],
        combined_ncd(a.analysis.sequences, b.analysis.sequences, key),
        embedding_similarity(a.summary.embedding, b.summary.embedding),
        key,
        *levels,
    )


def fused_score(measures: Measures, a: Features, b: Features) -> float:
    """Higher is more alike. A recording with no harmony is never above chance."""
    weighted = float(np.dot(shipped_model().fusion_weights, measures.similarities()))
    hubness, spread = a.summary.hubness + b.summary.hubness, a.summary.spread * b.summary.spread
    score = (weighted - hubness) / spread
    return score if a.summary.has_harmony and b.summary.has_harmony else min(score, 0.0)


def fused_distance(score: float) -> float:
    """Between 0 and 1: about 0.88 for unrelated recordings, and 0.5 at four deviations."""
    return 1 / (1 + math.exp((score - 4) / 2))


def alignment_distance(alignment: float) -> float:
    """Between 0 and 1, and 0.5 at a score of 100."""
    return 100 / (100 + alignment)
