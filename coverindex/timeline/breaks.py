"""Tells music from the breaks in it: silence, speech and applause.

It reads only chroma, so it serves feature files too. Notes last, while the pitch of a voice that
speaks and the peaks of noise do not. Drums alone and rap over them count as a break.
"""

import numpy as np
from numpy.typing import NDArray

from coverindex.features.chroma import MIDDLE
from coverindex.features.frames import Bytes, unit_length

Mask = NDArray[np.bool_]

_LAG = 2  # Frames, so that their windows share no sample.
_REACH = 5  # Frames on each side that are averaged: 4 s in all.
_LEAST_STEADINESS = 0.13  # Speech and noise average 0 or less, and music about 0.5.
_PART_FRAMES = 4096


def find_music(chroma: Bytes) -> Mask:
    """Whether each frame of stored chroma is music."""
    alike = np.zeros(chroma.shape[1] + _LAG, np.float32)
    for first in range(0, chroma.shape[1], _PART_FRAMES):
        part = chroma[MIDDLE:, first : first + _PART_FRAMES + _LAG].astype(np.float32)
        frames = unit_length(np.hstack(list(part - part.mean(axis=2, keepdims=True))))
        cosines = (frames[_LAG:] * frames[:-_LAG]).sum(axis=1)
        alike[first + _LAG // 2 :][: len(cosines)] = cosines
    steadiness = np.convolve(alike, np.full(2 * _REACH + 1, 1 / (2 * _REACH + 1)))[_REACH:]
    return (steadiness[: chroma.shape[1]] > _LEAST_STEADINESS) & chroma[MIDDLE].any(axis=1)


def runs_of(mask: Mask) -> list[tuple[int, int]]:
    """The first frame of each run of true ones, and the frame after its last."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
