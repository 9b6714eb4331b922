"""Two recordings side by side along their warping path, and how far their melodies agree there.

*Aligned chroma* is `(2, steps, 36)`: the stored chroma of each, in [0, 1], at moments that
correspond. Both are transposed to one key, in which the major scale that fits them best is C.
"""

import math

import numpy as np
from numpy.typing import NDArray

from coverindex.features.embedding import MAJOR_SCALE
from coverindex.features.frames import Bytes, Floats
from coverindex.features.layers import from_pitch, less_running_mean
from coverindex.kernels import as_int, ordered_kernel

ALIGNED_STEP = 1.25  # Stored frames, as the mean of the two recordings'.
MOVING = 3  # The first column of `agreements` that is about what moves.
_SMOOTHING_REACH = 2
_MELODY_REACH = 4


@ordered_kernel
def aligned_chroma(a: Bytes, b: Bytes, transposition: int, path: Floats) -> Floats:
    """Sample two stored chromas along `path`: `(steps, 2)` corresponding moments, in frames."""
    moments = _even_moments(path)
    return _in_one_key(sample_chroma(a, moments[0]), sample_chroma(b, moments[1]), transposition)


@ordered_kernel
def _even_moments(path: Floats) -> NDArray[np.float64]:
    """Return `(2, steps)` moments on the smoothed path, whose means are `ALIGNED_STEP` apart."""
    middles, offsets = np.empty(len(path)), np.empty(len(path))
    for step in range(len(path)):  # The path moves in whole frames, and the music does not.
        near = path[max(0, step - _SMOOTHING_REACH) : step + _SMOOTHING_REACH + 1]
        middles[step] = (path[step, 0] + path[step, 1]) / 2
        offsets[step] = (near[:, 0].sum() - near[:, 1].sum()) / (2 * len(near))
    moments, step = np.empty((2, math.ceil((middles[-1] - middles[0]) / ALIGNED_STEP))), 0
    for number in range(moments.shape[1]):
        middle = middles[0] + number * ALIGNED_STEP
        while step + 2 < len(middles) and middles[step + 1] <= middle:
            step += 1
        share = (middle - middles[step]) / max(middles[step + 1] - middles[step], 1e-9)
        apart = offsets[step] + share * (offsets[step + 1] - offsets[step])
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
    in_c = np.concatenate((from_pitch(a, (tonic - transposition) % 12), from_pitch(b, tonic)))
    return in_c.reshape(2, len(a), 36)


@ordered_kernel
def sample_chroma(chroma: Bytes, moments: NDArray[np.float64]) -> Floats:
    """Return stored chroma at moments between its frames: `(moments, 36)`, in [0, 1]."""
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
    """Return `(steps, 6)` cosines of two `chroma_inputs`: of each register, then of what moves.

    What moves is a frame less the mean of its neighbours. That takes out the chord, and in the
    high register leaves mostly the melody.
    """
    reach, share = as_int(_MELODY_REACH), np.float64(1)
    moving_a, moving_b = less_running_mean(a, reach, share), less_running_mean(b, reach, share)
    return np.concatenate((_register_cosines(a, b), _register_cosines(moving_a, moving_b)), axis=1)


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
