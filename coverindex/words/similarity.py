"""The word score of two texts, and its null distribution among unrelated ones.

The similarity is the cosine of the texts' sets of words and word pairs, weighted by IDF. It depends
on the two texts alone. A low one is no evidence against a match: instrumentals and translations
are covers too.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from coverindex.words.terms import Terms, shipped_table, split_words
from coverindex.words.transcript import Transcript

# No vector counts as shorter than the median transcript's, or one shared line would make two
# nearly empty texts alike.
MIN_LENGTH = 64.0
# Among unrelated texts the tail is exponential: it falls tenfold with each such step of similarity.
NULL_DECADE = 0.0103
# The table knows the usual word pairs of English only, so other texts share more by chance.
FOREIGN_NULL_DECADE = 0.028


class WordScore(NamedTuple):
    """How alike two texts are, from 0 to 1, and the chance that unrelated ones are as alike."""

    similarity: float
    p_value: float


@lru_cache(1024)
def text_terms(text: Transcript) -> Terms:
    """Return what `word_score` needs of a text. The latest are remembered."""
    return shipped_table().terms(split_words(text.text))


def vector_length(terms: Terms) -> float:
    """The length that a cosine divides by."""
    return max(float(np.linalg.norm(terms.weights)), MIN_LENGTH)


def word_score(one: Terms, other: Terms) -> WordScore:
    """Score a pair, in either order. Texts that share nothing get a p-value of 1."""
    _, ours, theirs = np.intersect1d(one.hashes, other.hashes, True, return_indices=True)
    product = float(one.weights[ours] @ other.weights[theirs])
    similarity = min(1.0, product / (vector_length(one) * vector_length(other)))
    decade = NULL_DECADE if one.is_english or other.is_english else FOREIGN_NULL_DECADE
    return WordScore(similarity, math.pow(10, -similarity / decade))
