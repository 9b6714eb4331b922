"""The score's term for sung words, which joins their p-value with that of the harmony."""

import math

from coverindex.features.model import Model
from coverindex.parameters import WordParameters
from coverindex.words.similarity import NULL_DECADE, text_terms, word_score
from coverindex.words.transcript import Transcript


def words_term(
    a: Transcript, b: Transcript, harmony: float | None, model: Model, parameters: WordParameters
) -> float:
    """Return what the words add to the score `harmony`, which is None for a lyric sheet.

    Fisher's method joins the two p-values, and the term lifts the score to the one that is as rare
    among unrelated pairs. It is never negative, since instrumentals and translations are covers.
    """
    if not (a.lines and b.lines):
        return 0.0
    surprise = -math.log(word_score(text_terms(a), text_terms(b)).p_value)
    if (excess := surprise - parameters.max_surprise) > 0:
        surprise = parameters.max_surprise + math.log1p(excess)
    if harmony is None:
        return max(0.0, model.score_at(-surprise))
    both = surprise - model.log_p_value(harmony)
    joint = math.log1p(both) - both - math.log(parameters.share)
    return max(0.0, model.score_at(joint) - harmony) if joint < 0 else 0.0


def least_similarity(parameters: WordParameters) -> float:
    """Return a similarity of words under which `words_term` is 0 for any two recordings."""
    penalty = -math.log(parameters.share)
    return (penalty + math.log1p(penalty)) / math.log(10) * NULL_DECADE
