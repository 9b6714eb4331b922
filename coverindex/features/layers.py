"""The layers of the two small networks. Values are float32 `(frames, channels)`."""

from typing import NamedTuple

import numpy as np

from coverindex import simd
from coverindex.features.frames import Floats
from coverindex.features.products import UNIT, Packed, window_products
from coverindex.kernels import ordered_kernel
from coverindex.simd import LANES

_HEADROOM = 16  # Packed weights stay under 4, and packed inputs under this many times that.


class Layer(NamedTuple):
    """A convolution over frames, in which `stride` frames give one.

    `weights` is `(frames seen * channels, outputs)`, and `packed` is the same in 16 bits. Unless
    the layer is `exact` it computes with those: twice as fast, and right to about three decimals.
    """

    weights: Floats
    packed: Packed
    bias: Floats
    stride: int
    exact: bool

    @classmethod
    def of(cls, stored: Floats, stride: int, *, exact: bool) -> "Layer":
        """Make one from its stored weights, which have the bias as their last row."""
        weights, bias = stored[:-1].astype(np.float32), stored[-1].astype(np.float32)
        columns = np.rint(weights.T * UNIT).astype(np.int16, order="C").view(np.int32)
        return cls(weights, columns.T.copy(), bias, stride, exact)


Network = tuple[Layer, ...]


@ordered_kernel
def convolve(values: Floats, layer: Layer) -> Floats:
    """Apply a layer, with frames of zeros beyond both ends."""
    source, step = values.reshape(-1), layer.stride * values.shape[1]
    margin = (len(layer.weights) - step) // 2
    if layer.exact:
        padded = np.zeros((1, len(source) + 2 * margin), np.float32)
        for place in range(np.uint64(len(source))):
            padded[0, np.uint64(margin) + place] = source[place]
        sums, scale = window_products(padded, layer.weights, step), 1
    else:
        rounded, limit = np.zeros((1, len(source) + 2 * margin), np.int16), np.float32(32767)
        for place in range(np.uint64(len(source))):
            value = min(limit, max(-limit, source[place] * np.float32(UNIT / _HEADROOM)))
            rounded[0, np.uint64(margin) + place] = np.int16(np.rint(value))
        sums, scale = window_products(rounded.view(np.int32), layer.packed, step // 2), _HEADROOM
    for row in range(0, sums.size, sums.shape[1]):
        for channel in range(0, sums.shape[1], LANES):
            biased = simd.load(sums, row + channel) * scale + simd.load(layer.bias, channel)
            simd.store(sums, row + channel, biased)
    return sums


@ordered_kernel
def activate(values: Floats) -> Floats:
    """In place, hard swish: `x * clip(x / 6 + 1 / 2, 0, 1)`."""
    flat = values.reshape(-1)
    for place in range(len(flat)):
        gate = flat[place] * np.float32(1 / 6) + np.float32(0.5)
        flat[place] *= min(np.float32(1), max(np.float32(0), gate))
    return values


@ordered_kernel
def standardise(values: Floats) -> Floats:
    """In place, layer normalisation: each frame to mean 0 and variance 1."""
    channels, share = values.shape[1], np.float32(1 / values.shape[1])
    for row in range(0, values.size, channels):
        sums = squares = simd.broadcast(0)
        for at in range(row, row + channels, LANES):
            some = simd.load(values, at)
            sums, squares = sums + some, simd.multiply_add(some, some, squares)
        mean = simd.lane_sum(sums) * share
        variance = max(np.float32(0), simd.lane_sum(squares) * share - mean * mean)
        scale = np.float32(1) / np.sqrt(variance + np.float32(1e-5))
        for at in range(row, row + channels, LANES):
            simd.store(values, at, (simd.load(values, at) - mean) * scale)
    return values


@ordered_kernel
def from_pitch(chroma: Floats, first: int) -> Floats:
    """Return `(frames, 36)` chroma with each register's pitch classes counted from `first`."""
    rotated = np.empty_like(chroma)
    sources, targets = chroma.reshape(-1, 12), rotated.reshape(-1, 12)
    for pitch in range(12):
        source = (pitch + first) % 12
        for row in range(len(sources)):
            targets[row, pitch] = sources[row, source]
    return rotated


@ordered_kernel
def chroma_inputs(chroma: Floats, reach: int) -> Floats:
    """Return `(frames, 36)` chroma in [0, 1] as a network reads it.

    Each register is centred and scaled to about length 3, less 0.6 of its mean over `reach`
    frames on either side, which is mostly the key.
    """
    return less_running_mean(_centred_and_scaled(chroma), reach, np.float64(0.6))


@ordered_kernel
def _centred_and_scaled(chroma: Floats) -> Floats:
    scaled = np.empty_like(chroma)
    registers, targets = chroma.reshape(-1, 12), scaled.reshape(-1, 12)
    for number in range(len(registers)):
        total = squares = np.float32(0)
        for pitch in range(12):
            total += registers[number, pitch]
            squares += registers[number, pitch] * registers[number, pitch]
        mean = total * np.float32(1 / 12)
        scale = np.float32(3) / np.sqrt(squares - total * mean + np.float32(0.02))
        for pitch in range(12):
            targets[number, pitch] = (registers[number, pitch] - mean) * scale
    return scaled


@ordered_kernel
def less_running_mean(values: Floats, reach: int, share: float) -> Floats:
    """Return each frame less `share` of the mean of the frames within `reach` of it.

    A frame has 16 channels or more.
    """
    frames, channels = values.shape
    result, weights = np.empty_like(values), np.empty(frames, np.float32)
    for frame in range(frames):
        weights[frame] = share / (min(frames, frame + reach + 1) - max(0, frame - reach))
    for channel in range(0, channels, LANES):
        total = simd.broadcast(0)
        for frame in range(-reach, frames):
            at = frame * channels + min(channel, channels - LANES)
            if frame + reach < frames:
                total = total + simd.load(values, at + reach * channels)
            if frame - reach > 0:
                total = total - simd.load(values, at - (reach + 1) * channels)
            if frame >= 0:
                simd.store(result, at, simd.load(values, at) - weights[frame] * total)
    return result
