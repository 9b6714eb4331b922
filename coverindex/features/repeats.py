"""Finds where a recording only repeats itself: a held chord, a hum, silence or a short loop.

Such a stretch says nothing that its first seconds did not, yet it would match any song that dwells
on the same notes. Matching therefore sees only the other frames, the *active* ones. *Repeats* are
`(spans, 2)`: the first stored frame of each, and the one after its last.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from coverindex.features.analysis import Analysis
from coverindex.features.frames import Bytes, Floats
from coverindex.features.layers import less_running_mean
from coverindex.kernels import kernel

Repeats = NDArray[np.uint32]

# Any period up to the longest lag, 9 s, has a multiple among these.
_LAGS = 12, 25
_WINDOW = 24
_MAX_CHANGE = 0.08  # Mean squared distance between unit frames one lag apart.


def find_repeats(chroma: Bytes) -> Repeats:
    """Return the spans, of 9 s or more, that sound as the moments a few seconds before them did."""
    edges = np.diff(_repeating(_smoothed_frames(chroma)).astype(np.int8), prepend=0, append=0)
    repeats = np.flatnonzero(edges).reshape(-1, 2).astype(np.uint32)
    repeats.flags.writeable = False  # Like a view of the store, so that kernels compile once.
    return repeats


@kernel
def active_frames(frames: int, repeats: Repeats) -> NDArray[np.intp]:
    """Return the numbers of the stored frames outside `repeats`. Frame 0 is always one."""
    active = np.ones(frames, np.bool_)
    for repeat in repeats:
        active[max(1, repeat[0]) : repeat[1]] = False
    return np.flatnonzero(active)


def select_frames(analysis: Analysis, frames: NDArray[np.intp]) -> Analysis:
    """Return an analysis of only these frames. Its times no longer follow from frame numbers."""
    chroma, sequences = analysis.chroma.take(frames, 1), analysis.sequences.take(frames, 1)
    return replace(analysis, chroma=chroma, sequences=sequences)


def _smoothed_frames(chroma: Bytes) -> Floats:
    """`(frames, 36)`, centred in each register, averaged over 1.9 s, and of unit length."""
    frames = chroma.transpose(1, 0, 2).astype(np.float32, order="C")
    centred = (frames - frames.mean(axis=2, keepdims=True)).reshape(-1, 36)
    smoothed = centred - less_running_mean(centred, 2, 1.0)
    return np.asarray(smoothed / np.sqrt(np.einsum("ij,ij->i", smoothed, smoothed) + 100)[:, None])


@kernel
def _repeating(frames: Floats) -> NDArray[np.bool_]:
    repeating, changes = np.zeros(len(frames), np.bool_), np.zeros(len(frames) + 1)
    for lag in range(_LAGS[0], min(_LAGS[1], len(frames))):
        changes[lag] = 0
        for frame in range(lag, len(frames)):
            now, before, change = frames[frame], frames[frame - lag], np.float32(0)
            for channel in range(36):
                change += (now[channel] - before[channel]) ** 2
            changes[frame + 1] = changes[frame] + change
            first = frame + 1 - _WINDOW
            if first >= lag and changes[frame + 1] - changes[first] < _WINDOW * _MAX_CHANGE:
                repeating[first : frame + 1] = True
    return repeating
