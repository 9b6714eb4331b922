"""Two recordings side by side along their alignment, and how far their melodies agree there.

*Aligned frames* are `(2, steps, 36)`: the stored chroma of each, in [0, 1], at moments that
correspond. Both are turned to one key, in which the major scale that fits them best is C.
"""

import math

import numpy as np
from numpy.typing import NDArray

from coverindex.features.embedding import MAJOR_SCALE
from coverindex.features.frames import Bytes, Floats
from coverindex.features.layers import chroma_inputs, from_pitch, less_running_mean
from coverindex.kernels import ordered_kernel

ALIGNED_STEP = 1.25  # Stored frames, as the mean of the two recordings'.
MOVING = 3  # The column at which `agreements` turns to what moves.
KEY_REACH = 26
_SMOOTHING_REACH = 2
_MELODY_REACH = 4


def aligned_frames(a: Bytes, b: Bytes, transposition: int, places: Floats) -> Floats:
    """Sample stored chroma along `places`: `(steps, 2)` corresponding moments, in stored frames."""
    moments = _even_moments(places)
    return _in_one_key(sample_chroma(a, moments[0]), sample_chroma(b, moments[1]), transposition)


@ordered_kernel
def _even_moments(places: Floats) -> NDArray[np.float64]:
    """`(2, steps)`: moments on the smoothed path whose means are `ALIGNED_STEP` apart."""
    middles, offsets = np.empty(len(places)), np.empty((len(places), 1), np.float32)
    for step in range(len(places)):
        middles[step] = (places[step, 0] + places[step, 1]) / 2
        offsets[step, 0] = (places[step, 0] - places[step, 1]) / 2
    # The path moves in whole frames, and the music does not.
    offsets -= less_running_mean(offsets, int(np.intp(_SMOOTHING_REACH)), 1.0)
    moments, step = np.empty((2, math.ceil((middles[-1] - middles[0]) / ALIGNED_STEP))), 0
    for number in range(moments.shape[1]):
        middle = middles[0] + number * ALIGNED_STEP
        while step + 2 < len(middles) and middles[step + 1] <= middle:
            step += 1
        share = (middle - middles[step]) / max(middles[step + 1] - middles[step], 1e-9)
        apart = offsets[step, 0] + share * (offsets[step + 1, 0] - offsets[step, 0])
        moments[0, number], moments[1, number] = middle + apart, middle - apart
    return moments


@ordered_kernel
def _in_one_key(a: Floats, b: Floats, transposition: int) -> Floats:
    totals, fits = np.zeros((2, 12), np.float32), np.zeros(12)
    for step in range(len(a)):
        for pitch in range(12):
            totals[0, pitch] += a[step, 12 + pitch]
            totals[1, pitch] += b[step, 12 + pitch]
    for tonic, pitch in np.ndindex(12, 12):
        both = totals[0, (pitch - transposition) % 12] + totals[1, pitch]
        fits[tonic] += both * MAJOR_SCALE[pitch - tonic]
    tonic = int(fits.argmax())
    turned = np.concatenate((from_pitch(a, (tonic - transposition) % 12), from_pitch(b, tonic)))
    return turned.reshape(2, len(a), 36)


@ordered_kernel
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


@ordered_kernel
def agreements(a: Floats, b: Floats) -> Floats:
    """Cosines `(steps, 6)` of two `chroma_inputs`: in each register, then in what moves in each.

    What moves is a frame less the mean of its neighbours. That takes out the chord, and in the
    high register leaves mostly the melody.
    """
    reach = int(np.intp(_MELODY_REACH))
    moving = _register_cosines(less_running_mean(a, reach, 1.0), less_running_mean(b, reach, 1.0))
    return np.concatenate((_register_cosines(a, b), moving), axis=1)


@ordered_kernel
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


@ordered_kernel
def judge_inputs(frames: Floats) -> tuple[Floats, Floats, Floats]:
    """From aligned frames: each side as a network reads it, and their `agreements`."""
    reach = int(np.intp(KEY_REACH))
    a, b = chroma_inputs(frames[0], reach), chroma_inputs(frames[1], reach)
    return a, b, agreements(a, b)
