"""Why two recordings match: key, tempo, passages, and what each component says."""

import math

import numpy as np
from numpy.typing import NDArray

from coverindex.features.frames import FRAME_SECONDS, Floats
from coverindex.features.normalised import FINE_STEP, level_step
from coverindex.features.windows import WINDOW_FRAMES, Features
from coverindex.parameters import AlignmentParameters
from coverindex.results import Evidence, Passage, SharedWords
from coverindex.scoring.alignment import in_frames, stored_path
from coverindex.scoring.copies import trace_copy
from coverindex.scoring.scorer import PairScore, Scorer
from coverindex.scoring.smith_waterman import smith_waterman, trim_path
from coverindex.words.phrases import shared_phrases
from coverindex.words.similarity import text_terms, word_score

_MAX_CELLS = 4_000_000  # Longer pairs are aligned in longer frames,
_MAX_LEVEL = 4  # up to 2.2 s.


def fused_distance(score: float) -> float:
    """Map a score to between 0 and 1: 0.88 for unrelated recordings, 0.5 at four deviations."""
    return 1 / (1 + math.exp((score - 4) / 2))


def alignment_distance(score: float) -> float:
    """Map a Smith-Waterman score to between 0 and 1, with 0.5 at 100."""
    return 100 / (100 + score)


def explain(
    a: Features, b: Features, pair: PairScore, scorer: Scorer
) -> tuple[Evidence, NDArray[np.float64]]:
    """Return the evidence for a scored pair, and the moments that correspond, in seconds.

    `decide` then gives the evidence its E-value and verdict.
    """
    alignment, limits = pair.alignment, scorer.verdict
    times, tempo_ratio, is_copy = _matched_times(a, b, pair, scorer)
    aligned = alignment.tempo_ratio is not None
    melodies_differ = (
        alignment.log_odds < 0 or alignment.melody < limits.min_melody_to_bass * alignment.bass_line
    )
    is_notable, words = pair.harmony >= limits.notable_score, None
    if a.words and b.words and pair.contributions["words"] > 0:
        similarity = word_score(text_terms(a.words), text_terms(b.words)).similarity
        words = SharedWords(similarity=similarity, shared=shared_phrases(a.words, b.words))
    evidence = Evidence(
        distance=fused_distance(pair.score),
        same_work=False,
        e_value=math.inf,
        score=pair.score,
        transposition=alignment.transposition,
        tempo_ratio=tempo_ratio and round(tempo_ratio, 3),
        passage_a=_passage(times[:, 0], a) if aligned else None,
        passage_b=_passage(times[:, 1], b) if aligned else None,
        components={
            "alignment": alignment_distance(alignment.score),
            "chord_profile": max(0.0, 1 - alignment.profile_cosine),
            "ncd": 1 - pair.similarities["ncd"],
            "embedding": max(0.0, 1 - pair.similarities["embedding"]),
            "segments": max(0.0, 1 - alignment.maxsim),
            "melody": min(1.0, 1 - alignment.melody),
            "judge": (1 - math.tanh(alignment.log_odds / 2)) / 2,
        },
        similarities=pair.similarities,
        contributions=pair.contributions,
        same_recording=is_copy,
        chords_only=is_notable and melodies_differ and not (is_copy or (words and words.shared)),
        words=words,
    )
    return evidence, times


def _matched_times(
    a: Features, b: Features, pair: PairScore, scorer: Scorer
) -> tuple[NDArray[np.float64], float | None, bool]:
    """Return the warping path in seconds, `(steps, 2)`, the tempo ratio, and whether B copies A."""
    alignment, copied = pair.alignment, None
    path, key, tempo_ratio = alignment.path, alignment.transposition, alignment.tempo_ratio
    if pair.harmony >= scorer.verdict.notable_score and tempo_ratio is not None:
        if pair.tests > 1 and np.ptp(path, axis=0).max() > WINDOW_FRAMES / 2:
            path = _beyond_the_windows(a, b, key, path, scorer.alignment)
        if alignment.melody >= scorer.verdict.copy_min_melody:
            copied = trace_copy(a.analysis.chroma, b.analysis.chroma, key, tempo_ratio, path)
    path, tempo_ratio = copied or (path, tempo_ratio)
    times = path.astype(np.float64) * FRAME_SECONDS + [a.analysis.start, b.analysis.start]
    return times, tempo_ratio, copied is not None


def _beyond_the_windows(
    a: Features, b: Features, key: int, path: Floats, parameters: AlignmentParameters
) -> Floats:
    """Return the path through the whole recordings, if it carries on that through two windows."""
    one, other, level = a.whole(), b.whole(), 0
    size = len(one.frames) * len(other.frames)
    while level < _MAX_LEVEL and size > _MAX_CELLS * level_step(level) ** 2:
        level += 1
    chromas, step = (one.normalised(level), other.normalised(level)), level_step(level)
    score, cells = smith_waterman(*chromas, key, parameters.stack, parameters.bias)
    if not score:
        return path
    cells = trim_path(*chromas, key, cells, parameters.trim_share)
    longer = stored_path(in_frames(cells, (0.5, 0.5), (step, step)), one.frames, other.frames)
    meets = np.abs(longer - path[len(path) // 2]).max(axis=1).min() < 4 * step
    return longer if meets and np.ptp(longer) > np.ptp(path) else path


def _passage(times: NDArray[np.float64], features: Features) -> Passage:
    margin = FINE_STEP * FRAME_SECONDS / 2
    start = max(float(times.min()) - margin, features.analysis.start)
    end = min(float(times.max()) + margin, features.analysis.duration)
    return Passage(round(start, 2), round(end, 2))
