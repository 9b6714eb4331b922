"""How often unrelated recordings reach a score, and the verdict that follows."""

import math

import numpy as np

from coverindex.features.model import shipped_model

_MOST_EXPECTED = 0.05
# In a small catalogue, 0.05 expected tracks would pass pairs that merely share a progression.
_MOST_CHANCE = 2e-4


def chance(score: float) -> float:
    """The share of unrelated pairs that score at least this: measured, then an exponential tail."""
    model = shipped_model()
    measured = float(np.interp(score, model.null_scores, model.null_log_chances))
    beyond = max(0.0, score - float(model.null_scores[-1]))
    return math.exp(measured - beyond / float(model.null_tail_scale))


def default_threshold(tracks: int) -> float:
    """The largest E-value that counts as the same work in a catalogue of this size."""
    return min(_MOST_EXPECTED, _MOST_CHANCE * max(1, tracks))
