"""Pairs of recordings, with the components of `fused` measured for each."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from coverindex.distance.fusion import measure
from coverindex.distance.similarity import embedding_similarity
from coverindex.features.analysis import BASS_LINE, MELODY, Analysis
from coverindex.features.chroma import MIDDLE
from coverindex.features.embedding import embed
from coverindex.features.frames import FRAME_SECONDS, Floats
from coverindex.features.model import Model
from coverindex.features.summary import Features, summarise
from coverindex.features.traits import hub_correction, hub_traits

Doubles = NDArray[np.float64]


@dataclass(frozen=True)
class Pairs:
    """`members` is `(pairs, 2)`, indexing `analyses` and `traits`; `components` is `(pairs, 4)`."""

    analyses: list[Analysis]
    traits: Floats
    members: NDArray[np.intp]
    components: Doubles
    weight: float = 1.0  # Of the whole set, in fitting.

    def where(self, chosen: NDArray[np.bool_]) -> "Pairs":
        return replace(self, members=self.members[chosen], components=self.components[chosen])

    def embedded_by(self, model: Model) -> "Pairs":
        """With the embedding's similarity measured again."""
        embeddings = [embed(analysis.chroma, model) for analysis in self.analyses]
        components = self.components.copy()
        components[:, 3] = [
            embedding_similarity(embeddings[a], embeddings[b]) for a, b in self.members
        ]
        return replace(self, components=components)

    def scores(self, model: Model) -> Doubles:
        hubness, spread = hub_correction(self.traits, model)
        scores = self.components @ model.fusion_weights - hubness[self.members].sum(axis=1)
        return np.asarray(scores / spread[self.members].prod(axis=1))


def measure_pairs(analyses: list[Analysis], members: NDArray[np.intp], model: Model) -> Pairs:
    features = [Features(analysis, summarise(analysis, model)) for analysis in analyses]

    def measure_block(block: NDArray[np.intp]) -> list[tuple[float, ...]]:
        return [measure(features[a], features[b]).similarities() for a, b in block]

    with ThreadPoolExecutor(2) as threads:
        blocks = threads.map(measure_block, np.array_split(members, 16))
        components = np.array([row for block in blocks for row in block])
    traits = np.array([hub_traits(analysis, model) for analysis in analyses])
    return Pairs(analyses, traits, members, components)


def all_pairs(count: int) -> NDArray[np.intp]:
    return np.transpose(np.triu_indices(count, 1))


def excerpt(analysis: Analysis, random: np.random.Generator) -> Analysis:
    """From 8 s to 2 minutes of the recording."""
    seconds = np.exp(random.uniform(np.log(8), np.log(120)))
    length = min(analysis.frames, int(seconds / FRAME_SECONDS))
    start = random.integers(analysis.frames - length + 1)
    span = slice(start, start + length)
    chroma, sequences = analysis.chroma[:, span].copy(), analysis.sequences[:, span].copy()
    return replace(analysis, chroma=chroma, sequences=sequences)


def without_bass(analysis: Analysis) -> Analysis:
    """As a feature file with one chromagram would give it."""
    return replace(
        analysis,
        chroma=analysis.chroma[[MIDDLE] * 3],
        sequences=analysis.sequences[[*range(BASS_LINE), MELODY]],
    )
