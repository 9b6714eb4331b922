"""How often unrelated recordings reach a score, and the verdict that follows.

The shipped distribution is that of unrelated pairs in general. In a catalogue of music that is all
much like the query, scores run higher: a sample of the query's own scores there tells by how much.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coverindex.features.model import shipped_model
from coverindex.results import Evidence

SAMPLE_TRACKS = 32
_MOST_EXPECTED = 0.05
# In a small catalogue, 0.05 expected tracks would pass pairs that merely share a progression.
_MOST_CHANCE = 2e-4
# The shipped mean and deviation count as this many tracks of the sample.
_PRIOR_FOR_SHIFT, _PRIOR_FOR_SCALE = 12, 8
_LEAST_SHIFT = -0.25
_VERSION_MEAN, _VERSION_DEVIATION = 8.0, 3.0


class Background(NamedTuple):
    """The mean and deviation of one query's scores against the unrelated tracks of a catalogue."""

    shift: float = 0.0
    scale: float = 1.0

    @classmethod
    def of(cls, samples: Iterable[Mapping[int, float]]) -> "Background":
        """Fit it to the scores, by digest, of each shard's sample.

        The scores are a mixture of unrelated tracks and versions, so any number of versions leaves
        it alone. It is hardly ever laxer than the shipped one, since the few tracks that are in the
        query's style may all be missing from the sample.
        """
        merged = {digest: score for sample in samples for digest, score in sample.items()}
        scores = np.array([merged[digest] for digest in sorted(merged)[:SAMPLE_TRACKS]])
        as_version = _density(scores.clip(max=_VERSION_MEAN), _VERSION_MEAN, _VERSION_DEVIATION)
        shift, scale, versions = 0.0, 1.0, 0.1
        for _ in range(8):
            as_unrelated = (1 - versions) * _density(scores, shift, scale)
            unrelated = as_unrelated / (as_unrelated + versions * as_version)
            count = unrelated.sum()
            versions = (len(scores) - count + 0.1) / (len(scores) + 1)
            shift = unrelated @ scores / (count + _PRIOR_FOR_SHIFT)
            excess = unrelated @ ((scores - shift) ** 2 - 1) / (count + _PRIOR_FOR_SCALE)
            scale = math.sqrt(1 + _beyond_noise(excess, 2 / (count + _PRIOR_FOR_SCALE)))
        return cls(max(float(shift), _LEAST_SHIFT), scale)

    def chance(self, score: float) -> float:
        """The share of this catalogue's unrelated tracks that score at least this."""
        return chance((score - self.shift) / self.scale)


def _beyond_noise(excess: float, variance: float) -> float:
    """None of an excess that sampling with this variance explains, and most of a large one."""
    return excess - 2 * variance / excess if excess > math.sqrt(2 * variance) else 0.0


def _density(scores: np.ndarray, mean: float, deviation: float) -> np.ndarray:
    return np.asarray(np.exp(-0.5 * ((scores - mean) / deviation) ** 2) / deviation + 1e-30)


def chance(score: float) -> float:
    """The share of unrelated pairs that score at least this: measured, then an exponential tail."""
    model = shipped_model()
    measured = float(np.interp(score, model.null_scores, model.null_log_chances))
    beyond = max(0.0, score - float(model.null_scores[-1]))
    return math.exp(measured - beyond / float(model.null_tail_scale))


def default_threshold(tracks: int) -> float:
    """The largest E-value that counts as the same work in a catalogue of this size."""
    return min(_MOST_EXPECTED, _MOST_CHANCE * max(1, tracks))


def judged(
    evidence: Evidence, tracks: int, threshold: float, background: Background | None = None
) -> Evidence:
    """With the E-value and the verdict for a catalogue of `tracks`."""
    e_value = (background or Background()).chance(evidence.score) * tracks
    return replace(evidence, e_value=e_value, same_work=evidence.score > 0 and e_value <= threshold)
