"""The distances by which `--method` reranks tracks. An index and the bench both use these."""

from collections.abc import Callable

from coverindex.features.windows import Features
from coverindex.scoring.compression import ThesisSequences
from coverindex.scoring.evidence import alignment_distance, fused_distance
from coverindex.scoring.scorer import PairScore, Scorer

# From a track to its distance from the query, and the pair's score if that was needed.
Distance = Callable[[Features], tuple[float, PairScore | None]]


def distance_from(query: Features, method: str, scorer: Scorer) -> Distance:
    """Return the distance of `fused`, `alignment` or `ncd` from a query."""
    if method == "ncd":
        sequences = ThesisSequences(query.analysis)
        return lambda track: (sequences.distance(ThesisSequences(track.analysis)), None)

    def distance(track: Features) -> tuple[float, PairScore]:
        pair = scorer.score(query, track)
        if method == "alignment":
            return alignment_distance(pair.alignment.score), pair
        return fused_distance(pair.score), pair

    return distance
