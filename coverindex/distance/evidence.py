"""Why two recordings match: key, tempo, passages, and each component's distance."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from coverindex.distance.alignment import best_path
from coverindex.distance.fusion import (
    Measures,
    alignment_distance,
    fused_distance,
    fused_score,
    measure,
)
from coverindex.distance.significance import chance
from coverindex.features.frames import FRAME_SECONDS, Floats
from coverindex.features.summary import Features, view_step
from coverindex.results import Evidence, Passage

_WEAK_SHARE = 0.7


def matched_times(a: Features, b: Features, measures: Measures) -> NDArray[np.float64]:
    """Moments of A and of B that correspond, `(steps, 2)` in seconds; empty if there are none."""
    levels = measures.level_a, measures.level_b
    view_a, view_b = a.view(levels[0]), b.view(levels[1])
    path = best_path(view_a, view_b, measures.transposition)
    frames_a = view_a[:, path[:, 0]].reshape(len(view_a) // 12, 12, len(path))
    frames_b = view_b[:, path[:, 1]].reshape(frames_a.shape)
    similarities = (np.roll(frames_a, measures.transposition, axis=1) * frames_b).sum(axis=(0, 1))
    seconds = np.array([view_step(level) * FRAME_SECONDS for level in levels])
    centres = path[_strong_part(similarities)] + 0.5
    return np.asarray(centres * seconds + [a.analysis.start, b.analysis.start])


def _strong_part(similarities: Floats) -> slice:
    """A path wanders on beyond the true match while it gains anything; cut those ends off."""
    if not len(similarities):
        return slice(0)
    totals = np.cumsum([0, *(similarities - _WEAK_SHARE * np.median(similarities))])
    stop = int((totals - np.minimum.accumulate(totals)).argmax())
    return slice(int(totals[: stop + 1].argmin()), stop)


def explain(a: Features, b: Features, measures: Measures | None = None) -> Evidence:
    """The evidence for a pair. Until it is `judged`, its E-value is that of a single track."""
    measures = measures or measure(a, b)
    score = fused_score(measures, a, b)
    times = matched_times(a, b, measures)
    aligned = len(times) > 1
    return Evidence(
        distance=fused_distance(score),
        same_work=False,
        e_value=chance(score),
        score=score,
        transposition=measures.transposition,
        tempo_ratio=_tempo_ratio(times) if aligned else None,
        passage_a=_passage(times[:, 0], a, measures.level_a) if aligned else None,
        passage_b=_passage(times[:, 1], b, measures.level_b) if aligned else None,
        components={
            "alignment": alignment_distance(measures.alignment),
            "chord_profile": max(0.0, 1 - measures.chord_profile),
            "ncd": measures.ncd,
            "embedding": max(0.0, 1 - measures.embedding),
        },
    )


def judged(evidence: Evidence, tracks: int, threshold: float) -> Evidence:
    """With the E-value and the verdict for a catalogue of `tracks`."""
    e_value = evidence.e_value * tracks
    return replace(evidence, e_value=e_value, same_work=evidence.score > 0 and e_value <= threshold)


def _tempo_ratio(times: NDArray[np.float64]) -> float:
    spread_a, spread_b = times.std(axis=0)
    return round(float(spread_a / spread_b), 3)


def _passage(times: NDArray[np.float64], features: Features, level: int) -> Passage:
    margin = view_step(level) * FRAME_SECONDS / 2
    end = min(float(times[-1]) + margin, features.analysis.duration)
    return Passage(round(max(0.0, float(times[0]) - margin), 2), round(end, 2))
