"""The methods of `Index.query`, one pair at a time."""

from coverindex.distance.compression import ThesisSequences
from coverindex.distance.fusion import alignment_distance, fused_distance, fused_score, measure
from coverindex.distance.similarity import embedding_similarity
from coverindex.features.summary import Features
from coverindex.methods.front_ends.kinds import ANALYSIS, FrontEndOutput, to_features
from coverindex.methods.recipes import Family, Recipe, symmetric


def _fused(a: Features, b: Features) -> float:
    return fused_distance(fused_score(measure(a, b), a, b))


def _alignment(a: Features, b: Features) -> float:
    return alignment_distance(measure(a, b).alignment)


def _prefilter(a: Features, b: Features) -> float:
    return max(0.0, 1 - embedding_similarity(a.summary.embedding, b.summary.embedding))


def _thesis_sequences(arrays: FrontEndOutput) -> ThesisSequences:
    return ThesisSequences(to_features(arrays).analysis)


THESIS_NCD = Recipe(ANALYSIS, _thesis_sequences, ThesisSequences.distance)
FAMILIES = (
    Family(
        "fused",
        "Alignment, chord profile, NCD and embedding, corrected for hubs; the default.",
        "coverindex",
        lambda settings: Recipe(ANALYSIS, to_features, _fused, symmetric),
    ),
    Family(
        "alignment",
        "Local alignment of bass, middle and high chroma.",
        "coverindex",
        lambda settings: Recipe(ANALYSIS, to_features, _alignment, symmetric),
    ),
    Family(
        "prefilter",
        "The embedding that stage one searches.",
        "coverindex",
        lambda settings: Recipe(ANALYSIS, to_features, _prefilter, symmetric),
    ),
)
