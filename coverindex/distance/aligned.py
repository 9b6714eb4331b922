"""Two recordings side by side along their alignment, and how far their melodies agree there.

*Aligned frames* are `(2, steps, 36)`: the stored chroma of each, in [0, 1], at moments that
correspond. Both are turned to one key, in which the major scale that fits them best is C.
"""

import numpy as np
from numpy.typing import NDArray

from coverindex.features.embedding import MAJOR_SCALE
from coverindex.features.frames import Bytes, Floats
from coverindex.features.layers import chroma_inputs, from_pitch, less_running_mean
from coverindex.kernels import kernel

ALIGNED_STEP = 1.25  # Stored frames, as the mean of the two recordings'.
MOVING = 3  # The column at which `agreements` turns to what moves.
KEY_REACH = 26
_SMOOTHING_REACH = 2
_MELODY_REACH = 4
_TURNS = (np.arange(12)[:, None] + np.arange(12)) % 12


def aligned_frames(a: Bytes, b: Bytes, transposition: int, places: Floats) -> Floats:
    """Sample stored chroma along `places`: `(steps, 2)` corresponding moments, in stored frames."""
    middles, offsets = (places[:, 0] + places[:, 1]) / 2, (places[:, :1] - places[:, 1:]) / 2
    # The path moves in whole frames, and the music does not.
    offsets -= less_running_mean(offsets, _SMOOTHING_REACH, 1.0)
    moments = np.arange(float(middles[0]), float(middles[-1]), ALIGNED_STEP)
    apart = np.interp(moments, middles, offsets[:, 0])
    one, other = sample_chroma(a, moments + apart), sample_chroma(b, moments - apart)
    totals = one.sum(axis=0)[12 + _TURNS[-transposition]] + other.sum(axis=0)[12:24]
    tonic = int((totals[_TURNS] @ MAJOR_SCALE).argmax())
    return np.array([from_pitch(one, (tonic - transposition) % 12), from_pitch(other, tonic)])


@kernel
def sample_chroma(chroma: Bytes, moments: NDArray[np.float64]) -> Floats:
    """Stored chroma at moments between its frames, `(moments, 36)` in [0, 1]."""
    sampled, last = np.empty((len(moments), 36), np.float32), chroma.shape[1] - 1
    for step in range(len(moments)):
        place = min(max(moments[step] - 0.5, 0), last)
        before, after = int(place), min(int(place) + 1, last)
        late = np.float32((place - before) / 255)
        early = np.float32(1 / 255) - late
        for register in range(3):
            one, other = chroma[register, before], chroma[register, after]
            for pitch in range(12):
                sampled[step, 12 * register + pitch] = early * one[pitch] + late * other[pitch]
    return sampled


def agreements(a: Floats, b: Floats) -> Floats:
    """Cosines `(steps, 6)` of two `chroma_inputs`: in each register, then in what moves in each.

    What moves is a frame less the mean of its neighbours. That takes out the chord, and in the
    high register leaves mostly the melody.
    """
    moving = less_running_mean(a, _MELODY_REACH, 1.0), less_running_mean(b, _MELODY_REACH, 1.0)
    return np.concatenate([_register_cosines(a, b), _register_cosines(*moving)], axis=1)


@kernel
def _register_cosines(a: Floats, b: Floats) -> Floats:
    x, y = a.reshape(-1, 12), b.reshape(-1, 12)
    cosines = np.empty(len(x), np.float32)
    for row in range(len(x)):
        product, square_x, square_y = np.float32(0), np.float32(0.5), np.float32(0.5)
        for pitch in range(12):
            product += x[row, pitch] * y[row, pitch]
            square_x += x[row, pitch] * x[row, pitch]
            square_y += y[row, pitch] * y[row, pitch]
        cosines[row] = product / np.sqrt(square_x * square_y)
    return cosines.reshape(-1, 3)


def judge_inputs(frames: Floats) -> tuple[Floats, Floats, Floats]:
    """From aligned frames: each side as a network reads it, and their `agreements`."""
    a, b = chroma_inputs(frames[0], KEY_REACH), chroma_inputs(frames[1], KEY_REACH)
    return a, b, agreements(a, b)
