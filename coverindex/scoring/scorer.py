"""The score of a pair of recordings: a weighted sum of named components.

    score = Σ weight * (similarity - typical) / spread + hubness + length + no_harmony + words

It counts standard deviations above unrelated pairs of recordings like these two. It is symmetric,
and depends on the two recordings alone. docs/method.md works through a pair.

To add a component, write its function and add a row to `COMPONENTS`. Then run
`tools.training.fit_model`, which fits the numbers in the table and writes them here.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coverindex.features.frames import Floats
from coverindex.features.hubness import HUBNESS_FEATURES, STYLE_FEATURES
from coverindex.features.model import Model, shipped_model
from coverindex.features.summary import is_sheet
from coverindex.features.windows import Features, Window
from coverindex.kernels import ordered_kernel
from coverindex.parameters import AlignmentParameters, VerdictParameters, WordParameters
from coverindex.scoring.alignment import Alignment, align, best_windows
from coverindex.scoring.context_model import combined_ncd
from coverindex.scoring.similarity import embedding_cosine, embedding_variants
from coverindex.scoring.sung_words import words_term
from coverindex.words.transcript import Transcript


class Pair(NamedTuple):
    """What a component measures: a window of each recording, and their alignment.

    `chroma` is `(2, frames, 36)`: the bass, middle and high chroma of A and of B, in [0, 1], at
    moments that correspond and in one key. It has no frames if nothing aligns.
    """

    a: Window
    b: Window
    alignment: Alignment
    chroma: Floats
    model: Model

    def hubness_features(self) -> Floats:
        """Return those of both windows, `(2, HUBNESS_FEATURES)`."""
        return np.array([self.a.describe(self.model)[0], self.b.describe(self.model)[0]], "f4")


def _alignment(pair: Pair) -> float:
    return math.log1p(pair.alignment.score)


def _chord_profile(pair: Pair) -> float:
    return pair.alignment.profile_cosine


def _ncd(pair: Pair) -> float:
    a, b = pair.a.analysis.sequences, pair.b.analysis.sequences
    return 1 - combined_ncd(a, b, pair.alignment.transposition)


def _embedding(pair: Pair) -> float:
    a, b = pair.a.describe(pair.model)[1], pair.b.describe(pair.model)[1]
    return embedding_cosine(embedding_variants(a), b)[0]


def _segments(pair: Pair) -> float:
    return pair.alignment.maxsim


def _melody(pair: Pair) -> float:
    """The mean of more frames varies less by chance, so it is scaled as a z-score would be."""
    return pair.alignment.melody * math.sqrt(pair.alignment.aligned_frames)


def _verifier(pair: Pair) -> float:
    """Its public name, `judge`, is the one that the first results had."""
    return pair.alignment.log_odds


class Component(NamedTuple):
    """One term. Its `similarity` is `typical` for unrelated pairs, and more for covers."""

    name: str
    similarity: Callable[[Pair], float]
    weight: float
    typical: float


COMPONENTS = (
    Component("alignment", _alignment, weight=0.636927, typical=2.790),
    Component("chord_profile", _chord_profile, weight=1.149816, typical=0.300),
    Component("ncd", _ncd, weight=0.950500, typical=-0.016),
    Component("embedding", _embedding, weight=0.460181, typical=0.111),
    Component("segments", _segments, weight=3.250375, typical=0.046),
    Component("melody", _melody, weight=0.506162, typical=1.169),
    Component("judge", _verifier, weight=0.126635, typical=-4.855),
)


class PairScore(NamedTuple):
    """The score of A and B. `contributions` sum to it, and `similarities` are the components'.

    `tests` is the product of the two recordings' lengths in songs: 1 for two songs.
    """

    score: float
    contributions: dict[str, float]
    similarities: dict[str, float]
    alignment: Alignment
    tests: float

    @property
    def harmony(self) -> float:
        """The score without the sung words."""
        return self.score - self.contributions.get("words", 0.0)


@dataclass(frozen=True)
class Scorer:
    """A model with all else that scores and verdicts depend on. The defaults are those shipped."""

    model: Model = field(default_factory=shipped_model)
    components: tuple[Component, ...] = COMPONENTS
    alignment: AlignmentParameters = field(default_factory=AlignmentParameters)
    verdict: VerdictParameters = field(default_factory=VerdictParameters)
    words: WordParameters = WordParameters()  # noqa: RUF009, as a named tuple cannot change.

    def pair(self, a: Features, b: Features) -> Pair:
        """Align the two windows that are most alike."""
        one, other = best_windows(a.windows(), b.windows(), self.alignment)
        return Pair(one, other, *align(one, other, self.model.verifier, self.alignment), self.model)

    def score(self, a: Features, b: Features) -> PairScore:
        """Align two recordings, measure each component, and add them up."""
        if b.summary.digest < a.summary.digest:  # So that ties and rounding fall the same way.
            found = self.score(b, a)
            return found._replace(alignment=found.alignment.mirrored())
        pair, model, tests = self.pair(a, b), self.model, a.songs() * b.songs()
        terms = hubness_terms(pair.hubness_features(), model.hubness_range)
        spread = math.exp(terms @ model.spread_weights)
        similarities, contributions = {}, {}
        for name, similarity, weight, typical in self.components:
            similarities[name] = similarity(pair)
            contributions[name] = weight * (similarities[name] - typical) / spread
        contributions["hubness"] = -float(terms @ model.hubness_weights) / spread
        # With n tries, a score is n times as likely; in the null's tail that is a fixed step.
        contributions["length"] = float(model.null_tail_scale) * math.log(1 / tests)
        # Noise or a drone is never above chance.
        total = sum(contributions.values())
        score = total if a.summary.has_harmony and b.summary.has_harmony else min(total, 0.0)
        contributions["no_harmony"] = score - total
        if is_text := is_sheet(a.summary) or is_sheet(b.summary):
            score, contributions = 0.0, dict.fromkeys(contributions, 0.0)
        if a.words or b.words:
            texts = a.words or Transcript(), b.words or Transcript()
            contributions["words"] = words_term(
                *texts, None if is_text else score, model, self.words
            )
            score += contributions["words"]
        return PairScore(score, contributions, similarities, pair.alignment, tests)


@ordered_kernel
def hubness_terms(features: Floats, limits: Floats) -> NDArray[np.float64]:
    """Return the terms from which regressions predict the mean and spread of an unrelated pair.

    `features` is `(2, HUBNESS_FEATURES)`, and is scaled from `limits` to [-1, 1]. The terms are 1,
    the sum of each feature, the products of the two styles, and the gap in length.
    """
    scaled = np.empty((2, HUBNESS_FEATURES))
    for side, feature in np.ndindex(2, HUBNESS_FEATURES):
        low, high = limits[0, feature], limits[1, feature]
        share = (features[side, feature] - low) / (high - low)
        scaled[side, feature] = 2 * min(1.0, max(0.0, share)) - 1
    a, b = scaled[0], scaled[1]
    terms = [1.0] + [a[feature] + b[feature] for feature in range(HUBNESS_FEATURES)]
    for one in range(STYLE_FEATURES):
        for other in range(one, STYLE_FEATURES):
            terms.append(a[one] * b[other] + a[other] * b[one])
    terms.append(abs(a[0] - b[0]))
    return np.array(terms)
