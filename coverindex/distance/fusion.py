"""The `fused` distance: a weighted sum of the components, corrected for hubs.

The score is a standard score: unrelated pairs of recordings like these two have mean 0 and
deviation 1. It is symmetric, and depends on the two recordings alone.
"""

import math

import numpy as np
from numpy.typing import NDArray

from coverindex.distance.measures import Measures
from coverindex.features.frames import Floats
from coverindex.features.model import Model, shipped_model
from coverindex.features.traits import STYLE_TRAITS, TRAITS
from coverindex.kernels import ordered_kernel

_TERMS = 2 + TRAITS + STYLE_TRAITS * (STYLE_TRAITS + 1) // 2


def pair_terms(traits: NDArray[np.floating], model: Model) -> NDArray[np.float64]:
    """What predicts the scores of unrelated pairs, from traits `(..., 2, TRAITS)`.

    The terms are 1, the sum of each trait, the products of the two styles, and the gap in length.
    """
    terms = _terms(traits.astype(np.float32).reshape(-1, 2, TRAITS), model.trait_range)
    return terms.reshape(*traits.shape[:-2], _TERMS)


@ordered_kernel
def _terms(pairs: Floats, trait_range: Floats) -> NDArray[np.float64]:
    terms, scaled = np.ones((len(pairs), _TERMS)), np.empty((2, TRAITS))
    a, b = scaled[0], scaled[1]
    for pair in range(len(pairs)):
        for trait in range(TRAITS):
            low, high = trait_range[0, trait], trait_range[1, trait]
            for side in range(2):
                share = (pairs[pair, side, trait] - low) / (high - low)
                scaled[side, trait] = 2 * min(1.0, max(0.0, share)) - 1
            terms[pair, 1 + trait] = a[trait] + b[trait]
        place = 1 + TRAITS
        for one in range(STYLE_TRAITS):
            for other in range(one, STYLE_TRAITS):
                terms[pair, place] = a[one] * b[other] + a[other] * b[one]
                place += 1
        terms[pair, place] = abs(a[0] - b[0])
    return terms


def standard_scores(
    similarities: NDArray[np.floating], terms: NDArray[np.float64], model: Model
) -> NDArray[np.float64]:
    """The scores of one pair or of many, from their components and their `pair_terms`."""
    weighted = similarities @ model.fusion_weights
    return np.asarray((weighted - terms @ model.hub_weights) / np.exp(terms @ model.spread_weights))


def fused_score(measures: Measures) -> float:
    """Higher is more alike. A recording with no harmony is never above chance.

    A long recording pays for its windows: with `n` of them, a score is `n` times as likely.
    """
    model = shipped_model()
    terms = pair_terms(np.array(measures.traits), model)
    score = float(standard_scores(np.array(measures.similarities()), terms, model))
    score -= float(model.null_tail_scale) * math.log(measures.chances)
    return score if measures.has_harmony else min(score, 0.0)


def fused_distance(score: float) -> float:
    """Between 0 and 1: about 0.88 for unrelated recordings, and 0.5 at four deviations."""
    return 1 / (1 + math.exp((score - 4) / 2))


def alignment_distance(alignment: float) -> float:
    """Between 0 and 1, and 0.5 at a score of 100."""
    return 100 / (100 + alignment)
