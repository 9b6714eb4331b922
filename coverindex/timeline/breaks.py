"""Tells music from the breaks in it: silence, speech and applause.

It reads only chroma, so it serves feature files too. Notes last, while the pitch of a voice that
speaks and the peaks of noise do not. Drums alone and rap over them count as a break.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_opening

from coverindex.features.chroma import MIDDLE
from coverindex.features.frames import Bytes, Floats, unit_length
from coverindex.timeline.parameters import TIMELINE

Mask = NDArray[np.bool_]

_BATCH_FRAMES = 4096  # Bounds the memory.


def find_music(chroma: Bytes) -> Mask:
    """Return whether each frame of stored chroma, `(3, frames, 12)`, is music."""
    return _is_music(chroma, _steadiness(chroma))


def find_gaps(chroma: Bytes) -> Mask:
    """Return whether each frame lies in a break that is long and clear enough to be no play time.

    Unlike `~find_music`, this takes in a speaker's long vowels and leaves out rough music.
    """
    steadiness = _steadiness(chroma)
    music = _is_music(chroma, steadiness)
    for first, stop in runs_of(music):
        is_short = stop - first <= TIMELINE.max_vowel_frames
        if is_short and steadiness[first:stop].mean() <= TIMELINE.max_vowel_steadiness:
            music[first:stop] = False
    # Averaging spreads the music a little way into a break.
    unsteady = steadiness <= TIMELINE.max_vowel_steadiness
    for _ in range(TIMELINE.steadiness_radius):
        music[1:] &= music[:-1] | ~unsteady[1:]
        music[:-1] &= music[1:] | ~unsteady[:-1]
    music = binary_opening(music, np.ones(TIMELINE.steadiness_lag + 1))
    gaps = np.zeros_like(music)
    for first, stop in runs_of(~music, TIMELINE.min_gap_frames):
        gaps[first:stop] = steadiness[first:stop].mean() < TIMELINE.max_gap_steadiness
    return gaps


def runs_of(mask: Mask, min_length: int = 1) -> list[tuple[int, int]]:
    """Return the first frame of each run of true ones, and the frame after its last."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    runs = zip(edges[::2], edges[1::2], strict=True)
    return [(first, stop) for first, stop in runs if stop - first >= min_length]


def _steadiness(chroma: Bytes) -> Floats:
    """Return for each frame the cosine of its two neighbours, in the upper registers."""
    lag = TIMELINE.steadiness_lag
    steadiness = np.zeros(chroma.shape[1] + lag, np.float32)
    for first in range(0, chroma.shape[1], _BATCH_FRAMES):
        part = chroma[MIDDLE:, first : first + _BATCH_FRAMES + lag].astype(np.float32)
        frames = unit_length(np.hstack(list(part - part.mean(axis=2, keepdims=True))))
        cosines = (frames[lag:] * frames[:-lag]).sum(axis=1)
        steadiness[first + lag // 2 :][: len(cosines)] = cosines
    return steadiness[: chroma.shape[1]]


def _is_music(chroma: Bytes, steadiness: Floats) -> Mask:
    radius = TIMELINE.steadiness_radius
    means = np.convolve(steadiness, np.full(2 * radius + 1, 1 / (2 * radius + 1)))[radius:-radius]
    return (means > TIMELINE.min_steadiness) & chroma[MIDDLE].any(axis=1)
