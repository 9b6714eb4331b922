"""The layers of the two small networks, in float32. Values are `(frames, channels)`.

A layer's *weights* are `(frames seen * channels + 1, outputs)`, with the bias in the last row.
"""

import numpy as np

from coverindex.features.frames import Floats
from coverindex.features.products import window_products
from coverindex.kernels import kernel, ordered_kernel


@ordered_kernel
def convolve(values: Floats, weights: Floats, stride: int) -> Floats:
    """A convolution over frames, with zeros at both ends so that `stride` frames give one."""
    frames, channels = values.shape
    margin = ((len(weights) - 1) // channels - stride) // 2
    padded = np.zeros((frames + 2 * margin, channels), np.float32)
    source, target = values.reshape(-1), padded.reshape(-1)[margin * channels :]
    for place in range(len(source)):
        target[place] = source[place]
    summed, bias = window_products(padded, weights[:-1], stride * channels), weights[-1]
    for frame in range(len(summed)):
        row = summed[frame]
        for channel in range(len(row)):
            row[channel] += bias[channel]
    return summed


@ordered_kernel
def activate(values: Floats) -> Floats:
    """In place, hard swish: `x * clip(x / 6 + 1 / 2, 0, 1)`."""
    flat = values.reshape(-1)
    for place in range(len(flat)):
        gate = flat[place] * np.float32(1 / 6) + np.float32(0.5)
        flat[place] *= min(np.float32(1), max(np.float32(0), gate))
    return values


@kernel
def standardise(values: Floats) -> Floats:
    """In place, each frame to mean 0 and variance 1.

    Only Python may call it: inside another kernel, a cached copy would round unlike a fresh one.
    """
    share = np.float32(1 / values.shape[1])
    for frame in range(len(values)):
        row, total, squares = values[frame], np.float32(0), np.float32(0)
        for channel in range(len(row)):
            total += row[channel]
            squares += row[channel] * row[channel]
        mean = total * share
        variance = max(np.float32(0), squares * share - mean * mean)
        scale = np.float32(1) / np.sqrt(variance + np.float32(1e-5))
        for channel in range(len(row)):
            row[channel] = (row[channel] - mean) * scale
    return values


@ordered_kernel
def from_pitch(chroma: Floats, first: int) -> Floats:
    """`(frames, 36)` with each register's pitch classes counted from `first`."""
    turned = np.empty_like(chroma)
    sources, targets = chroma.reshape(-1, 12), turned.reshape(-1, 12)
    for pitch in range(12):
        source = (pitch + first) % 12
        for row in range(len(sources)):
            targets[row, pitch] = sources[row, source]
    return turned


@ordered_kernel
def chroma_inputs(chroma: Floats, reach: int) -> Floats:
    """`(frames, 36)` chroma in [0, 1] as a network reads it.

    Each register is centred and scaled to about length 3, less 0.6 of its mean over `reach`
    frames on either side, which is mostly the key.
    """
    return less_running_mean(_centred_and_scaled(chroma), reach, 0.6)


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
    """Each frame less `share` of the mean of the frames within `reach` of it."""
    frames, channels = values.shape
    result, total = np.empty_like(values), np.zeros(channels, np.float32)
    for frame in range(-reach, frames):
        if frame + reach < frames:
            entering = values[frame + reach]
            for channel in range(channels):
                total[channel] += entering[channel]
        if frame - reach > 0:
            leaving = values[frame - reach - 1]
            for channel in range(channels):
                total[channel] -= leaving[channel]
        if frame >= 0:
            weight = np.float32(share / (min(frames, frame + reach + 1) - max(0, frame - reach)))
            source, target = values[frame], result[frame]
            for channel in range(channels):
                target[channel] = source[channel] - weight * total[channel]
    return result
