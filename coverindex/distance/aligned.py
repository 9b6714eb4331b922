"""Two recordings side by side along their alignment, and how far their melodies agree there.

*Aligned frames* are `(2, steps, 36)`: the stored chroma of each, in [0, 1], at moments that
correspond. Both are turned to one key, in which the major scale that fits them best is C.
"""

import numpy as np

from coverindex.features.frames import Bytes, Floats
from coverindex.features.layers import chroma_inputs, less_running_mean
from coverindex.kernels import kernel

ALIGNED_STEP = 1.25  # Stored frames, as the mean of the two recordings'.
MOVING = 3  # The column at which `agreements` turns to what moves.
KEY_REACH = 26
_SMOOTHING_REACH = 2
_MELODY_REACH = 4
_MAJOR_SCALE = np.array([2, 0, 1, 0, 1.5, 1, 0, 2, 0, 1.5, 0, 1], np.float32)


@kernel
def aligned_frames(a: Bytes, b: Bytes, transposition: int, places: Floats) -> Floats:
    """Sample stored chroma along `places`: `(steps, 2)` corresponding moments, in stored frames."""
    middles = (places[:, 0] + places[:, 1]) / 2
    offsets = ((places[:, 0] - places[:, 1]) / 2).reshape(-1, 1)
    # The path moves in whole frames, and the music does not.
    offsets = (offsets - less_running_mean(offsets, _SMOOTHING_REACH, 1.0)).ravel()
    moments = np.arange(middles[0], middles[-1], ALIGNED_STEP)
    apart = np.interp(moments, middles, offsets)
    sampled_a, sampled_b = sample_chroma(a, moments + apart), sample_chroma(b, moments - apart)
    totals = np.zeros(12, np.float32)
    for step in range(len(moments)):
        for pitch in range(12):
            totals[pitch] += sampled_a[step, 12 + (pitch + 12 - transposition) % 12]
            totals[pitch] += sampled_b[step, 12 + pitch]
    tonic = np.array([(np.roll(totals, -key) * _MAJOR_SCALE).sum() for key in range(12)]).argmax()
    frames = np.empty((2, len(moments), 36), np.float32)
    _turn(sampled_a, (tonic + 12 - transposition) % 12, frames[0])
    _turn(sampled_b, tonic, frames[1])
    return frames


@kernel
def sample_chroma(chroma: Bytes, moments: Floats) -> Floats:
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


@kernel
def _turn(frames: Floats, tonic: int, turned: Floats) -> None:
    sources, targets = frames.reshape(-1, 12), turned.reshape(-1, 12)
    order = (np.arange(12) + tonic) % 12
    for row in range(len(sources)):
        for pitch in range(12):
            targets[row, pitch] = sources[row, order[pitch]]


@kernel
def agreements(a: Floats, b: Floats) -> Floats:
    """Cosines `(steps, 6)` of two `chroma_inputs`: in each register, then in what moves in each.

    What moves is a frame less the mean of its neighbours. That takes out the chord, and in the
    high register leaves mostly the melody.
    """
    cosines = np.empty((len(a), 6), np.float32)
    moving = less_running_mean(a, _MELODY_REACH, 1.0), less_running_mean(b, _MELODY_REACH, 1.0)
    for kind, (one, other) in enumerate(((a, b), moving)):
        for step in range(len(a)):
            for register in range(3):
                x, y = one[step, 12 * register :], other[step, 12 * register :]
                product, square_x, square_y = np.float32(0), np.float32(0.5), np.float32(0.5)
                for pitch in range(12):
                    product += x[pitch] * y[pitch]
                    square_x += x[pitch] * x[pitch]
                    square_y += y[pitch] * y[pitch]
                cosines[step, MOVING * kind + register] = product / np.sqrt(square_x * square_y)
    return cosines


@kernel
def judge_inputs(frames: Floats) -> tuple[Floats, Floats, Floats]:
    """From aligned frames: each side as a network reads it, and their `agreements`."""
    a, b = chroma_inputs(frames[0], KEY_REACH), chroma_inputs(frames[1], KEY_REACH)
    return a, b, agreements(a, b)
