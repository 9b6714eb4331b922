"""From a score to a p-value, an E-value and the verdict. Every command decides through `decide`.

The shipped null distribution is that of unrelated pairs in general. In a catalogue of music that is
all much like the query, scores run higher: a sample of the query's own scores there tells by how
much.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from coverindex.parameters import ThresholdRule
from coverindex.results import Evidence, Match, WorkMatch
from coverindex.scoring.scorer import Scorer

_Evidence = TypeVar("_Evidence", bound=Evidence)

_EM_ROUNDS = 8


class Null(NamedTuple):
    """The distribution of one query's scores against unrelated tracks.

    It has the shape that ships in the scorer's model, moved to `mean` and widened by `deviation`.
    """

    scorer: Scorer
    mean: float = 0.0
    deviation: float = 1.0

    @classmethod
    def fitted(cls, scorer: Scorer, samples: Iterable[Mapping[int, float]]) -> "Null":
        """Fit it to the query's scores against a sample of each shard's tracks, by digest.

        Expectation-maximisation takes the scores for a mixture of unrelated tracks and versions,
        so that likely versions count for little, however many they are.
        """
        prior, sample = (
            scorer.verdict,
            {key: score for one in samples for key, score in one.items()},
        )
        scores = np.array([sample[digest] for digest in sorted(sample)[: prior.sample_tracks]])
        typical = prior.version_mean
        as_version = _density(scores.clip(max=typical), typical, prior.version_deviation)
        mean, deviation, versions = 0.0, 1.0, 0.1
        for _ in range(_EM_ROUNDS):
            as_unrelated = (1 - versions) * _density(scores, mean, deviation)
            unrelated = as_unrelated / (as_unrelated + versions * as_version)
            count = unrelated.sum()
            versions = (len(scores) - count + 0.1) / (len(scores) + 1)
            mean = unrelated @ scores / (count + prior.prior_tracks_for_mean)
            weight = count + prior.prior_tracks_for_deviation
            excess = unrelated @ ((scores - mean) ** 2 - 1) / weight
            deviation = math.sqrt(1 + _beyond_noise(excess, 2 / weight))
        return cls(scorer, max(float(mean), prior.min_mean), deviation)

    def p_value(self, score: float) -> float:
        """Return the share of unrelated tracks that score at least this."""
        return math.exp(self.scorer.model.log_p_value((score - self.mean) / self.deviation))


class Threshold(NamedTuple):
    """The largest `e_value` that counts as the same work, in an answer of so many `tests`."""

    tests: float
    e_value: float

    @classmethod
    def of(cls, rule: ThresholdRule, tracks: int, given: float | None = None) -> "Threshold":
        """Apply a rule to a catalogue of `tracks`, unless the user has `given` an E-value."""
        tracks = max(1, tracks)
        tests, shared = tracks * rule.tests_per_track, rule.shared_e_value / tracks
        default = min(rule.max_e_value, rule.max_p_value * tests, max(rule.min_e_value, shared))
        return cls(tests, given or default)

    @property
    def p_value(self) -> float:
        """The largest p-value that passes."""
        return self.e_value / self.tests


def decide(evidence: _Evidence, null: Null, threshold: Threshold) -> _Evidence:
    """Return the evidence with its E-value, the p-value times the tests, and its verdict.

    It passes with a positive score and an E-value within the threshold. A person's decision on the
    pair overrules that.
    """
    e_value = null.p_value(evidence.score) * threshold.tests
    same_work = evidence.score > 0 and e_value <= threshold.e_value
    if isinstance(evidence, Match) and (evidence.confirmed or evidence.rejected):
        same_work = evidence.confirmed
    return replace(evidence, e_value=e_value, same_work=same_work)


def decide_work(
    work: WorkMatch, scores: Sequence[float], tracks: int, null: Null, threshold: Threshold
) -> WorkMatch:
    """Return a work with its E-value and its verdict. The rest is as in `work_p_value`."""
    best = max(match.score for match in work.matches)
    e_value = work_p_value(best, scores, tracks, null) * threshold.tests
    confirmed = any(match.confirmed for match in work.matches)
    same_work = confirmed or (best > 0 and e_value <= threshold.e_value)
    return replace(work, e_value=e_value, same_work=same_work)


def work_p_value(best: float, scores: Sequence[float], tracks: int, null: Null) -> float:
    """Return the share of unrelated works of so many `tracks` that match this well.

    `scores` are those of a sample of its tracks that does not depend on the query. The p-value is
    that of the `best` score, times the number of tries, or that of the mean, which varies less than
    one score does. The variance of the scores shows how independent the tracks are: copies score
    alike, and so count as one.
    """
    if (count := len(scores)) < 2:
        return null.p_value(best)
    typical = null.scorer.verdict.version_variance
    variance = min(float(np.var(scores, ddof=1)) / null.deviation**2, typical)
    tries = 1 + (tracks - 1) * variance / typical
    of_mean = null._replace(deviation=null.deviation * math.sqrt(1 - variance * (1 - 1 / count)))
    return min(null.p_value(best) * tries, of_mean.p_value(float(np.mean(scores))))


def _beyond_noise(excess: float, variance: float) -> float:
    """Shrink an excess variance towards 0, and to 0 if its sampling `variance` explains it."""
    return excess - 2 * variance / excess if excess > math.sqrt(2 * variance) else 0.0


def _density(scores: NDArray[np.float64], mean: float, deviation: float) -> NDArray[np.float64]:
    return np.asarray(np.exp(-0.5 * ((scores - mean) / deviation) ** 2) / deviation + 1e-30)
