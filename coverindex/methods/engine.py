"""The methods of `Index.query`, one pair at a time."""

from coverindex.distance.compression import ThesisSequences
from coverindex.distance.rankings import RERANKINGS
from coverindex.distance.screening import SIMILARITY, Screen, prefilter_distance, screens_of
from coverindex.features.windows import Features
from coverindex.methods.front_ends.kinds import ANALYSIS, NamedArrays, to_features
from coverindex.methods.recipes import Family, Recipe, symmetric


def _reranking(method: str) -> Recipe:
    return Recipe(ANALYSIS, to_features, lambda a, b: RERANKINGS[method](a)(b)[0], symmetric)


class _Screened:
    """A track's summary, and its screens once it has been a query."""

    def __init__(self, arrays: NamedArrays) -> None:
        self._features: Features = to_features(arrays)
        self._summary = self._features.summary.to_bytes()
        self._screens: list[Screen] = []

    def distance(self, target: "_Screened") -> float:
        self._screens = self._screens or screens_of(self._features)
        sightings = (screen.sight([target._summary])[0] for screen in self._screens)
        return prefilter_distance(max(float(sighting[SIMILARITY]) for sighting in sightings))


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
        lambda settings: Recipe(ANALYSIS, _Screened, _Screened.distance),
    ),
)
