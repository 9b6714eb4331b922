"""Chroma as alignment sees it, and the global chord profile that sums it up.

A view is `(12 * registers, frames)`, so that loops over time vectorise. Each register of each
frame has zero mean and unit length, after most of the recording's mean frame is taken off:
what is left is how the harmony moves, more than which key it is in.
"""

import numpy as np

from coverindex.features.frames import Bytes, Floats
from coverindex.features.products import column_products
from coverindex.kernels import ordered_kernel

VIEW_STEP = 1.5  # Stored frames to a frame of the finest view: 0.56 s.
_KEY_REMOVED = 0.7
_WHOLE = 1 << 15  # Fine enough, and four hours of frames still add up in 32 bits.
# First and last lag, in frames of the finest view: together, up to 1.7 s and up to 3.3 s later.
_LAGS = ((0, 0), (1, 3), (4, 6))


@ordered_kernel
def harmonic_view(chroma: Bytes, step: float) -> Floats:
    """Pool stored `chroma` over `step` frames and normalise it."""
    frames = max(1, int(chroma.shape[1] / step))
    view = np.empty((12 * len(chroma), frames), np.float32)
    for register in range(len(chroma)):
        source, rows = chroma[register].ravel(), view[12 * register : 12 * register + 12]
        if step == int(step) <= chroma.shape[1]:
            _pool_whole_frames(source, int(step), rows)
        else:
            _pool(source, step, rows)
        _scale_columns(rows, np.float32(1e-6))
        _subtract_means(rows)
        # The floor keeps a featureless frame from being blown up into a chord.
        _scale_columns(rows, np.float32(1e-4))
    return view


@ordered_kernel
def _pool(source: Bytes, step: float, rows: Floats) -> None:
    """By running totals over time: a pooled frame is the difference of two of them."""
    stored, frames = len(source) // 12, rows.shape[1]
    totals = np.zeros(12 * (stored + 2), np.int32)
    edges = np.minimum(np.arange(frames + 1) * step, stored)
    places = edges.astype(np.uint32) * np.uint32(12)
    shares = (edges - np.floor(edges)).astype(np.float32)
    following = totals[12:]
    for place in range(len(source)):
        following[place] = totals[place] + source[place]
    for pitch in range(12):
        row, before, after = rows[pitch], totals[pitch:], totals[pitch + 12 :]
        last_total, last_part = np.int32(0), np.float32(0)
        for frame in range(frames):
            edge = places[frame + 1]
            part = shares[frame + 1] * np.float32(after[edge] - before[edge])
            row[frame] = np.float32(before[edge] - last_total) + (part - last_part)
            last_total, last_part = before[edge], part


@ordered_kernel
def _pool_whole_frames(source: Bytes, step: int, rows: Floats) -> None:
    """As `_pool`, in a third of the time. `step` is under 257."""
    sums = np.zeros(12 * (step * (rows.shape[1] - 1) + 1), np.uint16)
    for frame in range(step):
        later = source[12 * frame :]
        for place in range(len(sums)):
            sums[place] += later[place]
    for frame in range(np.uint64(rows.shape[1])):
        start = frame * np.uint64(12 * step)
        for pitch in range(np.uint64(12)):
            rows[pitch, frame] = sums[start + pitch]


@ordered_kernel
def _scale_columns(rows: Floats, floor: np.float32) -> None:
    scale = np.full(rows.shape[1], floor, np.float32)
    for pitch in range(12):
        row = rows[pitch]
        for frame in range(len(row)):
            scale[frame] += row[frame] * row[frame]
    for frame in range(len(scale)):
        scale[frame] = np.float32(1) / np.sqrt(scale[frame])
    for pitch in range(12):
        row = rows[pitch]
        for frame in range(len(row)):
            row[frame] *= scale[frame]


@ordered_kernel
def _subtract_means(rows: Floats) -> None:
    """Each frame's own mean, then most of each pitch class's mean over time."""
    frames = rows.shape[1]
    level = np.zeros(frames, np.float32)
    for pitch in range(12):
        row = rows[pitch]
        for frame in range(frames):
            level[frame] += row[frame] * np.float32(1 / 12)
    for pitch in range(12):
        row, total = rows[pitch], np.int32(0)
        for frame in range(frames):
            row[frame] -= level[frame]
        for frame in range(frames):  # In whole numbers, whose sums vectorise in any order.
            total = np.int32(total + np.int32(row[frame] * np.float32(_WHOLE)))
        key = np.float32(_KEY_REMOVED / _WHOLE / frames * total)
        for frame in range(frames):
            row[frame] -= key


@ordered_kernel
def chord_profile(view: Floats) -> Floats:
    """How much each two pitch classes sound together, and one after the other.

    The result is `(lags * registers * registers * 12, 12)`, of unit length. A row is a lag, two
    registers and an interval; a column is the first pitch class, so transposing rotates columns.
    Rows have zero mean, since what is the same in all keys cannot tell one key from another.
    """
    size, frames = view.shape
    registers = size // 12
    now = np.ascontiguousarray(view.T)
    later = np.zeros((frames, len(_LAGS) * size), np.float32)
    for lag, (first, last) in enumerate(_LAGS):
        weight = np.float32(1 / (last - first + 1))
        start = np.uint64(lag * size)
        for shift in range(first, last + 1):
            for frame in range(np.uint64(max(0, frames - shift))):
                ahead = frame + np.uint64(shift)
                for row in range(np.uint64(size)):
                    later[frame, start + row] += weight * now[ahead, row]
    products = column_products(now, later)
    profile = np.empty((len(_LAGS), registers, registers, 12, 12), np.float32)
    for lag, one, other in np.ndindex(len(_LAGS), registers, registers):
        for pitch in range(12):
            for interval in range(12):
                column = lag * size + 12 * other + (pitch + interval) % 12
                profile[lag, one, other, interval, pitch] = products[12 * one + pitch, column]
    rows = profile.reshape(-1, 12)
    energy = np.float32(1e-12)
    for row in range(len(rows)):
        mean = rows[row].sum() / np.float32(12)
        for pitch in range(12):
            rows[row, pitch] -= mean
            energy += rows[row, pitch] * rows[row, pitch]
    rows *= np.float32(1) / np.sqrt(energy)
    return rows
