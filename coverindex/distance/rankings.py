"""The distances by which a query can rerank tracks. An index and the bench both use these."""

from collections.abc import Callable

from coverindex.distance.compression import ThesisSequences
from coverindex.distance.fusion import alignment_distance, fused_distance, fused_score
from coverindex.distance.measures import Measures, measure
from coverindex.features.windows import Features

# From a track to its distance from the query, and the measures if it took them.
Reranking = Callable[[Features], tuple[float, Measures | None]]


def _fused(query: Features) -> Reranking:
    return lambda track: (fused_distance(fused_score(found := measure(query, track))), found)


def _alignment(query: Features) -> Reranking:
    return lambda track: (alignment_distance((found := measure(query, track)).alignment), found)


def _ncd(query: Features) -> Reranking:
    sequences = ThesisSequences(query.analysis)
    return lambda track: (sequences.distance(ThesisSequences(track.analysis)), None)


RERANKINGS: dict[str, Callable[[Features], Reranking]] = {
    "fused": _fused,
    "alignment": _alignment,
    "ncd": _ncd,
}
