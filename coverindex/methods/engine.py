"""The methods of `Index.query`, one pair at a time."""

import numpy as np

from coverindex.features.windows import Features
from coverindex.methods.front_ends.kinds import ANALYSIS, NamedArrays, to_features
from coverindex.methods.recipes import Family, Recipe, symmetric
from coverindex.retrieval.query import Query
from coverindex.retrieval.rescoring import (
    EVERY_KEY,
    SIMILARITY,
    prefilter_distance,
    rescore,
)
from coverindex.scoring.compression import ThesisSequences
from coverindex.scoring.distances import distance_from
from coverindex.scoring.scorer import Scorer
from coverindex.storage.records import joined


def _reranking(method: str) -> Recipe:
    def distance(a: Features, b: Features) -> float:
        return distance_from(a, method, Scorer())(b)[0]

    return Recipe(ANALYSIS, to_features, distance, symmetric)


def _as_query(arrays: NamedArrays) -> Query:
    return Query(to_features(arrays), Scorer())


def _prefilter_distance(query: Query, target: Query) -> float:
    track = joined([target.features.summary.to_bytes()]), np.array([EVERY_KEY], np.int64)
    parameters = query.parameters.rescoring, query.scorer.alignment.maxsim_padding
    rows = (rescore(window, *track, *parameters)[0] for window in query.prepared())
    return prefilter_distance(max(float(row[SIMILARITY]) for row in rows))


def _thesis_sequences(arrays: NamedArrays) -> ThesisSequences:
    return ThesisSequences(to_features(arrays).analysis)


THESIS_NCD = Recipe(ANALYSIS, _thesis_sequences, ThesisSequences.distance)
FAMILIES = (
    Family(
        "fused",
        "Alignment, melody, NCD and the vectors together, corrected for hubs; the default.",
        "coverindex",
        lambda settings: _reranking("fused"),
    ),
    Family(
        "alignment",
        "Local alignment of bass, middle and high chroma.",
        "coverindex",
        lambda settings: _reranking("alignment"),
    ),
    Family(
        "prefilter",
        "The segments and the embedding that stage one searches.",
        "coverindex",
        lambda settings: Recipe(ANALYSIS, _as_query, _prefilter_distance),
    ),
)
