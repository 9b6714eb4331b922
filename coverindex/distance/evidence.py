"""Why two recordings match: key, tempo, passages, and each component's distance."""

import math

import numpy as np
from numpy.typing import NDArray

from coverindex.distance.alignment import STACK, best_path, strong_part
from coverindex.distance.copies import trace_copy
from coverindex.distance.fusion import alignment_distance, fused_distance, fused_score
from coverindex.distance.measures import Measures, measure, stored_places
from coverindex.distance.significance import chance
from coverindex.features.frames import FRAME_SECONDS, Floats
from coverindex.features.views import VIEW_STEP
from coverindex.features.windows import WINDOW_FRAMES, Features, view_step
from coverindex.results import Evidence, Passage

_NOTABLE_SCORE = 3.0  # One unrelated pair in about 200 gets there.
_MELODY_OF_A_COPY = 0.3  # Even half a frame out of step, a copy's is higher.
_MELODY_TO_BASS = 0.5
_MOST_CELLS = 4_000_000  # Longer pairs are aligned in longer frames,
_COARSEST_LEVEL = 4  # up to 2.2 s.


def explain(a: Features, b: Features, measures: Measures | None = None) -> Evidence:
    """The evidence for a pair. Until it is `judged`, its E-value is that of a single track."""
    measures = measures or measure(a, b)
    score = fused_score(measures)
    places, is_copy = _matched_places(a, b, measures, score)
    times, aligned = _in_seconds(places, a, b), measures.tempo_ratio is not None
    return Evidence(
        distance=fused_distance(score),
        same_work=False,
        e_value=chance(score),
        score=score,
        transposition=measures.transposition,
        tempo_ratio=measures.tempo_ratio and round(measures.tempo_ratio, 3),
        passage_a=_passage(times[:, 0], a) if aligned else None,
        passage_b=_passage(times[:, 1], b) if aligned else None,
        components={
            "alignment": alignment_distance(measures.alignment),
            "chord_profile": max(0.0, 1 - measures.chord_profile),
            "ncd": measures.ncd,
            "embedding": max(0.0, 1 - measures.embedding),
            "segments": max(0.0, 1 - measures.segments),
            "melody": min(1.0, 1 - measures.melody),
            "judge": (1 - math.tanh(measures.judge / 2)) / 2,
        },
        same_recording=is_copy,
        chords_only=score >= _NOTABLE_SCORE and not is_copy and _melodies_differ(measures),
    )


def _melodies_differ(measures: Measures) -> bool:
    """In nine real covers of ten, the melody agrees over half as well as the bass line."""
    return measures.judge < 0 or measures.melody < _MELODY_TO_BASS * measures.bass_line


def matched_times(a: Features, b: Features, measures: Measures) -> NDArray[np.float64]:
    """Moments of A and of B that correspond, `(steps, 2)` in seconds; empty if there are none."""
    return _in_seconds(_matched_places(a, b, measures, fused_score(measures))[0], a, b)


def _matched_places(
    a: Features, b: Features, measures: Measures, score: float
) -> tuple[Floats, bool]:
    """The stored frames that correspond, and whether they are of one recording."""
    places, key = measures.places, measures.transposition
    if score < _NOTABLE_SCORE or measures.tempo_ratio is None:
        return places, False
    if measures.chances > 1 and np.ptp(places, axis=0).max() > WINDOW_FRAMES / 2:
        places = _beyond_the_windows(a, b, key, places)
    if measures.melody < _MELODY_OF_A_COPY:
        return places, False
    traced = trace_copy(a.analysis.chroma, b.analysis.chroma, key, measures.tempo_ratio, places)
    return (places, False) if traced is None else (traced, True)


def _beyond_the_windows(a: Features, b: Features, key: int, places: Floats) -> Floats:
    """The alignment of the whole recordings, if it carries on that of their windows."""
    one, other, level = a.whole(), b.whole(), 0
    cells = len(one.frames) * len(other.frames)
    while level < _COARSEST_LEVEL and cells > _MOST_CELLS * view_step(level) ** 2:
        level += 1
    views = one.view(level), other.view(level)
    _, path = best_path(*views, key, STACK)
    if not len(path):
        return places
    heard = (path[slice(*strong_part(*views, key, path))] + 0.5) * view_step(level)
    longer = stored_places(heard.astype(np.float32), one.frames, other.frames)
    meets = np.abs(longer - places[len(places) // 2]).max(axis=1).min() < 4 * view_step(level)
    return longer if meets and np.ptp(longer) > np.ptp(places) else places


def _in_seconds(places: Floats, a: Features, b: Features) -> NDArray[np.float64]:
    return places.astype(np.float64) * FRAME_SECONDS + [a.analysis.start, b.analysis.start]


def _passage(times: NDArray[np.float64], features: Features) -> Passage:
    margin = VIEW_STEP * FRAME_SECONDS / 2
    start = max(float(times.min()) - margin, features.analysis.start)
    end = min(float(times.max()) + margin, features.analysis.duration)
    return Passage(round(start, 2), round(end, 2))
