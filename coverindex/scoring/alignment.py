"""Aligns two recordings in the windows, the key and the tempo that suit them.

Cheap scores name the likeliest transpositions, coarse alignments choose among them and among
three tempi, and a fine alignment gives the warping path, along which the verifier then reads.
After a key change, a second fine alignment adds to the path.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coverindex.features.chroma import BASS, HIGH
from coverindex.features.frames import Floats
from coverindex.features.layers import Network
from coverindex.features.normalised import level_step
from coverindex.features.segments import as_bytes
from coverindex.features.windows import Window
from coverindex.kernels import ordered_kernel
from coverindex.parameters import AlignmentParameters
from coverindex.scoring.aligned_chroma import MOVING, aligned_chroma
from coverindex.scoring.similarity import maxsim, segment_maxima
from coverindex.scoring.smith_waterman import smith_waterman, trim_path
from coverindex.scoring.transposition import rotation_scores
from coverindex.scoring.verifier import log_odds, verify

_COARSE_LEVEL = 2  # Frames of 1.1 s.
_MANY_WINDOWS = 8


class Alignment(NamedTuple):
    """Where recording A corresponds to recording B, and what was measured on the way there."""

    score: float
    """The Smith-Waterman score."""
    path: Floats
    """The warping path without its weak ends: `(steps, 2)` frames of the whole recordings."""
    transposition: int
    """Semitones from A up to B."""
    tempo_ratio: float | None
    """B's tempo over A's, or None if nothing aligns."""
    maxsim: float
    """MaxSim of the segments, in that transposition."""
    profile_cosine: float
    """The cosine of the global chord profiles, in that transposition."""
    melody: float
    """The mean cosine along the path of what moves in the high register."""
    bass_line: float
    """The same in the bass register."""
    aligned_frames: int
    """The frames of 0.46 s, along the untrimmed path, over which those two are means."""
    log_odds: float
    """The verifier's log odds that they are one work."""

    def mirrored(self) -> "Alignment":
        """Return it as it is from B to A."""
        return self._replace(
            path=self.path[:, ::-1].copy(),
            transposition=-self.transposition % 12,
            tempo_ratio=self.tempo_ratio and 1 / self.tempo_ratio,
        )


class _Part(NamedTuple):
    """A passage that aligns in one key. Its path is in the frames of the two windows.

    `chroma` is its aligned chroma as `(frames, 2, 36)`, and the rest comes from `verify`.
    """

    score: float
    path: Floats
    chroma: Floats
    block_odds: Floats
    agreements: Floats


def best_windows(
    a: list[Window], b: list[Window], parameters: AlignmentParameters
) -> tuple[Window, Window]:
    """Return the two windows that are most alike, by aligning the pairs with the best MaxSim."""
    if len(a) == len(b) == 1:
        return a[0], b[0]
    # Windows overlap by three quarters, so where both have many, every second one is enough.
    step = 2 if min(len(a), len(b)) > _MANY_WINDOWS else 1
    pairs = [
        (maxsim(*_maxima(one, other, parameters), parameters.maxsim_padding), one, other)
        for one in a[::step]
        for other in b[::step]
    ]
    pairs.sort(key=lambda pair: -pair[0].max())

    def merit(pair: tuple[NDArray[np.float64], Window, Window]) -> float:
        score = _coarse_score(*pair[1:], int(pair[0].argmax()), (0, 0), parameters)
        return math.log1p(score) + parameters.key_score_weight * pair[0].max()

    return max(pairs[: parameters.window_pairs], key=merit)[1:]


def align(
    a: Window, b: Window, verifier: Network, parameters: AlignmentParameters
) -> tuple[Alignment, Floats]:
    """Align two windows. Also returns their aligned chroma, `(2, frames, 36)`."""
    maxima = _maxima(a, b, parameters)
    maxsims = maxsim(*maxima, parameters.maxsim_padding)
    profiles = rotation_scores(a.profile(), b.profile())
    key_scores = (maxsims + parameters.profile_weight * profiles).tolist()
    transposition, levels = _choose_key_and_tempo(a, b, key_scores, parameters)
    whole = part = _align_part(a, b, transposition, levels, verifier, parameters)
    if log_odds(part.block_odds) > parameters.key_change_min_log_odds and (
        change := _likeliest_key_change((a, b), maxima, transposition, part.path, parameters)
    ):
        rest = _align_part(a, b, change[0], levels, verifier, parameters, change[1])
        if (
            log_odds(rest.block_odds) > parameters.key_change_min_log_odds
            and rest.score > parameters.key_change_min_share * part.score
        ):
            arrays = map(np.concatenate, zip(part[1:], rest[1:], strict=True))
            whole = _Part(part.score + rest.score, *arrays)
    melody, bass_line = _moving_agreement(whole.agreements)
    alignment = Alignment(
        score=whole.score,
        path=stored_path(whole.path, a.frames, b.frames),
        transposition=transposition,
        tempo_ratio=_deviation_ratio(part.path) or None,
        maxsim=float(maxsims[transposition]),
        profile_cosine=float(profiles[transposition]),
        melody=melody,
        bass_line=bass_line,
        aligned_frames=len(whole.agreements),
        log_odds=log_odds(whole.block_odds),
    )
    return alignment, whole.chroma.swapaxes(0, 1)


def _maxima(a: Window, b: Window, parameters: AlignmentParameters) -> tuple[Floats, Floats]:
    return segment_maxima(as_bytes(a.segments), as_bytes(b.segments), parameters.maxsim_offset)


def _coarse_score(
    a: Window, b: Window, key: int, levels: tuple[int, int], parameters: AlignmentParameters
) -> float:
    one, other = a.normalised(_COARSE_LEVEL + levels[0]), b.normalised(_COARSE_LEVEL + levels[1])
    return smith_waterman(one, other, key, parameters.coarse_stack, parameters.bias)[0]


def _choose_key_and_tempo(
    a: Window, b: Window, key_scores: list[float], parameters: AlignmentParameters
) -> tuple[int, tuple[int, int]]:
    """Return the transposition, and for each side the level of frames that evens out the tempo."""
    tried = []
    for key in sorted(range(12), key=key_scores.__getitem__)[-parameters.transpositions :]:
        score = _coarse_score(a, b, key, (0, 0), parameters)
        merit = math.log1p(score) + parameters.key_score_weight * key_scores[key]
        tried.append((merit, score, key))
    _, score, key = max(tried)
    tempi = {(0, 0): score}
    for levels in ((1, 0), (0, 1)) if parameters.other_tempi else ():
        tempi[levels] = _coarse_score(a, b, key, levels, parameters)
    return key, max(tempi, key=tempi.__getitem__)


def _align_part(
    a: Window,
    b: Window,
    transposition: int,
    levels: tuple[int, int],
    verifier: Network,
    parameters: AlignmentParameters,
    within: tuple[int, slice] | None = None,
) -> _Part:
    """Align finely in one key. `within` confines one side, 0 or 1, to some of its frames."""
    chromas, steps = [a.normalised(levels[0]), b.normalised(levels[1])], [*map(level_step, levels)]
    origins = [0.5, 0.5]
    if within:
        side, frames = within
        first, stop = int(frames.start / steps[side]), int(frames.stop / steps[side])
        chromas[side], origins[side] = chromas[side][:, first:stop].copy(), first + 0.5
    one, other = chromas
    score, cells = smith_waterman(one, other, transposition, parameters.stack, parameters.bias)
    if not score:
        return _Part(
            0.0, *(np.zeros(shape, np.float32) for shape in ((0, 2), (0, 2, 36), 0, (0, 6)))
        )
    kept = trim_path(one, other, transposition, cells, parameters.trim_share)
    path, trimmed = (in_frames(some, tuple(origins), tuple(steps)) for some in (cells, kept))
    aligned = aligned_chroma(a.analysis.chroma, b.analysis.chroma, transposition, path)
    return _Part(score, trimmed, aligned.swapaxes(0, 1), *verify(aligned, verifier))


def _likeliest_key_change(
    windows: tuple[Window, Window],
    maxima: tuple[Floats, Floats],
    transposition: int,
    path: Floats,
    parameters: AlignmentParameters,
) -> tuple[int, tuple[int, slice]] | None:
    """Find the stretch beside `path` whose segments most prefer another transposition.

    Returns that transposition, with the side and its frames.
    """
    best_gain, best = 0.0, None
    for side, window in enumerate(windows):
        (begin, end), middles = path[[0, -1], side].astype(int).tolist(), window.segment_frames
        for frames in slice(0, begin), slice(end, len(window.frames)):
            if frames.stop - frames.start >= parameters.key_change_min_frames:
                sums = maxima[side] @ ((middles >= frames.start) & (middles < frames.stop))
                if (gain := sums.max() - sums[transposition]) > best_gain:
                    best_gain, best = gain, (int(sums.argmax()), (side, frames))
    return best


@ordered_kernel
def in_frames(
    cells: NDArray[np.intp], origins: tuple[float, ...], steps: tuple[float, ...]
) -> Floats:
    """Convert a path through Smith-Waterman's cells, `steps` frames long, to windows' frames."""
    path = np.empty(cells.shape, np.float32)
    for step, side in np.ndindex(len(cells), 2):
        path[step, side] = (cells[step, side] + origins[side]) * steps[side]
    return path


@ordered_kernel
def stored_path(path: Floats, frames_a: NDArray[np.intp], frames_b: NDArray[np.intp]) -> Floats:
    """Convert a path through two windows with these `frames` to the recordings' stored frames."""
    stored = np.empty((len(path), 2), np.float32)
    for side, frames in enumerate((frames_a, frames_b)):
        for step in range(len(path)):
            whole = int(path[step, side])
            stored[step, side] = frames[min(whole, len(frames) - 1)] + (path[step, side] - whole)
    return stored


@ordered_kernel
def _moving_agreement(agreements: Floats) -> tuple[float, float]:
    steps = max(1, len(agreements))
    melody, bass_line = agreements[:, MOVING + HIGH].sum(), agreements[:, MOVING + BASS].sum()
    return float(melody / steps), float(bass_line / steps)


@ordered_kernel
def _deviation_ratio(path: Floats) -> float:
    """Return the deviation of the path in A over that in B, or 0 if it does not spread."""
    sums, squares = np.zeros(2), np.zeros(2)
    for step, side in np.ndindex(len(path), 2):
        sums[side] += path[step, side]
        squares[side] += np.float64(path[step, side]) ** 2
    a, b = len(path) * squares[0] - sums[0] ** 2, len(path) * squares[1] - sums[1] ** 2
    return math.sqrt(a / b) if a > 0 and b > 0 else 0.0
