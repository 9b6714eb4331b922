"""Aligns two recordings in the key, tempo and place that suit them, and measures each component.

The result depends on the two recordings alone, and is exactly symmetric.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coverindex.distance.aligned import MOVING, aligned_frames, judge_inputs
from coverindex.distance.alignment import STACK, align, best_path, strong_part
from coverindex.distance.context_model import combined_ncd
from coverindex.distance.judge import block_evidence, log_odds
from coverindex.distance.similarity import embedding_match, key_fits, segment_margins
from coverindex.distance.transposition import rotation_scores
from coverindex.features.chroma import BASS, HIGH
from coverindex.features.frames import Floats
from coverindex.features.model import shipped_network
from coverindex.features.windows import LONGEST_SONG, WINDOW_FRAMES, Features, Window, view_step
from coverindex.kernels import ordered_kernel

COMPONENTS = ("alignment", "chord_profile", "ncd", "embedding", "segments", "melody", "judge")
COARSE_STACK = 3
_COARSE_LEVEL = 2
_PROFILE_IN_KEY_FIT = 0.3
_FIT_IN_KEY_CHOICE = 3.0  # What a unit of key fit is worth in log alignment score.
_WINDOWS_TRIED = 6
_SHORTEST_REST = 50  # Frames, or 19 s, that could be in another key.
_LEAST_ODDS = 0.5  # Of both parts of a match that changes key.
_LEAST_SHARE = 0.2  # Of the first part's alignment score.


class Measures(NamedTuple):
    """How two recordings compare where they align best.

    `places` `(steps, 2)` pairs their stored frames, and `traits` are those of the two windows, of
    which there were `chances` pairs to choose from. `melody` and `bass_line` are mean cosines
    over `steps` aligned frames, and `judge` is in log odds.
    """

    alignment: float
    chord_profile: float
    ncd: float
    embedding: float
    segments: float
    melody: float
    bass_line: float
    judge: float
    steps: int
    transposition: int
    tempo_ratio: float | None
    places: Floats
    traits: tuple[NDArray[np.float16], NDArray[np.float16]]
    chances: float = 1.0
    has_harmony: bool = True

    def similarities(self) -> tuple[float, ...]:
        """The terms that the model weighs, in the order of `COMPONENTS`."""
        melody = self.melody * math.sqrt(self.steps)
        harmony = math.log1p(self.alignment), self.chord_profile, 1 - self.ncd, self.embedding
        return *harmony, self.segments, melody, self.judge

    def mirrored(self) -> "Measures":
        """As they are from B to A."""
        return self._replace(
            transposition=-self.transposition % 12,
            tempo_ratio=self.tempo_ratio and 1 / self.tempo_ratio,
            places=np.ascontiguousarray(self.places[:, ::-1]),
            traits=(self.traits[1], self.traits[0]),
        )


class _Part(NamedTuple):
    """A passage that aligns in one key. `places` are in the frames of the two windows."""

    score: float
    places: Floats
    agreements: Floats
    evidence: Floats


def measure(a: Features, b: Features) -> Measures:
    """Measure the two windows that are most alike."""
    if b.summary.digest < a.summary.digest:  # So that ties and rounding fall the same way.
        return measure(b, a).mirrored()
    return _measure_windows(*_best_windows(a.windows(), b.windows()))._replace(
        chances=_songs_in(a) * _songs_in(b),
        has_harmony=a.summary.has_harmony and b.summary.has_harmony,
    )


def _songs_in(recording: Features) -> float:
    frames = len(recording.whole().frames)
    return 1.0 if frames <= LONGEST_SONG else frames / WINDOW_FRAMES


def _best_windows(a: list[Window], b: list[Window]) -> tuple[Window, Window]:
    """Segments propose a few pairs and their keys, and a coarse alignment picks one."""
    if len(a) == len(b) == 1:
        return a[0], b[0]
    # Where both are long, every other window is enough to lie over the other's.
    proposed = [
        (key_fits(segment_margins(one.segments, other.segments)), one, other)
        for one in a[:: 1 + (len(a) > 8 and len(b) > 8)]
        for other in b[:: 1 + (len(a) > 8 and len(b) > 8)]
    ]
    proposed.sort(key=lambda proposal: -proposal[0].max())
    _, one, other = max(
        proposed[:_WINDOWS_TRIED],
        key=lambda p: _key_score(p[1], p[2], int(p[0].argmax()), float(p[0].max()))[0],
    )
    return one, other


def _coarse(a: Window, b: Window, key: int, slower_a: int = 0, slower_b: int = 0) -> float:
    views = a.view(_COARSE_LEVEL + slower_a), b.view(_COARSE_LEVEL + slower_b)
    return align(*views, key, COARSE_STACK)


def _key_score(a: Window, b: Window, key: int, fit: float) -> tuple[float, float, int]:
    score = _coarse(a, b, key)
    return math.log1p(score) + _FIT_IN_KEY_CHOICE * fit, score, key


def _measure_windows(a: Window, b: Window) -> Measures:
    """Try two keys and then three tempi in coarse frames, and align the best of them finely."""
    margins = segment_margins(a.segments, b.segments)
    segments, profiles = key_fits(margins), rotation_scores(a.profile(), b.profile())
    fits = (segments + _PROFILE_IN_KEY_FIT * profiles).tolist()
    likeliest = sorted(range(12), key=lambda key: -fits[key])[:2]
    _, score, key = max(_key_score(a, b, key, fits[key]) for key in likeliest)
    tempi = {(0, 0): score, (1, 0): _coarse(a, b, key, 1, 0), (0, 1): _coarse(a, b, key, 0, 1)}
    levels = max(tempi, key=tempi.__getitem__)
    parts = [first := _align_part(a, b, key, levels)]
    if log_odds(first.evidence) > _LEAST_ODDS:
        parts += _after_key_change(a, b, key, levels, first, margins)
    agreements = np.concatenate([part.agreements for part in parts])
    means = (agreements.sum(axis=0) / max(1, len(agreements))).tolist()
    places = np.concatenate([part.places for part in parts])
    return Measures(
        sum(part.score for part in parts),
        float(profiles[key]),
        combined_ncd(a.analysis.sequences, b.analysis.sequences, key),
        embedding_match(a.embedding, b.embedding)[0],
        float(segments[key]),
        means[MOVING + HIGH],
        means[MOVING + BASS],
        log_odds(np.concatenate([part.evidence for part in parts])),
        len(agreements),
        key,
        _spread_ratio(first.places) or None,
        stored_places(places, a.frames, b.frames),
        (a.traits, b.traits),
    )


@ordered_kernel
def _spread_ratio(places: Floats) -> float:
    """The deviation of the places in A over that in B, or 0 if they do not spread."""
    sums, squares = np.zeros(2), np.zeros(2)
    for step, side in np.ndindex(len(places), 2):
        sums[side] += places[step, side]
        squares[side] += np.float64(places[step, side]) ** 2
    a, b = len(places) * squares[0] - sums[0] ** 2, len(places) * squares[1] - sums[1] ** 2
    return math.sqrt(a / b) if a > 0 and b > 0 else 0.0


@ordered_kernel
def stored_places(places: Floats, frames_a: NDArray[np.intp], frames_b: NDArray[np.intp]) -> Floats:
    """Places in two windows with these `frames`, as places in their recordings' stored frames."""
    stored = np.empty((len(places), 2), np.float32)
    for side, frames in enumerate((frames_a, frames_b)):
        for step in range(len(places)):
            place = places[step, side]
            stored[step, side] = frames[min(int(place), len(frames) - 1)] + place % 1
    return stored


def _align_part(
    a: Window, b: Window, key: int, levels: tuple[int, int], rest: tuple[int, slice] | None = None
) -> _Part:
    """The best alignment in one key. `rest` confines one side, 0 or 1, to some of its frames."""
    views, steps = [a.view(levels[0]), b.view(levels[1])], [view_step(n) for n in levels]
    offsets = [0.5, 0.5]
    if rest:
        side, frames = rest
        first, stop = int(frames.start / steps[side]), int(frames.stop / steps[side])
        views[side], offsets[side] = views[side][:, first:stop].copy(), first + 0.5
    score, path = best_path(views[0], views[1], key, STACK)
    places = ((path + offsets) * steps).astype(np.float32)
    if not len(path):
        return _Part(0.0, places, np.zeros((0, 6), np.float32), np.zeros(0, np.float32))
    inputs = judge_inputs(aligned_frames(a.analysis.chroma, b.analysis.chroma, key, places))
    first, stop = strong_part(views[0], views[1], key, path)
    evidence = block_evidence(*inputs, shipped_network("judge"))
    return _Part(score, places[first:stop], inputs[2], evidence)


def _after_key_change(
    a: Window, b: Window, key: int, levels: tuple[int, int], first: _Part, margins: Floats
) -> list[_Part]:
    """What the first part leaves of either recording, if it is the same music in another key."""
    rests = []
    for side, window in enumerate((a, b)):
        begin, end = first.places[[0, -1], side].astype(int).tolist()
        for frames in slice(0, begin), slice(end, len(window.frames)):
            inside = (window.segment_frames >= frames.start) & (window.segment_frames < frames.stop)
            if frames.stop - frames.start >= _SHORTEST_REST and inside.any():
                fits = margins.compress(inside, 1 + side).max(axis=2 - side).mean(axis=1)
                rests.append(
                    ((fits.max() - fits[key]) * inside.sum(), int(fits.argmax()), (side, frames))
                )
    gain, other_key, rest = max(rests, key=lambda rest: rest[0], default=(0, 0, None))
    if not gain:
        return []
    part = _align_part(a, b, other_key, levels, rest)
    convincing = log_odds(part.evidence) > _LEAST_ODDS and part.score > _LEAST_SHARE * first.score
    return [part] if convincing else []
